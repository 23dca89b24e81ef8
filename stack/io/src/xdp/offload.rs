//! The way out in copy mode, where AF_XDP would have the kernel build a buffer for every frame and
//! us checksum it. A packet socket takes 64 KB at once and leaves both to the NIC.

use std::io;
use std::os::fd::OwnedFd;

use headstart_core::Transmit;
use rustix::io::Errno;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use smoltcp::wire::TcpPacket;

use super::neighbours::Addresser;
use super::packet_socket;
use crate::virtio;

/// What may wait in the qdisc and the NIC: a millisecond at 25 Gb/s, as the kernel doubles it.
const SEND_BUFFER: usize = 2 << 20;

pub(super) struct OffloadSocket(OwnedFd);

impl OffloadSocket {
    pub(super) fn open(interface: u32) -> io::Result<Self> {
        let socket = packet_socket::open()?;
        packet_socket::enable(&socket, libc::PACKET_VNET_HDR)?;
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        packet_socket::bind(&socket, interface, 0)?;
        Ok(Self(socket))
    }

    /// The packets taken, or `None` if they are for the ring.
    ///
    /// The ring overtakes the qdisc, so all that must stay behind data goes this way. The rest is
    /// cheaper there, many to a system call.
    pub(super) fn send(&self, transmit: &Transmit<'_>, addresser: &mut Addresser) -> Option<usize> {
        let packet = transmit.offloaded()?;
        let tcp = TcpPacket::new_unchecked(&packet.header()[packet.transport_offset()..]);
        if transmit.payload().iter().all(|slice| slice.is_empty()) && !tcp.fin() && !tcp.rst() {
            return None;
        }
        let ethernet = addresser.header_for(packet.header()).ok()?;
        // Any other failure, such as a drop by the qdisc, is a loss that TCP handles.
        let is_full =
            virtio::write(&self.0, &ethernet, &packet, transmit.payload()) == Err(Errno::AGAIN);
        Some(if is_full { 0 } else { transmit.packets() })
    }
}
