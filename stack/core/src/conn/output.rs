//! Turns what the two halves want to say into segments.

use headstart_cc::Time;

use super::Session;
use crate::outbox::Outbox;
use crate::send::{Departure, Host};
use crate::wire::{Flags, Header};
use crate::{Egress, Progress, Transmit};

impl Session {
    /// Offers `egress` one burst of data, or else a bare ACK.
    pub(crate) fn transmit(&mut self, now: Time, host: Host, egress: &mut impl Egress) -> Progress {
        if let Some(handshake) = self.opening.as_mut().filter(|_| !self.state.is_closed())
            && let progress @ (Progress::Sent | Progress::Blocked) = handshake.transmit(now, egress)
        {
            return progress;
        }
        if self.state.is_sending()
            && let Some(departure) = self.sender.depart(now, host)
        {
            return self.send_data(now, departure, egress);
        }
        if !self.receiver.is_ack_due() || self.state.is_closed() {
            return Progress::Idle;
        }
        let header = self.header(now, self.sender.acceptable_offset(), true);
        if egress.send(&Transmit::bare(&self.negotiated.envelope, &header)) == 0 {
            return Progress::Blocked;
        }
        self.on_header_sent(&header);
        Progress::Sent
    }

    pub(crate) fn is_backlogged(&self) -> bool {
        self.state.is_sending() && self.sender.is_backlogged()
    }

    /// Queues an ACK that describes this instant, so that a later one cannot absorb it.
    pub(crate) fn ack_alone(&mut self, now: Time, outbox: &mut Outbox) {
        let header = self.header(now, self.sender.acceptable_offset(), true);
        self.on_header_sent(&header);
        outbox.push(self.negotiated.envelope, header);
    }

    /// Draws an ACK with an old sequence number, which unlike a new byte respects a closed window.
    pub(super) fn probe(&mut self, now: Time, outbox: &mut Outbox) {
        let mut header = self.header(now, self.sender.acknowledged(), false);
        header.seq = header.seq.previous();
        self.receiver.on_window_sent(header.window);
        outbox.push(self.negotiated.envelope, header);
    }

    pub(super) fn reset(&self, now: Time) -> Header {
        let header = self.header(now, self.sender.acceptable_offset(), false);
        Header { flags: Flags::RST | Flags::ACK, window: 0, urgent: 0, ..header }
    }

    fn send_data(
        &mut self,
        now: Time,
        mut departure: Departure,
        egress: &mut impl Egress,
    ) -> Progress {
        let mss = departure.mtu_probe.unwrap_or(self.sender.mss());
        let queue = self.sender.queue();
        let range = &mut departure.range;
        // The urgent pointer differs from segment to segment, which devices cannot do.
        if self.urgent_end > range.start && range.end.min(queue.end()) > range.start + mss {
            range.end = range.start + mss;
        }
        let data = range.start..range.end.min(queue.end());
        let len = data.end - data.start;
        let has_room_for_blocks = len + Header::MAX_SACK_LEN as u64 <= mss;
        let mut header = self.header(now, range.start, has_room_for_blocks);
        header.flags.set(Flags::FIN, range.end > queue.end());
        header.flags.set(Flags::PSH, len > 0 && data.end == queue.end());
        header.flags.set(Flags::CWR, departure.announces_reduction);
        // RFC 3168 6.1.5: retransmissions must not be marked in place of being dropped.
        let ect = self.negotiated.ecn && !departure.retransmit && len > 0;

        let (slices, count) = queue.slices(data);
        let transmit =
            Transmit::data(&self.negotiated.envelope, &header, &slices[..count], mss as usize, ect);
        let offered = transmit.packets() as u64;
        let taken = egress.send(&transmit) as u64;
        if taken == 0 {
            return Progress::Blocked;
        }
        if taken < offered {
            range.end = range.start + taken * mss;
        }
        self.on_header_sent(&header);
        let stamp = header.timestamp.map_or(0, |stamp| stamp.value);
        self.sender.on_sent(now, departure, taken.min(offered), stamp);
        if taken < offered { Progress::Blocked } else { Progress::Sent }
    }

    fn header(&self, now: Time, offset: u64, with_blocks: bool) -> Header {
        let incoming = self.negotiated.incoming;
        let mut header = Header {
            seq: self.negotiated.outgoing.seq(offset),
            ack: incoming.seq(self.receiver.next()),
            flags: Flags::ACK,
            window: self.receiver.window_field(),
            urgent: self.urgent_end.saturating_sub(offset).min(u16::MAX.into()) as u16,
            timestamp: self.timestamps.as_ref().map(|timestamps| timestamps.option(now)),
            ..Header::default()
        };
        header.flags.set(Flags::URG, header.urgent > 0);
        header.flags.set(Flags::ECE, self.receiver.is_echoing_congestion());
        if with_blocks && self.negotiated.sack && self.receiver.has_blocks() {
            let edges = |block: std::ops::Range<u64>| {
                (incoming.seq(block.start).0, incoming.seq(block.end).0)
            };
            header.sack = self.receiver.blocks().map(|block| block.map(edges));
        }
        header
    }

    fn on_header_sent(&mut self, header: &Header) {
        self.receiver.on_ack_sent(header.window);
        self.note_ack_sent();
    }

    pub(super) fn note_ack_sent(&mut self) {
        if let Some(timestamps) = &mut self.timestamps {
            timestamps.last_ack_sent = self.receiver.next();
        }
    }
}
