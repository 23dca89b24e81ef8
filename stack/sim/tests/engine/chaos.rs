//! Every fault at once, drawn from a seed. `CHAOS_SEEDS=0..100000` runs more, or replays one.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use headstart_cc::{Algorithm, Rate, Role, catalogue};
use headstart_core::{Options, StreamError};
use headstart_sim::link::{Buffer, Discipline, Reorder, Settings};
use headstart_sim::{Client, Download, Fault, Faults, Path, World};

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("CHAOS_SEEDS") else { return 0..1000 };
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.expect("CHAOS_SEEDS must be a range such as 0..100000")
}

/// Half the time nothing, so that each fault is also seen without the others.
fn chance(rng: &mut Rng, most: f64) -> f64 {
    if rng.bool() { 0.0 } else { rng.f64() * most }
}

fn span(rng: &mut Rng, most_millis: u64) -> Duration {
    Duration::from_millis(most_millis).mul_f64(chance(rng, 1.0))
}

fn impair(link: &mut Settings, rng: &mut Rng) {
    link.loss = chance(rng, 0.08);
    link.loss_burst = rng.bool().then_some(2.0);
    link.duplicate = chance(rng, 0.05);
    link.damage = chance(rng, 0.03);
    let min = Duration::ZERO;
    let max = span(rng, 300);
    link.reorder = Some(Reorder::new(chance(rng, 0.2), min, max));
    link.jitter = span(rng, 20);
    link.slot = span(rng, 5);
    link.thin_acks = rng.bool();
    link.buffer = Buffer::Packets(rng.u64(3..200));
    if rng.bool() {
        link.discipline = Discipline::Threshold { above: 5000, chance: 0.1 };
        link.ecn = true;
    }
}

fn vary(options: &mut Options, rng: &mut Rng) {
    options.sack = rng.u8(..5) > 0;
    options.timestamps = rng.u8(..5) > 0;
    options.request_ecn = rng.bool();
    options.no_delay = rng.bool();
    options.max_receive_window = [3000, 20_001, 65_535, 64 << 20][rng.usize(..4)];
    options.initial_receive_window = rng.u32(1000..1 << 20);
    options.initial_sequence = Some(rng.u32(..2).wrapping_shl(31).wrapping_sub(rng.u32(..100_000)));
    options.max_rate =
        (rng.u8(..8) == 0).then(|| Rate::from_bytes_per_second(rng.u64(50_000..5_000_000)));
    // Bad luck may hold a transfer up for long, but only a fault in the engine may stop it.
    options.give_up_after = Duration::MAX;
}

fn algorithm(rng: &mut Rng) -> Algorithm {
    let named =
        |role| catalogue().iter().filter(move |entry| entry.role() == role).map(|entry| entry.name);
    let mut pick = |role| rng.choice(named(role).collect::<Vec<_>>()).unwrap();
    let start = pick(Role::SlowStart);
    let cc = ["cubic", "steady", "reno", "bbr", "bbr1"][rng.usize(..5)];
    let has_own_start = !matches!(cc, "cubic" | "reno");
    let builder = Algorithm::builder().cc(cc).resume(rng.bool() && !has_own_start);
    if has_own_start { builder } else { builder.slow_start(start) }.build().unwrap()
}

fn shake(faults: &mut Faults, rng: &mut Rng) {
    faults.late_by = span(rng, 1);
    faults.write_failure = chance(rng, 0.05);
    faults.stall = span(rng, 500);
    faults.stall_chance = chance(rng, 0.005);
}

#[test]
fn no_mix_of_faults_corrupts_stalls_or_leaks() {
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let mut path = Path::mbit_ms(rng.u64(1..200), rng.u64(0..300));
        path.mtu = rng.u16(1280..=1500);
        impair(&mut path.down, rng);
        impair(&mut path.up, rng);
        let downloads: Vec<_> = (0..rng.u8(1..4))
            .map(|_| {
                Download::new(rng.u64(1..400_000), algorithm(rng)).with(|download| {
                    download.ipv6 = rng.bool();
                    vary(&mut download.server, rng);
                    vary(&mut download.client, rng);
                })
            })
            .collect();
        let mut world = World::with_downloads(&path, seed, downloads);
        shake(&mut world.server.faults, rng);
        shake(&mut world.client.faults, rng);
        if let Err(unfinished) = world.finish() {
            // A connect gives up after eight SYNs, all of which a burst of losses can take.
            let ruined =
                [&world.up, &world.down].map(|link| link.counters().lost + link.counters().damaged);
            let timed_out = unfinished.fault == Fault::Stream(StreamError::TimedOut);
            let unlucky = timed_out && unfinished.sender.is_none() && ruined[0] + ruined[1] >= 8;
            assert!(unlucky, "{unfinished}\n{:?}", unfinished.sender);
        }
        world.run_for(Duration::from_secs(3600));
        for counters in [world.server.endpoint.counters(), world.client.endpoint.counters()] {
            assert_eq!((counters.connections, counters.timers), (0, 0), "seed {seed}");
        }
    }
}

/// Heavy loss both ways, often against a small receive window, and then an open path.
#[test]
fn on_an_open_path_data_moves_within_the_timeout_and_then_keeps_moving() {
    const STEPS: usize = 12;
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let path = Path::mbit_ms(rng.u64(5..50), rng.u64(1..200))
            .with_down(|down| down.buffer = Buffer::Packets(100_000));
        let mut download = Download::new(1 << 40, algorithm(rng));
        vary(&mut download.server, rng);
        vary(&mut download.client, rng);
        download.client.max_receive_window = rng.u32(3000..200_000);
        if rng.u8(..4) == 0 {
            download = download.to(Client::Linux, seed);
        }
        let mut world = World::with_downloads(&path, seed, [download]);
        let loss = Rc::new(Cell::new(0.0));
        let mut dice = rng.fork();
        let shared = loss.clone();
        world.drop_if(move |_| dice.f64() < shared.get());
        assert!(world.run_until(Duration::from_secs(1), |world| world.received(0) > 0));
        world.run_for(path.rtt() * rng.u32(..4));
        loss.set(0.2 + 0.6 * rng.f64());
        world.run_for(path.rtt() * rng.u32(1..40) + span(rng, 2000));
        loss.set(0.0);

        // A hole's repair may draw only an ACK, and a late ACK may open the window by a sliver.
        let slack = 3 * path.rtt() + Duration::from_millis(250);
        let mut limit = world.sender(0).unwrap().rto + slack;
        for step in 0..STEPS {
            let acknowledged = world.sender(0).unwrap().bytes_acknowledged;
            let moved = world.run_until(limit, |world| {
                world.sender(0).unwrap().bytes_acknowledged > acknowledged
            });
            let stats = world.sender(0).unwrap();
            assert!(moved, "seed {seed}, step {step}: nothing within {limit:?}: {stats:?}");
            limit = stats.rto + slack;
            // By now any backoff should be gone.
            if step > STEPS / 2 {
                limit = limit.min(Duration::from_secs(1) + 8 * stats.srtt.unwrap());
            }
        }
    }
}
