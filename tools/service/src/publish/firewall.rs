//! What the operator's own firewall means for us. No rule of ours overrules it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Result, bail};
use headstart_linux::Interface;
use headstart_linux::nftables::{ExistingChain, Hook, Nftables};

use super::addresses::any;
use super::rules::{LAST, PREFIX};

/// RFC 863.
const DISCARD_PORT: u16 = 9;
const ALLOW_OUTPUT: &str = "`ufw allow out on hs+`, `iptables -I OUTPUT -o hs+ -j ACCEPT` and the \
    same with ip6tables, or `oifname \"hs*\" accept` in the output chain";

fn find(is_wanted: impl Fn(&ExistingChain) -> bool) -> io::Result<Option<String>> {
    let firewall = Nftables::open()?;
    let chains = firewall.chains()?;
    let owned = firewall.owned_tables()?;
    let is_ours =
        |chain: &ExistingChain| chain.table.starts_with(PREFIX) && owned.contains(&chain.table);
    let found = chains.iter().find(|chain| is_wanted(chain) && !is_ours(chain));
    Ok(found.map(|chain| format!("the chain {:?} of the table {:?}", chain.name, chain.table)))
}

/// Names a chain that may hold bans.
pub(crate) fn input_chain() -> io::Result<Option<String>> {
    let has_filter = |file| {
        let tables = std::fs::read_to_string(format!("/proc/thread-self/net/{file}"));
        tables.is_ok_and(|tables| tables.lines().any(|table| table == "filter"))
    };
    let has_legacy = has_filter("ip_tables_names") || has_filter("ip6_tables_names");
    let legacy = has_legacy.then(|| "the INPUT chain of legacy iptables".to_owned());
    Ok(find(|chain| chain.hook == Hook::Input)?.or(legacy))
}

/// An input chain that a published packet would never reach, with the fix.
pub(crate) fn chain_after_ours() -> io::Result<Option<String>> {
    let chain = find(|chain| chain.hook == Hook::Input && chain.priority >= LAST)?;
    Ok(chain
        .map(|chain| format!("--publish would bypass {chain}; give it a priority below {LAST}")))
}

/// A chain that drops what it does not know of published traffic, with the fix.
pub(crate) fn output_obstacle() -> io::Result<Option<String>> {
    let chain = find(|chain| chain.hook == Hook::Output && chain.drops)?;
    Ok(chain.map(|chain| {
        format!("{chain} drops output by default; unless you have, allow ours with {ALLOW_OUTPUT}")
    }))
}

/// A chain that drops what it does not know of the traffic for a routed address, with the fix.
pub(crate) fn forward_obstacle() -> io::Result<Option<String>> {
    let chain = find(|chain| chain.hook == Hook::Forward && chain.drops)?;
    Ok(chain.map(|chain| {
        format!(
            "{chain} drops forwarded packets by default, as those for an address routed to a TUN \
             are; use --publish, or accept them there, after your bans"
        )
    }))
}

/// Refuses to take connections that we could not answer. Published packets are the host's output to
/// the TUN.
pub(super) fn check_output(stack: &[SocketAddr]) -> Result<()> {
    for own in stack {
        let sent = probe(any(own.is_ipv6()), own.ip());
        if sent.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            bail!("the firewall drops the host's output to the TUN; allow it with {ALLOW_OUTPUT}");
        }
    }
    Ok(())
}

/// The loopback addresses of the IP versions in which that link is up and open. A firewall may open
/// it for those addresses alone, so another of the host's is tried too.
pub(super) fn open_loopbacks() -> io::Result<Vec<IpAddr>> {
    // A chain that drops by default may pass a tracked datagram, and not an untracked SYN. Without
    // privileges there is no telling, and a dry run shows the usual rules.
    let is_guarded = output_obstacle().is_ok_and(|chain| chain.is_some());
    if is_guarded || !Interface::named("lo").is_ok_and(|link| link.up) {
        return Ok(Vec::new());
    }
    let host = Interface::all()?;
    let is_open = |loopback: &IpAddr| {
        let mut others = host.iter().filter(|link| link.up).flat_map(|link| &link.addresses);
        let other = others.find(|other| other.is_ipv6() == loopback.is_ipv6());
        other.into_iter().chain([loopback]).all(|&own| probe(own, own).is_ok())
    };
    Ok([Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        .into_iter()
        .filter(is_open)
        .collect())
}

/// Whether connection tracking takes up a connection whose start it has missed. It does by default.
pub(super) fn is_tracking_loose() -> bool {
    let setting = std::fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_tcp_loose");
    !setting.is_ok_and(|setting| setting.trim() == "0")
}

/// A datagram's sender learns at once if the firewall drops it.
fn probe(source: IpAddr, destination: IpAddr) -> io::Result<usize> {
    UdpSocket::bind((source, 0))?.send_to(&[], (destination, DISCARD_PORT))
}
