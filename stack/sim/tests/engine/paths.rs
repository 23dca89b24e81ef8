use std::time::Duration;

use headstart_cc::{Algorithm, Limit, Rate};
use headstart_sim::link::{Discipline, Policer, Reorder};
use headstart_sim::{Direction, Download, Finished, Path, World};

const MB: u64 = 1_000_000;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn download(size: u64, slow_start: &str) -> Download {
    Download::new(size, Algorithm::builder().slow_start(slow_start).build().unwrap())
}

fn mbit(finished: &Finished) -> f64 {
    finished.receiver.bytes_received as f64 * 8e-6 / finished.time.as_secs_f64()
}

#[test]
fn a_default_receiver_reaches_a_gigabit_at_200_ms() {
    let path = Path::mbit_ms(1200, 200).with_buffer_bdp(4.0);
    let mut world = World::with_downloads(&path, 1, [download(1000 * MB, "classic")]);
    world.run_for(ms(3000));
    let before = world.received(0);
    world.run_for(ms(400));
    assert!((world.received(0) - before) * 8 > 400 * MB, "{:?}", world.sender(0));
}

#[test]
fn an_overshoot_of_thousands_is_repaired_exactly_with_no_timeout() {
    for buffer in [0.25, 1.0, 4.0] {
        let path = Path::mbit_ms(200, 100).with_buffer_bdp(buffer);
        let finished = download(50 * MB, "classic").wide().across(&path, 1).unwrap();
        let sender = &finished.sender;
        let dropped = finished.down.overflowed;
        assert!(dropped > 100 && sender.timeouts == 0, "{buffer} BDP: {finished:?}");
        assert!(sender.segments_retransmitted <= dropped + 2, "{buffer} BDP: {finished:?}");
    }
}

#[test]
fn a_timeout_behind_a_deep_queue_repeats_only_what_was_dropped() {
    let path = Path::mbit_ms(30, 550).with_buffer_bdp(3.5).with_down(|link| {
        link.discipline = Discipline::Threshold { above: 3_600_000, chance: 0.25 };
    });
    let mut timeouts = 0;
    for seed in 0..4 {
        let finished = download(50 * MB, "classic").wide().across(&path, seed).unwrap();
        let sender = &finished.sender;
        let dropped = finished.down.overflowed + finished.down.dropped_early;
        assert!(sender.segments_retransmitted <= dropped + dropped / 50, "{seed}: {finished:?}");
        timeouts += sender.timeouts;
    }
    assert!(timeouts > 0);
}

#[test]
fn reordering_is_learned_and_its_needless_cuts_are_undone() {
    let reorder = Some(Reorder::new(0.01, ms(30), ms(60)));
    let path =
        Path::mbit_ms(50, 200).with_buffer_bdp(30.0).with_down(|link| link.reorder = reorder);
    let mut undos = 0;
    for seed in 0..3 {
        let finished = download(60 * MB, "hystart").across(&path, seed).unwrap();
        let sender = &finished.sender;
        assert!(finished.down.overflowed == 0 && finished.down.reordered > 300);
        assert!(
            sender.undos == sender.recoveries && sender.recoveries < 5,
            "seed {seed}: {sender:?}"
        );
        undos += sender.undos;
    }
    assert!(undos > 0);
}

#[test]
fn a_policer_causes_no_run_of_timeouts() {
    let policer = Some(Policer::new(Rate::from_bits_per_second(20 * MB), 250_000));
    let path = Path::mbit_ms(100, 40).with_down(|link| link.policer = policer);
    let finished = download(70 * MB, "hystart").across(&path, 1).unwrap();
    let share = finished.sender.bytes_retransmitted as f64 / finished.sender.bytes_sent as f64;
    assert!(
        mbit(&finished) > 17.0 && share < 0.05 && finished.sender.timeouts <= 2,
        "{finished:?}"
    );
}

#[test]
fn failing_device_writes_on_a_path_with_no_delay_stop_nobody() {
    for seed in 0..200 {
        let path = Path::default().with_both(|link| link.loss = (seed % 2) as f64 / 100.0);
        let mut world = World::with_downloads(&path, seed, [download(MB, "suss")]);
        world.server.faults.write_failure = 0.01;
        world.client.faults.write_failure = 0.01;
        world.finish().unwrap();
    }
}

#[test]
fn the_trace_is_the_same_wherever_the_sequence_numbers_start() {
    let trace = |initial: u32| {
        let start_at = |d: &mut Download| {
            d.server.initial_sequence = Some(initial);
            d.client.initial_sequence = Some(initial);
        };
        let mut world =
            World::with_downloads(&Path::mbit_ms(50, 20), 1, [download(MB, "suss").with(start_at)]);
        let mut hole = Some(initial.wrapping_add(1 + 3 * 1448));
        world.drop_if(move |segment| hole.take_if(|seq| *seq == segment.seq).is_some());
        world.record();
        world.finish().unwrap();
        let shift = |seq: u32| seq.wrapping_sub(initial);
        let shifted = world.segments().iter().map(|segment| {
            let sack: Vec<_> = segment.sack.iter().map(|&(a, b)| (shift(a), shift(b))).collect();
            (segment.at, shift(segment.seq), segment.ack.map(shift), segment.len, sack)
        });
        shifted.collect::<Vec<_>>()
    };
    let reference = trace(0);
    assert!(reference.iter().any(|segment| segment.4 == [(1 + 4 * 1448, 1 + 5 * 1448)]));
    assert!(reference == trace((1 << 31) - 5000) && reference == trace(u32::MAX - 4999));
}

#[test]
fn marks_stand_in_for_losses_when_both_ends_use_ecn() {
    let path = Path::mbit_ms(50, 20).with_buffer_bdp(20.0);
    let path = path.with_down(|link| (link.discipline, link.ecn) = (Discipline::CODEL, true));
    let with_ecn = download(30 * MB, "hystart").with(|d| d.client.request_ecn = true);
    let finished = with_ecn.across(&path, 1).unwrap();
    assert!(finished.down.marked > 0 && finished.sender.recoveries > 0, "{finished:?}");
    assert!(finished.sender.segments_retransmitted == 0 && mbit(&finished) > 40.0, "{finished:?}");
}

#[test]
fn a_rate_cap_holds_its_mean_through_late_wake_ups() {
    for mbit_cap in [1, 100, 1000] {
        let cap = Rate::from_bits_per_second(mbit_cap * MB);
        let capped = download(cap.bytes_in(ms(2000)), "classic")
            .wide()
            .with(|d| d.server.max_rate = Some(cap));
        let mut world = World::with_downloads(&Path::default(), 1, [capped]);
        world.server.faults.late_by = ms(1);
        let finished = world.finish().unwrap().remove(0);
        assert!((0.98..1.01).contains(&(mbit(&finished) / mbit_cap as f64)), "{finished:?}");
        assert!(finished.sender.max_pacing_lateness > Duration::from_micros(900));
        let longest = finished.sender.limited.iter().max_by_key(|(_, time)| *time);
        assert_eq!(longest.unwrap().0, Limit::RateCap);
    }
}

#[test]
fn a_stalled_host_sends_two_bursts_at_most_and_sees_no_loss() {
    let cap = Rate::from_bits_per_second(100 * MB);
    let capped = download(30 * MB, "classic").wide().with(|d| d.server.max_rate = Some(cap));
    let mut world = World::with_downloads(&Path::mbit_ms(1000, 20), 1, [capped]);
    world.server.faults.stall = ms(5);
    world.server.faults.stall_chance = 0.002;
    world.record();
    let sender = world.finish().unwrap().remove(0).sender;
    assert_eq!((sender.segments_retransmitted, sender.timeouts), (0, 0));
    let late = sender.total_pacing_lateness;
    let forfeited = sender.pacing_forfeited;
    assert!(late > ms(100) && forfeited < late / 4, "the cap makes most of it up: {sender:?}");
    let sent: Vec<_> =
        world.segments().iter().filter(|s| s.direction == Direction::Down && s.len > 0).collect();
    assert_eq!(sent.chunk_by(|a, b| a.at == b.at).map(<[_]>::len).max(), Some(4));
}

#[test]
fn a_narrow_hop_that_sends_no_icmp_does_not_hang_a_download() {
    for ipv6 in [false, true] {
        let mut world = World::with_downloads(
            &Path::mbit_ms(50, 50),
            1,
            [download(MB, "suss").with(|d| d.ipv6 = ipv6)],
        );
        let fits = if ipv6 { 1280 - 72 } else { 1280 - 52 };
        world.drop_if(move |segment| segment.len > fits);
        let finished = world.finish().unwrap().remove(0);
        assert!(finished.sender.mss == fits as u64 && finished.time < ms(5000), "{finished:?}");
    }
}
