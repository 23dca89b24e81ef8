//! Attaches to an interface in the best mode, and says what stands in the way if it cannot.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use headstart_linux::ethtool::{self, Channels};
use headstart_linux::netlink::Netlink;
use headstart_linux::netlink::inspect::Link;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use smoltcp::wire::ETHERNET_HEADER_LEN;
use tracing::{debug, warn};

use super::claims::Claims;
use super::neighbours::Resolver;
use super::offload::OffloadSocket;
use super::queue::Queue;
use super::socket::{Layout, Socket};
use super::{bpf, filter, stacked};
use crate::setup::{Opened, because, check_mtu, ensure, refusal};
use crate::shards::Steering;
use crate::{Setup, XdpMode, XdpSetup};

const SMALL_FRAME: u32 = 2048;
/// A frame cannot be larger than a page.
const LARGE_FRAME: u32 = 4096;
/// What a driver may want in a frame beyond the packet: two VLAN tags and the check sequence.
const DRIVER_SLACK: u32 = 12;
const FRAMES: std::ops::RangeInclusive<u32> = 64..=1 << 16;
/// The kernel frees the queue and the memory of a closed socket in the background.
const TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(20);

/// What all the queues share. The filter is detached when the last of them goes.
pub(super) struct Attachment {
    pub(super) name: String,
    /// The other end may leave checksums unfinished, and sends nothing larger than a frame.
    pub(super) is_native_veth: bool,
    _link: OwnedFd,
    _placeholders: Vec<OwnedFd>,
}

/// An interface that can be used, with what we learnt of it.
struct Interface<'a> {
    settings: &'a XdpSetup,
    name: &'a str,
    index: u32,
    link: Link,
    channels: Channels,
}

impl XdpSetup {
    pub(crate) fn open(&self, setup: &Setup, loops: usize) -> io::Result<Opened> {
        let ipv6 = self.gateways.iter().filter(|gateway| gateway.is_ipv6()).count();
        ensure!(
            ipv6.max(self.gateways.len() - ipv6) <= 1,
            "give one --gateway for each IP version"
        );
        let mut netlink = Netlink::open().map_err(because("cannot open a netlink socket"))?;
        let (interface, mac) = Interface::find(self, &mut netlink)?;
        let Interface { name, index, .. } = interface;
        let queues = interface.queues(loops)?;
        let host = netlink.host_addresses().map_err(because("cannot list the host's addresses"))?;
        let claims = Claims::make(setup, &host, name, index)?;
        let (mtu, layouts) = interface.sizes(setup, queues.len(), loops)?;
        check_mtu(mtu, claims.listen.iter().any(|address| address.is_ipv6()))?;

        // Whatever can fail harmlessly comes before attaching, for which a driver may reset the link.
        let resolver = Resolver::open(netlink, index, mac, &claims.taken, &host, &self.gateways)
            .map_err(|error| explain("watch the neighbours", error))?;
        let map = bpf::socket_map(interface.channels.receive)
            .map_err(|e| explain("create a BPF map", e))?;
        let datagrams =
            bpf::recent_keys(filter::MAX_DATAGRAMS).map_err(|e| explain("create a BPF map", e))?;
        let code =
            filter::assemble(&claims.taken, map.as_fd(), datagrams.as_fd()).ok_or_else(|| {
                refusal!("the filter has no room for so many addresses; give --listen fewer")
            })?;
        let program = bpf::load(&code).map_err(|error| explain("load the XDP filter", error))?;
        let (link, native) = interface.attach(&program)?;

        let mut sockets: Vec<Vec<Socket>> = (0..loops).map(|_| Vec::new()).collect();
        let memory = layouts.iter().map(|layout| layout.bytes()).sum();
        for (place, (&queue, &layout)) in queues.iter().zip(&layouts).enumerate() {
            let socket = interface.bind(queue, layout, native, memory)?;
            bpf::insert(map.as_fd(), queue, socket.as_fd())
                .map_err(|e| explain("fill the BPF map", e))?;
            sockets[place % loops].push(socket);
        }

        let is_veth = interface.link.kind.as_deref() == Some("veth");
        // The other end may be one like us, which in generic mode cannot take large packets.
        let may_offload = !self.no_offload && (native || !is_veth);
        let offloads = |sockets: &[Socket]| may_offload && !sockets[0].is_zero_copy();
        let enters_qdiscs = offloads(&sockets[0]);
        let description = interface.describe(native, &sockets, enters_qdiscs);
        let Claims { listen: addresses, lent, placeholders, .. } = claims;
        let attachment = Arc::new(Attachment {
            name: name.into(),
            is_native_veth: native && is_veth,
            _link: link,
            _placeholders: placeholders,
        });
        let device = |sockets: Vec<Socket>| {
            let offload = offloads(&sockets).then(|| OffloadSocket::open(index)).transpose();
            let offload = offload.map_err(|error| explain("open a packet socket", error))?;
            Ok(Box::new(Queue::new(sockets, offload, resolver.addresser(), attachment.clone())?)
                as _)
        };
        let devices = sockets.into_iter().map(device).collect::<io::Result<_>>()?;
        Ok(Opened {
            name: name.into(),
            description,
            addresses,
            mtu,
            queues: devices,
            enters_qdiscs,
            steering: nic_steering(name, &queues, loops),
            lent,
            start: Box::new(|| resolver.spawn()),
        })
    }
}

impl<'a> Interface<'a> {
    fn find(settings: &'a XdpSetup, netlink: &mut Netlink) -> io::Result<(Self, [u8; 6])> {
        let name = &*settings.interface;
        let index = netlink.index(name).map_err(|_| {
            refusal!("there is no interface {name:?}; give --xdp one that `ip link` lists")
        })?;
        let link = netlink.link(index).map_err(because(format!("cannot inspect {name}")))?;
        let mac = link.ethernet.ok_or_else(|| {
            refusal!("{name} is not Ethernet, which --xdp needs; use --tun instead")
        })?;
        ensure!(link.up, "{name} is down; run `ip link set {name} up`");
        stacked::check(&link, &netlink.links().map_err(because("cannot list the interfaces"))?)?;
        if let Some(id) = link.xdp_program {
            let called = bpf::program_name(id).map(|name| format!(" ({name})")).unwrap_or_default();
            let message = format!(
                "{name} already has the XDP program {id}{called}, which we leave alone; stop its \
                 owner, or use --tun instead"
            );
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, message));
        }
        let allocated = link.receive_queues.max(1);
        let channels =
            ethtool::channels(name).unwrap_or(Channels { receive: allocated, transmit: allocated });
        Ok((Self { settings, name, index, link, channels }, mac))
    }

    /// The receive queues to read. They go to the loops in turn, and each loop sends on its first.
    fn queues(&self, loops: usize) -> io::Result<Vec<u32>> {
        let name = self.name;
        let Channels { receive, transmit } = self.channels;
        let mut queues = self.settings.receive_queues.clone();
        if queues.is_empty() {
            queues.extend(0..receive);
        }
        queues.sort_unstable();
        queues.dedup();
        let last = receive - 1;
        for queue in &queues {
            ensure!(
                *queue <= last,
                "{name} has no queue {queue}; give --xdp-queues some of 0-{last}"
            );
        }
        let most = queues.iter().filter(|&&queue| queue < transmit).count();
        ensure!(
            loops <= most,
            "{loops} loops need as many queues, and we can send on {most} of {name}; lower --queues, \
             or add some with `ethtool -L {name}`"
        );
        let unread: Vec<_> = (0..receive).filter(|queue| !queues.contains(queue)).collect();
        if !unread.is_empty() {
            warn!(
                "our packets on the queues {unread:?} of {name} will be dropped; steer them away \
                 with `ethtool -X` or `ethtool -N`, or leave out --xdp-queues"
            );
        }
        Ok(queues)
    }

    /// Our MTU, and the UMEM of each of `sockets`.
    fn sizes(&self, setup: &Setup, sockets: usize, loops: usize) -> io::Result<(u16, Vec<Layout>)> {
        let name = self.name;
        let frames = self.settings.frames;
        ensure!(
            frames.is_power_of_two() && FRAMES.contains(&frames),
            "--xdp-frames must be a power of two from {} to {}",
            FRAMES.start(),
            FRAMES.end()
        );
        let room = |frame| frame - Layout::HEADROOM - ETHERNET_HEADER_LEN as u32 - DRIVER_SLACK;
        let frame_size = if self.link.mtu <= room(SMALL_FRAME) { SMALL_FRAME } else { LARGE_FRAME };
        let most = self.link.mtu.min(room(frame_size)) as u16;
        let mtu = setup.mtu.unwrap_or(most);
        ensure!(mtu <= most, "AF_XDP on {name} carries packets of up to {most} bytes; lower --mtu");
        if setup.mtu.is_none() && u32::from(most) < self.link.mtu {
            warn!("using packets of {most} bytes on {name}, since a frame holds no more");
        }
        let layout = |place| Layout {
            frame_size,
            receiving: frames / 2,
            sending: if place < loops { frames / 2 } else { 0 },
        };
        Ok((mtu, (0..sockets).map(layout).collect()))
    }

    /// Returns the link, and whether the program runs in the driver.
    fn attach(&self, program: &OwnedFd) -> io::Result<(OwnedFd, bool)> {
        let name = self.name;
        let mode = self.settings.mode;
        if mode != Some(XdpMode::Generic) {
            match bpf::attach(program.as_fd(), self.index, true) {
                Ok(link) => return Ok((link, true)),
                Err(error) if mode.is_none() => debug!("{name} refuses native XDP: {error}"),
                Err(error) => {
                    return Err(refusal!(
                        "the driver of {name} refuses native XDP at an MTU of {}: {error}; try a \
                         lower MTU or fewer queues on it, or leave out --xdp-mode",
                        self.link.mtu
                    ));
                }
            }
        }
        let link = bpf::attach(program.as_fd(), self.index, false);
        Ok((link.map_err(|error| explain(&format!("attach the filter to {name}"), error))?, false))
    }

    /// `memory` is what all the sockets lock together.
    fn bind(&self, queue: u32, layout: Layout, native: bool, memory: u64) -> io::Result<Socket> {
        let name = self.name;
        let mode = self.settings.mode;
        let mut zero_copy = native && mode != Some(XdpMode::Copy);
        let start = Instant::now();
        loop {
            let error = match Socket::bind(name, queue, layout, zero_copy) {
                Ok(socket) => return Ok(socket),
                Err(error) => error,
            };
            match Errno::from_io_error(&error) {
                Some(Errno::BUSY | Errno::NOBUFS) if start.elapsed() < TIMEOUT => {
                    thread::sleep(RETRY)
                }
                Some(Errno::BUSY) => {
                    return Err(refusal!(
                        "another AF_XDP socket has queue {queue} of {name}; stop its owner"
                    ));
                }
                Some(Errno::NOBUFS) => return Err(short_of_locked_memory(memory)),
                _ if zero_copy && mode.is_none() => {
                    debug!("queue {queue} of {name} refuses zero-copy: {error}");
                    zero_copy = false;
                }
                _ if zero_copy => {
                    return Err(refusal!(
                        "queue {queue} of {name} refuses zero-copy: {error}; leave out --xdp-mode, \
                         or use a driver that has it"
                    ));
                }
                _ => return Err(explain(&format!("bind to queue {queue} of {name}"), error)),
            }
        }
    }

    fn describe(&self, native: bool, sockets: &[Vec<Socket>], offloads: bool) -> String {
        let all = sockets.iter().flatten();
        let count = all.clone().count();
        let zero_copy = all.filter(|s| s.is_zero_copy()).count();
        let mode = match zero_copy {
            0 if native => "native, copy mode".to_owned(),
            0 => "generic, copy mode".to_owned(),
            _ if zero_copy == count => "native, zero-copy".to_owned(),
            _ => format!("native, zero-copy on {zero_copy} queues and copy mode on the rest"),
        };
        let name = self.name;
        let receive = self.channels.receive;
        let loops = sockets.len();
        let offload = if offloads { "; sending with offloads" } else { "" };
        format!("{name} (AF_XDP, {mode}; queues: {count} of {receive}; loops: {loops}{offload})")
    }
}

/// The steering that makes each connection's owner the loop that the NIC delivers it to.
fn nic_steering(name: &str, queues: &[u32], loops: usize) -> Option<Steering> {
    let (key, table) = ethtool::receive_hash(name)?;
    let owner = |queue| queues.binary_search(queue).unwrap_or(0) % loops;
    let table: Vec<_> = table.iter().map(owner).collect();
    // A loop that owned nothing could not connect.
    (0..loops).all(|index| table.contains(&index)).then(|| Steering::new(&key, table))
}

fn short_of_locked_memory(needed: u64) -> io::Error {
    let needed = needed >> 10;
    let limit = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX) >> 10;
    let message = format!(
        "AF_XDP needs {needed} KiB of locked memory, and this user's limit is {limit} KiB; raise \
         `ulimit -l`, grant CAP_IPC_LOCK or lower --xdp-frames"
    );
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}

fn explain(what: &str, error: io::Error) -> io::Error {
    let fix = match Errno::from_io_error(&error) {
        Some(Errno::PERM | Errno::ACCESS) => {
            "run as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF, outside any user namespace"
        }
        Some(Errno::BUSY | Errno::EXIST) => "another XDP program is there, so stop its owner",
        Some(Errno::MFILE) => "raise `ulimit -n`",
        _ => "--xdp needs Linux 5.9 or later with CONFIG_XDP_SOCKETS",
    };
    io::Error::new(error.kind(), format!("cannot {what}: {error}; {fix}"))
}
