//! The relay's timeouts: its clients are in virtual time, and its server is on loopback.

use std::io::{ErrorKind, Read as _, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use headstart_cc::Algorithm;
use headstart_core::{App, Endpoint, Options, Read, Stream, StreamId, Time};
use headstart_sim::{CLIENT, Path, SERVER, World};

use super::relay::Relay;
use super::upstream::Upstream;
use crate::Drain;

const SECOND: Duration = Duration::from_secs(1);

/// An address that ignores SYNs, for as long as the sockets beside it fill its queue.
fn deaf_listener() -> (SocketAddr, impl Sized) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let address = listener.local_addr().unwrap();
    let queued = TcpStream::connect(address).unwrap();
    let mut watched = [rustix::event::PollFd::new(&listener, rustix::event::PollFlags::IN)];
    rustix::event::poll(&mut watched, None).unwrap();
    (address, (listener, queued))
}

/// Polls every tenth of a second as well, since the kernel's events do not wake a simulation.
struct Ticking<A>(A, Time);

impl<A: App> App for Ticking<A> {
    fn poll(&mut self, now: Time, endpoint: &mut Endpoint) {
        self.0.poll(now, endpoint);
        self.1 = now + SECOND / 10;
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.0.deadline().map_or(self.1, |due| due.min(self.1)))
    }
}

struct Idle;

impl App for Idle {
    fn poll(&mut self, _: Time, endpoint: &mut Endpoint) {
        while endpoint.next_event().is_some() {}
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

struct Bed {
    world: World<Ticking<Relay>, Ticking<Idle>>,
    client: StreamId,
}

impl Bed {
    /// A second after a client has connected through a relay to `server`.
    fn new(server: SocketAddr) -> Self {
        let upstream = Arc::new(Upstream::new(&server.to_string(), None).unwrap());
        let relay = Relay::new(upstream, 1 << 30).unwrap();
        let relay = Ticking(relay, Time::ZERO);
        let idle = Ticking(Idle, Time::ZERO);
        let mut world = World::new(&Path::mbit_ms(100, 10), 1, relay, idle);
        let mut options = Options::new(Arc::new(Algorithm::default()));
        options.max_receive_window = 16 << 10;
        let from = (CLIENT, 0).into();
        let to = (SERVER, 80).into();
        world.server.endpoint.listen(to, options.clone()).unwrap();
        let client = world.client.endpoint.connect(Time::ZERO, from, to, options).unwrap();
        world.run_for(SECOND);
        Self { world, client }
    }

    fn with_server() -> (Self, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let bed = Self::new(listener.local_addr().unwrap());
        let (server, _) = listener.accept().unwrap();
        server.set_read_timeout(Some(60 * SECOND)).unwrap();
        (bed, server)
    }

    fn is_open_after(&mut self, seconds: u32) -> bool {
        self.world.run_for(seconds * SECOND);
        !self.world.server.app.0.is_drained()
    }

    /// Takes all that waits for the client, unless it has been reset.
    fn read(&mut self) -> Option<usize> {
        let mut client = self.world.client.endpoint.stream(self.client).ok()?;
        let mut total = 0;
        while let Read::Data(bytes) = client.read().ok()? {
            total += bytes.len();
        }
        Some(total)
    }
}

fn assert_reset(mut server: TcpStream) {
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_server_that_does_not_answer_has_ten_seconds() {
    let (server, _held) = deaf_listener();
    let mut bed = Bed::new(server);
    assert!(bed.is_open_after(8) && bed.read() == Some(0));
    assert!(!bed.is_open_after(2) && bed.read().is_none());
}

#[test]
fn a_client_has_two_minutes_to_take_some_of_what_waits() {
    let (mut bed, mut server) = Bed::with_server();
    server.set_nonblocking(true).unwrap();
    while server.write(&[0; 1 << 16]).is_ok() {}
    server.set_nonblocking(false).unwrap();
    for _ in 0..2 {
        assert!(bed.is_open_after(110));
        assert!(bed.read().unwrap() > 0);
    }
    assert!(bed.is_open_after(119) && !bed.is_open_after(12));
    assert_reset(server);
}

#[test]
fn a_trickle_of_uploads_does_not_excuse_a_client_from_reading() {
    let (mut bed, mut server) = Bed::with_server();
    server.set_nonblocking(true).unwrap();
    while server.write(&[0; 1 << 16]).is_ok() {}
    assert!(bed.is_open_after(100));
    bed.world.client.endpoint.stream(bed.client).unwrap().write("x".into()).unwrap();
    assert!(!bed.is_open_after(35));
}

#[test]
fn an_idle_connection_stays_until_two_minutes_after_the_server_has_closed() {
    let (mut bed, server) = Bed::with_server();
    assert!(bed.is_open_after(1000));
    server.shutdown(Shutdown::Write).unwrap();
    assert!(bed.is_open_after(115) && !bed.is_open_after(10));
    assert_reset(server);
}
