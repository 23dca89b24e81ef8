//! The CPU that a crowd of slow, paced downloads takes, beside nginx paced by the kernel.

use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, io};

use headstart_cc::Rate;
use headstart_linux::kernel::limit_pacing;
use headstart_netns_tests::{Process, Readers, allow_many_open_files};
use rustix::net::sockopt::socket_acceptconn;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use rustix::time::{ClockId, clock_gettime};

use crate::testbed::{HEADSTART, SERVER, Side, Testbed};
use crate::{Settings, summary};

const RATE: Rate = Rate::from_bits_per_second(1_000_000);
const SPREAD: Duration = Duration::from_millis(500);
const WARM_UP: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(3);

struct Cost {
    cores: f64,
    /// The slowest download's share of [`RATE`].
    least: f64,
}

pub(crate) fn against_nginx(settings: &Settings) -> Result<(), String> {
    allow_many_open_files().map_err(|error| error.to_string())?;
    let testbed = Testbed::new(20_000_000)?;
    // Or Linux would send a client this near larger bursts than a distant one.
    testbed.server.set_sysctl("ipv4.tcp_tso_rtt_log", "0").map_err(|error| error.to_string())?;
    let _ours = testbed.headstart(&settings.binary, &["--limit-rate", "1mbit"]);
    let (nginx, _) = testbed.nginx()?;
    pace(&nginx).map_err(|error| format!("cannot have the kernel pace nginx: {error}"))?;
    for flows in [500, 2000] {
        let cost = |server| measure(&testbed, server, flows).expect("downloads that go on");
        let pairs: Vec<_> = (0..settings.runs).map(|_| [HEADSTART, SERVER].map(cost)).collect();
        settings.title(&format!("{flows} downloads at 1 Mb/s each"));
        for (side, name) in ["headstart", "nginx"].into_iter().enumerate() {
            let cores = summary(pairs.iter().map(|pair| pair[side].cores));
            let least = summary(pairs.iter().map(|pair| 100.0 * pair[side].least));
            println!("  {name:<15} {cores} cores; the slowest gets {least}% of its rate");
        }
        println!("  {:<15} {}", "ratio", summary(pairs.iter().map(|[a, b]| a.cores / b.cores)));
    }
    Ok(())
}

/// nginx has no directive for it, so this sets the rate on its listener, for connections to inherit.
fn pace(nginx: &Process) -> io::Result<()> {
    let pid = Pid::from_raw(nginx.id().cast_signed()).ok_or(io::ErrorKind::NotFound)?;
    let process = pidfd_open(pid, PidfdFlags::empty())?;
    let mut open = (3..32).flat_map(|fd| pidfd_getfd(&process, fd, PidfdGetfdFlags::empty()));
    let listener = open.find(|fd| socket_acceptconn(fd) == Ok(true));
    limit_pacing(&TcpStream::from(listener.ok_or(io::ErrorKind::NotFound)?), RATE)
}

fn measure(testbed: &Testbed, server: Ipv4Addr, flows: usize) -> io::Result<Cost> {
    let download = || {
        let mut readers = Readers::start((server, 80).into(), flows, SPREAD)?;
        readers.read_until(Instant::now() + WARM_UP)?;
        readers.received.fill(0);
        let start = Instant::now();
        let before = spare_core_seconds()?;
        readers.read_until(start + PERIOD)?;
        let spare = spare_core_seconds()? - before;
        let elapsed = start.elapsed();
        let least = readers.received.iter().min().copied().unwrap_or(0);
        Ok(Cost {
            cores: cores()? - spare / elapsed.as_secs_f64(),
            least: least as f64 / RATE.bytes_in(elapsed) as f64,
        })
    };
    testbed.on_core(Side::Client, || testbed.client.run(download))
}

fn cores() -> io::Result<f64> {
    let stat = fs::read_to_string("/proc/stat")?;
    Ok(stat.lines().filter(|line| line.starts_with("cpu")).count() as f64 - 1.0)
}

/// The time that the machine has been idle, or has run this thread. All the rest counts as the
/// server's, since the kernel paces from interrupts. Busy time is only sampled; idle time is exact.
fn spare_core_seconds() -> io::Result<f64> {
    let stat = fs::read_to_string("/proc/stat")?;
    let idle_and_waiting = stat.split_whitespace().skip(4).take(2);
    let ticks: u64 = idle_and_waiting.flat_map(str::parse::<u64>).sum();
    let own =
        Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).map_err(io::Error::other)?;
    Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64 + own.as_secs_f64())
}
