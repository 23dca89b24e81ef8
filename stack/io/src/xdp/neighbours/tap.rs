//! A packet socket that gets copies of an interface's ARP and neighbour discovery.

use std::io;
use std::os::fd::OwnedFd;

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, sock_filter};

use crate::xdp::packet_socket;

const ETHERTYPE: u32 = 12;
const IPV6_NEXT_HEADER: u32 = 14 + 6;
const ICMPV6_TYPE: u32 = 14 + 40;
/// A made-up offset at which the kernel says whether it took a VLAN tag off the frame.
const HAS_VLAN_TAG: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned();
const SOLICITATION: u32 = 135;
const ADVERTISEMENT: u32 = 136;

const fn step(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Skips `jt` steps if the loaded value is `k`, and else `jf`.
const fn branch(k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { jt, jf, ..step(BPF_JMP | BPF_JEQ, k) }
}

/// Classic BPF, whose result is how many bytes to keep.
const FILTER: [sock_filter; 12] = [
    step(BPF_LD | BPF_B | BPF_ABS, HAS_VLAN_TAG),
    branch(0, 0, 9),
    step(BPF_LD | BPF_H | BPF_ABS, ETHERTYPE),
    branch(libc::ETH_P_ARP as u32, 6, 0),
    branch(libc::ETH_P_IPV6 as u32, 0, 6),
    step(BPF_LD | BPF_B | BPF_ABS, IPV6_NEXT_HEADER),
    branch(libc::IPPROTO_ICMPV6 as u32, 0, 4),
    step(BPF_LD | BPF_B | BPF_ABS, ICMPV6_TYPE),
    branch(SOLICITATION, 1, 0),
    branch(ADVERTISEMENT, 0, 1),
    step(BPF_RET, u32::MAX),
    step(BPF_RET, 0),
];

/// The socket never blocks, and also sends whole frames.
pub(super) fn open(interface: u32) -> io::Result<OwnedFd> {
    let socket = packet_socket::open()?;
    packet_socket::attach_filter(&socket, &mut { FILTER })?;
    packet_socket::enable(&socket, libc::PACKET_IGNORE_OUTGOING)?;
    packet_socket::bind(&socket, interface, libc::ETH_P_ALL as u16)?;
    Ok(socket)
}
