//! Creates a TUN with its addresses and routes.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use headstart_linux::netlink::inspect::LinkWatch;
use headstart_linux::netlink::{Netlink, Route};
use ipnet::IpNet;

use super::addresses::Addresses;
use super::restore::Restorer;
use super::{OffloadTun, PlainTun, TunError};
use crate::setup::{Opened, because, check_mtu, ensure, refusal};
use crate::{Device, Setup};

const DEFAULT_MTU: u16 = 1500;
/// The kernel's default of 500 packets is less than the ACKs of one large window.
const QUEUE_LENGTH: u32 = 1 << 14;

/// The settings of a TUN. Start from [`TunSetup::default`] and assign.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TunSetup {
    /// The device to create. The default is the first free of `hs0`, `hs1` and so on.
    pub name: Option<String>,
    /// The addresses of the kernel's end. The default is in a free private network.
    pub host_addr: Vec<IpNet>,
    /// Segments and checksums in the stack, with one system call for each packet.
    pub no_offload: bool,
    /// Where no address is given, chooses one of each IP version.
    pub dual_stack: bool,
    /// The TUN of a process that this one is to replace. Its addresses may be used again, and are
    /// the default. They stay routed to that TUN for as long as it exists.
    pub predecessor: Option<String>,
    /// Called if the TUN has been down, and we lack the privileges to put its routes back. It says
    /// whether it has seen to that; otherwise a warning is logged.
    pub on_lost_routes: Option<fn() -> bool>,
}

type Queues = Vec<Box<dyn Device + Send>>;

impl TunSetup {
    pub(crate) fn open(&self, setup: &Setup, loops: usize) -> io::Result<Opened> {
        ensure!(loops == 1 || !self.no_offload, "--no-offload has one queue; leave out --queues");
        let mut netlink = Netlink::open().map_err(because("cannot open a netlink socket"))?;
        let (name, queues) = self.create(&netlink, loops)?;
        let addresses = self.addresses(&mut netlink, &name, setup)?;
        let mtu = setup.mtu.unwrap_or(DEFAULT_MTU);
        configure(&mut netlink, &name, mtu, &addresses)?;
        if self.predecessor.is_some() {
            let loosened = netlink.set_loose_reverse_path(&name);
            loosened.map_err(because(format!("cannot set the rp_filter of {name}")))?;
        }
        let watch = netlink.index(&name).and_then(LinkWatch::open);
        let watch = watch.map_err(because(format!("cannot watch {name}")))?;
        let listen = addresses.listen.clone();
        let last_resort = self.on_lost_routes;
        let restorer = Restorer { netlink, watch, name: name.clone(), addresses, last_resort };
        Ok(Opened {
            description: if loops == 1 { name.clone() } else { format!("{name} ({loops} queues)") },
            name,
            addresses: listen,
            mtu,
            queues,
            enters_qdiscs: true,
            steering: None,
            lent: Vec::new(),
            start: Box::new(|| restorer.spawn()),
        })
    }

    /// The name and the stack's addresses that opening `setup` would choose now. It changes nothing
    /// and needs no privileges.
    pub fn preview(&self, setup: &Setup) -> io::Result<(String, Vec<SocketAddr>)> {
        let mut netlink = Netlink::open().map_err(because("cannot open a netlink socket"))?;
        let mut free =
            (0..).map(|number| format!("hs{number}")).filter(|n| netlink.index(n).is_err());
        let name = self.name.clone().or_else(|| free.next()).unwrap_or_default();
        let addresses = self.addresses(&mut netlink, &name, setup)?;
        Ok((name, addresses.listen))
    }

    fn addresses(&self, netlink: &mut Netlink, name: &str, setup: &Setup) -> io::Result<Addresses> {
        let routed = netlink.routed_networks().map_err(because("cannot list the host's routes"))?;
        let mut routed: Vec<_> = routed.into_iter().flat_map(|(ip, n)| IpNet::new(ip, n)).collect();
        let number = name.trim_start_matches("hs").parse().unwrap_or(0);
        let mut given = Addresses { listen: setup.listen.clone(), host: self.host_addr.clone() };
        // One that has just ended leaves nothing to share.
        if let Some(index) = self.predecessor.as_ref().and_then(|tun| netlink.index(tun).ok()) {
            let (host, routes) =
                holdings(netlink, index).map_err(because("cannot read the predecessor's TUN"))?;
            routed.retain(|network| {
                !routes.contains(network) && !host.iter().any(|own| own.contains(network))
            });
            given.inherit(host, setup);
        }
        given.complete(&routed, number, setup)
    }

    fn create(&self, netlink: &Netlink, loops: usize) -> Result<(String, Queues), TunError> {
        let name = self.name.as_deref().unwrap_or("hs%d");
        // The kernel would attach us to an idle persistent TUN, where our routes would outlive us.
        if netlink.index(name).is_ok() {
            return Err(TunError::Busy(name.to_owned()));
        }
        if self.no_offload {
            let tun = PlainTun::open(name)?;
            return Ok((tun.name().to_owned(), vec![Box::new(tun)]));
        }
        let queues = OffloadTun::open_queues(name, loops)?;
        let name = queues[0].name().to_owned();
        Ok((name, queues.into_iter().map(|queue| Box::new(queue) as _).collect()))
    }
}

/// The addresses of the kernel's end of a TUN, and the networks that are routed to it.
fn holdings(netlink: &mut Netlink, index: u32) -> io::Result<(Vec<IpNet>, Vec<IpNet>)> {
    let addresses = netlink.host_addresses()?.into_iter();
    let own = addresses.filter(|address| address.global && address.link == index);
    let host = own.flat_map(|address| IpNet::new(address.ip, address.prefix)).collect();
    Ok((host, netlink.routes_via(index)?.into_iter().map(|(network, _)| network).collect()))
}

fn configure(netlink: &mut Netlink, name: &str, mtu: u16, to: &Addresses) -> io::Result<()> {
    check_mtu(mtu, to.host.iter().any(|host| host.addr().is_ipv6()))?;
    // In a user namespace the kernel refuses a longer queue, and the default has to do.
    if let Err(error) = netlink.set_queue_length(name, QUEUE_LENGTH) {
        tracing::debug!("cannot lengthen the queue of {name}: {error}");
    }
    // A TUN queues for itself, so a qdisc would only add work for each ACK.
    if let Err(error) = netlink.set_qdisc(name, "noqueue", &[]) {
        tracing::debug!("cannot remove the qdisc of {name}: {error}");
    }
    let up = netlink.set_mtu(name, mtu.into()).and_then(|()| netlink.set_up(name));
    up.map_err(because(format!("cannot bring up {name}")))?;
    assign(netlink, name, to, false)
}

/// Adds the addresses and the routes, of which some may be there already if this `is_repeat`.
pub(super) fn assign(
    netlink: &mut Netlink,
    name: &str,
    to: &Addresses,
    is_repeat: bool,
) -> io::Result<()> {
    let unless_kept = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists if is_repeat => Ok(()),
        _ => Err(error),
    };
    for host in &to.host {
        netlink.add_address(name, host.addr(), host.prefix_len()).or_else(unless_kept).map_err(
            |error| {
                let fix = match error.kind() {
                    io::ErrorKind::PermissionDenied if host.addr().is_ipv6() => "enable IPv6",
                    _ => "choose another --host-addr",
                };
                refusal!("cannot give {name} the address {host}: {error}; {fix}")
            },
        )?;
    }
    // A route of its own reaches an address outside the host's network, and claims it.
    for ip in to.listen.iter().map(SocketAddr::ip).collect::<BTreeSet<_>>() {
        let mut route = Route::new(ip, IpNet::from(ip).prefix_len(), name);
        // Indexes rise, so a successor's route waits behind its predecessor's.
        route.metric = Some(netlink.index(name)?);
        netlink.add_route(&route).or_else(unless_kept).map_err(|error| {
            refusal!("cannot route {ip} to {name}: {error}; choose another --listen")
        })?;
    }
    Ok(())
}
