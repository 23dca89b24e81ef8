//! Shutting down, dropping, cancelling and exiting lose nothing and hang nobody.

use std::io::{ErrorKind, Read, Write};
use std::net::{self, Shutdown};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use headstart_net::cc::{Controller, Open};
use headstart_net::{Setup, Stack, TcpListener, TcpStream, tokio as asynchronous};
use headstart_netns_tests::{namespace, random_bytes, require, run};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Builder;
use tokio::time::timeout;

use super::*;

const SHORT_WAIT: Duration = Duration::from_millis(30);

fn read_slowly(mut peer: net::TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    while (&mut peer).take(20_000).read_to_end(&mut bytes).unwrap() > 0 {
        thread::sleep(Duration::from_millis(2));
    }
    bytes
}

/// Keeps what the kernel's sockets take from us far below a megabyte.
fn narrow(netns: &Netns) {
    netns.set_sysctl("ipv4.tcp_rmem", "4096 16384 16384").unwrap();
}

#[test]
fn a_slow_reader_gets_every_byte_before_the_end_however_the_writer_leaves() {
    let testbed = require!(Testbed::new());
    let sent = random_bytes(1, 1 << 20);
    narrow(&testbed.peers);
    for shuts_down in [true, false] {
        let (mut stream, peer) = testbed.pair();
        let reader = thread::spawn(|| read_slowly(peer));
        stream.write_all(&sent).unwrap();
        let _kept = Some(stream).filter(|s| shuts_down && s.shutdown(Shutdown::Write).is_ok());
        assert!(reader.join().unwrap() == sent);

        let (_kept, reader) = testbed.block_on(async {
            let (mut stream, peer) = testbed.async_pair().await;
            let reader = thread::spawn(|| read_slowly(peer));
            stream.write_all(&sent).await.unwrap();
            if shuts_down {
                stream.shutdown().await.unwrap();
            }
            (shuts_down.then_some(stream), reader)
        });
        assert!(reader.join().unwrap() == sent);
    }
}

#[test]
fn a_shutdown_on_a_quiet_long_path_completes_and_sends_the_end_with_no_more_prompting() {
    let testbed = require!(Testbed::distant(100));
    testbed.block_on(async {
        let (mut stream, peer) = testbed.async_pair().await;
        stream.write_all(&[7; 200]).await.unwrap();
        timeout(Duration::ZERO, stream.shutdown()).await.expect("it waits for nothing").unwrap();
        assert_eq!(read_all(&peer).unwrap(), [7; 200]);
    });
}

#[test]
fn a_runtime_with_five_hundred_stuck_streams_drops_and_the_process_exits() {
    if !is_rerun() {
        let netns = require!(namespace());
        narrow(&netns);
        return drop(assert_succeeds(rerun(&netns, &[])));
    }
    allow_many_descriptors();
    let stack = Stack::open(&Setup::default()).unwrap();
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let runtime = builder.build().unwrap();
        let listener =
            runtime.block_on(asynchronous::TcpListener::bind(&stack, "0.0.0.0:0")).unwrap();
        for _ in 0..500 {
            // The peer never reads or closes, so a drop that waited for anything would never end.
            std::mem::forget(net::TcpStream::connect(listener.local_addr().unwrap()).unwrap());
            let mut stream = runtime.block_on(listener.accept()).unwrap().0;
            runtime.block_on(stream.write_all(&[0; 50_000])).unwrap();
            runtime.spawn(async move { stream.read_u8().await });
        }
        runtime.spawn(async move { listener.accept().await });
    }
    assert_eq!(stack.drain(SHORT_WAIT).unwrap_err().kind(), ErrorKind::TimedOut);
}

#[test]
fn a_process_that_drains_before_it_exits_loses_nothing() {
    let sent = random_bytes(2, 1 << 20);
    if is_rerun() {
        let stack = Stack::open(&Setup::default()).unwrap();
        let stream = TcpStream::connect(&stack, (KERNEL, 9)).unwrap();
        stream.write_bytes(sent.into()).unwrap();
        drop(stream);
        return stack.drain(TIMEOUT).unwrap();
    }
    let netns = require!(namespace());
    narrow(&netns);
    let listener = netns.run(|| net::TcpListener::bind("0.0.0.0:9")).unwrap();
    let reader = thread::spawn(move || {
        let peer = listener.accept().unwrap().0;
        peer.set_read_timeout(Some(TIMEOUT)).unwrap();
        read_slowly(peer)
    });
    assert_succeeds(rerun(&netns, &[]));
    assert!(reader.join().unwrap() == sent);
}

#[test]
fn the_device_outlives_the_stack_until_the_last_stream_has_delivered() {
    let mut setup = Setup::default();
    setup.queues = Some(2);
    let testbed = require!(Testbed::with(&setup));
    let sent = random_bytes(3, 1 << 20);
    narrow(&testbed.peers);
    let (stream, peer) = testbed.pair();
    let netlink = testbed.peers.netlink().unwrap();
    drop(testbed.stack);
    thread::sleep(SHORT_WAIT);
    stream.write_bytes(sent.clone().into()).unwrap();
    drop(stream);
    thread::sleep(SHORT_WAIT);
    assert!(read_all(peer).unwrap() == sent);
    eventually(|| netlink.index("hs0").is_err());
}

#[test]
fn a_closed_stack_can_be_opened_again_at_once() {
    let testbed = require!(Testbed::new());
    let (stream, _peer) = testbed.pair();
    let addresses = testbed.stack.addresses().to_vec();
    assert_eq!(testbed.stack.clone().close(SHORT_WAIT).unwrap_err().kind(), ErrorKind::TimedOut);
    drop(stream);
    testbed.stack.close(TIMEOUT).unwrap();
    assert_eq!(
        testbed.peers.run(|| Stack::open(&Setup::default())).unwrap().addresses(),
        addresses
    );
}

#[test]
fn impatient_drains_starve_no_other() {
    let stack = require!(Testbed::new()).stack;
    thread::scope(|scope| {
        let patient = scope.spawn(|| stack.drain(TIMEOUT));
        while !patient.is_finished() {
            _ = stack.drain(Duration::from_micros(50));
        }
        patient.join().unwrap().unwrap();
    });
}

#[test]
fn a_stack_whose_device_is_deleted_or_whose_loop_panics_fails_everyone_who_waits() {
    for panics in [false, true] {
        let testbed = require!(Testbed::new());
        let listener = TcpListener::bind(&testbed.stack, "0.0.0.0:0").unwrap();
        let (stream, _peer) = testbed.pair();
        let (trigger, _its_peer) = testbed.pair();
        thread::scope(|scope| {
            let waiters = [
                scope.spawn(|| listener.accept().map(drop)),
                scope.spawn(|| stream.read_bytes().map(drop)),
                scope.spawn(|| (&stream).write_all(&vec![0; 64 << 20])),
            ];
            thread::sleep(SHORT_WAIT);
            if panics {
                let faulty = |_: &Open| -> Box<dyn Controller> { panic!("on purpose") };
                trigger.set_congestion(Arc::new(faulty)).unwrap();
            } else {
                run(&testbed.peers, "ip link delete hs0");
            }
            for waiter in waiters {
                assert_eq!(waiter.join().unwrap().unwrap_err().kind(), ErrorKind::NetworkDown);
            }
        });
        let error = TcpStream::connect(&testbed.stack, (KERNEL, 9)).unwrap_err();
        assert_eq!(error.to_string().contains("panicked"), panics, "{error}");
        assert_eq!(testbed.stack.drain(TIMEOUT).unwrap_err().kind(), ErrorKind::NetworkDown);
    }
}

#[test]
fn dropping_the_write_half_ends_the_stream_and_the_read_half_reads_on() {
    let testbed = require!(Testbed::new());
    testbed.block_on(async {
        let (stream, mut peer) = testbed.async_pair().await;
        let (mut reader, mut writer) = stream.into_split();
        tokio::spawn(async move { writer.write_all(b"question").await }).await.unwrap().unwrap();
        assert_eq!(read_all(&peer).unwrap(), b"question");
        peer.write_all(b"answer").unwrap();
        drop(peer);
        assert_eq!(reader.read_bytes().await.unwrap().unwrap(), "answer");
        assert_eq!(reader.read_bytes().await.unwrap(), None);
    });
}

#[test]
fn a_cancelled_accept_or_read_loses_nothing_and_a_cancelled_write_sends_nothing() {
    let testbed = require!(Testbed::new());
    testbed.block_on(async {
        let listener = asynchronous::TcpListener::bind(&testbed.stack, "0.0.0.0:0").await.unwrap();
        let listener = Arc::new(listener);
        let patient = listener.clone();
        let patient = tokio::spawn(async move { patient.accept().await.unwrap().0 });
        tokio::task::yield_now().await;
        // It came later and gave up, which must not leave the first without a wake-up.
        timeout(SHORT_WAIT, listener.accept()).await.unwrap_err();
        let mut peer = testbed.dial(listener.local_addr().unwrap()).unwrap();
        let mut stream = patient.await.unwrap();

        timeout(SHORT_WAIT, stream.read_u8()).await.unwrap_err();
        peer.write_all(b"x").unwrap();
        assert_eq!(stream.peek(&mut [0; 9]).await.unwrap(), 1);
        assert_eq!(stream.read_u8().await.unwrap(), b'x');

        let mut sent = Vec::new();
        for number in 0..u8::MAX {
            let block = vec![number; 300_000];
            match timeout(SHORT_WAIT, stream.write_bytes(block.clone().into())).await {
                Ok(outcome) => sent.extend(outcome.map(|()| block).unwrap()),
                Err(_) => break,
            }
        }
        assert!(sent.len() < 32 << 20, "nothing held the writer back");
        drop(stream);
        assert!(read_all(peer).unwrap() == sent);
    });
}

#[test]
fn a_connect_that_is_cancelled_or_times_out_leaves_nothing_behind() {
    let testbed = require!(Testbed::new());
    // The kernel does not forward, so nothing answers.
    let silent = "10.77.0.9:9".parse().unwrap();
    let error = TcpStream::connect_timeout(&testbed.stack, &silent, SHORT_WAIT).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    testbed.block_on(async {
        for wait in [Duration::ZERO, SHORT_WAIT] {
            timeout(wait, asynchronous::TcpStream::connect(&testbed.stack, silent))
                .await
                .unwrap_err();
        }
    });
    eventually(|| testbed.connections() == 0);
}
