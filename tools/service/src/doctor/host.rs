//! The checks that only read the host's settings.

use std::fs::{self, File};
use std::io::{self, ErrorKind};

use headstart_linux::netlink::Netlink;
use headstart_linux::{Interface, XdpSupport};
use rustix::thread::{CapabilitySet, capabilities};

use super::Finding;
use crate::publish::firewall;

pub(super) fn privileges() -> Finding {
    if capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::NET_ADMIN)) {
        return Finding::good("privileges", "CAP_NET_ADMIN is held");
    }
    let fix = "use sudo, and --user to drop it again; in a container, --cap-add NET_ADMIN";
    Finding::warning("privileges", "serve, proxy and perf need CAP_NET_ADMIN", fix).fatal()
}

pub(super) fn tun() -> Finding {
    let Err(error) = File::options().read(true).write(true).open("/dev/net/tun") else {
        return Finding::good("tun", "/dev/net/tun opens");
    };
    let fix = match error.kind() {
        ErrorKind::PermissionDenied => "use sudo, or `chmod 666 /dev/net/tun` as is usual",
        _ => "run `modprobe tun`; in a container, add --device /dev/net/tun",
    };
    Finding::warning("tun", format!("cannot open /dev/net/tun: {error}"), fix).fatal()
}

pub(super) fn forwarding(ipv6: bool) -> Finding {
    let version = if ipv6 { 6 } else { 4 };
    let sysctl = if ipv6 { "net.ipv6.conf.all.forwarding" } else { "net.ipv4.ip_forward" };
    let value = fs::read_to_string(format!("/proc/sys/{}", sysctl.replace('.', "/")));
    if value.is_ok_and(|value| value.trim() != "0") {
        return Finding::good("forwarding", format!("IPv{version} is forwarded"));
    }
    let fact =
        format!("IPv{version} is not forwarded, so other hosts cannot reach a TUN's address");
    let fix = format!("use --publish, which needs no forwarding, or `sysctl {sysctl}=1`");
    Finding::warning("forwarding", fact, fix)
}

pub(super) fn firewall() -> Vec<Finding> {
    read_firewall().unwrap_or_else(|error| {
        let fact = format!("cannot read the rules: {error}");
        vec![Finding::warning("firewall", fact, "run this as root, after `modprobe nf_tables`")]
    })
}

fn read_firewall() -> io::Result<Vec<Finding>> {
    let bans = match (firewall::chain_after_ours()?, firewall::input_chain()?) {
        (Some(bypassed), _) => Finding::from_error("bans", bypassed, ""),
        (None, Some(chain)) => Finding::warning(
            "bans",
            format!("{chain} holds for --publish, but not for --xdp or an address routed to a TUN"),
            "use --publish; for a routed address, repeat the bans in a forward chain",
        ),
        (None, None) => Finding::good("bans", "there is no input chain to bypass"),
    };
    let mut findings = vec![bans];
    for obstacle in firewall::output_obstacle()?.into_iter().chain(firewall::forward_obstacle()?) {
        findings.push(Finding::from_error("firewall", obstacle, ""));
    }
    if findings.len() == 1 {
        findings.push(Finding::good("firewall", "no output or forward chain drops by default"));
    }
    Ok(findings)
}

pub(super) fn interface(interface: &Interface) -> Vec<Finding> {
    let name = &interface.name;
    let driver = interface.driver();
    if !interface.up {
        let fix = format!("run `ip link set {name} up`");
        return vec![Finding::warning("interface", format!("{name} is down"), fix)];
    }
    let mut facts = vec![format!("MTU {}", interface.mtu)];
    facts.extend(driver.name.map(|driver| format!("driver {driver}")));
    facts.extend(driver.receive_queues.map(|queues| format!("receive queues {queues}")));
    let mut findings = vec![Finding::good("interface", format!("{name}: {}", facts.join(", ")))];

    findings.push(match (driver.checksums, driver.segments) {
        (Some(true), Some(true)) => {
            Finding::good("offloads", format!("{name} checksums and segments"))
        }
        _ => Finding::warning(
            "offloads",
            format!("{name} leaves checksums or segmentation to the CPU"),
            format!("run `ethtool -K {name} tx on sg on tso on`, if the driver has them"),
        ),
    });
    findings.extend(queue(name));
    if !interface.ethernet {
        return findings;
    }
    let mode = |mode, way| Finding::good("xdp", format!("{name} offers {mode} mode, {way}"));
    findings.push(match (interface.xdp_program, driver.xdp_mode) {
        (Some(id), _) => Finding::warning(
            "xdp",
            format!("{name} already runs the XDP program {id}"),
            format!("stop its owner, which `bpftool prog show id {id}` names, or use a TUN"),
        ),
        (_, Some(XdpSupport::ZeroCopy)) => {
            mode("zero-copy", "in which the NIC sends from our memory")
        }
        (_, Some(XdpSupport::Copy)) => {
            mode("copy", "in which data leaves by a packet socket, with offloads")
        }
        (_, Some(_)) => Finding::warning(
            "xdp",
            format!("{name} offers only generic mode, the slowest"),
            "use a TUN, or a NIC whose driver has XDP",
        ),
        (_, None) => Finding::warning(
            "xdp",
            format!("this kernel does not tell which modes {name} offers"),
            "start with --xdp, which prints the mode that it got",
        ),
    });
    findings
}

/// What keeps our packets from piling up in the interface's qdisc, if it has one.
fn queue(name: &str) -> Option<Finding> {
    let mut netlink = Netlink::open().ok()?;
    let index = netlink.index(name).ok()?;
    let mut qdiscs = netlink.qdiscs().ok()?;
    qdiscs.retain(|qdisc| qdisc.link == index && !["mq", "noqueue"].contains(&&*qdisc.kind));
    let fact = match qdiscs.iter().find(|qdisc| qdisc.is_fifo()) {
        Some(fifo) => format!("{name} has a {}, which we watch and keep short", fifo.kind),
        None => format!("{name} has {}, which we leave to manage itself", qdiscs.first()?.kind),
    };
    Some(Finding::good("queue", fact))
}
