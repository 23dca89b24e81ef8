//! Data in quantity: in order, bounded, and uncopied, on every kind of device.

use std::io::{IoSlice, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use headstart_net::{Bytes, tokio as asynchronous};
use headstart_netns_tests::{random_bytes, require};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use super::*;

/// Mostly short, but of every magnitude up to a megabyte.
fn any_length(random: &mut fastrand::Rng) -> usize {
    let bits = random.u32(..=20);
    random.usize(1..=1 << bits)
}

/// Sends to an echo server and reads back at once, mixing every kind of write and of read.
async fn assert_echoed(mut stream: asynchronous::TcpStream, seed: u64) {
    let sent = Bytes::from(random_bytes(seed, 3 << 20));
    let (mut reader, mut writer) = stream.split();
    let write = async {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rest = sent.clone();
        while !rest.is_empty() {
            let piece = rest.slice(..any_length(&mut random).min(rest.len()));
            let (first, second) = piece.split_at(random.usize(..piece.len()));
            let written = match random.u8(..3) {
                0 => writer.write(&piece).await,
                1 => writer.write_vectored(&[first, second].map(IoSlice::new)).await,
                _ => writer.write_bytes(piece.clone()).await.map(|()| piece.len()),
            };
            rest = rest.slice(written.unwrap()..);
        }
        writer.shutdown().await.unwrap();
    };
    let read = async {
        let mut random = fastrand::Rng::with_seed(!seed);
        let mut echoed = Vec::new();
        while let Some(chunk) = reader.read_bytes().await.unwrap() {
            echoed.extend_from_slice(&chunk);
            let mut buffer = vec![0; any_length(&mut random)];
            let length = reader.read(&mut buffer).await.unwrap();
            echoed.extend_from_slice(&buffer[..length]);
        }
        echoed
    };
    assert!(tokio::join!(write, read).1 == sent, "seed {seed}");
}

/// Four connections in each direction between the stack and an echo in the kernel at `kernel`.
fn assert_carries(testbed: &Testbed, kernel: &str) {
    let echo = async |mut stream: tokio::net::TcpStream| {
        let (mut reader, mut writer) = stream.split();
        tokio::io::copy(&mut reader, &mut writer).await.map(drop).unwrap();
    };
    testbed.block_on(async {
        let theirs = tokio::net::TcpListener::bind((kernel, 0)).await.unwrap();
        let ours = asynchronous::TcpListener::bind(&testbed.stack, "0.0.0.0:0").await.unwrap();
        let mut tasks = JoinSet::new();
        for seed in 0..4 {
            let outgoing =
                asynchronous::TcpStream::connect(&testbed.stack, theirs.local_addr().unwrap());
            tasks.spawn(assert_echoed(outgoing.await.unwrap(), seed));
            tasks.spawn(echo(theirs.accept().await.unwrap().0));
            let incoming = tokio::net::TcpStream::connect(ours.local_addr().unwrap());
            tasks.spawn(echo(incoming.await.unwrap()));
            tasks.spawn(assert_echoed(ours.accept().await.unwrap().0, 4 + seed));
        }
        tasks.join_all().await;
        testbed.stack.drained().await.unwrap();
    });
    assert!(testbed.stack.counters().unwrap().iter().all(|queue| queue.packets_sent > 1000));
}

#[test]
fn any_mix_of_writes_and_reads_keeps_the_order_on_one_queue_or_many() {
    for queues in [1, 3] {
        let mut setup = Setup::default();
        setup.queues = Some(queues);
        assert_carries(&require!(Testbed::with(&setup)), KERNEL);
    }
}

#[cfg(feature = "xdp")]
#[test]
fn af_xdp_carries_them_too_on_the_ports_that_it_took_from_the_kernel() {
    let cable = require!(headstart_netns_tests::Cable::new(2));
    let mut setup = Setup::default();
    setup.device = headstart_net::DeviceSetup::Xdp(headstart_net::XdpSetup::new("eth0"));
    setup.listen.push("192.0.2.1:80".parse().unwrap());
    setup.queues = Some(2);
    setup.outgoing_ports = 64;
    let stack = match cable.host.run(|| Stack::open(&setup)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            return headstart_netns_tests::skip(&error.to_string());
        }
        opened => opened.unwrap(),
    };
    let error = TcpListener::bind(&stack, "0.0.0.0:81").unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::AddrNotAvailable);
    assert_carries(&Testbed { stack, peers: cable.peer.clone(), _path: None }, "192.0.2.2");
}

#[test]
fn a_reader_who_stops_holds_the_peer_back_and_can_go_on() {
    let testbed = require!(Testbed::new());
    let (stream, mut peer) = testbed.pair();
    let sent = random_bytes(1, 32 << 20);
    peer.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut written = 0;
    while let Ok(length @ 1..) = peer.write(&sent[written..]) {
        written += length;
    }
    drop(peer);
    assert!(stream.stats().unwrap().bytes_received < 2 << 20);
    assert!(read_all(stream).unwrap() == sent[..written]);
}

#[test]
fn the_limits_of_a_stack_hold_peers_back() {
    let testbed = require!(Testbed::new());
    testbed.stack.set_max_connections(1).unwrap();
    testbed.stack.set_max_receive_memory(10_000).unwrap();
    let listener = TcpListener::bind(&testbed.stack, "0.0.0.0:80").unwrap();
    let address = listener.local_addr().unwrap();
    let mut peer = testbed.dial(address).unwrap();
    peer.set_nonblocking(true).unwrap();
    while peer.write(&[0; 1000]).is_ok() {}
    let counters = || testbed.stack.counters().unwrap()[0].clone();
    eventually(|| counters().receive_memory_drops > 0);
    assert!(counters().receive_memory <= 10_000);
    let another = || net::TcpStream::connect_timeout(&address, Duration::from_millis(100));
    assert!(testbed.peers.run(another).is_err());
}

#[test]
fn the_engine_sends_from_the_callers_own_bytes_and_lets_go_once_they_are_acknowledged() {
    struct DropCounter(Vec<u8>, Arc<AtomicUsize>);
    impl AsRef<[u8]> for DropCounter {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    impl Drop for DropCounter {
        fn drop(&mut self) {
            self.1.fetch_add(1, Relaxed);
        }
    }

    let testbed = require!(Testbed::new());
    let (stream, peer) = testbed.pair();
    let sent = random_bytes(1, 16 << 20);
    let drops = Arc::default();
    stream.write_bytes(Bytes::from_owner(DropCounter(sent.clone(), Arc::clone(&drops)))).unwrap();
    eventually(|| stream.stats().unwrap().bytes_acknowledged > 0);
    assert_eq!(drops.load(Relaxed), 0);
    drop(stream);
    assert!(read_all(peer).unwrap() == sent);
    eventually(|| drops.load(Relaxed) == 1);
}

#[test]
fn a_stream_that_is_always_ready_lets_other_tasks_run() {
    let testbed = require!(Testbed::new());
    testbed.block_on(async {
        let (mut stream, _peer) = testbed.async_pair().await;
        let other = tokio::spawn(async {});
        for _ in 0..1000 {
            stream.write_u8(0).await.unwrap();
        }
        assert!(other.is_finished());
    });
}
