use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use headstart_cc::Algorithm;
use headstart_core::{Config, Egress, Event, Options, Read, Stream, StreamId, Transmit};

use super::*;
use crate::Received;
use crate::shards::Steering;

#[derive(Default)]
struct Packets(VecDeque<Vec<u8>>);

impl Egress for Packets {
    fn send(&mut self, transmit: &Transmit<'_>) -> usize {
        for index in 0..transmit.packets() {
            let mut packet = vec![0; transmit.packet_len(index)];
            transmit.write_packet(index, &mut packet);
            self.0.push_back(packet);
        }
        transmit.packets()
    }
}

/// A device whose far end answers at once, so that only the loop's speed limits a sender.
struct Sink {
    peer: Endpoint,
    answers: Packets,
    current: Vec<u8>,
    longest_queue: usize,
    longest_turn: usize,
    sent_this_turn: usize,
    idle: Timer,
}

impl Egress for Sink {
    fn send(&mut self, transmit: &Transmit<'_>) -> usize {
        let mut packets = Packets::default();
        packets.send(transmit);
        for packet in &packets.0 {
            self.peer.receive(packet, Arrival::at(now()));
            self.peer.expire(now());
            while let Some(event) = self.peer.next_event() {
                let id = match event {
                    Event::Incoming(listener) => self.peer.accept(listener).unwrap(),
                    Event::Ready(id) => id,
                    _ => continue,
                };
                while let Ok(Read::Data(_)) = self.peer.stream(id).unwrap().read() {}
            }
            while self.peer.transmit(now(), &mut self.answers) == Progress::Sent {}
        }
        self.sent_this_turn += packets.0.len();
        packets.0.len()
    }
}

impl Device for Sink {
    fn receive(&mut self) -> io::Result<Option<Received<'_>>> {
        let Some(packet) = self.answers.0.pop_front() else { return Ok(None) };
        self.current = packet;
        Ok(Some(Received::new(&self.current)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.longest_queue = self.longest_queue.max(self.answers.0.len());
        self.longest_turn = self.longest_turn.max(std::mem::take(&mut self.sent_this_turn));
        Ok(())
    }
}

impl AsFd for Sink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.idle.as_fd()
    }
}

struct Upload {
    id: StreamId,
    chunks_left: usize,
    remote: Remote,
}

impl App for Upload {
    fn poll(&mut self, _: Time, endpoint: &mut Endpoint) {
        while endpoint.next_event().is_some() {}
        let Ok(mut stream) = endpoint.stream(self.id) else { return };
        while self.chunks_left > 0 && stream.write_credit() > 0 {
            stream.write(vec![0; 64 << 10].into()).unwrap();
            self.chunks_left -= 1;
        }
        if self.chunks_left == 0 {
            self.remote.stop();
        }
    }
}

/// A loop that has yet to send its SYN.
fn bed() -> (Reactor, Sink, Endpoint, Upload) {
    let options = Options::new(Arc::new(Algorithm::default()));
    let near = "10.0.0.1:1".parse().unwrap();
    let far = "10.0.0.2:2".parse().unwrap();
    let mut endpoint = Endpoint::new(Config::new([1; 16]));
    let mut peer = Endpoint::new(Config::new([2; 16]));
    peer.listen(far, options.clone()).unwrap();
    let id = endpoint.connect(now(), near, far, options).unwrap();
    let sink = Sink {
        peer,
        answers: Packets::default(),
        current: Vec::new(),
        longest_queue: 0,
        longest_turn: 0,
        sent_this_turn: 0,
        idle: Timer::new().unwrap(),
    };
    let reactor = Reactor::new().unwrap();
    let upload = Upload { id, chunks_left: 300, remote: reactor.remote() };
    (reactor, sink, endpoint, upload)
}

#[test]
fn a_sender_that_never_rests_keeps_up_with_its_acks() {
    let (mut reactor, mut sink, mut endpoint, mut upload) = bed();
    reactor.set_busy_poll(true);
    reactor.run(&mut sink, &mut endpoint, &mut upload).unwrap();
    assert!(sink.longest_turn > 2 * RECEIVE_BATCH, "{} packets in a turn", sink.longest_turn);
    assert!(sink.longest_queue <= sink.longest_turn, "{} ACKs waited", sink.longest_queue);
}

#[test]
fn packets_for_other_loops_have_batches_of_their_own() {
    for (owner, read) in [(0, RECEIVE_BATCH), (1, 3 * RECEIVE_BATCH)] {
        let (mut reactor, mut sink, mut endpoint, mut upload) = bed();
        let steering = Arc::new(Steering::new(&[0; Steering::KEY_LEN], vec![owner]));
        let owners = [Waker::noop(); 3].into_iter().cloned();
        reactor.post = Mailboxes::between(&steering, owners).into_iter().next();
        endpoint.transmit(now(), &mut sink);
        sink.answers.0 = vec![sink.answers.0[0].clone(); 100].into();
        reactor.receive(Time::ZERO, &mut sink, &mut endpoint, &mut upload).unwrap();
        assert_eq!(sink.answers.0.len(), 100 - read);
    }
}
