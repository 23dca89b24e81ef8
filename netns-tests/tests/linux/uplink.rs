//! The server's own link is the bottleneck, beyond the TUN.

use std::net::SocketAddr;
use std::time::Duration;

use headstart_netns_tests::uplink::Uplink;
use headstart_netns_tests::{Process, output, require};

use crate::site::HEADSTART;

#[test]
fn a_server_without_privileges_keeps_its_links_queue_short_and_doctor_says_so() {
    let uplink = require!(Uplink::new(20));
    let network = &uplink.network;
    let address = SocketAddr::new(network.addresses.stack(), 80);
    let line = format!("serve {} --listen {address} --user nobody", uplink.folder.path().display());
    let mut server = Process::spawn(&network.server, HEADSTART, line.split(' '));
    server.wait_for("http://");
    let load = uplink.load(address, 4, Duration::from_secs(3)).unwrap();
    // Unwatched it is half a second. The bound leaves room for a machine that is busy.
    assert!(load.median_queue < Duration::from_millis(100) && load.least_share > 0.0, "{load:?}");

    let findings = output(&network.server, HEADSTART, ["doctor", "--dev", "down"]).stdout;
    assert!(String::from_utf8_lossy(&findings).contains("down has a bfifo, which we watch"));
}
