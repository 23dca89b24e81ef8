//! A host with a crowd of flows, and one whose own link is full.

use std::collections::BTreeSet;
use std::time::Duration;

use headstart_cc::{Algorithm, Limit, Rate, Time};
use headstart_sim::link::Buffer;
use headstart_sim::workload::{Sink, Source};
use headstart_sim::{Direction, Download, Path, World};

/// The mean seconds that `downloads` take, and at how many instants the server sends.
fn crowd(path: &Path, coalesce: bool, downloads: impl Iterator<Item = Download>) -> (f64, usize) {
    let mut world = World::with_downloads(path, 1, downloads);
    world.server.endpoint.reconfigure(|config| config.coalesce_pacing = coalesce);
    world.record();
    let finished = world.finish().unwrap();
    let sent = world.segments().iter().filter(|it| it.direction == Direction::Down && it.len > 0);
    let total: Duration = finished.iter().map(|download| download.time).sum();
    (total.as_secs_f64() / finished.len() as f64, BTreeSet::from_iter(sent.map(|it| it.at)).len())
}

fn staggered(count: u32, size: u64) -> impl Iterator<Item = Download> {
    (0..count).map(move |index| {
        let start = Duration::from_micros(1237) * index;
        Download::new(size, Algorithm::default()).with(|download| download.start = start)
    })
}

#[test]
fn a_slow_crowd_shares_its_wake_ups_and_keeps_its_rate_and_a_few_flows_are_left_alone() {
    let run = |count, coalesce| {
        let cap = Some(Rate::from_bits_per_second(1_000_000));
        let capped = staggered(count, 500_000).map(|it| it.with(|it| it.server.max_rate = cap));
        crowd(&Path::mbit_ms(1000, 20), coalesce, capped)
    };
    let (time, wake_ups) = run(300, false);
    let (coalesced_time, coalesced_wake_ups) = run(300, true);
    assert!((0.98..1.01).contains(&(coalesced_time / time)), "{coalesced_time} s, not {time}");
    assert!(coalesced_wake_ups < wake_ups / 10, "{coalesced_wake_ups} of {wake_ups}");
    assert_eq!(run(31, true), run(31, false));
}

#[test]
fn coalescing_does_not_slow_a_crowd_that_fills_its_link() {
    let [even, coalesced] = [false, true]
        .map(|coalesce| crowd(&Path::mbit_ms(200, 50), coalesce, staggered(100, 1_000_000)).0);
    assert!(coalesced < 1.05 * even, "{coalesced} s, not {even}");
}

/// Takes the link's queue for the host's, for a time. Returns the longest wait in it.
fn run_watched(world: &mut World<Source, Sink>, rate: Rate, seconds: u64) -> Duration {
    let mut longest = Duration::ZERO;
    world.run_until(Duration::from_secs(seconds), |world| {
        let wait = rate.time_for(world.down.backlog());
        let drains_at: Time = world.now() + wait - Duration::from_millis(5);
        world.server.endpoint.set_host_queue(drains_at);
        longest = longest.max(wait);
        false
    });
    longest
}

#[test]
fn flows_told_of_their_hosts_queue_keep_it_short_and_the_link_full() {
    for (megabits, flows, longest_ms) in [(20, 4, 20), (20, 50, 120), (500, 1, 10)] {
        let path = Path::mbit_ms(megabits, 40).with_buffer_bdp(25.0);
        let rate = path.rate().unwrap();
        let mut world = World::with_downloads(&path, 1, staggered(flows, 1 << 40));
        run_watched(&mut world, rate, 2);
        let before = world.down.counters().delivered_bytes;
        let longest = run_watched(&mut world, rate, 1);
        let delivered = world.down.counters().delivered_bytes - before;
        let case = format!("{flows} at {megabits} Mb/s: {longest:?}, {delivered} bytes");
        assert!(longest.as_millis() < longest_ms, "{case}");
        assert!(delivered > rate.bytes_per_second() * 97 / 100, "{case}");
        let limits = world.sender(0).unwrap().limited;
        assert!(limits.iter().any(|(limit, _)| *limit == Limit::HostQueue), "{case}");
    }
}

#[test]
fn a_start_that_outruns_its_rtt_samples_is_held_too() {
    let path = Path::mbit_ms(20, 1).with_down(|link| link.buffer = Buffer::Unlimited);
    let rate = path.rate().unwrap();
    let classic = Algorithm::builder().slow_start("classic").build().unwrap();
    let mut world = World::with_downloads(&path, 1, [Download::new(1 << 40, classic).wide()]);
    world.run_for(Duration::from_millis(300));
    assert!(run_watched(&mut world, rate, 1) > Duration::from_millis(200));
    assert!(run_watched(&mut world, rate, 1) < Duration::from_millis(20));
}
