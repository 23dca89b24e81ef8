//! A packet socket that gets copies of an interface's ARP and neighbour discovery.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, sock_filter};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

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
#[allow(unsafe_code)]
pub(super) fn open(interface: u32) -> io::Result<OwnedFd> {
    let check = |status| if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) };
    // With no protocol it hears nothing until it is bound, and by then it has its filter.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
    let fd = socket.as_raw_fd();

    let mut steps = FILTER;
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let value = (&raw const program).cast();
    let size = size_of_val(&program) as _;
    // SAFETY: the kernel copies `program` and the steps that it counts, which outlive the call.
    check(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, size) })?;

    let on: libc::c_int = 1;
    let value = (&raw const on).cast();
    let size = size_of_val(&on) as _;
    // SAFETY: the kernel reads one `int`, which outlives the call.
    check(unsafe {
        libc::setsockopt(fd, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, value, size)
    })?;

    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as _,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the kernel reads one `sockaddr_ll`, which outlives the call.
    check(unsafe { libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as _) })?;
    Ok(socket)
}
