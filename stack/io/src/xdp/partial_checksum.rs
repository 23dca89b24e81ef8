//! Recognises a segment whose sender left its checksum to a NIC, which XDP is not told of.

use smoltcp::wire::{IpAddress, IpProtocol, Ipv4Packet, Ipv6Packet, TcpPacket, checksum};

pub(super) struct Segment<'a> {
    source: IpAddress,
    destination: IpAddress,
    tcp: TcpPacket<&'a [u8]>,
}

impl<'a> Segment<'a> {
    pub(super) fn of(packet: &'a [u8]) -> Option<Self> {
        let (source, destination, protocol, payload) = if packet.first()? >> 4 == 4 {
            let ip = Ipv4Packet::new_checked(packet).ok()?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), ip.payload())
        } else {
            let ip = Ipv6Packet::new_checked(packet).ok()?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), ip.payload())
        };
        let tcp = TcpPacket::new_checked(payload).ok().filter(|_| protocol == IpProtocol::Tcp)?;
        Some(Self { source, destination, tcp })
    }

    /// Whether its checksum is just its pseudo-header's sum.
    pub(super) fn has_partial_checksum(&self) -> bool {
        let length = self.tcp.as_ref().len() as u32;
        self.tcp.checksum()
            == checksum::pseudo_header(&self.source, &self.destination, IpProtocol::Tcp, length)
    }

    pub(super) fn is_unfinished(&self) -> bool {
        self.has_partial_checksum() && !self.tcp.verify_checksum(&self.source, &self.destination)
    }
}
