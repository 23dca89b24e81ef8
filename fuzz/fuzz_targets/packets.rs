//! A peer that sends anything, among any calls and pauses. The engine must not panic or spin, must
//! deliver only the right bytes, and must give everything back.

#![no_main]

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use headstart_cc::{Algorithm, Role, catalogue};
use headstart_core::*;
use headstart_fuzz::{assert_empties, transmitted};
use libfuzzer_sys::fuzz_target;

const ENGINE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const PEER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const ENGINE_V6: &str = "[2001:db8::1]:80";
/// Both sides start here, shortly before the wrap.
const INITIAL: u32 = u32::MAX - 5000;
const PORTS: usize = 4;
const COOKIE_OPTION: [u8; 2] = [34, 10];

#[derive(Arbitrary, Debug)]
struct Input {
    algorithm: u8,
    steps: Vec<(u8, Step)>,
}

/// Each acts on one of a few connections.
#[derive(Arbitrary, Debug)]
enum Step {
    /// A whole handshake, which random segments would seldom achieve.
    Open {
        options: Vec<TcpOption>,
    },
    /// A SYN with data, and the last cookie that the engine gave.
    FastOpen {
        length: u16,
    },
    Connect,
    Segment(Segment),
    /// An ACK that lies this far behind the last byte sent.
    Ack {
        behind: u16,
        window: u16,
        options: Vec<TcpOption>,
    },
    Icmp {
        kind: u8,
        code: u8,
        mtu: u16,
        behind: u16,
    },
    Raw(Vec<u8>),
    /// `place` holds the flags and the offset.
    Fragment {
        id: u8,
        place: u16,
        length: u16,
    },
    Wait {
        micros: u16,
        shift: u8,
    },
    DeviceRoom(u8),
    Write(u16),
    Finish,
    Abort,
    Close,
    Read,
}

#[derive(Arbitrary, Debug, Default)]
struct Segment {
    flags: u8,
    /// From the last acknowledgement that the engine sent.
    ahead: i16,
    /// From the last byte that the engine sent.
    behind: i32,
    window: u16,
    length: u16,
    marked: bool,
    options: Vec<TcpOption>,
}

#[derive(Arbitrary, Debug)]
enum TcpOption {
    Mss(u16),
    Scale(u8),
    SackPermitted,
    Sack(Vec<(u16, u16)>),
    Timestamp(u32, u32),
    Raw(Vec<u8>),
}

#[derive(Clone, Copy, Default)]
struct Connection {
    id: Option<StreamId>,
    read: u32,
    /// What the engine's last segments told, as sequence numbers.
    sent_end: u32,
    expected: u32,
}

struct Bench {
    endpoint: Endpoint,
    options: Options,
    now: Time,
    room: usize,
    cookie: [u8; 8],
    connections: [Connection; PORTS],
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let folded = (sum >> 16) + (sum & 0xffff);
    (!(((folded >> 16) + folded) as u16)).to_be_bytes()
}

fn ipv4(protocol: u8, marked: bool, ends: [Ipv4Addr; 2], payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let fixed = [0x45, 3 * u8::from(marked), high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0];
    let mut packet = [&fixed[..], &ends[0].octets(), &ends[1].octets(), payload].concat();
    let sum = checksum(&packet[..20]);
    packet[10..12].copy_from_slice(&sum);
    packet
}

fn peer_port(port: usize) -> u16 {
    1000 + port as u16
}

/// Every byte follows from its sequence number, so overlapping segments agree.
fn byte_at(seq: u32) -> u8 {
    (seq % 251) as u8
}

impl TcpOption {
    fn bytes(&self, sent_end: u32) -> Vec<u8> {
        let (kind, body) = match self {
            Self::Mss(mss) => (2, mss.to_be_bytes().to_vec()),
            Self::Scale(shift) => (3, vec![*shift]),
            Self::SackPermitted => (4, Vec::new()),
            Self::Sack(blocks) => {
                let edges = blocks.iter().take(4).flat_map(|&(start, end)| [start, end]);
                (
                    5,
                    edges
                        .flat_map(|back| sent_end.wrapping_sub(back.into()).to_be_bytes())
                        .collect(),
                )
            }
            Self::Timestamp(value, echo) => (8, [value.to_be_bytes(), echo.to_be_bytes()].concat()),
            Self::Raw(bytes) => return bytes.clone(),
        };
        [vec![kind, 2 + body.len() as u8], body].concat()
    }
}

impl Bench {
    fn inject(&mut self, packet: &[u8]) {
        let mut arrival = Arrival::at(self.now);
        arrival.checksum_verified = true;
        self.endpoint.receive(packet, arrival);
        self.listen_in();
    }

    fn listen_in(&mut self) {
        for packet in transmitted(&mut self.endpoint, self.now, self.room) {
            let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
            if packet[0] == 0x45
                && packet[9] == 6
                && let Some(port) = (0..PORTS).find(|&port| peer_port(port) == word(20) as u16)
            {
                if let Some(option) = packet[40..].windows(10).find(|it| it[..2] == COOKIE_OPTION) {
                    self.cookie.copy_from_slice(&option[2..]);
                }
                let control = u32::from(packet[33] & 3 != 0);
                let length = (packet.len() - 20 - usize::from(packet[32] >> 4) * 4) as u32;
                let end = word(24).wrapping_add(length + control);
                let seen = &mut self.connections[port];
                if packet[33] & 2 != 0 || end.wrapping_sub(seen.sent_end) as i32 > 0 {
                    seen.sent_end = end;
                }
                seen.expected = word(28);
            }
        }
    }

    fn send(&mut self, port: usize, segment: &Segment) {
        let Connection { sent_end, expected, .. } = self.connections[port];
        let is_syn = segment.flags & 2 != 0;
        let seq = if is_syn { INITIAL } else { expected.wrapping_add_signed(segment.ahead.into()) };
        let mut options: Vec<_> = segment.options.iter().flat_map(|o| o.bytes(sent_end)).collect();
        options.resize(options.len().min(40).next_multiple_of(4), 1);
        let first = seq.wrapping_add(is_syn.into());
        let text = (0..u32::from(segment.length) % 3000).map(|at| byte_at(first.wrapping_add(at)));
        let tcp = [
            &peer_port(port).to_be_bytes()[..],
            &[0, 80],
            &seq.to_be_bytes(),
            &sent_end.wrapping_sub(segment.behind as u32).to_be_bytes(),
            &[(5 + options.len() as u8 / 4) << 4, segment.flags],
            &segment.window.to_be_bytes(),
            &[0, 0],
            &segment.length.to_be_bytes(),
            &options,
            &text.collect::<Vec<_>>(),
        ];
        self.inject(&ipv4(6, segment.marked, [PEER, ENGINE], &tcp.concat()));
    }

    fn take(&mut self, port: usize, step: Step) {
        let ack = Segment { flags: 0x10, window: u16::MAX, ..Segment::default() };
        match step {
            Step::Open { options } => {
                self.send(port, &Segment { flags: 0xc2, options, ..ack });
                self.send(port, &Segment { options: Vec::new(), ..ack });
            }
            Step::FastOpen { length } => {
                let options = vec![TcpOption::Raw([&COOKIE_OPTION[..], &self.cookie].concat())];
                self.send(port, &Segment { flags: 2, length, options, ..ack });
            }
            Step::Connect => {
                let local = (ENGINE, 80).into();
                let peer = (PEER, peer_port(port)).into();
                if let Ok(id) = self.endpoint.connect(self.now, local, peer, self.options.clone()) {
                    self.adopt(port, id);
                }
            }
            Step::Segment(segment) => self.send(port, &segment),
            Step::Ack { behind, window, options } => {
                self.send(port, &Segment { behind: behind.into(), window, options, ..ack });
            }
            Step::Icmp { kind, code, mtu, behind } => {
                let seq = self.connections[port].sent_end.wrapping_sub(behind.into());
                let tcp =
                    [&[0, 80][..], &peer_port(port).to_be_bytes(), &seq.to_be_bytes()].concat();
                let quote = ipv4(6, false, [ENGINE, PEER], &tcp);
                let mut icmp = [&[kind, code, 0, 0, 0, 0][..], &mtu.to_be_bytes(), &quote].concat();
                let sum = checksum(&icmp);
                icmp[2..4].copy_from_slice(&sum);
                self.inject(&ipv4(1, false, [PEER, ENGINE], &icmp));
            }
            Step::Fragment { id, place, length } => {
                let mut packet =
                    ipv4(6, false, [PEER, ENGINE], &vec![0; usize::from(length % 3000)]);
                packet[5] = id;
                packet[6..8].copy_from_slice(&place.to_be_bytes());
                packet[10..12].fill(0);
                let sum = checksum(&packet[..20]);
                packet[10..12].copy_from_slice(&sum);
                self.inject(&packet);
            }
            Step::Raw(packet) => self.inject(&packet),
            Step::Wait { micros, shift } => {
                self.now += Duration::from_micros(u64::from(micros) << (shift % 14));
                self.endpoint.expire(self.now);
            }
            Step::DeviceRoom(room) => self.room = room.into(),
            Step::Close => {
                self.connections[port].id.into_iter().for_each(|id| self.endpoint.close(id))
            }
            step => self.call(port, &step),
        }
        self.listen_in();
    }

    fn call(&mut self, port: usize, step: &Step) {
        let Connection { id: Some(id), read, .. } = &mut self.connections[port] else { return };
        let Ok(mut stream) = self.endpoint.stream(*id) else { return };
        match *step {
            Step::Write(length) => drop(stream.write(vec![0; length.into()].into())),
            Step::Finish => stream.finish(),
            Step::Abort => stream.abort(),
            _ => {
                while let Ok(Read::Data(data)) = stream.read() {
                    for byte in data {
                        *read += 1;
                        assert_eq!(byte, byte_at(INITIAL.wrapping_add(*read)), "a wrong byte");
                    }
                }
                stream.stats();
            }
        }
    }

    fn adopt(&mut self, port: usize, id: StreamId) {
        if let Some(old) = self.connections[port].id.replace(id) {
            self.endpoint.close(old);
        }
        self.connections[port].read = 0;
    }
}

fuzz_target!(|input: Input| {
    let entry = &catalogue()[usize::from(input.algorithm) % catalogue().len()];
    let algorithm = match entry.role() {
        Role::SlowStart => Algorithm::builder().slow_start(entry.name).build(),
        _ => Algorithm::builder().cc(entry.name).build(),
    };
    let mut options = Options::new(Arc::new(algorithm.unwrap_or_default()));
    options.initial_sequence = Some(INITIAL);
    options.backlog = 2;
    options.fast_open = true;
    options.keep_alive = Some(Duration::from_secs(30));
    let mut config = Config::new([7; 16]);
    config.max_receive_memory = 100_000;
    let mut endpoint = Endpoint::new(config);
    let addresses: [SocketAddr; 2] = [(ENGINE, 80).into(), ENGINE_V6.parse().unwrap()];
    let listeners = addresses.map(|address| endpoint.listen(address, options.clone()).unwrap());

    let connections = [Connection::default(); PORTS];
    let mut bench =
        Bench { endpoint, options, now: Time::ZERO, room: usize::MAX, cookie: [0; 8], connections };
    for (port, step) in input.steps {
        let port = usize::from(port) % PORTS;
        bench.take(port, step);
        while let Some(id) = bench.endpoint.accept(listeners[0]) {
            bench.adopt(port, id);
        }
    }
    let Bench { mut endpoint, connections, now, .. } = bench;
    listeners.into_iter().for_each(|listener| endpoint.unlisten(listener));
    connections.iter().filter_map(|each| each.id).for_each(|id| endpoint.close(id));
    assert_empties(&mut endpoint, now);
});
