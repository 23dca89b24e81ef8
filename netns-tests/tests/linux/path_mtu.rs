//! Downloads through a Linux router whose next hop is narrower than either end knows.

use std::fs;

use headstart_netns_tests::require;

use crate::routed::{HOST, ROUTED, Routed, nft};

/// The access log's line for a download over each IP version, straight to the stack and published.
fn download_through_1280(routed: &Routed) -> Vec<serde_json::Value> {
    // The client's own link stays at 1500, so its MSS gives nothing away.
    routed.router.netlink().unwrap().set_mtu("far", 1280).unwrap();
    let listen = routed.route_addresses();
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut server = routed.serve(&format!(
        "{listen} --publish 80 --log-format json --access-log {}",
        log.path().display()
    ));
    std::thread::scope(|scope| {
        for authority in ROUTED.into_iter().chain(HOST) {
            scope.spawn(move || routed.download(&routed.client, authority));
        }
    });
    server.signal(rustix::process::Signal::TERM);
    assert!(server.wait().status.success());
    let log = fs::read_to_string(log).unwrap();
    assert_eq!(log.lines().count(), 4, "{log}");
    log.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn a_routers_report_shrinks_segments_without_a_timeout_or_a_cut() {
    for line in download_through_1280(&require!(Routed::new())) {
        assert!(line["retransmissions"].as_u64().unwrap() > 0, "nothing was too big: {line}");
        assert!(line["timeouts"] == 0 && line["exit_reason"] != "loss", "{line}");
    }
}

#[test]
fn a_black_hole_is_survived_after_a_few_timeouts() {
    let routed = require!(Routed::new());
    nft(
        &routed.router,
        "add table inet mute { chain out { type filter hook output priority 0; \
         icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }",
    );
    for line in download_through_1280(&routed) {
        assert!((1..=4).contains(&line["timeouts"].as_u64().unwrap()), "{line}");
    }
}

#[test]
fn a_narrow_link_of_the_host_itself_costs_a_published_connection_no_timeout() {
    let routed = require!(Routed::new());
    routed.host.netlink().unwrap().set_mtu("near", 1400).unwrap();
    let mut server = routed.serve("--publish 80 --log-format json --access-log -");
    HOST.iter().for_each(|host| routed.download(&routed.client, host));
    server.signal(rustix::process::Signal::TERM);
    let log = String::from_utf8(server.wait().stdout).unwrap();
    assert_eq!(log.matches("\"timeouts\":0").count(), 2, "{log}");
}
