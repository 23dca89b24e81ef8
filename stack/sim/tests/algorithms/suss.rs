//! SUSS: its rounds, its guards and the time that it saves.

use std::time::Duration;

use headstart_sim::{Download, Path, World};

use crate::capture::{Capture, assert_shows, download, ms, reference_path, start, with_both};

#[test]
fn sends_rounds_of_10_40_and_160() {
    assert_shows(&with_both("suss"), &reference_path(), 1_000_000, |run| {
        run.sizes()[..3] == [10, 40, 160]
    });
}

#[test]
fn looking_two_rounds_ahead_sends_10_then_80() {
    let algorithm = start("suss").set("suss.k_max", "2");
    assert_shows(&[algorithm], &reference_path(), 1_000_000, |run| run.sizes()[..2] == [10, 80]);
}

#[test]
fn an_accelerated_round_is_clocking_guard_pacing_guard() {
    let rounds = Capture::of(&start("suss"), &reference_path(), 1_000_000).rounds;
    let micros = |from: Duration, to: Duration| (to - from).as_micros() as u64;
    for (round, probe, guard, gap) in [(1, 20, 11_300, 1250), (2, 40, 3850, 312)] {
        let sent = &rounds[round];
        let next = rounds[round + 1][0];
        assert!(micros(sent[0], sent[probe - 1]) <= 120 * probe as u64, "two segments an ACK");
        assert!(micros(sent[probe - 1], sent[probe]).abs_diff(guard) < 100);
        // The pacer may send its first two segments together.
        assert!(
            sent[probe + 1..].windows(2).all(|pair| micros(pair[0], pair[1]).abs_diff(gap) < 10)
        );
        assert!(micros(sent[sent.len() - 1], next) >= guard);
    }
}

#[test]
fn saves_76_ms_from_half_a_megabyte_up() {
    let path = Path::mbit_ms(50, 50).with_buffer_bdp(4.0);
    for size in [500_000, 1_000_000, 2_000_000, 4_000_000, 16_000_000] {
        let time = |name| download(&start(name), size).across(&path, 1).unwrap().time;
        let saved = time("hystart").saturating_sub(time("suss"));
        assert!(saved.abs_diff(ms(76)) < ms(2), "{saved:?} for {size} bytes");
    }
}

#[test]
fn still_accelerates_when_acks_come_in_batches_and_timers_are_late() {
    let path = reference_path().with_up(|up| up.slot = Duration::from_micros(700));
    for seed in 0..10 {
        let mut world = World::with_downloads(&path, seed, [download(&start("suss"), 1_000_000)]);
        world.server.faults.late_by = Duration::from_micros(100);
        assert_eq!(Capture::last_of(&mut world).sizes()[..3], [10, 40, 160], "seed {seed}");
    }
}

#[test]
fn is_never_later_than_hystart_with_a_default_client() {
    for (megabits, rtt) in [(10, 20), (20, 200), (50, 50), (100, 100), (500, 40)] {
        for size in [50_000, 500_000, 2_000_000] {
            let time = |name| {
                let download = Download::new(size, start(name).build().unwrap());
                download.across(&Path::mbit_ms(megabits, rtt), 1).unwrap().time
            };
            assert!(time("suss") <= time("hystart"), "{size} bytes, {megabits} Mb/s, {rtt} ms");
        }
    }
}
