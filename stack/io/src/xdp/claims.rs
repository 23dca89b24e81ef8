//! What we take from the kernel: whole addresses, or some ports of those that the host has.
//!
//! Each such port is first bound by a kernel socket that never listens. That fails if another
//! program has the port, so we cannot cut one off, and it keeps the kernel from handing it out.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::ops::RangeInclusive;
use std::os::fd::OwnedFd;

use headstart_linux::netlink::inspect::HostAddress;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

use crate::Setup;
use crate::setup::{ensure, refusal};

/// Just above the ports that Linux picks from by default, so most likely free.
const FIRST_OUTGOING_PORT: u16 = 61_000;
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

#[derive(Debug)]
pub(super) struct Claim {
    pub(super) ip: IpAddr,
    /// `None` for an address that is ours alone.
    pub(super) ports: Option<Vec<RangeInclusive<u16>>>,
}

#[derive(Debug, Default)]
pub(super) struct Claims {
    pub(super) listen: Vec<SocketAddr>,
    pub(super) taken: Vec<Claim>,
    /// The ports for outgoing connections on each shared address.
    pub(super) lent: Vec<(IpAddr, RangeInclusive<u16>)>,
    pub(super) placeholders: Vec<OwnedFd>,
}

impl Claims {
    pub(super) fn make(
        setup: &Setup,
        host: &[HostAddress],
        name: &str,
        link: u32,
    ) -> io::Result<Self> {
        let mut claims = Self { listen: addresses(setup, host, name, link)?, ..Self::default() };
        let mut ips: Vec<_> = claims.listen.iter().map(SocketAddr::ip).collect();
        ips.sort_unstable();
        ips.dedup();
        for ip in ips {
            let is_shared = host.iter().any(|address| address.ip == ip);
            let ports = is_shared.then(|| claims.borrow_ports(ip, link, setup.outgoing_ports));
            claims.taken.push(Claim { ip, ports: ports.transpose()? });
        }
        Ok(claims)
    }

    fn borrow_ports(
        &mut self,
        ip: IpAddr,
        link: u32,
        outgoing: u16,
    ) -> io::Result<Vec<RangeInclusive<u16>>> {
        let mut ports = Vec::new();
        for address in
            self.listen.iter().filter(|address| address.ip() == ip && address.port() != 0)
        {
            let port = address.port();
            self.placeholders
                .push(placeholder(ip, port, link).map_err(|error| explain(*address, error))?);
            ports.push(port..=port);
        }
        let (block, sockets) = free_block(ip, link, outgoing)?;
        self.placeholders.extend(sockets);
        ports.extend((!block.is_empty()).then(|| block.clone()));
        self.lent.push((ip, block));
        ensure!(!ports.is_empty(), "{ip} is the host's, so give --listen a port above 0");
        Ok(ports)
    }
}

/// Those that were asked for. None at all, or an unspecified one, stands for the interface's.
fn addresses(
    setup: &Setup,
    host: &[HostAddress],
    name: &str,
    link: u32,
) -> io::Result<Vec<SocketAddr>> {
    let on_link = || host.iter().filter(|a| a.link == link && a.global).map(|a| a.ip);
    let mut listen = Vec::new();
    if setup.listen.is_empty() {
        listen.extend(on_link().map(|ip| SocketAddr::new(ip, setup.default_port)));
        ensure!(!listen.is_empty(), "{name} has no address to share; give --listen ADDR:PORT");
    }
    for address in &setup.listen {
        let ip = address.ip();
        let before = listen.len();
        ensure!(
            !ip.is_loopback() && !ip.is_multicast() && ip != IpAddr::from([255; 4]),
            "{ip} cannot be reached through {name}; give --listen an address on its network"
        );
        if ip.is_unspecified() {
            let alike = on_link().filter(|own| own.is_ipv6() == ip.is_ipv6());
            listen.extend(alike.map(|own| SocketAddr::new(own, address.port())));
        } else {
            listen.push(*address);
        }
        ensure!(listen.len() > before, "{name} has no address for {address}; give --listen one");
    }
    let mut seen = BTreeSet::new();
    listen.retain(|&address| seen.insert(address));
    Ok(listen)
}

/// `count` consecutive ports that nobody has, and the sockets that hold them.
fn free_block(
    ip: IpAddr,
    link: u32,
    count: u16,
) -> io::Result<(RangeInclusive<u16>, Vec<OwnedFd>)> {
    let mut sockets = Vec::new();
    for port in (FIRST_OUTGOING_PORT..u16::MAX).chain([0]).chain(FIRST_UNPRIVILEGED_PORT..u16::MAX)
    {
        match port {
            // The search starts again from the bottom, and a block cannot wrap.
            0 => sockets.clear(),
            _ if sockets.len() == usize::from(count) => {
                return Ok((port - count..=port - 1, sockets));
            }
            _ => match placeholder(ip, port, link) {
                Ok(socket) => sockets.push(socket),
                Err(Errno::ADDRINUSE) => sockets.clear(),
                Err(error) => return Err(explain((ip, port).into(), error)),
            },
        }
    }
    Err(refusal!("{ip} has no {count} free ports in a row; give --listen an address of its own"))
}

fn placeholder(ip: IpAddr, port: u16, link: u32) -> Result<OwnedFd, Errno> {
    let (family, address) = match ip {
        IpAddr::V4(_) => (AddressFamily::INET, SocketAddr::new(ip, port)),
        IpAddr::V6(ip) => (AddressFamily::INET6, SocketAddrV6::new(ip, port, 0, link).into()),
    };
    let socket = socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // On, to get past what a server before us left in TIME-WAIT; then off, to keep others out.
    sockopt::set_socket_reuseaddr(&socket, true)?;
    bind(&socket, &address)?;
    sockopt::set_socket_reuseaddr(&socket, false)?;
    Ok(socket)
}

fn explain(address: SocketAddr, error: Errno) -> io::Error {
    let fix = match error {
        Errno::ADDRINUSE => "stop the program that has it, or give --listen another port",
        Errno::ACCESS => "run as root, or with CAP_NET_BIND_SERVICE",
        Errno::MFILE => "raise `ulimit -n`",
        _ => "check the address with `ip address`",
    };
    io::Error::new(error.kind(), format!("cannot take {address} from the kernel: {error}; {fix}"))
}
