//! Chooses a device, its addresses and its loops, and opens them.

mod xdp;

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

pub use self::xdp::{XdpMode, XdpSetup};
use crate::shards::Steering;
use crate::{Device, Stack, TunSetup};

/// RFC 8200 5.
const MIN_IPV6_MTU: u16 = 1280;
/// RFC 791 3.1.
const MIN_IPV4_MTU: u16 = 576;
/// The most queues of a TUN, and more cores than one NIC keeps busy.
const MAX_QUEUES: usize = 256;

/// What to open. Start from [`Setup::default`] and assign.
///
/// Errors are single lines that name a field as the `headstart` command does, `--busy-poll` for
/// `busy_poll`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The kind of device, with the settings of that kind.
    pub device: DeviceSetup,
    /// The stack's addresses, of either IP version. With none, a TUN gets a free private address
    /// and AF_XDP shares those of the interface. Nothing listens until an endpoint is told to.
    pub listen: Vec<SocketAddr>,
    /// The port of the addresses that are chosen for us; 0 for a stack that only connects.
    pub default_port: u16,
    /// The address that is chosen for a TUN is IPv6.
    pub default_ipv6: bool,
    /// How many ports to take from the kernel for outgoing connections, on each address that is
    /// shared with it. Each costs a descriptor. Any other address has all its ports.
    pub outgoing_ports: u16,
    /// The largest IP packet. The default is 1500 for a TUN, and else that of the interface.
    pub mtu: Option<u16>,
    /// How many loops to run. The default is one for each of `cpus`, or else one.
    pub queues: Option<usize>,
    /// The CPU for each loop. With none, the loops are not pinned.
    pub cpus: Vec<usize>,
    /// The loops spin instead of sleeping.
    pub busy_poll: bool,
}

/// A kind of device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum DeviceSetup {
    /// A new TUN, behind which the stack is a separate host.
    Tun(TunSetup),
    /// AF_XDP on an Ethernet interface. Opening it needs the `xdp` feature.
    Xdp(XdpSetup),
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            device: DeviceSetup::Tun(TunSetup::default()),
            listen: Vec::new(),
            default_port: 8080,
            default_ipv6: false,
            outgoing_ports: 0,
            mtu: None,
            queues: None,
            cpus: Vec::new(),
            busy_poll: false,
        }
    }
}

/// A device that is up, with a queue for each loop.
pub(crate) struct Opened {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) mtu: u16,
    pub(crate) queues: Vec<Box<dyn Device + Send>>,
    /// What we send passes through the kernel's queue disciplines.
    pub(crate) enters_qdiscs: bool,
    /// How the device spreads connections over the queues, if we know.
    pub(crate) steering: Option<Steering>,
    /// The addresses of which we have only some ports for outgoing connections, with those ports.
    pub(crate) lent: Vec<(std::net::IpAddr, RangeInclusive<u16>)>,
    /// Starts the device's threads, if it has any.
    pub(crate) start: Box<dyn FnOnce() -> io::Result<()> + Send>,
}

impl Setup {
    /// Does all that needs privileges, in the calling thread's network namespace, and starts no
    /// thread. Whatever it changes on the host is undone when the process ends, however it ends.
    pub fn open(&self) -> io::Result<Stack> {
        let loops = self.loops()?;
        let opened = match &self.device {
            DeviceSetup::Tun(tun) => tun.open(self, loops)?,
            DeviceSetup::Xdp(xdp) => xdp.open(self, loops)?,
        };
        Stack::new(self, opened).map_err(because("cannot start the event loops"))
    }

    fn loops(&self) -> io::Result<usize> {
        let cpus = self.cpus.len();
        let loops = self.queues.unwrap_or(self.cpus.len().max(1));
        ensure!((1..=MAX_QUEUES).contains(&loops), "--queues must be from 1 to {MAX_QUEUES}");
        ensure!(
            cpus == 0 || cpus == loops,
            "--cpus names {cpus} for {loops} queues; name one each"
        );
        let allowed = rustix::thread::sched_getaffinity(None)?;
        let allowed: Vec<_> =
            (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        for cpu in &self.cpus {
            ensure!(
                allowed.contains(cpu),
                "CPU {cpu} is not ours; give --cpus some of {allowed:?}"
            );
        }
        Ok(loops)
    }
}

pub(crate) fn check_mtu(mtu: u16, ipv6: bool) -> io::Result<()> {
    let (version, least) = if ipv6 { (6, MIN_IPV6_MTU) } else { (4, MIN_IPV4_MTU) };
    ensure!(mtu >= least, "IPv{version} needs packets of {least} bytes; raise --mtu");
    Ok(())
}

/// Puts what failed in front of an error, and keeps its kind.
pub(crate) fn because<E: Into<io::Error>>(what: impl std::fmt::Display) -> impl Fn(E) -> io::Error {
    move |error| {
        let error = error.into();
        io::Error::new(error.kind(), format!("{what}: {error}"))
    }
}

/// An error for settings that cannot work.
macro_rules! refusal {
    ($($message:tt)+) => {
        std::io::Error::new(std::io::ErrorKind::InvalidInput, format!($($message)+))
    };
}

/// Returns a [`refusal`] unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::setup::refusal!($($message)+));
        }
    };
}

pub(crate) use {ensure, refusal};
