//! `headstart perf`: joins the iperf3 protocol, the engine and a device.

mod beside_kernel;
mod flags;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};
use std::{fs, panic, thread};

use anyhow::{Context, anyhow, ensure};
use headstart_cc::{Algorithm, Spec};
use headstart_core::Options;
use headstart_io::{Remote, Setup, Stack, Stopper};
use headstart_iperf::control::Cookie;
use headstart_iperf::{Congestion, Json, Notice, Role, Shared, Target, Text, Usage};
use rustix::time::{ClockId, clock_gettime};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};

pub(crate) use self::flags::Args;
use crate::flags::warn_of_unused;

const DEFAULT_PORT: u16 = 5201;
/// With these a vanished peer ends its test in about a minute.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    if let Some(host) = args.client.as_ref().filter(|_| args.beside_kernel) {
        ensure!(args.parameters().time > 0, "--beside-kernel needs tests that end; give -t a time");
        return beside_kernel::run(&args, host);
    }
    let mut json = args.json.then(|| Json::new(SystemTime::now, system_info()));
    let prepared = options(&args).and_then(|(options, algorithm)| {
        json = json.take().map(|json| json.with_buffers(&options));
        prepare(&args, options, algorithm)
    });
    let (mut stack, role) = match prepared {
        Ok(prepared) => prepared,
        // Scripts look for the error in the document.
        Err(error) => return print(&mut json, &mut Text::default(), Notice::Ended(Err(error)))?,
    };
    let remotes: Vec<_> = stack.shards_mut().iter().map(|shard| shard.reactor.remote()).collect();
    let (outbox, notices) = mpsc::channel();
    let halt = outbox.clone();
    let notify = move |notice| drop(outbox.send(Some(notice)));
    let wakers = remotes.iter().map(Remote::waker).collect();
    let (shared, queues) = Shared::assemble(role, args.interval(), notify, wakers);
    let measured = queues.into_iter().zip(remotes);
    let mut queues: Vec<_> =
        measured.map(|(q, remote)| q.with_usage(move || usage(&remote))).collect();
    let stopper = stack.stopper();
    stop_on_signal(shared.clone(), stopper.clone()).context("cannot handle signals")?;

    // This thread prints, so that a slow terminal cannot stall a queue.
    let loops = thread::spawn(move || {
        let _halt = Halt(halt);
        let outcome = stack.run(&mut queues);
        stack.shards_mut().iter_mut().for_each(|shard| shard.drain());
        outcome.with_context(|| format!("cannot go on with {}", stack.name()))
    });
    let mut text = Text::default();
    let mut outcome = Ok(());
    let once = args.one_off || args.client.is_some();
    for notice in notices.iter().map_while(|notice| notice) {
        let mut stop = once && matches!(notice, Notice::Parted);
        match print(&mut json, &mut text, notice) {
            Ok(Ok(())) => {}
            Ok(Err(failure)) if !once => warn!("{failure:#}"),
            Ok(Err(failure)) => outcome = outcome.and(Err(failure)),
            Err(unprinted) => (outcome, stop) = (outcome.and(Err(unprinted.into())), true),
        }
        if stop {
            shared.quit();
            stopper.stop();
        }
    }
    loops.join().unwrap_or_else(|panic| panic::resume_unwind(panic)).and(outcome)
}

/// Ends the notices when the loops end, however they do.
struct Halt(mpsc::Sender<Option<Notice>>);

impl Drop for Halt {
    fn drop(&mut self) {
        let _ = self.0.send(None);
    }
}

/// Prints `notice`, and hands back the failure that it reports, if any.
fn print(
    json: &mut Option<Json>,
    text: &mut Text,
    notice: Notice,
) -> io::Result<anyhow::Result<()>> {
    let lines = json.as_mut().map_or_else(|| text.render(&notice), |json| json.render(&notice));
    io::stdout().write_all(lines.as_bytes())?;
    Ok(if let Notice::Ended(Err(failure)) = notice { Err(failure) } else { Ok(()) })
}

fn system_info() -> String {
    let host = rustix::system::uname();
    let parts = [host.sysname(), host.nodename(), host.release(), host.version(), host.machine()];
    parts.map(|part| part.to_string_lossy()).join(" ")
}

/// Those of every connection, and the name of their algorithm.
fn options(args: &Args) -> anyhow::Result<(Options, String)> {
    ensure!(!args.udp, "UDP is not supported, since headstart is a TCP stack; leave out -u");
    let spec = args.congestion.as_deref().map(Spec::parse).transpose()?;
    let algorithm = args.algorithm.build(Algorithm::DEFAULT_SLOW_START, spec.as_ref())?;
    // A server's flags may yet act on the algorithm that a client asks for.
    if args.client.is_some() {
        warn_of_unused(args.algorithm.unused(&[&algorithm]));
    }
    let name = algorithm.name();
    let mut options = Options::new(Arc::new(algorithm));
    options.give_up_after = GIVE_UP_AFTER;
    options.keep_alive = Some(KEEP_ALIVE);
    Ok((options, name))
}

fn prepare(args: &Args, options: Options, name: String) -> anyhow::Result<(Stack, Role)> {
    let mut setup = args.device.setup();
    setup.default_port = args.port.unwrap_or(DEFAULT_PORT);
    match &args.client {
        Some(host) => prepare_client(args, setup, host, options, name),
        None => prepare_server(args, &setup, &options, name),
    }
}

fn prepare_server(
    args: &Args,
    setup: &Setup,
    options: &Options,
    default: String,
) -> anyhow::Result<(Stack, Role)> {
    ensure!(
        args.port.is_none_or(|port| setup.listen.iter().all(|listen| listen.port() == port)),
        "--port and --listen name different ports; leave out --port"
    );
    let mut stack = setup.open()?;
    for address in stack.addresses().to_vec() {
        for shard in stack.shards_mut() {
            shard.endpoint.listen(address, options.clone())?;
        }
        let line = format!("Server listening on {address}, through {}", stack.description());
        if args.json { info!("{line}") } else { writeln!(io::stdout(), "{line}")? }
    }
    let flags = args.algorithm.clone();
    let find = Box::new(move |name: &str| {
        // A client may choose the algorithm, but not its parameters.
        let algorithm = flags.build(Algorithm::DEFAULT_SLOW_START, Some(&Spec::named(name)))?;
        Ok((algorithm.name(), Arc::new(algorithm) as _))
    });
    Ok((stack, Role::Server(Congestion { default, find })))
}

fn prepare_client(
    args: &Args,
    mut setup: Setup,
    host: &str,
    options: Options,
    algorithm: String,
) -> anyhow::Result<(Stack, Role)> {
    let parameters = args.parameters();
    let bare = host.trim_start_matches('[').trim_end_matches(']');
    let found = (bare, setup.default_port)
        .to_socket_addrs()
        .map_err(|error| anyhow!("cannot look up {host:?}: {error}; give a name or an address"))?;
    let wants_ipv6 = setup.listen.first().is_some_and(SocketAddr::is_ipv6);
    let server = found.min_by_key(|server| server.is_ipv6() != wants_ipv6);
    let server = server.with_context(|| format!("{host:?} has no address"))?;
    ensure!(
        !server.ip().is_loopback(),
        "the stack cannot reach {host}, which is the kernel's own; give another of its addresses"
    );
    setup.default_port = 0;
    setup.default_ipv6 = server.is_ipv6();
    // A connection can use only the ports that lead to its own queue.
    let queues = setup.queues.unwrap_or(setup.cpus.len()).min(256) as u16;
    setup.outgoing_ports = 2 * parameters.streams() as u16 + 32 * (queues + 1);
    let stack = setup.open()?;
    let local = stack.source_for(server.ip()).map(|local| local.ip()).with_context(|| {
        format!("the stack has no address of the same IP version as {host}; give --listen one")
    })?;
    info!("connecting from {local} to {server}, through {}", stack.description());
    let target = Target { local, server, cookie: cookie(), parameters, options, algorithm };
    Ok((stack, Role::Client(target.into())))
}

fn cookie() -> Cookie {
    const LETTERS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
    let keyed = RandomState::new();
    let mut cookie = std::array::from_fn(|index| LETTERS[keyed.hash_one(index) as usize % 32]);
    cookie[36] = 0;
    cookie
}

/// Of the calling thread, which runs the reactor behind `remote`.
fn usage(remote: &Remote) -> Usage {
    let total = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    // Its user part is known only in ticks: field 14 in proc_pid_stat(5).
    let status = fs::read_to_string("/proc/thread-self/stat").unwrap_or_default();
    let mut fields = status.rsplit(')').next().unwrap_or_default().split_whitespace();
    let user_ticks: u64 = fields.nth(11).and_then(|n| n.parse().ok()).unwrap_or(0);
    let user = Duration::from_secs(user_ticks) / rustix::param::clock_ticks_per_second() as u32;
    Usage { total, user, busy: remote.time_busy() }
}

fn stop_on_signal(shared: Arc<Shared>, stopper: Stopper) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let watch = move || {
        let mut signals = signals.forever();
        signals.next();
        shared.quit();
        stopper.stop();
        // A second signal ends the process, should its output be stuck.
        signals.next().map(signal_hook::low_level::emulate_default_handler)
    };
    thread::Builder::new().name("signals".into()).spawn(watch).map(drop)
}
