//! Finds the hardware address that each outgoing packet goes to.
//!
//! One thread, the [`Resolver`], speaks ARP and NDP through a packet socket and follows the host's
//! routes. It sees copies, so the kernel's own neighbours never depend on us. It publishes what it
//! knows as a [`Snapshot`], which each loop's [`Addresser`] reads without a lock until the next.
//! A loop hands over a frame whose next hop is unknown, and the resolver sends it once it is known.

mod message;
mod resolver;
mod routes;
mod table;
mod tap;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame, EthernetProtocol, Ipv4Packet, Ipv6Packet,
};

pub(super) use self::resolver::Resolver;
use self::routes::Routes;
use self::table::Neighbour;

#[derive(Default)]
struct Snapshot {
    routes: Arc<Routes>,
    neighbours: BTreeMap<IpAddr, Neighbour>,
}

struct Shared {
    snapshot: Mutex<Arc<Snapshot>>,
    /// Counts the snapshots.
    version: AtomicU64,
    /// An eventfd that wakes the resolver.
    doorbell: OwnedFd,
    link_is_gone: AtomicBool,
    /// An eventfd that wakes the loops once the link is gone.
    alarm: OwnedFd,
}

impl Shared {
    fn snapshot(&self) -> MutexGuard<'_, Arc<Snapshot>> {
        self.snapshot.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn ring(eventfd: &OwnedFd) {
    // This fails only if the count is full, and then the reader is awake anyway.
    let _ = rustix::io::write(eventfd, &1_u64.to_ne_bytes());
}

/// A frame that lacks only its destination, and the next hop that it is for.
type Unaddressed = (IpAddr, Vec<u8>);

/// Writes the Ethernet headers of one loop. The resolver ends when the last of these is dropped.
pub(super) struct Addresser {
    mac: EthernetAddress,
    shared: Arc<Shared>,
    /// `None` only while being dropped.
    resolver: Option<SyncSender<Unaddressed>>,
    snapshot: Arc<Snapshot>,
    version: u64,
    /// The last answer, which serves the rest of a burst.
    last: Option<(IpAddr, EthernetAddress)>,
}

impl Addresser {
    /// Fills in the header in front of one of the engine's packets. Returns false if the frame
    /// is not the caller's to send, because the resolver has it or had no room for it.
    #[inline]
    pub(super) fn address(&mut self, frame: &mut [u8]) -> bool {
        let (header, packet) = frame.split_at_mut(ETHERNET_HEADER_LEN);
        let Err(hop) = self.write_header(header, packet) else { return true };
        let resolver = self.resolver.as_ref();
        if resolver.is_some_and(|resolver| resolver.try_send((hop, frame.to_vec())).is_ok()) {
            ring(&self.shared.doorbell);
        }
        false
    }

    /// The header for a packet that starts with `ip`, or else the next hop that is not yet known.
    pub(super) fn header_for(&mut self, ip: &[u8]) -> Result<[u8; ETHERNET_HEADER_LEN], IpAddr> {
        let mut header = [0; ETHERNET_HEADER_LEN];
        self.write_header(&mut header, ip).map(|()| header)
    }

    /// On an error all but the destination is written.
    #[inline]
    fn write_header(&mut self, header: &mut [u8], ip: &[u8]) -> Result<(), IpAddr> {
        let (peer, ethertype) = match ip[0] >> 4 {
            4 => (Ipv4Packet::new_unchecked(ip).dst_addr().into(), EthernetProtocol::Ipv4),
            _ => (Ipv6Packet::new_unchecked(ip).dst_addr().into(), EthernetProtocol::Ipv6),
        };
        let mut header = EthernetFrame::new_unchecked(header);
        header.set_src_addr(self.mac);
        header.set_ethertype(ethertype);
        self.look_up(peer).map(|mac| header.set_dst_addr(mac))
    }

    /// The hardware address for `peer`, or else the next hop that has none yet.
    fn look_up(&mut self, peer: IpAddr) -> Result<EthernetAddress, IpAddr> {
        let version = self.shared.version.load(Ordering::Acquire);
        if version != self.version {
            self.snapshot = self.shared.snapshot().clone();
            self.version = version;
            self.last = None;
        }
        if let Some((_, mac)) = self.last.filter(|&(last, _)| last == peer) {
            return Ok(mac);
        }
        let hop = self.snapshot.routes.next_hop(peer);
        let mac = self.snapshot.neighbours.get(&hop).ok_or(hop)?.use_address();
        self.last = Some((peer, mac));
        Ok(mac)
    }

    pub(super) fn link_is_gone(&self) -> bool {
        self.shared.link_is_gone.load(Ordering::Acquire)
    }

    /// Becomes readable once [`Self::link_is_gone`].
    pub(super) fn alarm(&self) -> BorrowedFd<'_> {
        self.shared.alarm.as_fd()
    }
}

impl Drop for Addresser {
    fn drop(&mut self) {
        self.resolver = None;
        ring(&self.shared.doorbell);
    }
}
