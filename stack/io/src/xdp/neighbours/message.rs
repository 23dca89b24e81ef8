//! ARP (RFC 826) and neighbour discovery (RFC 4861) as one kind of message, to and from frames.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame,
    EthernetProtocol, EthernetRepr, Icmpv6Packet, Icmpv6Repr, IpProtocol, Ipv6Packet, Ipv6Repr,
    NdiscNeighborFlags, NdiscRepr, RawHardwareAddress,
};

/// RFC 4861 7.1: a message that has crossed a router has less.
const HOP_LIMIT: u8 = 255;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// "`ip` is at `mac`", and perhaps a question. `ip` is unspecified in a probe for a free address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) ip: IpAddr,
    pub(super) mac: EthernetAddress,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Who has this address?
    Question(IpAddr),
    /// The answer, for the host that asked.
    Answer(IpAddr, EthernetAddress),
    /// For everybody.
    Announcement,
}

impl Message {
    pub(super) fn parse(frame: &[u8]) -> Option<Self> {
        let frame = EthernetFrame::new_checked(frame).ok()?;
        let message = match frame.ethertype() {
            EthernetProtocol::Arp => Self::parse_arp(frame.payload()),
            EthernetProtocol::Ipv6 => Self::parse_discovery(&frame),
            _ => None,
        };
        message.filter(|message| message.mac.is_unicast() && !message.ip.is_multicast())
    }

    fn parse_arp(packet: &[u8]) -> Option<Self> {
        let ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: mac,
            source_protocol_addr: ip,
            target_hardware_addr,
            target_protocol_addr: target,
        } = ArpRepr::parse(&ArpPacket::new_checked(packet).ok()?).ok()?
        else {
            return None;
        };
        let kind = match operation {
            ArpOperation::Unknown(_) => return None,
            _ if target == ip => Kind::Announcement,
            ArpOperation::Request => Kind::Question(target.into()),
            ArpOperation::Reply => Kind::Answer(target.into(), target_hardware_addr),
        };
        Some(Self { ip: ip.into(), mac, kind })
    }

    fn parse_discovery(frame: &EthernetFrame<&[u8]>) -> Option<Self> {
        let ip = Ipv6Packet::new_checked(frame.payload()).ok()?;
        let source = ip.src_addr();
        let destination = ip.dst_addr();
        let icmp = Icmpv6Packet::new_checked(ip.payload()).ok()?;
        let is_valid = (ip.next_header(), ip.hop_limit(), icmp.msg_code())
            == (IpProtocol::Icmpv6, HOP_LIMIT, 0);
        if !is_valid || !icmp.verify_checksum(&source, &destination) {
            return None;
        }
        let (ip, option, kind) = match NdiscRepr::parse(&icmp).ok()? {
            NdiscRepr::NeighborSolicit { target_addr, lladdr } => {
                (source, lladdr, Kind::Question(target_addr.into()))
            }
            NdiscRepr::NeighborAdvert { flags, target_addr, lladdr } => {
                if flags.contains(NdiscNeighborFlags::SOLICITED) {
                    (target_addr, lladdr, Kind::Answer(destination.into(), frame.dst_addr()))
                } else if flags.contains(NdiscNeighborFlags::OVERRIDE) {
                    (target_addr, lladdr, Kind::Announcement)
                } else {
                    return None;
                }
            }
            _ => return None,
        };
        let mac = match option {
            Some(option) => EthernetAddress(option.as_bytes().try_into().ok()?),
            None => frame.src_addr(),
        };
        Some(Self { ip: ip.into(), mac, kind })
    }

    /// The frame, or `None` if the addresses are of different IP versions.
    pub(super) fn frame(&self) -> Option<Vec<u8>> {
        use IpAddr::{V4, V6};

        let lladdr = Some(RawHardwareAddress::from(self.mac));
        let advert = |target_addr, flags| NdiscRepr::NeighborAdvert { flags, target_addr, lladdr };
        Some(match (self.ip, self.kind) {
            (V4(ip), Kind::Question(V4(target))) => self.arp(ip, target, None),
            (V4(ip), Kind::Answer(V4(asker), mac)) => self.arp(ip, asker, Some(mac)),
            (V4(ip), Kind::Announcement) => self.arp(ip, ip, None),
            (V6(ip), Kind::Question(V6(target_addr))) => {
                let question = NdiscRepr::NeighborSolicit { target_addr, lladdr };
                self.discovery(ip, solicited_node(target_addr), None, question)
            }
            (V6(ip), Kind::Answer(V6(asker), mac)) if !asker.is_unspecified() => {
                let flags = NdiscNeighborFlags::SOLICITED | NdiscNeighborFlags::OVERRIDE;
                self.discovery(ip, asker, Some(mac), advert(ip, flags))
            }
            // RFC 4861 7.2.4: the answer to a probe goes to all, since the asker has no address.
            (V6(ip), Kind::Answer(V6(_), _) | Kind::Announcement) => {
                self.discovery(ip, ALL_NODES, None, advert(ip, NdiscNeighborFlags::OVERRIDE))
            }
            _ => return None,
        })
    }

    /// A reply to `asker`, or else a request.
    fn arp(&self, ip: Ipv4Addr, target: Ipv4Addr, asker: Option<EthernetAddress>) -> Vec<u8> {
        let arp = ArpRepr::EthernetIpv4 {
            operation: asker.map_or(ArpOperation::Request, |_| ArpOperation::Reply),
            source_hardware_addr: self.mac,
            source_protocol_addr: ip,
            target_hardware_addr: asker.unwrap_or_default(),
            target_protocol_addr: target,
        };
        let to = asker.unwrap_or(EthernetAddress::BROADCAST);
        let mut frame = self.blank_frame(to, EthernetProtocol::Arp, arp.buffer_len());
        arp.emit(&mut ArpPacket::new_unchecked(&mut frame[ETHERNET_HEADER_LEN..]));
        frame
    }

    /// Without `mac`, `dst_addr` is a multicast group.
    fn discovery(
        &self,
        src_addr: Ipv6Addr,
        dst_addr: Ipv6Addr,
        mac: Option<EthernetAddress>,
        body: NdiscRepr<'_>,
    ) -> Vec<u8> {
        let icmp = Icmpv6Repr::Ndisc(body);
        let payload_len = icmp.buffer_len();
        let ip = Ipv6Repr {
            src_addr,
            dst_addr,
            next_header: IpProtocol::Icmpv6,
            payload_len,
            hop_limit: HOP_LIMIT,
        };
        // RFC 2464 7.
        let [.., a, b, c, d] = dst_addr.octets();
        let to = mac.unwrap_or(EthernetAddress([0x33, 0x33, a, b, c, d]));
        let mut frame = self.blank_frame(to, EthernetProtocol::Ipv6, ip.buffer_len() + payload_len);
        let mut packet = Ipv6Packet::new_unchecked(&mut frame[ETHERNET_HEADER_LEN..]);
        ip.emit(&mut packet);
        let mut message = Icmpv6Packet::new_unchecked(packet.payload_mut());
        icmp.emit(&src_addr, &dst_addr, &mut message, &ChecksumCapabilities::default());
        frame
    }

    fn blank_frame(
        &self,
        dst_addr: EthernetAddress,
        ethertype: EthernetProtocol,
        length: usize,
    ) -> Vec<u8> {
        let mut frame = vec![0; ETHERNET_HEADER_LEN + length];
        let header = EthernetRepr { src_addr: self.mac, dst_addr, ethertype };
        header.emit(&mut EthernetFrame::new_unchecked(&mut frame));
        frame
    }
}

/// The multicast group in which `address` is asked for (RFC 4291 2.7.1).
pub(super) fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | address.to_bits() & 0xff_ffff)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn messages() -> impl Iterator<Item = Message> {
        [["192.0.2.1", "192.0.2.2"], ["2001:db8::1", "fe80::2"]].into_iter().flat_map(|pair| {
            let [ip, other] = pair.map(|text| text.parse().unwrap());
            let [mac, others] = [1, 2].map(|last| EthernetAddress([2, 0, 0, 0, 0, last]));
            [Kind::Question(other), Kind::Answer(other, others), Kind::Announcement]
                .map(|kind| Message { ip, mac, kind })
        })
    }

    #[test]
    fn each_message_survives_its_frame() {
        for message in messages() {
            assert_eq!(Message::parse(&message.frame().unwrap()), Some(message));
        }
    }

    #[test]
    fn discovery_that_crossed_a_router_is_ignored() {
        let mut frame = messages().last().unwrap().frame().unwrap();
        Ipv6Packet::new_unchecked(&mut frame[ETHERNET_HEADER_LEN..]).set_hop_limit(254);
        assert_eq!(Message::parse(&frame), None);
    }

    #[test]
    fn short_frames_are_refused_and_no_changed_byte_yields_a_group_address() {
        for frame in messages().flat_map(|message| message.frame()) {
            for at in 0..frame.len() {
                assert_eq!(Message::parse(&frame[..at]), None);
                for byte in 0..=u8::MAX {
                    let mut changed = frame.clone();
                    changed[at] = byte;
                    // With a right checksum, so that the change reaches the options' parser.
                    if let Ok(mut ip) = Ipv6Packet::new_checked(&mut changed[ETHERNET_HEADER_LEN..])
                    {
                        let source = ip.src_addr();
                        let destination = ip.dst_addr();
                        if let Ok(mut icmp) = Icmpv6Packet::new_checked(ip.payload_mut()) {
                            icmp.fill_checksum(&source, &destination);
                        }
                    }
                    assert!(
                        Message::parse(&changed).is_none_or(|message| message.mac.is_unicast())
                    );
                }
            }
        }
    }
}
