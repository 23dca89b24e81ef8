//! The testbed: a server's and a client's namespace, joined by a veth, each with a core of its own.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::Duration;

use headstart_netns_tests::{Netns, Process, Route, join, namespace, nginx, program, random_bytes};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};
use tempfile::TempDir;

pub(crate) const LINK: &str = "veth";
pub(crate) const HEADSTART: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
pub(crate) const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// A sender that runs as a thread of ours, and the kernel's end of its TUN.
pub(crate) const GUEST: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
pub(crate) const GUEST_GATEWAY: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

/// One download.
pub(crate) struct Sample {
    pub(crate) seconds: f64,
    /// The sender's, with the kernel's work inside its system calls.
    pub(crate) cpu: Duration,
}

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Server,
    Client,
}

pub(crate) struct Testbed {
    pub(crate) server: Netns,
    pub(crate) client: Netns,
    folder: TempDir,
    size: usize,
    cores: Vec<usize>,
}

impl Testbed {
    /// A testbed with one file of `size` bytes, in the page cache.
    pub(crate) fn new(size: usize) -> Result<Self, String> {
        program("curl")?;
        let allowed = sched_getaffinity(None).expect("our own affinity");
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        if cores.len() < 2 {
            return Err("the server and the client need a core each".into());
        }
        let server = namespace()?;
        let client = namespace()?;
        let folder = tempfile::tempdir().map_err(|error| error.to_string())?;
        let testbed = Self { server, client, folder, size, cores };
        testbed.prepare().map_err(|error| format!("cannot prepare the testbed: {error}"))?;
        Ok(testbed)
    }

    fn prepare(&self) -> io::Result<()> {
        join(LINK, [(&self.server, SERVER.into()), (&self.client, CLIENT.into())])?;
        self.server.set_sysctl("ipv4.ip_forward", "1")?;
        self.server.set_sysctl("ipv4.tcp_no_metrics_save", "1")?;
        let mut to_client = Route::new(CLIENT.into(), 32, LINK);
        to_client.congestion_control = Some("cubic".into());
        self.server.netlink()?.add_route(&to_client)?;
        let mut to_server = Route::default_for(SERVER.into(), LINK);
        to_server.gateway = Some(SERVER.into());
        self.client.netlink()?.add_route(&to_server)?;

        let mut file = File::create(self.file())?;
        let block = random_bytes(1, 1 << 22);
        for start in (0..self.size).step_by(block.len()) {
            file.write_all(&block[..block.len().min(self.size - start)])?;
        }
        // Otherwise writeback would run during the measurements.
        file.sync_all()
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.folder.path().join("file")
    }

    /// Runs `start` on the core of `side`, which the threads and processes that it starts inherit.
    pub(crate) fn on_core<T>(&self, side: Side, start: impl FnOnce() -> T) -> T {
        let before = sched_getaffinity(None).expect("our affinity");
        let mut core = CpuSet::new();
        core.set(self.cores[side as usize]);
        sched_setaffinity(None, &core).expect("an allowed core");
        let started = start();
        sched_setaffinity(None, &before).expect("our earlier affinity");
        started
    }

    /// Starts our server, and returns it with the file's URL.
    pub(crate) fn headstart(&self, binary: &str, flags: &[&str]) -> (Process, String) {
        let folder = self.folder.path().to_string_lossy();
        let listen = format!("{HEADSTART}:80");
        let arguments = [&["serve", &folder, "--listen", &listen], flags].concat();
        let spawn = || Process::spawn(&self.server, binary, arguments);
        let mut server = self.on_core(Side::Server, spawn);
        let url = server.wait_for("http://") + "file";
        (server, url)
    }

    /// Starts nginx, and returns it with the file's URL.
    pub(crate) fn nginx(&self) -> Result<(Process, String), String> {
        let nginx = self.on_core(Side::Server, || nginx(&self.server, self.folder.path(), ""))?;
        Ok((nginx, format!("http://{SERVER}/file")))
    }

    /// Has curl fetch the file from the process `sender`.
    pub(crate) fn download(&self, url: &str, sender: u32) -> Sample {
        let before = cpu_time(sender);
        let seconds = self.curl(url);
        Sample { seconds, cpu: cpu_time(sender) - before }
    }

    /// Has curl fetch the file from `serve_once`, a thread that says when it listens on [`GUEST`].
    pub(crate) fn download_from_thread(
        &self,
        serve_once: impl FnOnce(Sender<()>) -> io::Result<()> + Send,
    ) -> Sample {
        let (listening, ready) = channel();
        let serve = || {
            self.server.enter()?;
            serve_once(listening)?;
            clock_gettime(ClockId::ThreadCPUTime).try_into().map_err(io::Error::other)
        };
        thread::scope(|scope| {
            let sender = self.on_core(Side::Server, || scope.spawn(serve));
            let seconds = ready.recv().map(|()| self.curl(&format!("http://{GUEST}/file")));
            let cpu = sender.join().expect("no panic").expect("the sender serves");
            Sample { seconds: seconds.expect("a download"), cpu }
        })
    }

    /// Brings up the server's `tun`, with [`GUEST`] behind it.
    pub(crate) fn route_guest(&self, tun: &str) -> io::Result<()> {
        let mut netlink = self.server.netlink()?;
        netlink.set_queue_length(tun, 1 << 14)?;
        netlink.add_address(tun, GUEST_GATEWAY.into(), 24)?;
        netlink.set_up(tun)
    }

    /// The seconds that curl takes to fetch the whole file.
    pub(crate) fn curl(&self, url: &str) -> f64 {
        let report = "%{size_download} %{time_total}";
        let arguments =
            ["--disable", "-sSf", "--noproxy", "*", "-o", "/dev/null", "-w", report, url];
        let curl = self.on_core(Side::Client, || Process::spawn(&self.client, "curl", arguments));
        let ended = curl.wait();
        let printed = String::from_utf8_lossy(&ended.stdout);
        let seconds = printed.strip_prefix(&format!("{} ", self.size)).and_then(|s| s.parse().ok());
        seconds.unwrap_or_else(|| panic!("the download failed: {ended:?}"))
    }
}

/// The time that all of a process's threads have run.
pub(crate) fn cpu_time(process: u32) -> Duration {
    let run_time = |thread: fs::DirEntry| {
        let statistics = fs::read_to_string(thread.path().join("schedstat")).expect("schedstat");
        let nanos = statistics.split(' ').next().and_then(|nanos| nanos.parse().ok());
        Duration::from_nanos(nanos.expect("a run time"))
    };
    let threads = fs::read_dir(format!("/proc/{process}/task")).expect("a running process");
    threads.flatten().map(run_time).sum()
}

/// The median and the range.
pub(crate) fn summary(values: impl Iterator<Item = f64>) -> String {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
    format!("{median:.2} ({:.2} to {:.2})", values[0], values[last])
}
