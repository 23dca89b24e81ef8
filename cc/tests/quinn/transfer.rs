//! Two quinn-proto endpoints, with TLS, across a bottleneck in virtual time. The server sends.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use headstart_cc::quinn::Adapter;
use headstart_cc::{Builder, Plan, Rate};
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, EcnCodepoint, Endpoint,
    EndpointConfig, ServerConfig, StreamId, TransportConfig, VarInt,
};

/// What the path and the application do. Times are milliseconds from the client's first packet.
#[derive(Clone)]
pub(crate) struct Scenario {
    pub(crate) mbit: u64,
    pub(crate) rtt_ms: u64,
    pub(crate) size: u32,
    /// The bytes that may queue at the bottleneck, and those beyond which it marks packets.
    pub(crate) buffer: u64,
    pub(crate) mark_above: u64,
    /// All that the server sends in this time is lost.
    pub(crate) outage: Range<u64>,
    /// A NAT gives the client another port at this time.
    pub(crate) rebind_at: u64,
    /// The bytes that the application has written by a given time.
    pub(crate) written_by: fn(u64) -> u64,
}

impl Default for Scenario {
    fn default() -> Self {
        let never = u64::MAX;
        Self {
            mbit: 20,
            rtt_ms: 50,
            size: 3_000_000,
            buffer: never,
            mark_above: never,
            outage: 0..0,
            rebind_at: never,
            written_by: |_| u64::MAX,
        }
    }
}

/// The server's state at one instant.
#[derive(Debug)]
pub(crate) struct Point {
    pub(crate) ms: u64,
    pub(crate) plan: Plan,
    /// As quinn has them.
    pub(crate) window: u64,
    pub(crate) mtu: u64,
    pub(crate) lost_packets: u64,
    pub(crate) peer_port: u16,
    /// The bytes waiting at the bottleneck.
    pub(crate) queue: u64,
}

struct Datagram {
    due: Instant,
    from: SocketAddr,
    ecn: Option<EcnCodepoint>,
    bytes: Vec<u8>,
}

struct Host {
    address: SocketAddr,
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    stream: Option<StreamId>,
    inbox: VecDeque<Datagram>,
}

impl Host {
    fn new(address: &str, server: Option<ServerConfig>) -> Self {
        let mut config = EndpointConfig::default();
        config.rng_seed(Some([u8::from(server.is_some()); 32]));
        let endpoint = Endpoint::new(Arc::new(config), server.map(Arc::new), true, None);
        let address = address.parse().unwrap();
        Self { address, endpoint, connection: None, stream: None, inbox: VecDeque::new() }
    }

    fn receive(&mut self, now: Instant) {
        while self.inbox.front().is_some_and(|datagram| datagram.due <= now) {
            let Datagram { from, ecn, bytes, .. } = self.inbox.pop_front().unwrap();
            match self.endpoint.handle(now, from, None, ecn, bytes[..].into(), &mut Vec::new()) {
                Some(DatagramEvent::NewConnection(incoming)) => {
                    let accepted = self.endpoint.accept(incoming, now, &mut Vec::new(), None);
                    self.connection = Some(accepted.unwrap());
                }
                Some(DatagramEvent::ConnectionEvent(_, event)) => {
                    self.connection.as_mut().unwrap().1.handle_event(event);
                }
                _ => {}
            }
        }
        let Some((handle, connection)) = &mut self.connection else { return };
        connection.handle_timeout(now);
        while let Some(event) = connection.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(*handle, event) {
                connection.handle_event(answer);
            }
        }
        assert!(!connection.is_closed(), "{:?}", connection.poll());
    }

    /// Offers `bytes` once the handshake is over, and returns how many were taken.
    fn write(&mut self, bytes: &[u8]) -> usize {
        let Some((_, connection)) = &mut self.connection else { return 0 };
        if connection.is_handshaking() || bytes.is_empty() {
            return 0;
        }
        let id = *self.stream.get_or_insert_with(|| connection.streams().open(Dir::Uni).unwrap());
        connection.send_stream(id).write(bytes).unwrap_or(0)
    }

    fn read(&mut self, into: &mut Vec<u8>) {
        let Some((_, connection)) = &mut self.connection else { return };
        self.stream = self.stream.or_else(|| connection.streams().accept(Dir::Uni));
        let Some(id) = self.stream else { return };
        let mut stream = connection.recv_stream(id);
        let mut chunks = stream.read(true).unwrap();
        while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
            into.extend_from_slice(&chunk.bytes);
        }
        let _ = chunks.finalize();
    }

    /// The next datagram, due after `delay`.
    fn transmit(&mut self, now: Instant, delay: Duration) -> Option<Datagram> {
        let mut bytes = Vec::new();
        let transmit = self.connection.as_mut()?.1.poll_transmit(now, 1, &mut bytes)?;
        Some(Datagram { due: now + delay, from: self.address, ecn: transmit.ecn, bytes })
    }

    fn deadlines(&mut self) -> impl Iterator<Item = Instant> + use<> {
        let timer = self.connection.as_mut().and_then(|(_, connection)| connection.poll_timeout());
        timer.into_iter().chain(self.inbox.front().map(|datagram| datagram.due))
    }
}

/// The keys differ between runs, but with Ed25519 and a fixed serial number no size does.
fn hosts(algorithm: &Builder, now: Instant) -> (Host, Host) {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let mut subject = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    subject.serial_number = Some(1.into());
    let certificate = subject.self_signed(&key).unwrap().der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();

    let mut sending = TransportConfig::default();
    let adapter = Adapter::new(algorithm.build().unwrap()).unwrap();
    sending.congestion_controller_factory(Arc::new(adapter));
    let key = PrivatePkcs8KeyDer::from(key.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![certificate], key.into()).unwrap();
    config.transport_config(Arc::new(sending));
    let server = Host::new("192.0.2.1:443", Some(config));

    let mut receiving = TransportConfig::default();
    receiving.stream_receive_window(VarInt::MAX);
    let mut config = ClientConfig::with_root_certificates(Arc::new(roots)).unwrap();
    config.transport_config(Arc::new(receiving));
    let mut client = Host::new("192.0.2.2:5000", None);
    client.connection = client.endpoint.connect(now, config, server.address, "localhost").ok();
    (server, client)
}

impl Scenario {
    pub(crate) fn bdp(&self) -> u64 {
        self.mbit * self.rtt_ms * 125
    }

    /// Runs the transfer, checks every byte of it, and returns the server's state at each step.
    pub(crate) fn run(&self, algorithm: &Builder) -> Vec<Point> {
        #[expect(clippy::disallowed_methods, reason = "there is no other way to make an Instant")]
        let origin = Instant::now();
        let (mut server, mut client) = hosts(algorithm, origin);
        let rate = Rate::from_bits_per_second(self.mbit * 1_000_000);
        let delay = Duration::from_millis(self.rtt_ms) / 2;
        let body: Vec<u8> = (0..self.size / 4).flat_map(u32::to_be_bytes).collect();
        let mut written = 0;
        let mut received = Vec::new();
        let mut points = Vec::new();
        let mut now = origin;
        let mut link_free_at = origin;

        while received.len() < body.len() {
            let ms = (now - origin).as_millis() as u64;
            assert!(ms < 20_000, "stalled at {:?}", points.last());
            client.address.set_port(if ms < self.rebind_at { 5000 } else { 5001 });
            client.receive(now);
            client.read(&mut received);
            server.inbox.extend(std::iter::from_fn(|| client.transmit(now, delay)));

            server.receive(now);
            written += server.write(&body[written..body.len().min((self.written_by)(ms) as usize)]);
            while let Some(mut datagram) = server.transmit(now, delay) {
                let size = datagram.bytes.len() as u64;
                let queue = rate.bytes_in(link_free_at - now);
                if queue <= self.buffer && !self.outage.contains(&ms) {
                    link_free_at = link_free_at.max(now) + rate.time_for(size);
                    datagram.due += link_free_at - now;
                    let marked = queue > self.mark_above;
                    datagram.ecn =
                        datagram.ecn.map(|ecn| if marked { EcnCodepoint::Ce } else { ecn });
                    client.inbox.push_back(datagram);
                }
            }
            if let Some((_, connection)) = &server.connection {
                let path = connection.stats().path;
                points.push(Point {
                    ms,
                    plan: headstart_cc::quinn::plan(connection.congestion_state()).unwrap(),
                    window: path.cwnd,
                    mtu: path.current_mtu.into(),
                    lost_packets: path.lost_packets,
                    peer_port: connection.remote_address().port(),
                    queue: rate.bytes_in(link_free_at - now),
                });
            }
            let next_write = origin + Duration::from_millis(ms + 1);
            now = server
                .deadlines()
                .chain(client.deadlines())
                .fold(next_write, Instant::min)
                .max(now);
        }
        assert!(received == body, "the bytes differ");
        points
    }
}
