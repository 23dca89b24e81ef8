//! Measures the data path, beside its peers. See docs/performance.md.
//!
//!     cargo bench -p headstart-netns-tests --bench datapath -- [CASE]... [--runs N] [--beside BINARY]

mod ceiling;
mod crowd;
mod engine;
mod iperf;
mod pacing;
mod requests;
mod stock_smoltcp;
mod testbed;
mod uplink;
mod xdp;

use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs, thread};

use testbed::{Sample, Testbed, cpu_time, summary};

type Case = fn(&Settings) -> Result<(), String>;

struct Settings {
    runs: usize,
    binary: String,
    /// Another build of headstart, as one more peer.
    beside: Option<String>,
}

impl Settings {
    fn title(&self, what: &str) {
        println!("{what}, median (range) of {} interleaved runs", self.runs);
    }
}

const CASES: &[(&str, Case)] = &[
    ("nginx", against_nginx),
    ("smoltcp", against_smoltcp),
    ("wrk", requests::against_nginx),
    ("iperf3", iperf::throughput),
    ("xdp", xdp::against_linux),
    ("crowd", crowd::against_nginx),
    ("uplink", uplink::against_nginx),
    ("engine", engine::alone),
    ("pacing", pacing::against_linux),
    ("limit-rate", pacing::limit_rate),
    ("idle", idle),
];
/// The kernel tears a TUN down in the background, which slows the next run by a twentieth.
const SETTLE: Duration = Duration::from_millis(100);
const GIGABYTE: usize = 1_000_000_000;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("error: {reason}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), String> {
    let mut chosen = Vec::new();
    let binary = env!("CARGO_BIN_EXE_headstart-netns-tests").into();
    let mut settings = Settings { runs: 5, binary, beside: None };
    let mut benchmarking = false;
    let mut arguments = env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => benchmarking = true,
            "--runs" => {
                let count = arguments.next().and_then(|count| count.parse().ok());
                settings.runs =
                    count.filter(|&count| count > 0).ok_or("--runs needs a number above 0")?;
            }
            "--beside" => settings.beside = Some(arguments.next().ok_or("--beside needs a path")?),
            _ => chosen.push(argument),
        }
    }
    // `cargo test --all-targets` runs this too, unoptimised.
    if !benchmarking {
        return Ok(());
    }
    let names: Vec<_> = CASES.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!("there is no case {unknown:?}; choose from {}", names.join(", ")));
    }
    for (name, case) in CASES {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            case(&settings)?;
        }
    }
    Ok(())
}

fn against_nginx(settings: &Settings) -> Result<(), String> {
    let testbed = Testbed::new(GIGABYTE)?;
    let (nginx, url) = testbed.nginx()?;
    let theirs = || testbed.download(&url, nginx.id());
    let bare = || ceiling::download(&testbed);
    against(&testbed, settings, vec![("nginx on CUBIC", &theirs), ("no TCP logic", &bare)]);
    Ok(())
}

fn against_smoltcp(settings: &Settings) -> Result<(), String> {
    let testbed = Testbed::new(GIGABYTE)?;
    against(&testbed, settings, vec![("stock smoltcp", &|| stock_smoltcp::download(&testbed))]);
    Ok(())
}

fn against(testbed: &Testbed, settings: &Settings, peers: Vec<Peer<'_>>) {
    let download = |binary: &str| {
        let (server, url) = testbed.headstart(binary, &[]);
        testbed.download(&url, server.id())
    };
    race(settings, &download, peers);
}

/// A sender's name, and one download from it.
type Peer<'a> = (&'a str, &'a dyn Fn() -> Sample);

/// `download` is from the given build of headstart.
fn race(settings: &Settings, download: &dyn Fn(&str) -> Sample, peers: Vec<Peer<'_>>) {
    let ours = || download(&settings.binary);
    let other = settings.beside.as_ref().map(|binary| || download(binary));
    // Resolves neighbours and warms the page cache, for all senders.
    ours();
    let mut senders = [vec![("headstart", &ours as _)], peers].concat();
    senders.extend(other.as_ref().map(|other| ("the other build", other as _)));
    // Each round starts elsewhere, so that no sender always follows the same one.
    let round = |round: usize| {
        let first = round % senders.len();
        let order = senders.iter().cycle().skip(first).take(senders.len());
        let mut samples = Vec::from_iter(order.map(|(_, download)| {
            thread::sleep(SETTLE);
            download()
        }));
        samples.rotate_right(first);
        samples
    };
    let rounds: Vec<Vec<Sample>> = (0..settings.runs).map(round).collect();
    settings.title("1 GB to curl across a veth");
    for (side, (name, _)) in senders.into_iter().enumerate() {
        let rate = summary(rounds.iter().map(|round| 8.0 / round[side].seconds));
        let cost = summary(rounds.iter().map(|round| round[side].cpu.as_secs_f64()));
        println!("  {name:<15} {rate} Gb/s, {cost} CPU s/GB");
        if side > 0 {
            let ratio = summary(rounds.iter().map(|round| round[side].seconds / round[0].seconds));
            println!("  {:>15} {ratio}", "our ratio");
        }
    }
}

fn idle(settings: &Settings) -> Result<(), String> {
    const PERIOD: Duration = Duration::from_secs(5);
    let testbed = Testbed::new(GIGABYTE)?;
    let (server, url) = testbed.headstart(&settings.binary, &[]);
    let report = |when: &str| {
        let before = cpu_time(server.id());
        thread::sleep(PERIOD);
        let busy = 100.0 * (cpu_time(server.id()) - before).div_duration_f64(PERIOD);
        let status = fs::read_to_string(format!("/proc/{}/status", server.id())).expect("procfs");
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).expect("VmRSS");
        let kibibytes: f64 = resident.trim_end_matches("kB").trim().parse().expect("a number");
        println!("  {when:<15} {busy:.3}% of a core, {:.1} MB resident", kibibytes * 1024e-6);
    };
    println!("Idle for {PERIOD:?}");
    report("at the start");
    testbed.download(&url, server.id());
    report("after 1 GB");
    Ok(())
}
