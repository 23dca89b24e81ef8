//! How evenly paced data leaves, as a capture at the client sees it.

use std::time::{Duration, Instant};

use headstart_netns_tests::{Departures, program};

use crate::iperf::{client, our_server, stock_server};
use crate::testbed::{HEADSTART, LINK, SERVER, Sample, Side, Testbed};
use crate::{Settings, summary};

pub(crate) fn against_linux(settings: &Settings) -> Result<(), String> {
    let runs = settings.runs;
    program("iperf3").and(program("tcpdump"))?;
    let testbed = Testbed::new(0)?;
    let _stock = stock_server(&testbed);
    let senders = [("headstart", Some("")), ("--busy-poll", Some("--busy-poll")), ("Linux", None)];
    println!("Pacing, captured at the client, median (range) of {runs} interleaved runs");
    for rate in [10e6, 100e6, 1e9, 10e9] {
        let measure = |(_, flags): (_, Option<&str>)| {
            let server = flags.map(|flags| our_server(&testbed, &settings.binary, flags));
            let address = flags.map_or(SERVER, |_| HEADSTART);
            let captured = Departures::capture(&testbed.client, LINK, address.into(), || {
                // An older stock server sets the rate only if another option needs a new listener.
                client(&testbed, address, &format!("-R --no-delay --fq-rate {rate}"));
                drop(server);
            });
            let steady = captured.steady();
            let lateness = steady.lateness(rate);
            let late =
                |percent: usize| lateness[lateness.len() * percent / 100].as_secs_f64() * 1e6;
            [100.0 * (steady.mean_rate() / rate - 1.0), late(50), late(99)]
        };
        let round = |_| (senders.map(measure), testbed.on_core(Side::Server, spin));
        let (results, spins): (Vec<_>, Vec<_>) = (0..runs).map(round).unzip();
        for (row, (name, _)) in senders.into_iter().enumerate() {
            let [error, p50, p99] = [0, 1, 2].map(|at| summary(results.iter().map(|r| r[row][at])));
            println!(
                "  {:>5} Mb/s {name:<12} mean {error}%, p50 {p50} µs, p99 {p99} µs",
                rate / 1e6
            );
        }
        let [lost, p99] = [0, 1].map(|at| summary(spins.iter().map(|spin| spin[at])));
        println!("  {:>10} a bare spin  paused {lost}% of the time, p99 {p99} µs", "");
    }
    Ok(())
}

/// What the machine does to a loop that only watches the clock for a second: the percentage of the
/// time that it is paused, and its 99th percentile lateness in microseconds.
fn spin() -> [f64; 2] {
    const STEP: Duration = Duration::from_micros(10);
    const STEPS: u32 = 100_000;
    let start = Instant::now();
    let wait = |step| loop {
        if let Some(lateness) = start.elapsed().checked_sub(step * STEP) {
            break lateness;
        }
    };
    // A pause delays all the steps that it covers, as it might have any one departure.
    let mut lateness: Vec<_> = (0..STEPS).map(wait).collect();
    lateness.sort();
    let paused = lateness.iter().filter(|&&late| late > STEP / 10).count();
    let p99 = lateness[lateness.len() * 99 / 100];
    [100.0 * paused as f64 / f64::from(STEPS), p99.as_secs_f64() * 1e6]
}

pub(crate) fn limit_rate(settings: &Settings) -> Result<(), String> {
    let runs = settings.runs;
    const RATE: f64 = 100e6;
    const SIZE: usize = 25_000_000;
    program("tcpdump")?;
    let testbed = Testbed::new(SIZE)?;
    let (server, url) = testbed.headstart(&settings.binary, &["--limit-rate", "100mbit"]);
    let measure = |_| {
        let mut sample = None;
        let departures = Departures::capture(&testbed.client, LINK, HEADSTART.into(), || {
            sample = Some(testbed.download(&url, server.id()));
        });
        assert!(departures.bytes() >= SIZE as u64, "the capture missed packets");
        let Sample { seconds, cpu } = sample.expect("a download");
        let bursts = departures.bursts(RATE);
        let burst = |percent: usize| bursts[(bursts.len() - 1) * percent / 100].as_secs_f64() * 1e3;
        let busy = 100.0 * cpu.as_secs_f64() / seconds;
        [departures.mean_rate() / 1e6, burst(50), burst(99), burst(100), busy]
    };
    let results: Vec<_> = (0..runs).map(measure).collect();
    println!("--limit-rate 100mbit, 25 MB captured at the client, median (range) of {runs} runs");
    let rows = [
        ("mean rate", "Mb/s of payload"),
        ("median burst", "ms of data"),
        ("99th percentile", "ms of data"),
        ("largest burst", "ms of data"),
        ("CPU", "% of a core"),
    ];
    for (row, (name, unit)) in rows.into_iter().enumerate() {
        println!("  {name:<15} {} {unit}", summary(results.iter().map(|result| result[row])));
    }
    Ok(())
}
