//! Reads what the kernel knows about one link: its hardware, addresses, routes and neighbours.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkHeader, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType, RouteVia,
};
use rustix::net::RecvFlags;
use rustix::net::netlink::SocketAddrNetlink;

use super::socket::{Reply, Socket};
use super::{Message, Netlink, unspecified};

/// A link as the kernel describes it.
#[derive(Debug, Default)]
pub struct Link {
    /// Its index.
    pub index: u32,
    /// What a virtual link is, such as `bridge`.
    pub kind: Option<String>,
    /// The index of the bridge or bond that it belongs to.
    pub controller: Option<u32>,
    /// The index of the link that it is made on, or of its peer.
    pub parent: Option<u32>,
    /// Its name, such as `eth0`.
    pub name: String,
    /// Whether it is up.
    pub up: bool,
    /// The hardware address, if the link is Ethernet.
    pub ethernet: Option<[u8; 6]>,
    /// The largest IP packet.
    pub mtu: u32,
    /// The receive queues that the driver allocated, which it need not all use.
    pub receive_queues: u32,
    /// The id of the XDP program that is attached to it.
    pub xdp_program: Option<u32>,
}

impl Link {
    fn read(message: Message) -> Option<Self> {
        let Message::NewLink(LinkMessage { header, attributes, .. }) = message else { return None };
        let mut link = Self {
            index: header.index,
            up: header.flags.contains(LinkFlags::Up),
            ..Self::default()
        };
        for attribute in attributes {
            match attribute {
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    link.ethernet = mac.try_into().ok();
                }
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::NumRxQueues(count) => link.receive_queues = count,
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::Link(index) => link.parent = Some(index),
                LinkAttribute::LinkInfo(facts) => {
                    link.kind = facts.iter().find_map(|fact| match fact {
                        LinkInfo::Kind(kind) => Some(kind.to_string()),
                        _ => None,
                    });
                }
                LinkAttribute::Xdp(facts) => {
                    link.xdp_program = facts.iter().find_map(|fact| match *fact {
                        LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(id),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Some(link)
    }
}

/// Hears of one link going down and up, in the namespace of the thread that opened it.
#[derive(Debug)]
pub struct LinkWatch {
    socket: Socket,
    index: u32,
}

impl LinkWatch {
    /// The link with this index must be up.
    pub fn open(index: u32) -> io::Result<Self> {
        let socket = Socket::open(None)?;
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, libc::RTMGRP_LINK as u32))?;
        Ok(Self { socket, index })
    }

    /// Waits until the link has been down and is up, or may have been. `false` means that it is gone.
    pub fn wait_until_up_again(&self) -> io::Result<bool> {
        let mut was_down = false;
        loop {
            let replies = match self.socket.receive(RecvFlags::empty()) {
                // Some news was missed.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    return Ok(
                        rustix::net::netdevice::index_to_name(&self.socket, self.index).is_ok()
                    );
                }
                replies => replies?,
            };
            for reply in replies {
                let Reply::Message(news) = reply else { continue };
                let Ok(header) = LinkHeader::parse(&news.payload) else { continue };
                match (header.index == self.index, header.flags.contains(LinkFlags::Up)) {
                    (false, _) => {}
                    _ if news.kind == libc::RTM_DELLINK => return Ok(false),
                    (_, true) if was_down => return Ok(true),
                    (_, is_up) => was_down = !is_up,
                }
            }
        }
    }
}

/// One of the host's addresses.
#[derive(Debug)]
pub struct HostAddress {
    /// The address.
    pub ip: IpAddr,
    /// The length of its network's prefix.
    pub prefix: u8,
    /// The index of the link that has it.
    pub link: u32,
    /// Whether its scope is global.
    pub global: bool,
}

/// A network, and the gateway to it unless it is on the link.
pub type RouteEntry = (IpNet, Option<IpAddr>);

impl Netlink {
    /// The link with this index.
    pub fn link(&mut self, index: u32) -> io::Result<Link> {
        let mut query = LinkMessage::default();
        query.header.index = index;
        let replies = self.request(Message::GetLink(query), NLM_F_ACK)?;
        Ok(replies.into_iter().find_map(Link::read).unwrap_or_default())
    }

    /// Every link.
    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        let replies = self.request(Message::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
        Ok(replies.into_iter().filter_map(Link::read).collect())
    }

    /// The addresses of every link.
    pub fn host_addresses(&mut self) -> io::Result<Vec<HostAddress>> {
        let replies = self.request(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        let address = |reply| {
            let Message::NewAddress(message) = reply else { return None };
            // Where there are both, `Address` is the far end of a point-to-point link.
            let named = message.attributes.iter().filter_map(|attribute| match *attribute {
                AddressAttribute::Local(ip) => Some((0, ip)),
                AddressAttribute::Address(ip) => Some((1, ip)),
                _ => None,
            });
            let global = message.header.scope == AddressScope::Universe;
            Some(HostAddress {
                ip: named.min()?.1,
                prefix: message.header.prefix_len,
                link: message.header.index,
                global,
            })
        };
        Ok(replies.into_iter().filter_map(address).collect())
    }

    /// The routes that leave by the link, the preferred first: the main table before the others,
    /// where hosts with several NICs keep a default route for each, then by metric.
    pub fn routes_via(&mut self, index: u32) -> io::Result<Vec<RouteEntry>> {
        let replies = self.request(Message::GetRoute(RouteMessage::default()), NLM_F_DUMP)?;
        let ranked = |reply| match reply {
            Message::NewRoute(route) => ranked_way(&route, index),
            _ => None,
        };
        let mut ways: Vec<_> = replies.into_iter().filter_map(ranked).collect();
        ways.sort_by_key(|&(rank, _)| rank);
        Ok(ways.into_iter().map(|(_, way)| way).collect())
    }

    /// The neighbours on the link that an administrator has fixed, which may not answer ARP.
    pub fn fixed_neighbours(&mut self, index: u32) -> io::Result<Vec<(IpAddr, [u8; 6])>> {
        let replies =
            self.request(Message::GetNeighbour(NeighbourMessage::default()), NLM_F_DUMP)?;
        let fixed = |reply| {
            let Message::NewNeighbour(entry) = reply else { return None };
            let mut ip = None;
            let mut mac = None;
            for attribute in entry.attributes {
                match attribute {
                    NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                        ip = Some(v4.into())
                    }
                    NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                        ip = Some(v6.into())
                    }
                    NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                    _ => {}
                }
            }
            let wanted =
                (entry.header.ifindex, entry.header.state) == (index, NeighbourState::Permanent);
            ip.zip(mac).filter(|_| wanted)
        };
        Ok(replies.into_iter().filter_map(fixed).collect())
    }
}

fn ranked_way(route: &RouteMessage, index: u32) -> Option<((bool, u32), RouteEntry)> {
    let header = &route.header;
    let is_ip = matches!(header.address_family, AddressFamily::Inet | AddressFamily::Inet6);
    if !is_ip || header.kind != RouteType::Unicast {
        return None;
    }
    let mut network = unspecified(header.address_family);
    let mut metric = 0;
    let mut hop = None;
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(address) => network = ip(address)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Oif(link) if *link == index => hop = Some(&route.attributes),
            RouteAttribute::MultiPath(hops) => {
                hop =
                    hops.iter().find(|hop| hop.interface_index == index).map(|hop| &hop.attributes);
            }
            _ => {}
        }
    }
    let gateway = hop?.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet6(v6)) => Some((*v6).into()),
        _ => None,
    });
    let network = IpNet::new(network, header.destination_prefix_length).ok()?;
    Some(((header.table != RouteHeader::RT_TABLE_MAIN, metric), (network, gateway)))
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}
