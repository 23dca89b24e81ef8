//! What the tests against Linux share: namespaces, processes that end with the test, and skips that
//! cannot be missed.
//!
//! ```no_run
//! use headstart_netns_tests::{Process, namespace, output, require};
//!
//! let netns = require!(namespace());
//! let mut server = Process::spawn(&netns, "headstart", ["serve", "."]);
//! let url = server.wait_for("http://");
//! assert!(output(&netns, "curl", [url.trim()]).status.success());
//! ```

mod bursts;
mod cable;
mod certificates;
pub mod engine_bench;
mod guest;
mod nginx;
mod packets;
mod process;
mod readers;
mod scrape;
pub mod starvation;
pub mod uplink;

use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::{env, fs, io, thread};

pub use headstart_linux::netlink::{Netlink, Route};
pub use headstart_linux::netns::Netns;

pub use bursts::Departures;
pub use cable::{Cable, run};
pub use certificates::Authority;
pub use guest::{NetemKernel, host_has_netem};
pub use nginx::{nginx, nginx_with_tls};
pub use packets::{Packet, Recording};
pub use process::{Process, output};
pub use readers::Readers;
pub use scrape::Scrape;

/// Unwraps a `Result<T, String>` that says what this machine lacks, or else [`skip`]s the test.
#[macro_export]
macro_rules! require {
    ($prerequisite:expr) => {
        match $prerequisite {
            Ok(value) => value,
            Err(reason) => return $crate::skip(&reason),
        }
    };
}

/// Says that the running test cannot run here.
///
/// # Panics
/// Under `CI=true`, where every test must run.
pub fn skip(reason: &str) {
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "cannot run, and CI is set: {reason}");
    // Unlike `eprintln!`, this gets past the harness, which hides the output of a passing test.
    let test = thread::current();
    let _ = writeln!(io::stderr(), "\nSKIPPED {}: {reason}", test.name().unwrap_or("a test"));
}

/// A new namespace in which TUNs can be made, or why there can be none.
pub fn namespace() -> Result<Netns, String> {
    fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")
        .map_err(|error| format!("cannot open /dev/net/tun ({error}); run the tests as root"))?;
    Netns::new().map_err(|error| {
        format!("cannot make a network namespace ({error}); run as root or under `unshare -Ur`")
    })
}

/// Where the program `name` is installed, or that it is not.
pub fn program(name: &str) -> Result<PathBuf, String> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|directory| directory.join(name))
        .find(|path| path.is_file())
        .ok_or_else(|| format!("{name} is not installed"))
}

/// Joins two namespaces by a veth pair, up, whose ends are both called `link`. Each end gets its
/// address, in a /24 or a /64.
pub fn join(link: &str, ends: [(&Netns, IpAddr); 2]) -> io::Result<()> {
    ends[0].0.netlink()?.add_veth(link, link, ends[1].0)?;
    for (netns, address) in ends {
        let mut netlink = netns.netlink()?;
        netlink.add_address(link, address, if address.is_ipv4() { 24 } else { 64 })?;
        netlink.set_up(link)?;
    }
    Ok(())
}

/// `length` bytes that follow from `seed`, in which no misplaced piece goes unnoticed.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Raises this process's limit on descriptors as far as it may.
pub fn allow_many_open_files() -> io::Result<()> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}
