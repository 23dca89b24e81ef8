//! The firewall tables of one process. Making them changes nothing.
//!
//! | Table | Hook | What it does |
//! |---|---|---|
//! | hold | prerouting | Until the loops run, keeps the claim from acting. |
//! | claim | prerouting | Gives each new connection our label. Without it they go to a successor or the kernel. |
//! | carry | input, last | Moves the packets with our label to the TUN. |
//! | | prerouting and input, first | Moves on a first SYN that has come round by loopback. |
//! | | prerouting | Sends the stack's replies as the host's own, once connection tracking has seen them. |
//! | | output | Has those replies routed by their source and destination. |
//! | | forward | Closes the way around the input chains, to all but the addresses that the operator listed. |
//!
//! To move a packet is to send a copy and drop the original. Nothing is translated or forwarded, so
//! nothing is left to undo: with the tables gone, the kernel resets whoever was connected to us.
//!
//! An address that is routed to a predecessor's TUN is claimed and moved likewise, in postrouting.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use headstart_io::IpNet;
use headstart_linux::nftables::{Chain, Family, Hook, Label, Rule, Table};

use super::addresses::any;

/// Begins the name of each of our tables.
pub(super) const PREFIX: &str = "headstart-";

/// Only connection tracking's own last step comes later.
pub(super) const LAST: i32 = i32::MAX - 1;
const CLAIMING: i32 = LAST - 1;
const HOLDING: i32 = LAST - 2;
const AFTER_CONNTRACK: i32 = -199;
/// Before any of the usual priorities.
const FIRST: i32 = -500;

/// One for each running process. The label 32 below it says that the process is not ready.
const LABELS: Range<u8> = 96..127;
/// Some process has claimed the connection, or has left it to the kernel's arm of a split.
const DECIDED: Label = Label(127);
/// Marks a reply from prerouting to the start of output, so that no other chain sees it.
const REPLY_MARK: u32 = 0x6873_7463;
/// With the label in its last byte, the priority of a SYN on its way through loopback. A mark would
/// not do, since that SYN passes the operator's chains, and many of those change marks.
const SYN_PRIORITY: u32 = 0x6873_0000;
/// The same in every namespace.
const LOOPBACK_INDEX: u32 = 1;

/// Connection tracking keeps a connection only if its first SYN passes all chains, so that one
/// packet cannot be dropped. This is how it is kept from being answered twice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Muting {
    /// After the operator's rules it becomes a reset, which a listener ignores.
    Reset,
    /// Before them it is marked as another host's, to which `reject` sends no ICMP.
    OtherHost,
}

pub(super) struct Plan {
    /// The host's addresses to take, unspecified for all of an IP version.
    pub(super) public: Vec<SocketAddr>,
    pub(super) tun: String,
    pub(super) tun_index: u32,
    /// The stack's own addresses may be routed to a predecessor.
    pub(super) shares_addresses: bool,
    /// Connection tracking takes up a connection whose start it has missed, as a predecessor's may be.
    pub(super) is_tracking_loose: bool,
    /// The stack's own addresses were chosen only because a TUN needs some.
    pub(super) is_private: bool,
    /// The share of new connections to leave to the kernel.
    pub(super) kernel_percent: u8,
    pub(super) muting: Muting,
    /// The loopback addresses that the host can send to.
    pub(super) loopbacks: Vec<IpAddr>,
    label: Label,
    stack: Vec<SocketAddr>,
    spared: Vec<SocketAddr>,
}

impl Plan {
    pub(super) fn new(
        public: Vec<SocketAddr>,
        tun: &str,
        stack: &[SocketAddr],
        spared: &[SocketAddr],
    ) -> Result<Self> {
        for public in &public {
            ensure!(
                stack.iter().any(|own| own.is_ipv6() == public.is_ipv6()),
                "the stack has no address of the IP version of {public}; add a --listen"
            );
        }
        Ok(Self {
            public,
            tun: tun.to_owned(),
            tun_index: 0,
            shares_addresses: false,
            is_tracking_loose: true,
            is_private: false,
            kernel_percent: 0,
            muting: Muting::Reset,
            loopbacks: Vec::new(),
            label: Label(LABELS.start),
            stack: stack.to_vec(),
            spared: spared.to_vec(),
        })
    }

    pub(super) fn label(&self) -> Label {
        self.label
    }

    /// Takes a label for which none of the `running` tables is named.
    pub(super) fn choose_label(&mut self, running: &[String]) -> Result<()> {
        let free = LABELS.map(Label).find(|&label| !running.contains(&carry_name(label)));
        self.label = free.with_context(|| {
            format!("{} servers have published ports already; stop one", LABELS.len())
        })?;
        Ok(())
    }

    pub(super) fn hold(&self) -> Vec<Table> {
        let rules = vec![Rule::default().is_new().add_label(self.not_ready())];
        let chain = |hook| Chain { hook, priority: HOLDING, rules: rules.clone() };
        let chains = vec![chain(Hook::Prerouting), chain(Hook::Postrouting)];
        vec![Table { family: Family::Inet, name: format!("{PREFIX}hold-{}", self.label), chains }]
    }

    /// A table for each address, by whose name a rival can tell that it is taken.
    pub(super) fn claim(&self) -> Vec<Table> {
        let table = |name: String, address: SocketAddr, hook, rules| Table {
            family: Family::of(address.ip()),
            name: format!("{name}_{}", self.label),
            chains: vec![Chain { hook, priority: CLAIMING, rules }],
        };
        let published = self.public.iter().map(|&public| {
            table(claim_name("port", public), public, Hook::Prerouting, self.claim_public(public))
        });
        let shared = self.shared().map(|&own| {
            let misrouted = to(own).not_leaves_by(&self.tun);
            let rule = self.undecided(misrouted).add_label(DECIDED).add_label(self.label);
            table(claim_name("shared", own), own, Hook::Postrouting, vec![rule])
        });
        published.chain(shared).collect()
    }

    fn claim_public(&self, public: SocketAddr) -> Vec<Rule> {
        let is_spared = |server: &SocketAddr| {
            let all = SocketAddr::new(any(server.is_ipv6()), server.port());
            *server == public || all == public && !server.ip().is_loopback()
        };
        let arriving = match self.spared.iter().any(is_spared) {
            true => to(public).not_arrives_by("lo"),
            false => to(public),
        };
        // The replies to a translated connection would not be translated back.
        let mut claim = self.undecided(arriving.is_untranslated()).add_label(DECIDED);
        if self.kernel_percent > 0 {
            claim = claim.by_chance(100 - self.kernel_percent);
        }
        claim = claim.add_label(self.label);
        vec![if self.muting == Muting::OtherHost { claim.set_other_host() } else { claim }]
    }

    /// Only a SYN: connection tracking would take the host's older connections for new ones.
    fn undecided(&self, rule: Rule) -> Rule {
        rule.is_syn().is_new().lacks_label(DECIDED).lacks_label(self.not_ready())
    }

    /// A table for each IP version.
    pub(super) fn carry(&self) -> Vec<Table> {
        let table = |ipv6: bool| {
            let own = self.stack.iter().map(SocketAddr::ip).filter(|ip| ip.is_ipv6() == ipv6);
            let own: BTreeSet<_> = own.collect();
            let &gateway = own.first()?;
            let mut chains = self.carry_public(gateway, &own);
            if self.shares_addresses {
                chains.push(self.carry_shared(ipv6, &own));
            }
            if !chains.is_empty() && self.loopback_for(gateway).is_some() {
                chains.extend(self.carry_looped(gateway));
            }
            let name = carry_name(self.label);
            (!chains.is_empty()).then(|| Table { family: Family::of(gateway), name, chains })
        };
        [false, true].into_iter().filter_map(table).collect()
    }

    fn carry_public(&self, gateway: IpAddr, own: &BTreeSet<IpAddr>) -> Vec<Chain> {
        let public = self.public.iter().filter(|public| public.is_ipv6() == gateway.is_ipv6());
        let ports: BTreeSet<_> = public.clone().map(SocketAddr::port).collect();
        if ports.is_empty() {
            return Vec::new();
        }
        let mut arriving = self.moves(Rule::default().has_label(self.label), gateway);
        // An invalid segment has no label, and the kernel would answer it with a reset.
        arriving.extend(public.map(|&public| to(public).is_invalid().discard()));

        let send = |&port: &u16| {
            let from_tun = Rule::default().arrives_by(&self.tun).sent_by_tcp_port(port);
            let reply = own.iter().fold(from_tun, |rule, &ip| rule.not_from(ip.into()));
            self.copy(reply.set_mark(REPLY_MARK), gateway).discard()
        };
        let replies = ports.iter().map(send).collect();
        let route = Rule::default().has_mark(REPLY_MARK).set_mark(0);
        let mut chains = vec![
            Chain { hook: Hook::Input, priority: LAST, rules: arriving },
            Chain { hook: Hook::Prerouting, priority: AFTER_CONNTRACK, rules: replies },
            Chain { hook: Hook::Output, priority: FIRST, rules: vec![route] },
        ];
        let forwarded = Rule::default().leaves_by(&self.tun);
        let unlisted = |&port: &u16| {
            let listed = self.stack.iter().filter(|it| it.port() == port && own.contains(&it.ip()));
            let rule = forwarded.clone().to_tcp_port(port);
            listed.fold(rule, |rule, listed| rule.not_to(listed.ip().into())).discard()
        };
        let rules = match self.is_private {
            true => vec![forwarded.clone().discard()],
            false => ports.iter().map(unlisted).collect(),
        };
        chains.push(Chain { hook: Hook::Forward, priority: FIRST, rules });
        chains
    }

    fn carry_shared(&self, ipv6: bool, own: &BTreeSet<IpAddr>) -> Chain {
        let ours = Rule::default().has_label(self.label).not_leaves_by(&self.tun);
        let moves = |&ip: &IpAddr| {
            let ours = ours.clone().to(ip.into());
            // The host's own TCP would learn of a drop, and take its segment for unsent.
            let local = self.copy(ours.clone().is_local(), ip).set_reset().accept();
            [local].into_iter().chain(self.moves(ours, ip))
        };
        let mut rules: Vec<_> = own.iter().flat_map(moves).collect();
        // The predecessor would answer an invalid segment with a reset, as the kernel does.
        if self.is_tracking_loose {
            let discard = |&own| to(own).not_leaves_by(&self.tun).is_invalid().discard();
            rules.extend(self.shared().filter(|own| own.is_ipv6() == ipv6).map(discard));
        }
        Chain { hook: Hook::Postrouting, priority: LAST, rules }
    }

    /// Moves the packets that match `ours` to the TUN.
    ///
    /// Connection tracking confirms a connection only after our last chain. If the stack answered
    /// sooner, its SYN-ACK and then the client's ACK would be invalid. So the copy of a first SYN
    /// goes through loopback, whose queue this core serves once it is done with the original. That
    /// holds only inside a softirq, so `ours` must have arrived by some link.
    fn moves(&self, ours: Rule, gateway: IpAddr) -> Vec<Rule> {
        let first = ours.clone().is_unconfirmed();
        let first = match self.loopback_for(gateway) {
            Some(to) => first.set_priority(self.syn_priority()).copy_to(to, "lo", LOOPBACK_INDEX),
            None => self.copy(first, gateway),
        };
        let first = if self.muting == Muting::Reset { first.set_reset() } else { first };
        vec![first.accept(), self.copy(ours, gateway).discard()]
    }

    /// Before Linux 6.2, `br_netfilter` has a packet that came from a bridge skip prerouting.
    fn carry_looped(&self, gateway: IpAddr) -> [Chain; 2] {
        let looped = Rule::default().arrives_by("lo").has_priority(self.syn_priority());
        let rules = vec![self.copy(looped, gateway).discard()];
        [Hook::Prerouting, Hook::Input].map(|hook| Chain {
            hook,
            priority: FIRST,
            rules: rules.clone(),
        })
    }

    fn loopback_for(&self, own: IpAddr) -> Option<IpAddr> {
        let open = self.loopbacks.iter().find(|loopback| loopback.is_ipv6() == own.is_ipv6());
        // Loopback drops what is marked as another host's.
        open.copied().filter(|_| self.muting == Muting::Reset)
    }

    fn syn_priority(&self) -> u32 {
        SYN_PRIORITY | u32::from(self.label.0)
    }

    fn copy(&self, rule: Rule, gateway: IpAddr) -> Rule {
        rule.copy_to(gateway, &self.tun, self.tun_index)
    }

    fn shared(&self) -> impl Iterator<Item = &SocketAddr> {
        self.stack.iter().filter(|_| self.shares_addresses)
    }

    fn not_ready(&self) -> Label {
        Label(self.label.0 - 32)
    }
}

/// Matches the segments to `address`. Unspecified is any of the host's but loopback and link-local.
fn to(address: SocketAddr) -> Rule {
    let rule = Rule::default().to_tcp_port(address.port());
    let link_local = IpNet::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0).into(), 10);
    match address.ip() {
        ip if !ip.is_unspecified() => rule.to(ip.into()),
        IpAddr::V4(_) => {
            rule.not_to(IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc()).to_host()
        }
        IpAddr::V6(_) => {
            rule.not_to(IpAddr::from(Ipv6Addr::LOCALHOST).into()).not_to(link_local).to_host()
        }
    }
}

pub(super) fn carry_name(label: Label) -> String {
    format!("{PREFIX}carry-{label}")
}

/// `nft` takes no colon in a name.
fn claim_name(kind: &str, address: SocketAddr) -> String {
    let version = if address.is_ipv6() { 6 } else { 4 };
    let all = format!("{PREFIX}{kind}-{}-ipv{version}", address.port());
    match address.ip() {
        ip if ip.is_unspecified() => all,
        ip => format!("{all}-{ip}").replace(':', "."),
    }
}

/// Whether the table of this name takes any of the connections to `public`.
pub(super) fn overlaps(table: &str, public: SocketAddr) -> bool {
    let table = table.split_once('_').map_or(table, |(address, _label)| address);
    let all = claim_name("port", SocketAddr::new(any(public.is_ipv6()), public.port()));
    table == all
        || table == claim_name("port", public)
        || public.ip().is_unspecified() && table.starts_with(&all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_servers_clash_only_where_a_connection_could_go_to_both() {
        for (first, second, clash) in [
            ("0.0.0.0:80", "192.0.2.1:80", true),
            ("[2001:db8::1]:80", "[2001:db8::1]:80", true),
            ("192.0.2.1:80", "192.0.2.10:80", false),
            ("0.0.0.0:80", "0.0.0.0:8080", false),
            ("0.0.0.0:80", "[::]:80", false),
        ] {
            let [first, second] = [first, second].map(|text| text.parse().unwrap());
            let name = |public| {
                Plan::new(vec![public], "hs0", &[public], &[]).unwrap().claim().remove(0).name
            };
            assert_eq!(overlaps(&name(first), second), clash, "{first} {second}");
            assert_eq!(overlaps(&name(second), first), clash, "{second} {first}");
        }
    }
}
