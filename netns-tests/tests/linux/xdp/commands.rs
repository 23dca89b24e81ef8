//! The commands besides `serve`, on the host's own address.

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Output;
use std::time::Duration;
use std::{io, thread};

use headstart_netns_tests::{Process, output, program, random_bytes, require, run};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use serde_json::Value;

use super::cable;
use crate::site::{HEADSTART, read_all};

const BOTH_WAYS: &str = "-J -P 4 --bidir -n 4M";
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

#[track_caller]
fn assert_moved_data_both_ways(client: &Output) {
    assert!(client.status.success(), "{client:?}");
    let document: Value = serde_json::from_slice(&client.stdout).expect("JSON");
    for sum in ["sum_received", "sum_received_bidir_reverse"] {
        assert!(document["end"][sum]["bytes"].as_u64() > Some(0), "{document:#}");
    }
}

#[test]
fn perf_works_at_either_end_of_a_stock_iperf3_on_two_queues() {
    let cable = require!(program("iperf3").and_then(|_| cable(2)));
    let device = "--xdp eth0 --queues 2";
    for (ours, theirs) in [("192.0.2.1", "203.0.113.5"), ("2001:db8::1", "2001:db8::2")] {
        let line = format!("perf -s -1 {device}");
        let mut server = Process::spawn(&cable.host, HEADSTART, line.split(' '));
        server.wait_for("listening");
        let line = format!("-c {ours} {BOTH_WAYS}");
        assert_moved_data_both_ways(&output(&cable.peer, "iperf3", line.split(' ')));
        assert!(server.wait().status.success());

        let mut server = Process::spawn(&cable.peer, "iperf3", ["-s", "-1", "--forceflush"]);
        server.wait_for("listening");
        let line = format!("perf -c {theirs} {BOTH_WAYS} {device}");
        assert_moved_data_both_ways(&output(&cable.host, HEADSTART, line.split(' ')));
        assert!(server.wait().status.success());
    }
}

#[test]
fn two_of_ours_hear_each_other_across_a_veth_in_either_mode() {
    for mode in ["copy", "generic"] {
        let cable = require!(cable(1));
        run(&cable.peer, "ethtool -K eth0 tx on");
        let device = format!("--xdp eth0 --xdp-mode {mode}");
        let line = format!("perf -s -1 {device}");
        let mut server = Process::spawn(&cable.peer, HEADSTART, line.split(' '));
        server.wait_for("listening");
        let line = format!("perf -c 192.0.2.2 {BOTH_WAYS} {device}");
        assert_moved_data_both_ways(&output(&cable.host, HEADSTART, line.split(' ')));
    }
}

#[test]
fn one_command_measures_us_beside_the_kernel() {
    let cable = require!(program("iperf3").and_then(|_| cable(1)));
    let beside = || {
        let line = "perf -c 192.0.2.2 --xdp eth0 --beside-kernel -t 1";
        Process::spawn(&cable.host, HEADSTART, line.split(' ')).wait()
    };
    let alone = beside();
    assert!(String::from_utf8_lossy(&alone.stderr).contains("check that `iperf3 -s` runs"));

    // The test needs no speed, and other tests need the cores.
    run(&cable.host, "tc qdisc add dev eth0 root tbf rate 100mbit burst 100kb latency 20ms");
    run(&cable.peer, "tc qdisc add dev eth0 root tbf rate 100mbit burst 100kb latency 20ms");
    let mut server = Process::spawn(&cable.peer, "iperf3", ["-s", "--forceflush"]);
    server.wait_for("listening");
    let ended = beside();
    let table = String::from_utf8_lossy(&ended.stdout);
    assert!(ended.status.success() && table.contains("driver veth, MTU 1500"), "{ended:?}");
    let sending = table.lines().find(|row| row.starts_with("| sending")).expect("a row");
    for cell in sending.split('|').skip(2).take(2) {
        let median: f64 = cell.split_whitespace().next().unwrap().parse().unwrap();
        assert!(0.0 < median && median <= 0.11, "{table}");
    }
    assert!(table.contains("| RTT when paced") && table.contains("| pacing error"), "{table}");
}

#[test]
fn the_proxy_relays_to_a_server_on_the_same_host() {
    let cable = require!(cable(1));
    let listener = cable.host.run(|| TcpListener::bind("192.0.2.1:8000")).unwrap();
    set_socket_timeout(&listener, Timeout::Recv, TIMEOUT).unwrap();
    let line = "proxy --to 192.0.2.1:8000 --xdp eth0 --listen 192.0.2.1:80 --user nobody";
    let mut proxy = Process::spawn(&cable.host, HEADSTART, line.split(' '));
    proxy.wait_for("tcp://");

    let client = cable.peer.run(|| TcpStream::connect("192.0.2.1:80")).unwrap();
    let (server, _) = listener.accept().unwrap();
    for socket in [&client, &server] {
        socket.set_read_timeout(TIMEOUT).and(socket.set_write_timeout(TIMEOUT)).unwrap();
    }
    let bytes = random_bytes(1, 1 << 20);
    thread::scope(|scope| {
        scope.spawn(move || io::copy(&mut &server, &mut &server).unwrap());
        scope.spawn(|| (&client).write_all(&bytes).and(client.shutdown(Shutdown::Write)).unwrap());
        assert!(read_all(client.try_clone().unwrap()).unwrap() == bytes);
    });
}
