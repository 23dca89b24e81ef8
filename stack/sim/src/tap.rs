//! Watches, drops and routes the packets that hosts exchange.

use std::collections::BTreeMap;
use std::time::Duration;

use headstart_core::Time;
use smoltcp::wire::{TcpOption, TcpPacket};

use crate::link::Link;

/// Which way a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the server to the client.
    Down,
    /// From the client to the server.
    Up,
}

/// The headers of one TCP packet, as a tap saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// When.
    pub at: Time,
    /// Which way it went.
    pub direction: Direction,
    /// The server's port, which tells downloads apart.
    pub server_port: u16,
    /// The sequence number on the wire.
    pub seq: u32,
    /// The acknowledgement number on the wire, if the ACK flag is set.
    pub ack: Option<u32>,
    /// The bytes of payload.
    pub len: usize,
    /// The window field, not scaled.
    pub window: u16,
    /// The SYN flag.
    pub syn: bool,
    /// The FIN flag.
    pub fin: bool,
    /// The RST flag.
    pub rst: bool,
    /// The edges of its first three SACK blocks.
    pub sack: Vec<(u32, u32)>,
}

impl Segment {
    /// Reads a packet that one of our hosts sent, if it is TCP.
    pub fn parse(at: Time, direction: Direction, packet: &[u8]) -> Option<Self> {
        let tcp = tcp_of(packet)?;
        let mut options = tcp.options();
        let mut sack = Vec::new();
        while let Ok((rest, option)) = TcpOption::parse(options) {
            if let TcpOption::SackRange(blocks) = option {
                sack.extend(blocks.into_iter().flatten());
            }
            options = rest;
        }
        Some(Self {
            at,
            direction,
            server_port: server_port(&tcp, direction),
            seq: tcp.seq_number().0 as u32,
            ack: tcp.ack().then_some(tcp.ack_number().0 as u32),
            len: tcp.payload().len(),
            window: tcp.window_len(),
            syn: tcp.syn(),
            fin: tcp.fin(),
            rst: tcp.rst(),
            sack,
        })
    }
}

/// Our hosts send neither IP options nor extension headers.
fn tcp_of(packet: &[u8]) -> Option<TcpPacket<&[u8]>> {
    let (protocol_at, header_len) = if packet.first()? >> 4 == 6 { (6, 40) } else { (9, 20) };
    TcpPacket::new_checked(packet.get(header_len..)?).ok().filter(|_| packet[protocol_at] == 6)
}

fn server_port(tcp: &TcpPacket<&[u8]>, direction: Direction) -> u16 {
    if direction == Direction::Down { tcp.src_port() } else { tcp.dst_port() }
}

type Watch = Box<dyn FnMut(Time, Direction, &[u8])>;
type Filter = Box<dyn FnMut(&Segment) -> bool>;

#[derive(Default)]
pub(crate) struct Taps {
    pub(crate) watch: Option<Watch>,
    pub(crate) recorded: Option<Vec<Segment>>,
    pub(crate) drop_if: Option<Filter>,
    /// One-way delays by the server's port.
    pub(crate) delays: BTreeMap<u16, Duration>,
    scratch: Vec<u8>,
}

impl Taps {
    /// Shows a packet that crosses the server's device.
    pub(crate) fn show(&mut self, now: Time, direction: Direction, packet: &[u8]) {
        if let Some(watch) = &mut self.watch {
            watch(now, direction, packet);
        }
        if let Some(recorded) = &mut self.recorded {
            recorded.extend(Segment::parse(now, direction, packet));
        }
    }

    pub(crate) fn send(
        &mut self,
        now: Time,
        direction: Direction,
        link: &mut Link,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        let watched = self.watch.is_some() || self.recorded.is_some();
        if !watched && self.drop_if.is_none() && self.delays.is_empty() {
            return link.send_with(now, None, len, write);
        }
        let mut packet = std::mem::take(&mut self.scratch);
        packet.resize(len, 0);
        write(&mut packet);
        if direction == Direction::Down {
            self.show(now, direction, &packet);
        }
        let dropped = self.drop_if.as_mut().is_some_and(|drop_if| {
            Segment::parse(now, direction, &packet).is_some_and(|segment| drop_if(&segment))
        });
        if !dropped {
            let delay =
                tcp_of(&packet).and_then(|tcp| self.delays.get(&server_port(&tcp, direction)));
            link.send_with(now, delay.copied(), len, |buffer| buffer.copy_from_slice(&packet));
        }
        self.scratch = packet;
    }
}
