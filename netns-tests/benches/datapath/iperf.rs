//! `headstart perf` beside iperf3 on Linux, with the same stock client for both.

use std::net::Ipv4Addr;

use headstart_netns_tests::{Process, program};
use serde_json::Value;

use crate::testbed::{HEADSTART, SERVER, Side, Testbed};
use crate::{Settings, summary};

pub(crate) fn throughput(settings: &Settings) -> Result<(), String> {
    let runs = settings.runs;
    program("iperf3")?;
    let testbed = Testbed::new(0)?;
    let _servers = (our_server(&testbed, &settings.binary, ""), stock_server(&testbed));
    for (name, flags) in [("Sending to", "-R"), ("Receiving from", "")] {
        let measure = |_| [HEADSTART, SERVER].map(|server| client(&testbed, server, flags) / 1e9);
        let pairs: Vec<_> = (0..runs).map(measure).collect();
        println!("{name} iperf3 across a veth, median (range) of {runs} interleaved runs");
        for (side, name) in ["headstart", "Linux CUBIC"].into_iter().enumerate() {
            println!("  {name:<15} {} Gb/s", summary(pairs.iter().map(|pair| pair[side])));
        }
        let ratio = summary(pairs.iter().map(|[ours, theirs]| ours / theirs));
        println!("  {:<15} {ratio}", "ratio");
    }
    Ok(())
}

pub(crate) fn our_server(testbed: &Testbed, binary: &str, flags: &str) -> Process {
    let line = format!("perf --server --listen {HEADSTART}:5201 {flags}");
    server(testbed, binary, &line)
}

pub(crate) fn stock_server(testbed: &Testbed) -> Process {
    server(testbed, "iperf3", "--server --forceflush")
}

fn server(testbed: &Testbed, program: &str, line: &str) -> Process {
    let spawn = || Process::spawn(&testbed.server, program, line.split_whitespace());
    let mut server = testbed.on_core(Side::Server, spawn);
    server.wait_for("listening");
    server
}

/// The bits per second that were received in a test of one second.
pub(crate) fn client(testbed: &Testbed, server: Ipv4Addr, flags: &str) -> f64 {
    let line = format!("--client {server} --time 1 --congestion cubic --json {flags}");
    let spawn = || Process::spawn(&testbed.client, "iperf3", line.split_whitespace());
    let ended = testbed.on_core(Side::Client, spawn).wait();
    let document: Value = serde_json::from_slice(&ended.stdout).unwrap_or_default();
    let rate = document["end"]["sum_received"]["bits_per_second"].as_f64();
    rate.unwrap_or_else(|| panic!("the test failed: {ended:?}"))
}
