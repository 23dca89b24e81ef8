//! `perf --beside-kernel`: the same tests from our stack and from the kernel's, in one table.

use std::env;
use std::io::{self, Write};
use std::process::Command;

use anyhow::{Context, Result, bail};
use headstart_io::DeviceSetup;
use headstart_linux::Interface;
use serde_json::Value;
use tracing::info;

use super::{Args, DEFAULT_PORT};

const FLAG: &str = "--beside-kernel";
const ROUNDS: usize = 3;
/// The paced test runs at the kernel's rate divided by this, so that nothing queues.
const LIGHT_LOAD: f64 = 10.0;
const ROWS: [&str; 5] = [
    "sending, Gb/s",
    "receiving, Gb/s",
    "RTT at the full rate, µs",
    "RTT when paced, µs",
    "pacing error of the mean rate, %",
];

#[derive(Clone, Copy)]
enum Client {
    Ours,
    Kernel,
}

pub(super) fn run(args: &Args, host: &str) -> Result<()> {
    let streams = args.parameters().streams() as f64;
    let mut rounds = Vec::new();
    let mut paced_rate = None;
    for round in 1..=ROUNDS {
        info!("round {round} of {ROUNDS}, of six tests each");
        let both = |ours: &[&str], kernel: &[&str]| -> Result<[Value; 2]> {
            let kernel = test(Client::Kernel, args, host, kernel)?;
            Ok([test(Client::Ours, args, host, ours)?, kernel])
        };
        let sending = both(&[], &[])?;
        let receiving = both(&["-R"], &["-R"])?;
        let each = *paced_rate.get_or_insert((rate(&sending[1])? / LIGHT_LOAD / streams).ceil());
        let asked = each.to_string();
        // An older iperf3 leaves the rate unset unless another socket option is asked for.
        let paced = both(&["-b", &asked], &["--fq-rate", &asked, "--no-delay"])?;
        let figures = |side: usize| -> Result<[f64; ROWS.len()]> {
            Ok([
                rate(&sending[side])? / 1e9,
                rate(&receiving[side])? / 1e9,
                mean_rtt(&sending[side])?,
                mean_rtt(&paced[side])?,
                100.0 * (rate(&paced[side])? / (each * streams) - 1.0),
            ])
        };
        rounds.push([figures(0)?, figures(1)?]);
    }

    let mut out = io::stdout().lock();
    let kernel = rustix::system::uname();
    let paced_mbit = paced_rate.unwrap_or(0.0) * streams / 1e6;
    writeln!(out, "headstart {} on {}", env!("CARGO_PKG_VERSION"), device(args))?;
    writeln!(out, "Linux {}; streams: {streams}", kernel.release().to_string_lossy())?;
    writeln!(out, "Median (range) of {ROUNDS} interleaved runs; paced at {paced_mbit:.0} Mb/s\n")?;
    writeln!(out, "| | headstart | kernel |\n|---|---|---|")?;
    for (row, name) in ROWS.iter().enumerate() {
        let [ours, kernel] = [0, 1].map(|side| {
            let mut values: Vec<_> = rounds.iter().map(|round| round[side][row]).collect();
            values.sort_by(f64::total_cmp);
            format!("{:.2} ({:.2} to {:.2})", values[ROUNDS / 2], values[0], values[ROUNDS - 1])
        });
        writeln!(out, "| {name} | {ours} | {kernel} |")?;
    }
    Ok(())
}

/// Each of ours is a process of its own, so that no XDP filter is attached during the kernel's.
fn test(client: Client, args: &Args, host: &str, flags: &[&str]) -> Result<Value> {
    let (name, mut command) = match client {
        Client::Ours => {
            let mut command = Command::new(env::current_exe().context("cannot find headstart")?);
            command.args(env::args_os().skip(1).filter(|word| word != FLAG));
            ("headstart", command)
        }
        Client::Kernel => {
            let test = args.parameters();
            let mut command = Command::new("iperf3");
            command.arg("-c").arg(host.trim_matches(['[', ']']));
            command.args(["-p", &args.port.unwrap_or(DEFAULT_PORT).to_string()]);
            command.args(["-t", &test.time.to_string(), "-P", &test.parallel.to_string()]);
            command.args(test.congestion.iter().flat_map(|name| ["-C", name]));
            command.args(["--connect-timeout", "10000"]);
            ("iperf3", command)
        }
    };
    // A stock server closes its listener for a moment between tests.
    std::thread::sleep(std::time::Duration::from_millis(200));
    let ended = command.args(["-J", "-O", "1", "-i", "0.1"]).args(flags).output();
    let ended = ended.with_context(|| format!("cannot run {name}; {FLAG} needs it installed"))?;
    let document: Value = serde_json::from_slice(&ended.stdout).unwrap_or_default();
    match document["error"].as_str() {
        Some(error) => bail!("{name} failed: {error}; check that `iperf3 -s` runs on {host}"),
        None if ended.status.success() => Ok(document),
        None => bail!("{name} failed: {}", String::from_utf8_lossy(&ended.stderr).trim()),
    }
}

fn rate(test: &Value) -> Result<f64> {
    let rate = test["end"]["sum_received"]["bits_per_second"].as_f64();
    rate.filter(|&rate| rate > 0.0).context("a test moved no data; check the path to the server")
}

/// Of the first stream's smoothed RTT, as read ten times a second.
fn mean_rtt(test: &Value) -> Result<f64> {
    let rtt = test["end"]["streams"][0]["sender"]["mean_rtt"].as_f64();
    rtt.context("iperf3 reports no RTT; install version 3.1 or later")
}

fn device(args: &Args) -> String {
    let DeviceSetup::Xdp(xdp) = args.device.setup().device else { return "a TUN".into() };
    let facts = Interface::named(&xdp.interface).map(|interface| {
        let driver = interface.driver();
        let name = driver.name.unwrap_or_default();
        let mode = xdp.mode.map(|mode| format!("{mode:?}"));
        let mode = mode.or(driver.xdp_mode.map(|best| format!("{best:?}")));
        format!(": driver {name}, MTU {}, mode {}", interface.mtu, mode.as_deref().unwrap_or("?"))
    });
    format!("AF_XDP{}", facts.unwrap_or_default())
}
