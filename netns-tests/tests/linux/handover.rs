//! Stops, crashes and upgrades, as clients see them.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use headstart_netns_tests::{Process, Scrape, nginx, random_bytes, require};
use rustix::process::{Pid, Signal, kill_process};

use crate::routed::{HOST, ROUTED, Routed, TIMEOUT, nft, real_root};
use crate::service::eventually;
use crate::site::{HEADSTART, read_all};

const METRICS: &str = "--metrics 127.0.0.1:9100";
/// More than the sockets on the way hold, so a client that does not read keeps it under way.
pub(crate) const LARGE: usize = 20_000_000;

fn add_files(routed: &Routed) -> Vec<u8> {
    let large = random_bytes(1, LARGE);
    fs::write(routed.folder().join("large"), &large).unwrap();
    fs::write(routed.folder().join("small"), "small").unwrap();
    large
}

pub(crate) fn finish(mut download: TcpStream, contents: &[u8]) {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        download.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
    let mut body = vec![0; contents.len()];
    download.read_exact(&mut body).unwrap();
    assert!(body == contents);
}

/// Runs `events` while a client for each of `hosts` makes one connection after another, none of
/// which may fail.
fn under_load(routed: &Routed, hosts: &[&str], events: impl FnOnce()) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    let fetch_until_over = |host: &str| {
        let start = Instant::now();
        while !is_over.load(Relaxed) && start.elapsed() < TIMEOUT {
            let mut socket = routed.connect(host, TIMEOUT).unwrap();
            // As a distant client's would, the request comes some time after the handshake.
            thread::sleep(Duration::from_millis(5));
            socket.write_all(b"GET /small HTTP/1.0\r\n\r\n").unwrap();
            assert!(read_all(socket).unwrap().ends_with(b"small"));
        }
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&is_over);
        for host in hosts {
            scope.spawn(|| fetch_until_over(host));
        }
        events();
    });
}

fn proxy(routed: &Routed) -> Process {
    let words = format!("proxy --to 127.0.0.1:80 --publish 80 {METRICS}");
    let mut proxy = Process::spawn(&routed.host, HEADSTART, words.split(' '));
    proxy.wait_for("tcp://");
    proxy
}

fn wait_for_metrics(routed: &Routed) {
    eventually("the metrics are taken over", || {
        routed.host.run(|| TcpStream::connect("127.0.0.1:9100")).is_ok()
    });
}

/// The ids of the servers that `parent` has had ready.
fn servers(parent: &Process) -> Vec<Pid> {
    let id = |line: &str| line.strip_suffix(" serves")?.rsplit(' ').next()?.parse().ok();
    parent.printed().lines().filter_map(id).filter_map(Pid::from_raw).collect()
}

pub(crate) fn wait_for_server(parent: &Process, number: usize) -> Pid {
    let start = Instant::now();
    while servers(parent).len() < number {
        assert!(start.elapsed() < TIMEOUT, "no server {number}:\n{}", parent.printed());
        thread::sleep(Duration::from_millis(5));
    }
    servers(parent)[number - 1]
}

/// Runs it by the link `headstart` in the served folder, which a test may point elsewhere.
pub(crate) fn supervise(routed: &Routed, flags: &str) -> Process {
    let program = routed.folder().join("headstart");
    symlink(HEADSTART, &program).unwrap();
    let words = ["supervise", "serve", routed.folder().to_str().unwrap()];
    let parent = Process::spawn(&routed.host, program, words.into_iter().chain(flags.split(' ')));
    wait_for_server(&parent, 1);
    parent
}

#[test]
fn a_stop_and_a_start_refuse_nobody_while_the_old_process_drains() {
    let routed = require!(Routed::new());
    let large = add_files(&routed);
    let _nginx = require!(nginx(&routed.host, routed.folder(), "listen [::]:80;"));
    let mut old = proxy(&routed);
    let downloads = HOST.map(|host| routed.begin(host, "GET /large"));
    under_load(&routed, &HOST, || {
        old.signal(Signal::TERM);
        old.wait_for("draining");
        HOST.iter().for_each(|host| routed.download(&routed.client, host));
        let mut new = proxy(&routed);
        downloads.into_iter().for_each(|download| finish(download, &large));
        assert!(old.wait().status.success());
        wait_for_metrics(&routed);
        eventually("it relays", || {
            Scrape::of(&routed.host, 9100).sum("headstart_responses_total") > 0
        });
        new.signal(Signal::TERM);
        assert!(new.wait().status.success());
    });
}

#[test]
fn a_dead_processs_clients_are_reset_whatever_else_the_firewall_holds() {
    for rules in [
        "",
        "chain nat { type nat hook postrouting priority 100; ip saddr 172.17.0.0/16 masquerade; }; \
         chain in { type filter hook input priority 0; policy drop; iifname lo accept; \
         ct state established,related accept; meta l4proto icmpv6 accept; ct state invalid drop; \
         tcp dport 80 accept; };",
    ] {
        let routed = require!(Routed::new());
        add_files(&routed);
        nft(&routed.host, &format!("add table inet others {{ {rules} }}"));
        let _nginx = require!(nginx(&routed.host, routed.folder(), "listen [::]:80;"));
        let proxy = proxy(&routed);
        let waiting = ["GET /large", "HEAD /small"].map(|ask| HOST.map(|to| routed.begin(to, ask)));
        drop(proxy);
        for socket in waiting.into_iter().flatten() {
            assert_eq!(read_all(socket).unwrap_err().kind(), ErrorKind::ConnectionReset);
        }
        HOST.iter().for_each(|host| routed.download(&routed.client, host));
    }
}

/// Each of three generations has a download under way, and the first ends before the second.
fn upgrade_twice(routed: &Routed, flags: &str, hosts: &[&str]) {
    let large = add_files(routed);
    // A retired server is not held to --drain.
    let mut parent = supervise(routed, &format!("{flags} {METRICS} --drain 10ms"));
    under_load(routed, hosts, || {
        let mut downloads = Vec::new();
        for number in [2, 3] {
            downloads.push(Vec::from_iter(hosts.iter().map(|to| routed.begin(to, "GET /large"))));
            parent.signal(Signal::USR2);
            wait_for_server(&parent, number);
        }
        for (downloads, server) in downloads.into_iter().zip(servers(&parent)) {
            downloads.into_iter().for_each(|download| finish(download, &large));
            parent.wait_for(&format!("process {server} has ended with exit status: 0"));
        }
        hosts.iter().for_each(|host| routed.download(&routed.client, host));
    });
    wait_for_metrics(routed);
    assert_eq!(Scrape::of(&routed.host, 9100).sum("headstart_draining"), 0);
    parent.signal(Signal::TERM);
    let ended = parent.wait();
    assert!(ended.status.success(), "{ended:?}");
    assert_eq!(nft(&routed.host, "list ruleset"), "");
}

#[test]
fn upgrades_of_a_published_server_refuse_nobody_and_cut_nothing() {
    require!(real_root());
    upgrade_twice(&require!(Routed::new()), "--publish 80 --user nobody --queues 2", &HOST);
}

#[test]
fn upgrades_at_a_routed_address_refuse_nobody_and_cut_nothing() {
    let routed = require!(Routed::new());
    require!(real_root());
    upgrade_twice(&routed, &routed.route_addresses(), &ROUTED);
}

#[test]
fn a_successor_that_fails_changes_nothing_and_a_server_that_dies_is_replaced() {
    let routed = require!(Routed::new());
    add_files(&routed);
    let mut parent = supervise(&routed, "--publish 80");
    let program = routed.folder().join("headstart");
    let install = |file: &str| fs::remove_file(&program).and_then(|()| symlink(file, &program));
    under_load(&routed, &HOST, || {
        install("/bin/false").unwrap();
        parent.signal(Signal::USR2);
        parent.wait_for("the running server goes on");
        // One that dies within a second of its start is given up.
        thread::sleep(Duration::from_secs(1));
    });
    install(HEADSTART).unwrap();
    kill_process(wait_for_server(&parent, 1), Signal::KILL).unwrap();
    wait_for_server(&parent, 2);
    routed.download(&routed.client, HOST[0]);

    drop(parent);
    eventually("an orphan ends", || nft(&routed.host, "list ruleset").is_empty());
}
