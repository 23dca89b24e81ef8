//! The flags that choose a device, its addresses and its loops.

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use headstart_io::{DeviceSetup, Setup, TunSetup, XdpMode, XdpSetup};
use headstart_units::parse_size;
use ipnet::IpNet;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Device")]
pub(crate) struct DeviceFlags {
    /// The TUN device to create [default: the first free of hs0, hs1, ...]
    #[arg(long, value_name = "NAME")]
    tun: Option<String>,
    /// Use AF_XDP on this Ethernet interface instead of a TUN; it bypasses the host's firewall
    #[arg(long, value_name = "IFACE", conflicts_with_all = ["tun", "host_addr"])]
    xdp: Option<String>,
    /// The stack's address, which only --xdp can share with the host; may be repeated [default: a
    /// free private address, or those of the --xdp interface]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    listen: Vec<SocketAddr>,
    /// The address of the kernel's end of the TUN; may be repeated [default: in a free private
    /// network]
    #[arg(long, value_name = "ADDR/PREFIX", value_parser = parse_host)]
    host_addr: Vec<IpNet>,
    /// The largest IP packet [default: 1500, or that of the --xdp interface]
    #[arg(long, value_name = "SIZE", value_parser = parse_mtu)]
    mtu: Option<u16>,
    /// Segment and checksum in the stack, not in the kernel or the NIC
    #[arg(long)]
    no_offload: bool,
    /// Run this many loops, each on a thread and a queue of its own [default: 1, or as --cpus]
    #[arg(long, value_name = "N")]
    queues: Option<usize>,
    /// Pin the loops to these CPUs, one each, as in 2-5 or 0,2
    #[arg(long, value_name = "LIST", value_parser = parse_list)]
    cpus: Option<List>,
    /// Spin instead of sleeping, which takes a whole core for each loop
    #[arg(long)]
    busy_poll: bool,
    /// Fail unless AF_XDP runs in this mode [default: the best that the driver has]
    #[arg(long, value_name = "MODE", requires = "xdp")]
    xdp_mode: Option<Mode>,
    /// Read only these receive queues of the interface, as in 0-3 [default: all]
    #[arg(long, value_name = "LIST", value_parser = parse_list, requires = "xdp")]
    xdp_queues: Option<List>,
    /// Frames for each AF_XDP queue, a power of two [default: 4096]
    #[arg(long, value_name = "N", requires = "xdp")]
    xdp_frames: Option<u32>,
    /// The default gateway for --xdp, once for each IP version [default: the host's]
    #[arg(long, value_name = "ADDR", requires = "xdp")]
    gateway: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Mode {
    /// In the driver, with no copies
    ZeroCopy,
    /// In the driver, with a copy of each packet
    Copy,
    /// After the driver, with a copy of each packet
    Generic,
}

/// Distinct numbers, in the order given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct List(Vec<u16>);

impl List {
    fn numbers<T: From<u16>>(list: Option<&Self>) -> Vec<T> {
        list.iter().flat_map(|list| &list.0).map(|&number| number.into()).collect()
    }
}

impl DeviceFlags {
    /// What the flags ask for. Set what is particular to the command, then call [`Setup::open`].
    pub(crate) fn setup(&self) -> Setup {
        let mut setup = Setup::default();
        setup.device = match &self.xdp {
            Some(interface) => DeviceSetup::Xdp(self.xdp_setup(interface)),
            None => DeviceSetup::Tun(self.tun_setup()),
        };
        setup.listen.clone_from(&self.listen);
        setup.mtu = self.mtu;
        setup.queues = self.queues;
        setup.cpus = List::numbers(self.cpus.as_ref());
        setup.busy_poll = self.busy_poll;
        setup
    }

    fn tun_setup(&self) -> TunSetup {
        let mut tun = TunSetup::default();
        tun.name.clone_from(&self.tun);
        tun.host_addr.clone_from(&self.host_addr);
        tun.no_offload = self.no_offload;
        tun
    }

    fn xdp_setup(&self, interface: &str) -> XdpSetup {
        let mut xdp = XdpSetup::new(interface);
        xdp.mode = self.xdp_mode.map(|mode| match mode {
            Mode::ZeroCopy => XdpMode::ZeroCopy,
            Mode::Copy => XdpMode::Copy,
            Mode::Generic => XdpMode::Generic,
        });
        xdp.receive_queues = List::numbers(self.xdp_queues.as_ref());
        xdp.frames = self.xdp_frames.unwrap_or(xdp.frames);
        xdp.gateways.clone_from(&self.gateway);
        xdp.no_offload = self.no_offload;
        xdp
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().or(Err("write an address and a port, as in 10.77.0.2:80 or [fd00::2]:80"))
}

fn parse_host(text: &str) -> Result<IpNet, &'static str> {
    text.parse().or(Err("write an address and a prefix length, as in 10.77.0.1/24 or fd00::1/64"))
}

/// A bare number is bytes, as `ip link` shows it.
fn parse_mtu(text: &str) -> anyhow::Result<u16> {
    let bytes = text.parse().or_else(|_| parse_size(text))?;
    u16::try_from(bytes).ok().filter(|&bytes| bytes >= 576).context("give from 576 to 65535 bytes")
}

fn parse_list(text: &str) -> Result<List, &'static str> {
    let mut list = Vec::new();
    let mut seen = std::collections::BTreeSet::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = match (first.trim().parse::<u16>(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => first..=last,
            _ => return Err("write numbers and rising ranges with commas between, as in 0,2-5"),
        };
        if !range.clone().all(|number| seen.insert(number)) {
            return Err("name each number once");
        }
        list.extend(range);
    }
    Ok(List(list))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_keep_their_order_and_refuse_repeats() {
        assert_eq!(parse_list("7, 2-4,0"), Ok(List(vec![7, 2, 3, 4, 0])));
        for text in ["", "1,", "3-1", "-1", "1-2-3", "a", "1,0-2", "0-99999999999"] {
            assert!(parse_list(text).is_err(), "{text}");
        }
    }
}
