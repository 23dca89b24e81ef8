//! The way out in copy mode, where AF_XDP would have the kernel build a buffer for every frame and
//! us checksum it. A packet socket takes 64 KB at once and leaves both to the NIC.
//!
//! It takes all of TCP, because the ring bypasses the qdisc. Data that ACKs have overtaken there may
//! arrive with an ACK field so old that the peer drops it (RFC 5961 5.2).

use std::io;
use std::os::fd::OwnedFd;

use headstart_core::Transmit;
use rustix::io::Errno;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use tracing::warn;

use super::neighbours::Addresser;
use super::packet_socket;
use crate::virtio;

/// What may wait in the qdisc and the NIC: a millisecond at 25 Gb/s, as the kernel doubles it.
const SEND_BUFFER: usize = 2 << 20;

pub(super) struct OffloadSocket {
    socket: OwnedFd,
    has_warned: bool,
}

impl OffloadSocket {
    pub(super) fn open(interface: u32) -> io::Result<Self> {
        let socket = packet_socket::open()?;
        packet_socket::enable(&socket, libc::PACKET_VNET_HDR)?;
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        packet_socket::bind(&socket, interface, 0)?;
        Ok(Self { socket, has_warned: false })
    }

    /// The packets taken, or `None` if they are left to the ring.
    pub(super) fn send(
        &mut self,
        transmit: &Transmit<'_>,
        addresser: &mut Addresser,
    ) -> Option<usize> {
        let packet = transmit.offloaded()?;
        let ethernet = addresser.header_for(packet.header()).ok()?;
        match virtio::write(&self.socket, &ethernet, &packet, transmit.payload()) {
            Err(Errno::AGAIN) => Some(0),
            // A drop by the qdisc, or a link that is down, is a loss that TCP handles.
            Ok(_) | Err(Errno::NOBUFS | Errno::NOMEM | Errno::NETDOWN | Errno::NXIO) => {
                Some(transmit.packets())
            }
            Err(error) => {
                if !std::mem::replace(&mut self.has_warned, true) {
                    warn!(
                        "the packet socket refuses our data: {error}; restart if the MTU has changed, or use --no-offload"
                    );
                }
                None
            }
        }
    }
}
