//! `struct virtio_net_hdr` of linux/virtio_net.h, with which a TUN or a packet socket takes many TCP
//! segments as one packet: flags, the GSO type, then four native-endian words.

use std::io::IoSlice;
use std::os::fd::AsFd;

use headstart_core::{Offloaded, Transmit};

pub(crate) const HEADER_LEN: usize = 10;
pub(crate) const NEEDS_CHECKSUM: u8 = 1;
pub(crate) const CHECKSUM_VALID: u8 = 2;
const GSO_NONE: u8 = 0;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;
const TCP_CHECKSUM_OFFSET: u16 = 16;

/// Writes one packet, for the kernel or the NIC to segment and checksum.
pub(crate) fn write(
    device: impl AsFd,
    link_header: &[u8],
    packet: &Offloaded,
    payload: &[&[u8]],
) -> rustix::io::Result<usize> {
    let virtio = header(link_header.len(), packet);
    let mut slices = [IoSlice::new(&virtio); 3 + Transmit::MAX_SLICES];
    slices[1] = IoSlice::new(link_header);
    slices[2] = IoSlice::new(packet.header());
    for (slot, slice) in slices[3..].iter_mut().zip(payload) {
        *slot = IoSlice::new(slice);
    }
    rustix::io::writev(device, &slices[..3 + payload.len()])
}

fn header(link_header_len: usize, packet: &Offloaded) -> [u8; HEADER_LEN] {
    let gso_type = match packet.segment_size() {
        None => GSO_NONE,
        Some(_) if packet.is_ipv6() => GSO_TCP_V6,
        Some(_) => GSO_TCP_V4,
    };
    let words = [
        (link_header_len + packet.header().len()) as u16,
        packet.segment_size().unwrap_or(0),
        (link_header_len + packet.transport_offset()) as u16,
        TCP_CHECKSUM_OFFSET,
    ];
    let mut header = [NEEDS_CHECKSUM, gso_type, 0, 0, 0, 0, 0, 0, 0, 0];
    header[2..].copy_from_slice(words.map(u16::to_ne_bytes).as_flattened());
    header
}
