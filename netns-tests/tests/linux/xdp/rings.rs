//! Checksums, frames and wake-ups.

use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use headstart_core::{App, Arrival, Endpoint, Event, Read, Stream, Time};
use headstart_io::PlainTun;
use headstart_io::{Device, DeviceSetup, Stopper, XdpSetup, now};
use headstart_netns_tests::{Cable, Netns, Process, random_bytes, require, run};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketType, ipproto, sockopt};
use rustix::process::Signal;

use super::{assert_downloads, cable, serve, setup};
use crate::queues::{TIMEOUT, counts, log_at_exit, options, thread_status};

fn raw_tcp_socket(netns: &Netns) -> std::os::fd::OwnedFd {
    let open = || net::socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::TCP));
    netns.run(|| open().map_err(std::io::Error::from)).unwrap()
}

#[test]
fn a_veths_partial_checksums_are_taken_in_native_mode() {
    let cable = require!(cable(1));
    run(&cable.peer, "ethtool -K eth0 tx on");
    let site = serve(&cable, "-v");
    assert_downloads(&cable, &site, "192.0.2.1:8080", &[]);
    assert_downloads(&cable, &site, "[2001:db8::1]:8080", &[]);
    assert_eq!(counts(&log_at_exit(site), "bad_checksums: "), [0]);
}

#[test]
fn data_leaves_in_large_packets_unless_offloads_are_refused() {
    // A megabyte is 725 segments.
    for (flags, packets) in [("", 0..500), ("--no-offload", 725..2000)] {
        let cable = require!(cable(1));
        let site = serve(&cable, flags);
        assert_eq!(site.server.printed().contains("sending with offloads"), flags.is_empty());
        assert_downloads(&cable, &site, "192.0.2.1:8080", &[]);
        let links: serde_json::Value =
            serde_json::from_str(&run(&cable.peer, "ip -json -stats link show eth0")).unwrap();
        let received = links[0]["stats64"]["rx"]["packets"].as_u64().unwrap();
        assert!(packets.contains(&received), "{flags}: {received} packets");
    }
}

#[test]
fn partial_checksums_in_generic_mode_are_counted_and_the_fix_is_named() {
    let cable = require!(cable(1));
    run(&cable.peer, "ethtool -K eth0 tx on");
    let mut site = serve(&cable, "-v --xdp-mode generic");
    let client =
        Process::spawn(&cable.peer, "curl", ["-q", "--noproxy", "*", "http://192.0.2.1:8080/"]);
    site.server.wait_for("ethtool -K DEVICE tx off");
    drop(client);
    run(&cable.peer, "ethtool -K eth0 tx off");
    assert_downloads(&cable, &site, "192.0.2.1:8080", &[]);
    assert!(counts(&log_at_exit(site), "bad_checksums: ")[0] > 0);
}

/// Reads one stream to its end.
struct Sink {
    received: Vec<u8>,
    stopper: Stopper,
    give_up_at: Time,
}

impl App for Sink {
    fn poll(&mut self, now: Time, endpoint: &mut Endpoint) {
        while let Some(event) = endpoint.next_event() {
            let id = match event {
                Event::Incoming(listener) => endpoint.accept(listener).unwrap(),
                Event::Ready(id) => id,
                _ => continue,
            };
            loop {
                match endpoint.stream(id).unwrap().read().unwrap() {
                    Read::Data(bytes) => self.received.extend(bytes),
                    Read::Pending => break,
                    Read::End => return self.stopper.stop(),
                }
            }
        }
        assert!(now < self.give_up_at, "only {} bytes arrived", self.received.len());
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.give_up_at)
    }
}

/// Joins two TUNs, and flips a bit of one full packet in a hundred. Returns how many it damaged.
fn relay(mut tuns: [PlainTun; 2], done: &AtomicBool) -> u64 {
    let mut full = 0;
    let give_up_at = now() + TIMEOUT;
    while !done.load(Ordering::Relaxed) && now() < give_up_at {
        let pause = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
        poll(&mut tuns.each_ref().map(|tun| PollFd::new(tun, PollFlags::IN)), Some(&pause))
            .unwrap();
        for from in [0, 1] {
            let Some(received) = tuns[from].receive().unwrap() else { continue };
            let mut packet = received.packet.to_vec();
            if packet.len() > 1000 {
                full += 1;
                packet[500] ^= u8::from(full % 100 == 0);
            }
            tuns[1 - from].write(&packet).unwrap();
        }
    }
    full / 100
}

#[test]
fn damaged_packets_are_dropped_and_counted_and_an_upload_arrives_intact() {
    let cable = require!(cable(1));
    let client = Netns::new().unwrap();
    let tuns = [(&client, 2), (&cable.peer, 1)].map(|(netns, n)| {
        let tun = netns.run(|| PlainTun::open("noisy").map_err(std::io::Error::from)).unwrap();
        run(netns, &format!("ip address add 10.9.0.{n}/24 dev noisy; ip link set noisy up"));
        tun
    });
    run(&client, "ip route add default dev noisy");
    let mut stack = cable.host.run(|| setup(&["192.0.2.1:80"]).open()).unwrap();
    let address = stack.addresses()[0];
    stack.shards_mut()[0].endpoint.listen(address, options()).unwrap();
    let mut sinks =
        [Sink { received: Vec::new(), stopper: stack.stopper(), give_up_at: now() + TIMEOUT }];
    let upload = random_bytes(1, 20 << 20);
    let done = AtomicBool::new(false);
    let damaged = thread::scope(|scope| {
        let relay = scope.spawn(|| relay(tuns, &done));
        scope.spawn(|| {
            let mut stream = client.run(|| TcpStream::connect_timeout(&address, TIMEOUT)).unwrap();
            stream.set_write_timeout(Some(TIMEOUT)).unwrap();
            stream.write_all(&upload).unwrap();
        });
        stack.run(&mut sinks).unwrap();
        done.store(true, Ordering::Relaxed);
        relay.join().unwrap()
    });
    assert!(sinks[0].received == upload);
    let counted = stack.shards_mut()[0].endpoint.counters().bad_checksums;
    assert!((damaged / 2..=damaged).contains(&counted) && counted > 50, "{counted} of {damaged}");
}

#[test]
fn every_frame_comes_back_whatever_was_in_it_and_overflow_is_reported() {
    let cable = require!(cable(1));
    let mut site = serve(&cable, "-v --no-offload --xdp-frames 256 --listen 192.0.2.9:80");
    assert_downloads(&cable, &site, "192.0.2.9", &[]);
    let to: SocketAddr = "192.0.2.9:81".parse().unwrap();
    let udp = cable.peer.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let raw = raw_tcp_socket(&cable.peer);
    let send_two = || {
        udp.send_to(b"not TCP", to).unwrap();
        net::sendto(&raw, &[0x50; 20], SendFlags::empty(), &to).unwrap();
    };
    site.server.signal(Signal::STOP);
    while !thread_status(&site, "queue-", "State:")[0].starts_with('T') {
        thread::sleep(Duration::from_millis(1));
    }
    (0..200).for_each(|_| send_two());
    site.server.signal(Signal::CONT);
    assert_downloads(&cable, &site, "192.0.2.9", &[]);
    // The refusal of each round shows that the server has read it, so the ring does not overflow.
    let rounds = || {
        for _ in 0..1000 {
            (0..50).for_each(|_| send_two());
            let refusal = TcpStream::connect_timeout(&to, TIMEOUT).unwrap_err();
            assert_eq!(refusal.kind(), std::io::ErrorKind::ConnectionRefused);
        }
        std::io::Result::Ok(())
    };
    cable.peer.run(rounds).unwrap();
    assert_downloads(&cable, &site, "192.0.2.9", &[]);

    let log = log_at_exit(site);
    assert!(counts(&log, "packets_received: ")[0] > 100_000, "{log}");
    assert!(counts(&log, "the kernel dropped ")[0] >= 400 - 128, "{log}");
    assert_eq!((counts(&log, "frames_in_use: "), counts(&log, "invalid: ")), (vec![0], vec![0]));
}

#[test]
fn five_hundred_frames_leave_the_ring_in_order_with_one_flush_and_nothing_coming_in() {
    assert!(queued_of_500_syns(&require!(cable(1)), false) < 50);
}

#[test]
fn with_offloads_even_segments_without_data_keep_their_place_in_the_qdisc() {
    assert!(queued_of_500_syns(&require!(cable(1)), true) >= 500);
}

/// Checks that they arrive in order, and returns how many packets the qdisc has seen.
fn queued_of_500_syns(cable: &Cable, offload: bool) -> u64 {
    run(&cable.host, "tc qdisc add dev eth0 root pfifo limit 1000");
    run(&cable.peer, "ip link set eth0 address 02:00:00:00:00:02");
    run(&cable.host, "ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0");
    let raw = raw_tcp_socket(&cable.peer);
    sockopt::set_socket_recv_buffer_size_force(&raw, 4 << 20).unwrap();
    sockopt::set_socket_timeout(&raw, sockopt::Timeout::Recv, Some(TIMEOUT)).unwrap();
    // The peer's receive work runs on the sender's CPU, so a move to another could reorder it.
    let mut here = rustix::thread::CpuSet::new();
    here.set(rustix::thread::sched_getcpu());
    rustix::thread::sched_setaffinity(None, &here).unwrap();

    let mut xdp = XdpSetup::new("eth0");
    xdp.no_offload = !offload;
    let mut setup = setup(&["192.0.2.9:0"]);
    setup.device = DeviceSetup::Xdp(xdp);
    let mut shard = cable.host.run(|| setup.open()).unwrap().into_shards().remove(0);
    for port in 1..=500 {
        let from = ([192, 0, 2, 9], 0).into();
        let to = ([192, 0, 2, 2], port).into();
        shard.endpoint.connect(now(), from, to, options()).unwrap();
    }
    shard.drain();
    for port in 1..=500_u16 {
        let mut packet = [0; 100];
        net::recv(&raw, &mut packet, RecvFlags::empty()).unwrap();
        assert_eq!(packet[22..24], port.to_be_bytes());
    }
    let qdiscs = run(&cable.host, "tc -json -stats qdisc show dev eth0");
    serde_json::from_str::<serde_json::Value>(&qdiscs).unwrap()[0]["packets"].as_u64().unwrap()
}

#[test]
fn an_answer_to_fast_open_does_not_overtake_its_syn_ack() {
    let cable = require!(cable(1));
    run(&cable.peer, "ip link set eth0 address 02:00:00:00:00:02");
    run(&cable.host, "ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0");
    let mut shard =
        cable.host.run(|| setup(&["192.0.2.1:80"]).open()).unwrap().into_shards().remove(0);
    let mut options = options();
    options.fast_open = true;
    let listener = shard.endpoint.listen("192.0.2.1:80".parse().unwrap(), options).unwrap();
    // Unlike the reactor, this never flushes between a SYN-ACK and the data behind it.
    let mut download = || {
        let line = "-q -sN --noproxy * -m60 --http0.9 --tcp-fastopen http://192.0.2.1/";
        let client = Process::spawn(&cable.peer, "curl", line.split(' '));
        let give_up_at = now() + TIMEOUT;
        while !client.printed().contains(&"#".repeat(8000)) {
            assert!(now() < give_up_at, "{}", client.printed());
            while let Some(received) = shard.device.receive().unwrap() {
                shard.endpoint.receive(received.packet, Arrival::at(now()));
            }
            while let Some(id) = shard.endpoint.accept(listener) {
                shard.endpoint.stream(id).unwrap().write(vec![b'#'; 8000].into()).unwrap();
            }
            shard.endpoint.expire(now());
            shard.drain();
            thread::sleep(Duration::from_millis(1));
        }
    };
    download();
    let raw = raw_tcp_socket(&cable.peer);
    download();
    let mut packet = [0; 100];
    let first_is_syn_ack = loop {
        let (_, length) =
            net::recv(&raw, &mut packet, RecvFlags::DONTWAIT | RecvFlags::TRUNC).unwrap();
        let is_syn = packet[33] & 2 != 0;
        // The first connection may still be closing.
        if is_syn || length > packet.len() {
            break is_syn;
        }
    };
    assert!(first_is_syn_ack);
}

#[test]
fn an_idle_server_sleeps() {
    let cable = require!(cable(2));
    let site = serve(&cable, "");
    assert_downloads(&cable, &site, "192.0.2.1:8080", &[]);
    let activity = || -> u64 {
        let switches = ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"];
        switches
            .iter()
            .flat_map(|field| thread_status(&site, "", field))
            .map(|n| n.parse::<u64>().unwrap())
            .sum()
    };
    thread::sleep(Duration::from_millis(500));
    let before = activity();
    thread::sleep(Duration::from_secs(1));
    assert!(activity() - before < 30);
    assert!(thread_status(&site, "", "State:").iter().all(|state| state.starts_with('S')));
}
