//! What can be learnt about the host's network interfaces without changing them.

use std::io;
use std::net::IpAddr;

use netlink_bindings::netdev::{OpDevGetDo, Request, XdpAct};
use netlink_bindings::traits::NetlinkRequest;

use crate::ethtool;
use crate::netlink::Netlink;
use crate::netlink::inspect::HostAddress;
use crate::netlink::socket::Socket;

/// One of the host's network interfaces.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// Its name, such as `eth0`.
    pub name: String,
    /// Its addresses, without those of loopback and the link-local ones.
    pub addresses: Vec<IpAddr>,
    /// Whether it is up.
    pub up: bool,
    /// Whether it carries Ethernet frames, as AF_XDP needs.
    pub ethernet: bool,
    /// The largest IP packet.
    pub mtu: u32,
    /// The id of the XDP program that is attached to it.
    pub xdp_program: Option<u32>,
    index: u32,
}

/// What an interface's driver says of itself. A field is `None` where it does not say.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Driver {
    /// Its name, such as `virtio_net`.
    pub name: Option<String>,
    /// The receive queues in use.
    pub receive_queues: Option<u32>,
    /// Whether the device computes the checksums of outgoing packets.
    pub checksums: Option<bool>,
    /// Whether it splits TCP bursts into segments.
    pub segments: Option<bool>,
    /// The best mode for AF_XDP, which kernels tell from 6.3 on.
    pub xdp_mode: Option<XdpSupport>,
}

/// The best that a driver can do for AF_XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpSupport {
    /// The NIC reads and writes a socket's memory.
    ZeroCopy,
    /// The driver runs the filter, and the kernel copies each packet.
    Copy,
    /// Nothing: the filter runs after the driver.
    Generic,
}

impl Interface {
    /// Those of the calling thread's namespace that have a global address.
    pub fn all() -> io::Result<Vec<Self>> {
        let mut netlink = Netlink::open()?;
        let addresses = netlink.host_addresses()?;
        let mut indexes: Vec<_> = addresses.iter().filter(|a| a.global).map(|a| a.link).collect();
        indexes.sort_unstable();
        indexes.dedup();
        // One that vanishes meanwhile is simply not there.
        let found =
            indexes.into_iter().flat_map(|index| Self::read(&mut netlink, index, &addresses));
        Ok(found.collect())
    }

    /// The one called `name`.
    pub fn named(name: &str) -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        let index = netlink.index(name)?;
        let addresses = netlink.host_addresses()?;
        Self::read(&mut netlink, index, &addresses)
    }

    fn read(netlink: &mut Netlink, index: u32, addresses: &[HostAddress]) -> io::Result<Self> {
        let link = netlink.link(index)?;
        let own = addresses.iter().filter(|address| address.global && address.link == index);
        Ok(Self {
            name: link.name,
            addresses: own.map(|address| address.ip).collect(),
            up: link.up,
            ethernet: link.ethernet.is_some(),
            mtu: link.mtu,
            xdp_program: link.xdp_program,
            index,
        })
    }

    /// Asks its driver.
    pub fn driver(&self) -> Driver {
        Driver {
            name: ethtool::driver(&self.name),
            receive_queues: ethtool::channels(&self.name).map(|channels| channels.receive),
            checksums: ethtool::is_on(&self.name, ethtool::Offload::Checksums),
            segments: ethtool::is_on(&self.name, ethtool::Offload::Segments),
            xdp_mode: best_xdp_mode(self.index),
        }
    }
}

fn best_xdp_mode(index: u32) -> Option<XdpSupport> {
    let mut request = Request::new().op_dev_get_do();
    request.encode().push_ifindex(index);
    let replies = Socket::open(Some(rustix::net::netlink::GENERIC)).ok()?.ask(&request).ok()?;
    Some(match OpDevGetDo::decode_reply(replies.first()?).get_xdp_features().ok()? {
        features if features & XdpAct::XskZerocopy as u64 != 0 => XdpSupport::ZeroCopy,
        features if features & XdpAct::Redirect as u64 != 0 => XdpSupport::Copy,
        _ => XdpSupport::Generic,
    })
}
