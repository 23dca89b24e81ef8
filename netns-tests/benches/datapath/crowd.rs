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

/// The whole machine's time in cores, less the clients'. The kernel paces from interrupts, which
/// belong to no process.
struct Cost {
    /// What the timer tick found running.
    busy: f64,
    /// What was not idle. Some kernels count an interrupt on an idle core as idle.
    not_idle: f64,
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
            let busy = summary(pairs.iter().map(|pair| pair[side].busy));
            let not_idle = summary(pairs.iter().map(|pair| pair[side].not_idle));
            let least = summary(pairs.iter().map(|pair| 100.0 * pair[side].least));
            println!(
                "  {name:<10} {busy} cores busy, {not_idle} not idle; slowest {least}% of its rate"
            );
        }
        let busy = summary(pairs.iter().map(|[a, b]| a.busy / b.busy));
        let not_idle = summary(pairs.iter().map(|[a, b]| a.not_idle / b.not_idle));
        println!("  {:<10} {busy}, {not_idle}", "ratio");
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
        let before = Seconds::so_far()?;
        readers.read_until(start + PERIOD)?;
        let after = Seconds::so_far()?;
        let elapsed = start.elapsed();
        let share = |of: fn(&Seconds) -> f64| (of(&after) - of(&before)) / elapsed.as_secs_f64();
        let clients = share(|seconds| seconds.this_thread);
        let least = readers.received.iter().min().copied().unwrap_or(0);
        Ok(Cost {
            busy: share(|seconds| seconds.busy) - clients,
            not_idle: after.cores as f64 - share(|seconds| seconds.idle) - clients,
            least: least as f64 / RATE.bytes_in(elapsed) as f64,
        })
    };
    testbed.on_core(Side::Client, || testbed.client.run(download))
}

struct Seconds {
    busy: f64,
    idle: f64,
    this_thread: f64,
    cores: usize,
}

impl Seconds {
    fn so_far() -> io::Result<Self> {
        // proc_stat(5): user, nice, system, idle, iowait, irq, softirq.
        let stat = fs::read_to_string("/proc/stat")?;
        let ticks: Vec<f64> =
            stat.split_whitespace().skip(1).take(7).flat_map(str::parse).collect();
        let per_second = rustix::param::clock_ticks_per_second() as f64;
        let idle = (ticks[3] + ticks[4]) / per_second;
        let own = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
        Ok(Self {
            busy: ticks.iter().sum::<f64>() / per_second - idle,
            idle,
            this_thread: own.map_err(io::Error::other)?.as_secs_f64(),
            cores: stat.lines().filter(|line| line.starts_with("cpu")).count() - 1,
        })
    }
}
