//! The CPU that a crowd of slow, paced downloads takes, beside nginx paced by the kernel.

use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use headstart_cc::Rate;
use headstart_linux::kernel::{limit_pacing, set_idle_priority};
use headstart_netns_tests::{Process, Readers, allow_many_open_files};
use rustix::net::sockopt::socket_acceptconn;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use rustix::time::{ClockId, clock_gettime};

use crate::testbed::{HEADSTART, SERVER, Side, Testbed};
use crate::{Settings, summary};

const RATE: Rate = Rate::from_bits_per_second(1_000_000);
const SPREAD: Duration = Duration::from_millis(500);
const WARM_UP: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(2);
/// A spinning thread that sees the clock jump by this much was interrupted.
const INTERRUPTION: Duration = Duration::from_nanos(500);

struct Cost {
    /// What the load took from threads that spin at the lowest priority, less the clients' own time.
    cores: f64,
    /// The time that was not idle, less the same. It leaves out interrupts on an idle core, in which
    /// the kernel paces, and includes waking a core, which on a virtual machine is slow and varies.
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
            let cores = summary(pairs.iter().map(|pair| pair[side].cores));
            let not_idle = summary(pairs.iter().map(|pair| pair[side].not_idle));
            let least = summary(pairs.iter().map(|pair| 100.0 * pair[side].least));
            println!(
                "  {name:<10} {cores} cores, {not_idle} not idle; slowest {least}% of its rate"
            );
        }
        let cores = summary(pairs.iter().map(|[a, b]| a.cores / b.cores));
        let not_idle = summary(pairs.iter().map(|[a, b]| a.not_idle / b.not_idle));
        println!("  {:<10} {cores}, {not_idle}", "ratio");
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
    let background = interrupted_during(testbed, || {
        thread::sleep(WARM_UP / 2);
        Ok(())
    })?;
    let download = || {
        let mut readers = Readers::start((server, 80).into(), flows, SPREAD)?;
        readers.read_until(Instant::now() + WARM_UP)?;
        readers.received.fill(0);
        let start = Instant::now();
        let mut clients = [0.0; 2];
        let mut read = |phase: usize| {
            let before = clock_gettime(ClockId::ThreadCPUTime);
            readers.read_until(Instant::now() + PERIOD)?;
            let spent = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime) - before);
            clients[phase] = spent.map_err(io::Error::other)?.div_duration_f64(PERIOD);
            Ok(())
        };
        let not_idle = not_idle_during(|| read(0))?;
        let interrupted = interrupted_during(testbed, || read(1))?;
        let least = readers.received.iter().min().copied().unwrap_or(0);
        Ok(Cost {
            cores: interrupted - background - clients[1],
            not_idle: not_idle - clients[0],
            least: least as f64 / RATE.bytes_in(start.elapsed()) as f64,
        })
    };
    testbed.on_core(Side::Client, || testbed.client.run(download))
}

/// How much of the server's and the client's core anything at all takes, in cores.
fn interrupted_during(testbed: &Testbed, work: impl FnOnce() -> io::Result<()>) -> io::Result<f64> {
    let is_over = AtomicBool::new(false);
    let spin = |side| {
        testbed.pin(side);
        set_idle_priority()?;
        let start = Instant::now();
        let mut last = start;
        let mut lost = Duration::ZERO;
        while !is_over.load(Relaxed) {
            let now = Instant::now();
            lost += Some(now - last).filter(|&gap| gap > INTERRUPTION).unwrap_or_default();
            last = now;
        }
        // One that never had its core lost all of it.
        io::Result::Ok(if last == start { 1.0 } else { lost.div_duration_f64(last - start) })
    };
    thread::scope(|scope| {
        let spinners = [Side::Server, Side::Client].map(|side| scope.spawn(move || spin(side)));
        let outcome = work();
        is_over.store(true, Relaxed);
        outcome.and(spinners.into_iter().map(|thread| thread.join().expect("no panic")).sum())
    })
}

/// How much of the whole machine is not idle, in cores.
fn not_idle_during(work: impl FnOnce() -> io::Result<()>) -> io::Result<f64> {
    let idle_seconds = |stat: &str| {
        let idle_and_waiting = stat.split_whitespace().skip(4).take(2);
        let ticks: u64 = idle_and_waiting.flat_map(str::parse::<u64>).sum();
        ticks as f64 / rustix::param::clock_ticks_per_second() as f64
    };
    let before = fs::read_to_string("/proc/stat")?;
    let start = Instant::now();
    work()?;
    let idle = idle_seconds(&fs::read_to_string("/proc/stat")?) - idle_seconds(&before);
    let cores = before.lines().filter(|line| line.starts_with("cpu")).count() - 1;
    Ok(cores as f64 - idle / start.elapsed().as_secs_f64())
}
