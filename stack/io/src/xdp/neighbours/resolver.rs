//! The thread that drives the neighbour table, follows the host's routes and publishes both.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use headstart_core::Time;
use headstart_linux::netlink::Netlink;
use headstart_linux::netlink::inspect::{HostAddress, RouteEntry};
use ipnet::IpNet;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use smoltcp::wire::EthernetAddress;
use tracing::{debug, warn};

use super::message::{Message, solicited_node};
use super::table::{Neighbour, Table};
use super::{Addresser, Routes, Shared, Snapshot, Unaddressed, ring, tap};
use crate::now;
use crate::xdp::claims::Claim;

/// The frames that may be on their way from the loops.
const HANDOVER: usize = 1024;
/// The most to take from one source before looking at the others.
const BATCH: usize = 256;
/// Changes to the host's routes come in bursts, and each reading takes them all.
const REREAD_GAP: Duration = Duration::from_millis(200);
/// A rival must not be able to fill the log.
const WARNING_GAP: Duration = Duration::from_secs(60);
const CHANGES: libc::c_int = libc::RTMGRP_LINK
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV6_ROUTE;

/// Has all its sockets from the start, so that its thread needs no privileges.
pub(crate) struct Resolver {
    interface: u32,
    mac: EthernetAddress,
    table: Table,
    /// The default routes that were asked for.
    given: Vec<RouteEntry>,
    routes: Arc<Routes>,
    fixed: BTreeMap<IpAddr, Neighbour>,
    netlink: Netlink,
    tap: OwnedFd,
    /// Becomes readable when a link or a route changes.
    changes: OwnedFd,
    /// Keeps the NIC and the switches passing questions about our IPv6 addresses.
    _groups: Vec<OwnedFd>,
    shared: Arc<Shared>,
    /// For the addressers; `None` once the thread runs.
    sender: Option<SyncSender<Unaddressed>>,
    handed_over: Receiver<Unaddressed>,
}

impl Resolver {
    pub(crate) fn open(
        netlink: Netlink,
        interface: u32,
        mac: [u8; 6],
        claims: &[Claim],
        host: &[HostAddress],
        gateways: &[IpAddr],
    ) -> io::Result<Self> {
        let mac = EthernetAddress(mac);
        let own: Vec<_> = claims.iter().filter(|c| c.ports.is_none()).map(|c| c.ip).collect();
        // An address that the host has on another link, such as a balancer's, must not be seen here.
        let on_link = host.iter().filter(|address| address.link == interface).map(|a| a.ip);
        let sources = own.iter().copied().chain(on_link).collect();

        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let changes = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
        net::bind(&changes, &SocketAddrNetlink::new(0, CHANGES.cast_unsigned()))?;
        let mut groups = Vec::new();
        for ip in &own {
            let IpAddr::V6(ip) = *ip else { continue };
            let member = net::socket_with(AddressFamily::INET6, SocketType::DGRAM, flags, None)?;
            sockopt::set_ipv6_add_membership(&member, &solicited_node(ip), interface)?;
            groups.push(member);
        }

        let bell = || eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let (sender, handed_over) = sync_channel(HANDOVER);
        let mut resolver = Self {
            interface,
            mac,
            table: Table::new(mac, own, sources),
            given: gateways.iter().map(|&ip| (IpNet::new_assert(ip, 0), Some(ip))).collect(),
            routes: Arc::default(),
            fixed: BTreeMap::new(),
            netlink,
            tap: tap::open(interface)?,
            changes,
            _groups: groups,
            shared: Arc::new(Shared {
                snapshot: Mutex::default(),
                version: 0.into(),
                doorbell: bell()?,
                link_is_gone: false.into(),
                alarm: bell()?,
            }),
            sender: Some(sender),
            handed_over,
        };
        resolver.read_host(now())?;
        resolver.publish();
        Ok(resolver)
    }

    pub(crate) fn addresser(&self) -> Addresser {
        let shared = self.shared.clone();
        let resolver = self.sender.clone();
        Addresser {
            mac: self.mac,
            shared,
            resolver,
            snapshot: Arc::default(),
            version: 0,
            last: None,
        }
    }

    pub(crate) fn spawn(mut self) -> io::Result<()> {
        self.sender = None;
        thread::Builder::new().name("neighbours".into()).spawn(|| self.run()).map(drop)
    }

    fn run(mut self) {
        let mut reread_at = None;
        let mut next_reading = Time::ZERO;
        let mut next_warning = Time::ZERO;
        let mut buffer = [0; 2048];
        loop {
            let now = now();
            // ENOBUFS says that notices were lost, which is a notice too.
            while matches!(rustix::io::read(&self.changes, &mut buffer), Ok(_) | Err(Errno::NOBUFS))
            {
                reread_at = Some(next_reading);
            }
            if reread_at.take_if(|due| *due <= now).is_some() {
                next_reading = now + REREAD_GAP;
                match self.read_host(now) {
                    Ok(()) => {}
                    Err(error) if Errno::from_io_error(&error) == Some(Errno::NODEV) => {
                        self.shared.link_is_gone.store(true, Ordering::Release);
                        return ring(&self.shared.alarm);
                    }
                    Err(error) => {
                        warn!("keeping the old routes, as the new cannot be read: {error}")
                    }
                }
            }
            for _ in 0..BATCH {
                let Ok(length) = rustix::io::read(&self.tap, &mut buffer) else { break };
                if let Some(message) = Message::parse(&buffer[..length]) {
                    self.table.receive(now, message);
                }
            }
            if !self.take_frames(now) {
                return;
            }
            self.table.expire(now);
            self.send();
            self.publish();
            if let Some((ip, mac)) = self.table.rival.take().filter(|_| now >= next_warning) {
                next_warning = now + WARNING_GAP;
                warn!("the host at {mac} also uses {ip}; give --listen an address that is free");
            }
            self.wait(self.table.deadline().into_iter().chain(reread_at).min());
        }
    }

    fn read_host(&mut self, now: Time) -> io::Result<()> {
        // Fails once the interface is gone.
        self.netlink.link(self.interface)?;
        let ways = self.netlink.routes_via(self.interface)?;
        let fixed = self.netlink.fixed_neighbours(self.interface)?.into_iter();
        self.routes = Arc::new(Routes::new(self.given.iter().copied().chain(ways)));
        self.fixed = fixed.map(|(ip, mac)| (ip, Neighbour::new(EthernetAddress(mac)))).collect();
        self.table.set_gateways(now, self.routes.gateways());
        self.table.changed = true;
        Ok(())
    }

    /// Returns false once no loop is left.
    fn take_frames(&mut self, now: Time) -> bool {
        let _ = rustix::io::read(&self.shared.doorbell, &mut [0; 8]);
        for _ in 0..BATCH {
            match self.handed_over.try_recv() {
                Ok((hop, frame)) => self.table.send_to(now, hop, frame),
                Err(error) => return error == TryRecvError::Empty,
            }
        }
        ring(&self.shared.doorbell);
        true
    }

    fn send(&mut self) {
        for frame in self.table.outbox.drain(..) {
            // A frame that cannot leave is lost, and the timers of TCP and of the table answer that.
            if let Err(error) = rustix::io::write(&self.tap, &frame) {
                debug!("cannot send to a neighbour: {error}");
            }
        }
    }

    fn publish(&mut self) {
        if std::mem::take(&mut self.table.changed) {
            let neighbours = self.table.neighbours().chain(self.fixed.clone()).collect();
            let snapshot = Arc::new(Snapshot { routes: self.routes.clone(), neighbours });
            // The old one is freed outside the lock.
            let _old = std::mem::replace(&mut *self.shared.snapshot(), snapshot);
            self.shared.version.fetch_add(1, Ordering::Release);
        }
    }

    fn wait(&self, deadline: Option<Time>) {
        let timeout = deadline.and_then(|due| Timespec::try_from(due.max(now()) - now()).ok());
        let sources = [&self.tap, &self.changes, &self.shared.doorbell];
        // An interrupted wait only starts the next turn early.
        let _ = poll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::IN)), timeout.as_ref());
    }
}
