//! `--publish` on a host that does not forward, seen from a client beyond a router.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use headstart_netns_tests::{Process, namespace, require};
use rustix::process::Signal;

use crate::routed::{CLIENT, HOST, Routed, ip, nft, real_root};
use crate::service::eventually;
use crate::site::HEADSTART;

/// All that publishing may change.
fn state(routed: &Routed) -> String {
    let has_tun = routed.host.netlink().unwrap().index("hs0").is_ok();
    let forwards = routed.host.sysctl("ipv4.conf.near.forwarding").unwrap();
    format!("{has_tun} {forwards} {}", nft(&routed.host, "list ruleset"))
}

fn stop(mut server: Process) -> String {
    server.signal(Signal::TERM);
    let ended = server.wait();
    assert!(ended.status.success(), "{ended:?}");
    String::from_utf8(ended.stdout).unwrap()
}

#[test]
fn clients_keep_their_addresses_and_an_unprivileged_exit_leaves_nothing() {
    let routed = require!(Routed::new());
    require!(real_root());
    let before = state(&routed);
    let server = routed.serve("--publish 80 --user nobody --access-log - --queues 2");
    for host in HOST {
        routed.download(&routed.client, host);
        routed.download(&routed.host, host);
    }
    let log = stop(server);
    for client in CLIENT {
        assert!(log.contains(client), "{log}");
    }
    assert_eq!(state(&routed), before);
}

#[test]
fn a_dry_run_changes_nothing_and_prints_the_rules_that_a_real_one_adds() {
    let routed = require!(Routed::new());
    let spare = require!(namespace());
    require!(real_root());
    let before = state(&routed);
    let flags = format!("--publish 80 --publish {}:8080", HOST[0]);
    let ended = routed.spawn(&format!("{flags} --dry-run")).wait();
    let printed = String::from_utf8(ended.stdout).unwrap();
    assert!(ended.status.success() && printed.contains("hook input"), "{printed}");
    assert_eq!(state(&routed), before);

    let _server = routed.serve(&flags);
    routed.download(&routed.client, &format!("{}:8080", HOST[0]));
    spare.netlink().unwrap().add_veth("hs0", "peer", &spare).unwrap();
    nft(&spare, &printed.replace("flags owner", ""));
    let [real, promised] = [&routed.host, &spare].map(|netns| {
        let ruleset = nft(netns, "list ruleset");
        let lines = ruleset.lines().map(|line| line.split('#').next().unwrap().trim().to_owned());
        let mut lines: Vec<_> =
            lines.filter(|line| !["", "flags owner"].contains(&&**line)).collect();
        lines.sort();
        lines
    });
    assert_eq!(real, promised);
}

#[test]
fn neither_a_kill_nor_a_failed_start_leaves_anything() {
    let routed = require!(Routed::new());
    let before = state(&routed);
    drop(routed.serve("--publish 80"));
    eventually("nothing is left", || state(&routed) == before);
    // They fail before the rules are added, and after.
    for flags in ["--listen 10.9.0.2:80 --publish [::]:80", "--publish 80 --pcap /missing/file"] {
        let ended = routed.spawn(flags).wait();
        assert_eq!(ended.status.code(), Some(1), "{ended:?}");
        assert_eq!(state(&routed), before);
    }
}

#[test]
fn servers_share_a_host_but_not_a_port_even_across_a_firewall_reload() {
    let routed = require!(Routed::new());
    let before = state(&routed);
    let first = routed.serve("--publish 80");
    let second = routed.serve("--publish 81");
    let rival = routed.spawn(&format!("--publish {}:80", HOST[0])).wait();
    assert!(String::from_utf8_lossy(&rival.stderr).contains("another server"), "{rival:?}");
    nft(&routed.host, "flush ruleset");
    routed.download(&routed.client, HOST[0]);
    stop(first);
    routed.download(&routed.client, &format!("{}:81", HOST[0]));
    stop(second);
    assert_eq!(state(&routed), before);
}

#[test]
fn a_proxy_takes_over_a_servers_own_port_and_spares_its_open_connections() {
    let routed = require!(Routed::new());
    let address = format!("{}:80", HOST[0]);
    let listener = routed.host.run(|| TcpListener::bind(&address)).unwrap();
    let connect = || {
        let client = routed.client.run(|| TcpStream::connect(&address)).unwrap();
        (client, listener.accept().unwrap())
    };
    let (mut old_client, (mut old_server, _)) = connect();
    let words = ["proxy", "--to", &address, "--publish", "80", "--proxy-protocol"];
    let mut proxy = Process::spawn(&routed.host, HEADSTART, words);
    proxy.wait_for("tcp://");

    let (_client, (mut server, _)) = connect();
    let expected = format!("PROXY TCP4 {} {} ", CLIENT[0], HOST[0]);
    let mut line = vec![0; expected.len()];
    server.read_exact(&mut line).unwrap();
    assert_eq!(String::from_utf8_lossy(&line), expected);
    old_client.write_all(b"!").unwrap();
    old_server.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    old_server.read_exact(&mut [0]).unwrap();

    drop(proxy);
    assert_eq!(connect().1.1.ip(), ip(CLIENT[0]));
}

#[test]
fn a_firewall_that_would_drop_our_replies_is_refused_with_a_fix_that_works() {
    let routed = require!(Routed::new());
    nft(
        &routed.host,
        "add table inet wall { chain out { type filter hook output priority 0; policy drop; \
         ct state established,related accept; meta l4proto icmpv6 accept; }; }",
    );
    let refused = routed.spawn("--publish 80").wait();
    let error = String::from_utf8(refused.stderr).unwrap();
    let rule = error.split('`').find(|part| part.starts_with("oifname")).expect(&error);
    nft(&routed.host, &format!("add rule inet wall out {rule}"));
    let _server = routed.serve("--publish 80");
    routed.assert_first_syns_are_answered(&HOST);
}
