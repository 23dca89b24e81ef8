//! The CPU that a crowd of slow, paced downloads takes, beside nginx paced by the kernel.

use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, io};

use headstart_cc::Rate;
use headstart_linux::kernel::limit_pacing;
use headstart_netns_tests::{Process, Readers, allow_many_open_files};
use rustix::net::sockopt::socket_acceptconn;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::testbed::{HEADSTART, SERVER, Side, Testbed};
use crate::{Settings, summary};

const RATE: Rate = Rate::from_bits_per_second(1_000_000);
const SPREAD: Duration = Duration::from_millis(500);
const WARM_UP: Duration = Duration::from_secs(1);
/// Long enough that one burst more or less is under 2% of a download's bytes.
const PERIOD: Duration = Duration::from_secs(6);

struct Cost {
    /// In cores: all the machine's busy time, but of the clients' core only its interrupts. The
    /// kernel paces from interrupts, on whichever core the last ACK came from.
    server: f64,
    /// With the clients.
    machine: f64,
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
            let server = summary(pairs.iter().map(|pair| pair[side].server));
            let machine = summary(pairs.iter().map(|pair| pair[side].machine));
            let least = summary(pairs.iter().map(|pair| 100.0 * pair[side].least));
            println!("  {name:<10} {server} cores, {machine} with the clients; slowest {least}%");
        }
        let server = summary(pairs.iter().map(|[a, b]| a.server / b.server));
        let machine = summary(pairs.iter().map(|[a, b]| a.machine / b.machine));
        println!("  {:<10} {server}, {machine}", "ratio");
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
        let before = busy_seconds()?;
        readers.read_until(start + PERIOD)?;
        let after = busy_seconds()?;
        let elapsed = start.elapsed();
        let [machine, clients] = [0, 1].map(|at| (after[at] - before[at]) / elapsed.as_secs_f64());
        let least = readers.received.iter().min().copied().unwrap_or(0);
        let least = least as f64 / RATE.bytes_in(elapsed) as f64;
        Ok(Cost { server: machine - clients, machine, least })
    };
    testbed.on_core(Side::Client, || testbed.client.run(download))
}

/// Of the whole machine, and of the calling thread's core outside interrupts.
fn busy_seconds() -> io::Result<[f64; 2]> {
    // The columns of proc_stat(5): user, nice and system; then irq and softirq.
    const TASKS: &[usize] = &[1, 2, 3];
    const INTERRUPTS: &[usize] = &[6, 7];
    let stat = fs::read_to_string("/proc/stat")?;
    let seconds = |name: &str, columns: &[usize]| {
        let mut rows = stat.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let row = rows.find(|row| row[0] == name).expect("a row for each core");
        let ticks: f64 = columns.iter().flat_map(|&column| row[column].parse::<f64>()).sum();
        ticks / rustix::param::clock_ticks_per_second() as f64
    };
    let own_core = format!("cpu{}", rustix::thread::sched_getcpu());
    Ok([seconds("cpu", TASKS) + seconds("cpu", INTERRUPTS), seconds(&own_core, TASKS)])
}
