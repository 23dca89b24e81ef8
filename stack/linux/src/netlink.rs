//! Configures links, addresses, routes and queue disciplines over rtnetlink, synchronously.

pub mod inspect;
pub mod qdisc;
pub(crate) mod socket;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use netlink_packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE,
    ParseableParametrized,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet, AfSpecUnspec, InetDevConf, InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags,
    LinkInfo, LinkMessage, State,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteMetric, RouteProtocol,
    RouteScope, RouteType,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rustix::net;

use self::socket::Socket;
pub use self::socket::attribute;

const TCA_OPTIONS: u16 = 2;

/// A route in the main table. Start from [`Route::new`] or [`Route::default_for`] and assign.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The network that it leads to.
    pub destination: IpAddr,
    /// The length of that network's prefix.
    pub prefix: u8,
    /// The link that packets leave by.
    pub link: String,
    /// The next hop, unless the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The congestion control of the kernel's connections. Unlike the socket option, this may name
    /// one outside `tcp_allowed_congestion_control`.
    pub congestion_control: Option<String>,
    /// Their initial congestion window, in segments.
    pub initial_cwnd: Option<u32>,
    /// Of several routes to one network, the lowest is used.
    pub metric: Option<u32>,
}

impl Route {
    /// A route to `destination`/`prefix`, directly on `link`.
    pub fn new(destination: IpAddr, prefix: u8, link: &str) -> Self {
        Self {
            destination,
            prefix,
            link: link.to_owned(),
            gateway: None,
            congestion_control: None,
            initial_cwnd: None,
            metric: None,
        }
    }

    /// The default route for addresses of the same family as `example`, directly on `link`.
    pub fn default_for(example: IpAddr, link: &str) -> Self {
        Self::new(unspecified(family(example)), 0, link)
    }
}

/// A handle on the network namespace of the thread that opened it. Links go by their names.
#[derive(Debug)]
pub struct Netlink(Socket);

impl Netlink {
    /// Opens the calling thread's namespace.
    pub fn open() -> io::Result<Self> {
        Socket::open(None).map(Self)
    }

    /// The index of `link`; fails with `ENODEV` if there is none.
    pub fn index(&self, link: &str) -> io::Result<u32> {
        Ok(net::netdevice::name_to_index(&self.0, link)?)
    }

    /// Brings `link` up.
    pub fn set_up(&mut self, link: &str) -> io::Result<()> {
        let mut message = self.link_message(link)?;
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        self.command(Message::SetLink(message), 0)
    }

    /// Sets the largest IP packet that `link` carries.
    pub fn set_mtu(&mut self, link: &str, mtu: u32) -> io::Result<()> {
        self.set(link, LinkAttribute::Mtu(mtu))
    }

    /// Sets how many packets may wait in `link`; for a TUN, how many may wait to be read.
    pub fn set_queue_length(&mut self, link: &str, packets: u32) -> io::Result<()> {
        self.set(link, LinkAttribute::TxQueueLen(packets))
    }

    /// Limits the segments in one packet that leaves by `link`. With 1, the kernel splits every
    /// burst on the way out, even one that it only forwards.
    pub fn set_gso_max_segments(&mut self, link: &str, segments: u32) -> io::Result<()> {
        self.set(link, LinkAttribute::GsoMaxSegs(segments))
    }

    /// Has `link` take IPv4 packets from a source that is routed to another link (RFC 3704 2.4).
    pub fn set_loose_reverse_path(&mut self, link: &str) -> io::Result<()> {
        const LOOSE: i32 = 2;
        let mut settings = InetDevConf::default();
        settings.rp_filter = LOOSE;
        let ipv4 = AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)]);
        self.set(link, LinkAttribute::AfSpecUnspec(vec![ipv4]))
    }

    /// Creates a veth pair, down, with `link` here and `peer` in the namespace `peer_netns`.
    pub fn add_veth(&mut self, link: &str, peer: &str, peer_netns: impl AsFd) -> io::Result<()> {
        self.add_pair(&LinkMessage::default(), link, peer, peer_netns.as_fd())
    }

    /// Like [`Self::add_veth`], but the ends share a hardware address and resolve no neighbours.
    /// Routes then need no gateway, and no first packet waits for ARP.
    pub fn add_point_to_point_veth(
        &mut self,
        link: &str,
        peer: &str,
        peer_netns: impl AsFd,
    ) -> io::Result<()> {
        let mut end = LinkMessage::default();
        end.header.flags = LinkFlags::Noarp;
        end.header.change_mask = LinkFlags::Noarp;
        end.attributes.push(LinkAttribute::Address(vec![2, 0, 0, 0, 0, 1]));
        self.add_pair(&end, link, peer, peer_netns.as_fd())
    }

    fn add_pair(
        &mut self,
        end: &LinkMessage,
        link: &str,
        peer: &str,
        peer_netns: BorrowedFd<'_>,
    ) -> io::Result<()> {
        let mut near = end.clone();
        let mut far = end.clone();
        far.attributes.extend([
            LinkAttribute::IfName(peer.to_owned()),
            LinkAttribute::NetNsFd(peer_netns.as_raw_fd()),
        ]);
        near.attributes.extend([
            LinkAttribute::IfName(link.to_owned()),
            LinkAttribute::LinkInfo(vec![
                LinkInfo::Kind(InfoKind::Veth),
                LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
            ]),
        ]);
        self.command(Message::NewLink(near), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Gives `link` an address, usable at once: IPv6 skips duplicate address detection.
    pub fn add_address(&mut self, link: &str, address: IpAddr, prefix: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address);
        message.header.prefix_len = prefix;
        message.header.index = self.index(link)?;
        if address.is_ipv6() {
            message.header.flags = AddressHeaderFlags::Nodad;
        }
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        self.command(Message::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Adds `route`, in place of any other with its network and metric. Its link must be up.
    pub fn add_route(&mut self, route: &Route) -> io::Result<()> {
        let mut message = RouteMessage::default();
        message.header.address_family = family(route.destination);
        message.header.destination_prefix_length = route.prefix;
        message.header.table = RouteHeader::RT_TABLE_MAIN;
        message.header.protocol = RouteProtocol::Static;
        message.header.kind = RouteType::Unicast;
        message.attributes = vec![
            RouteAttribute::Destination(route.destination.into()),
            RouteAttribute::Oif(self.index(&route.link)?),
        ];
        message.attributes.extend(route.metric.map(RouteAttribute::Priority));
        match route.gateway {
            Some(gateway) => message.attributes.push(RouteAttribute::Gateway(gateway.into())),
            None => message.header.scope = RouteScope::Link,
        }
        let metrics = [
            route.congestion_control.clone().map(RouteMetric::CcAlgo),
            route.initial_cwnd.map(RouteMetric::InitCwnd),
        ];
        message.attributes.push(RouteAttribute::Metrics(metrics.into_iter().flatten().collect()));
        self.command(Message::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// The network and prefix length of every route in every table, local addresses included.
    pub fn routed_networks(&mut self) -> io::Result<Vec<(IpAddr, u8)>> {
        let replies = self.request(Message::GetRoute(RouteMessage::default()), NLM_F_DUMP)?;
        let network = |reply| {
            let Message::NewRoute(route) = reply else { return None };
            let family = route.header.address_family;
            let named = route.attributes.iter().find_map(|attribute| match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(ip)) => Some(IpAddr::V4(*ip)),
                RouteAttribute::Destination(RouteAddress::Inet6(ip)) => Some(IpAddr::V6(*ip)),
                _ => None,
            });
            matches!(family, AddressFamily::Inet | AddressFamily::Inet6).then(|| {
                (named.unwrap_or(unspecified(family)), route.header.destination_prefix_length)
            })
        };
        Ok(replies.into_iter().filter_map(network).collect())
    }

    /// Replaces the root queue discipline of `link`. `options` are in the kernel's format for
    /// `kind`. Fails with [`io::ErrorKind::NotFound`] if the kernel has no such discipline.
    pub fn set_qdisc(&mut self, link: &str, kind: &str, options: &[u8]) -> io::Result<()> {
        let mut message = TcMessage::default();
        message.header.index = self.index(link)? as i32;
        message.header.parent = TcHandle::ROOT;
        message.attributes.push(TcAttribute::Kind(kind.to_owned()));
        if !options.is_empty() {
            let options = DefaultNla::new(TCA_OPTIONS, options.to_vec());
            message.attributes.push(TcAttribute::Other(options));
        }
        self.command(Message::NewQueueDiscipline(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// The outgoing packets that `link` has dropped; for a TUN, those that were not read in time.
    pub fn dropped(&mut self, link: &str) -> io::Result<u64> {
        for reply in self.request(Message::GetLink(self.link_message(link)?), NLM_F_ACK)? {
            let Message::NewLink(link) = reply else { continue };
            for attribute in link.attributes {
                if let LinkAttribute::Stats64(stats) = attribute {
                    return Ok(stats.tx_dropped);
                }
            }
        }
        Err(io::Error::other(format!("the kernel keeps no counters for {link}")))
    }

    /// Waits until `link`, a veth whose two ends are up, carries packets. The kernel starts the queue
    /// of the end that came up first on a worker, and until then drops what is sent, uncounted.
    pub fn wait_until_running(&mut self, link: &str) -> io::Result<()> {
        let is_up = |attribute: &_| matches!(attribute, LinkAttribute::OperState(State::Up));
        for _ in 0..5000 {
            for reply in self.request(Message::GetLink(self.link_message(link)?), NLM_F_ACK)? {
                if matches!(reply, Message::NewLink(link) if link.attributes.iter().any(is_up)) {
                    return Ok(());
                }
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Err(io::Error::other(format!("{link} did not come up within five seconds")))
    }

    /// The packets that the root queue discipline of `link` has dropped.
    pub fn qdisc_dropped(&mut self, link: &str) -> io::Result<u64> {
        let index = self.index(link)?;
        let root = self.qdiscs()?.into_iter().find(|it| it.link == index && it.parent.is_none());
        let root =
            root.ok_or_else(|| io::Error::other(format!("{link} has no queue discipline")))?;
        Ok(root.drops.into())
    }

    fn link_message(&self, link: &str) -> io::Result<LinkMessage> {
        let mut message = LinkMessage::default();
        message.header.index = self.index(link)?;
        Ok(message)
    }

    fn set(&mut self, link: &str, attribute: LinkAttribute) -> io::Result<()> {
        let mut message = self.link_message(link)?;
        message.attributes.push(attribute);
        self.command(Message::SetLink(message), 0)
    }

    fn command(&mut self, message: Message, flags: u16) -> io::Result<()> {
        self.request(message, flags | NLM_F_ACK).map(drop)
    }

    fn request(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let kind = message.message_type();
        let request = socket::Message { kind, flags, payload: socket::encode(&message) };
        let parse = |reply: socket::Message| {
            Message::parse_with_param(&reply.payload[..], reply.kind).map_err(io::Error::other)
        };
        self.0.request(request)?.into_iter().map(parse).collect()
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn unspecified(family: AddressFamily) -> IpAddr {
    match family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    }
}
