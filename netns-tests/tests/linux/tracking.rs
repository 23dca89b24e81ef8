//! Connections that reach us by their label in connection tracking: published ones, and a
//! successor's at an address that is still routed to its predecessor.

use std::fs;

use headstart_netns_tests::{Netns, output, program, random_bytes, require};
use rustix::process::Signal;

use crate::handover::{LARGE, finish, supervise, wait_for_server};
use crate::routed::{HOST, ROUTED, Routed, nft, real_root};

fn when_published(check: fn(&Routed, &[&str])) {
    let routed = require!(Routed::new());
    require!(real_root());
    let _server = routed.serve("--publish 80");
    check(&routed, &HOST);
}

fn when_shared(check: fn(&Routed, &[&str])) {
    require!(real_root());
    across_an_upgrade(&require!(Routed::new()), check);
}

fn across_an_upgrade(routed: &Routed, check: fn(&Routed, &[&str])) {
    let mut parent = supervise(routed, &routed.route_addresses());
    // This keeps the predecessor, and so its route.
    let large = random_bytes(1, LARGE);
    fs::write(routed.folder().join("large"), &large).unwrap();
    let download = routed.begin(ROUTED[0], "GET /large");
    parent.signal(Signal::USR2);
    wait_for_server(&parent, 2);
    check(routed, &ROUTED);
    finish(download, &large);
}

/// Counts the packets that match `filter` as they arrive, and then says whether there were any.
fn watch(netns: &Netns, filter: &str, events: impl FnOnce()) -> bool {
    nft(
        netns,
        &format!(
            "add table inet watch {{ chain arrivals {{ type filter hook prerouting priority -199; \
             {filter} counter; }}; }}"
        ),
    );
    events();
    !nft(netns, "list table inet watch").contains("packets 0 ")
}

fn invalid_segments_draw_no_reset(routed: &Routed, hosts: &[&str]) {
    // Of two opposite sequence numbers, one is ahead of the window.
    nft(
        &routed.client,
        "add table inet garble { chain out { type filter hook output priority 0; \
         tcp flags == ack numgen inc mod 8 == 3 tcp sequence set 0; \
         tcp flags == ack numgen inc mod 8 == 4 tcp sequence set 0x80000000; }; }",
    );
    let download = || hosts.iter().for_each(|host| routed.download(&routed.client, host));
    let any_reset = watch(&routed.client, "tcp flags rst", || {
        assert!(watch(&routed.host, "ct state invalid", download));
    });
    assert!(!any_reset);
    nft(&routed.client, "delete table inet garble");
}

/// Holds each first SYN for milliseconds between our last chain and its confirmation, as a
/// hypervisor does that runs the woken core in place of the waking one.
fn no_syn_ack_overtakes_its_syn(routed: &Routed, hosts: &[&str]) {
    let fan_out = |to: &str| format!("jump {to}; ").repeat(30);
    let last = |hook| {
        let priority = i32::MAX;
        format!(
            "chain {hook}s {{ type filter hook {hook} priority {priority}; ct state new jump a; }};"
        )
    };
    let chains = format!(
        "chain c {{ {} }}; chain b {{ {} }}; chain a {{ {} }}; {} {}",
        "counter; ".repeat(200),
        fan_out("c"),
        fan_out("b"),
        last("input"),
        last("postrouting"),
    );
    nft(&routed.host, &format!("add table inet slow {{ {chains} }}"));
    let connect = || hosts.repeat(20).iter().for_each(|to| drop(routed.begin(to, "HEAD /file")));
    assert!(!watch(&routed.host, "tcp flags syn ct state invalid", connect));
    routed.assert_first_syns_are_answered(hosts);
}

#[test]
fn an_invalid_segment_draws_no_reset_from_the_kernel() {
    when_published(invalid_segments_draw_no_reset);
}

#[test]
fn an_invalid_segment_draws_no_reset_from_a_predecessor() {
    when_shared(invalid_segments_draw_no_reset);
}

#[test]
fn a_published_syn_is_tracked_before_it_is_answered() {
    when_published(no_syn_ack_overtakes_its_syn);
}

#[test]
fn a_successors_syn_is_tracked_before_it_is_answered() {
    when_shared(no_syn_ack_overtakes_its_syn);
}

#[test]
fn the_first_syn_gets_through_whatever_the_host_does_to_its_output() {
    let ip = require!(program("ip"));
    for (loopback, rules) in [
        ("down", ""),
        ("up", "oif lo meta mark set 0xc00;"),
        ("up", "oif lo drop;"),
        ("up", "ip daddr 127.0.0.1 accept; ip6 daddr ::1 accept; oif lo reject;"),
        ("up", "policy drop; ct state new,established accept; oif != lo accept;"),
    ] {
        let routed = require!(Routed::new());
        assert!(output(&routed.host, &ip, ["link", "set", "lo", loopback]).status.success());
        let chain = format!("chain out {{ type filter hook output priority 0; {rules} }};");
        nft(&routed.host, &format!("add table inet wall {{ {chain} }}"));
        let _server = routed.serve("--publish 80");
        routed.assert_first_syns_are_answered(&HOST);
    }
}

#[test]
fn the_host_itself_reaches_a_successor() {
    when_shared(|routed, hosts| hosts.iter().for_each(|host| routed.download(&routed.host, host)));
}

#[test]
fn a_predecessor_finishes_though_tracking_takes_up_no_open_connection() {
    let routed = require!(Routed::new());
    require!(real_root());
    // This loads connection tracking, and leaves it idle.
    nft(&routed.host, "add table inet load { chain a { ct state new; }; }; delete table inet load");
    routed.host.set_sysctl("netfilter.nf_conntrack_tcp_loose", "0").unwrap();
    across_an_upgrade(&routed, Routed::assert_first_syns_are_answered);
}
