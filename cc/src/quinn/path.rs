//! Turns quinn's calls about one path into a [`Flow`] and its [`Event`]s.
//!
//! Offsets count the bytes of packets in the order sent, since QUIC never sends a packet twice.

use alloc::boxed::Box;
use core::net::{Ipv4Addr, SocketAddr};
use core::time::Duration;
use std::time::Instant;

use super::departures::{Departure, Departures};
use crate::{
    Ack, AtSend, Controller, Event, Factory, Flow, Limit, Loss, Open, Plan, RateSample, Sent,
    Signal, Time,
};

/// QUIC has no retransmission timeout to judge idleness by. Linux's is at least the RTT plus this.
const IDLE_MARGIN: Duration = Duration::from_millis(200);

pub(super) struct Path {
    controller: Box<dyn Controller>,
    flow: Flow,
    plan: Plan,
    origin: Instant,
    departures: Departures,
    /// The packets of the ACK frame that quinn is reading.
    frame: Option<Frame>,
    /// An ACK is held until quinn has found its losses, which a controller hears of first.
    held: Option<Ack>,
    /// When the newest packet acknowledged had left, and when that was acknowledged.
    last_delivery: (Time, Time),
    /// Departures are application-limited until more than this has been delivered.
    app_limited_until: Option<u64>,
    /// Whether quinn last reported an empty flight, and no data has left since.
    idle: bool,
    /// When the latest episode of congestion began, and whether it goes on (RFC 9002 7.3.2).
    episode_start: Option<Time>,
    recovering: bool,
}

#[derive(Default)]
struct Frame {
    bytes: u64,
    highest: u64,
    newest_sent: Time,
    srtt: Duration,
}

impl Path {
    pub(super) fn new(factory: &dyn Factory, origin: Instant, mtu: u16) -> Self {
        let unknown = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let open = Open { ecn: true, paced: true, ..Open::new(unknown, unknown, 0) };
        let mut path = Self {
            controller: factory.controller(&open),
            flow: Flow { mss: mtu.into(), peer_window_end: u64::MAX, ..Flow::default() },
            plan: Plan::new(mtu.into()),
            origin,
            departures: Departures::default(),
            frame: None,
            held: None,
            last_delivery: Default::default(),
            app_limited_until: None,
            idle: false,
            episode_start: None,
            recovering: false,
        };
        path.tell(Event::Established);
        path
    }

    pub(super) fn plan(&self) -> &Plan {
        &self.plan
    }

    /// At least two packets (RFC 9002 7.2). quinn keeps the flight below its window, and a plan
    /// lets the flight reach it, hence the extra byte.
    pub(super) fn window(&self) -> u64 {
        self.plan.cwnd.max(2 * self.flow.mss) + 1
    }

    fn tell(&mut self, event: Event) {
        self.controller.on_event(&self.flow, &event, &mut self.plan);
    }

    fn time(&self, instant: Instant) -> Time {
        Time::ZERO + instant.saturating_duration_since(self.origin)
    }

    /// quinn stamps a packet when it is received, which may be before the latest send.
    fn advance(&mut self, now: Instant) -> Time {
        let now = self.time(now);
        self.flow.now = self.flow.now.max(now);
        now
    }

    /// `bytes` include packets of ACKs alone, which are not in flight, and leave out MTU probes,
    /// which are. So the flight is an estimate until the next ACK.
    pub(super) fn on_sent(&mut self, now: Instant, bytes: u64) {
        let time = self.advance(now);
        // A small packet may be an ACK alone, and that does not end idleness.
        if self.idle && bytes >= self.flow.mss / 2 {
            let idle = time - self.last_delivery.0;
            let timeout = self.flow.srtt.unwrap_or_default() + IDLE_MARGIN;
            self.idle = false;
            self.flow.in_flight = 0;
            self.last_delivery = (time, time);
            self.tell(Event::Restart { idle, timeout });
        }
        let flow = &mut self.flow;
        let range = flow.next_offset..flow.next_offset + bytes;
        flow.next_offset = range.end;
        flow.sent = range.end;
        flow.in_flight += bytes;
        let Flow { delivered, lost, in_flight, .. } = *flow;
        let app_limited = self.app_limited_until.is_some_and(|until| delivered <= until);
        let at_send = AtSend { time, delivered, lost, in_flight, app_limited };
        let last_delivery = self.last_delivery;
        self.departures.push(Departure { range: range.clone(), at_send, last_delivery });
        self.tell(Event::Sent(Sent { range, retransmit: false }));
    }

    pub(super) fn on_packet_acked(&mut self, sent: Instant, bytes: u64, srtt: Duration) {
        let sent = self.time(sent);
        let frame = self.frame.get_or_insert_default();
        frame.bytes += bytes;
        frame.newest_sent = frame.newest_sent.max(sent);
        frame.srtt = srtt;
        if let Some(Departure { range, .. }) = self.departures.at(sent) {
            range.start = range.end.min(range.start + bytes);
            frame.highest = frame.highest.max(range.start);
        }
    }

    pub(super) fn on_ack_frame(&mut self, now: Instant, in_flight: u64, app_limited: bool) {
        let now = self.advance(now);
        let frame = self.frame.take();
        self.note_limit(in_flight + frame.as_ref().map_or(0, |frame| frame.bytes), app_limited);
        self.flow.in_flight = in_flight;
        self.idle = in_flight == 0;
        self.held = frame.map(|frame| self.deliver(now, &frame));
        if app_limited {
            self.app_limited_until = Some(self.flow.delivered + in_flight);
        }
    }

    /// quinn tells only whether it had a packet to send, and counts flow control as having none.
    fn note_limit(&mut self, flight: u64, app_limited: bool) {
        let (limit, unsent) = match app_limited {
            true => (Limit::Application, 0),
            false if flight + self.flow.mss > self.plan.cwnd => (Limit::Window, self.flow.mss),
            false => (Limit::Pacer, self.flow.mss),
        };
        self.flow.unsent = unsent;
        if core::mem::replace(&mut self.flow.limit, limit) != limit {
            self.tell(Event::Limited);
        }
    }

    fn deliver(&mut self, now: Time, frame: &Frame) -> Ack {
        let flow = &mut self.flow;
        let sent = frame.newest_sent;
        let highest = frame.highest.max(flow.acknowledged);
        flow.acknowledged = highest;
        flow.delivered += frame.bytes;

        // quinn's estimator has not seen this ACK yet, and before the first it holds a guess.
        let rtt = now - sent;
        flow.srtt = Some(flow.min_rtt.map_or(rtt, |_| frame.srtt));
        let min_rtt = *flow.min_rtt.insert(flow.min_rtt.map_or(rtt, |least| least.min(rtt)));

        let departure = self.departures.at(sent);
        let sample = departure.as_ref().map(|departure| {
            let (first_sent, first_acked) = departure.last_delivery;
            let interval = (departure.at_send.time - first_sent).max(now - first_acked);
            RateSample { delivered: flow.delivered - departure.at_send.delivered, interval }
        });
        let ack = Ack {
            // QUIC has no cumulative ACK: every packet counts when it is acknowledged (RFC 9002 B.5).
            newly_acknowledged: frame.bytes,
            newly_delivered: frame.bytes,
            highest,
            // An ACK for a packet that was overtaken is no sample (RFC 9002 5.1).
            rtt: (sent >= self.last_delivery.0).then_some(rtt),
            at_send: departure.map(|departure| AtSend { time: sent, ..departure.at_send }),
            sample: sample.filter(|sample| sample.interval >= min_rtt),
            ..Ack::default()
        };
        self.last_delivery = (self.last_delivery.0.max(sent), now);
        // What left more than a round trip before this packet has been judged by now.
        self.departures.forget_before(sent - rtt);
        ack
    }

    /// Tells the controller of the ACK that was held, if there is one.
    pub(super) fn settle(&mut self) {
        let Some(ack) = self.held.take() else { return };
        self.tell(Event::Ack(ack));
        if self.recovering && Some(self.last_delivery.0) > self.episode_start {
            self.recovering = false;
            self.tell(Event::Recovered);
        }
    }

    /// `sent` is when the newest of the `lost` bytes left. With none lost, it is an ECN mark.
    pub(super) fn on_congestion(
        &mut self,
        now: Instant,
        sent: Instant,
        persistent: bool,
        lost: u64,
    ) {
        let sent = self.time(sent);
        let new_episode = Some(sent) > self.episode_start;
        if self.time(now) > self.last_delivery.1 {
            // A timer found this loss, so it is not the held ACK's.
            self.settle();
        }
        self.advance(now);
        if lost > 0 {
            self.mark_lost(sent, lost);
        } else if let Some(ack) = &mut self.held {
            ack.ce_bytes = ack.newly_delivered;
        }
        if new_episode && self.recovering {
            self.settle();
        }
        let signal = match lost {
            _ if persistent => Signal::Timeout,
            _ if !new_episode => return,
            0 => Signal::Ecn,
            _ => Signal::Loss,
        };
        self.episode_start = Some(self.flow.now);
        self.recovering = true;
        self.tell(Event::Congestion(signal));
    }

    /// quinn gives only the sum, so they are reported as one run that ends with the newest.
    fn mark_lost(&mut self, sent: Time, bytes: u64) {
        self.flow.lost += bytes;
        self.flow.in_flight = self.flow.in_flight.saturating_sub(bytes);
        if let Some(ack) = &mut self.held {
            ack.newly_lost += bytes;
        }
        let Departure { range, at_send, .. } =
            self.departures.at(sent).cloned().unwrap_or_default();
        let start = range.end.saturating_sub(bytes);
        let at_send = AtSend { time: sent, ..at_send };
        self.tell(Event::Lost(Loss { range: start..start + bytes, at_send }));
    }

    pub(super) fn on_mtu(&mut self, mtu: u16) {
        let old = core::mem::replace(&mut self.flow.mss, mtu.into());
        self.tell(Event::MssChanged { old });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Algorithm, catalogue};

    /// A peer chooses what is acknowledged and when, so none of that may be trusted.
    #[test]
    fn no_sequence_of_calls_panics_or_closes_the_window() {
        #[expect(clippy::disallowed_methods, reason = "there is no other way to make an Instant")]
        let origin = Instant::now();
        let built = catalogue().iter().map(|e| Algorithm::builder().slow_start(e.name).build());
        for algorithm in built.flatten().filter(|algorithm| algorithm.needs().is_empty()) {
            for seed in 0..100 {
                let mut rng = fastrand::Rng::with_seed(seed);
                let mut path = Path::new(&algorithm, origin, 1200);
                let mut now = origin;
                for _ in 0..500 {
                    let mut span = || Duration::from_nanos((1 << rng.u32(..34)) - 1);
                    now += span();
                    let then = now.checked_sub(span()).unwrap_or(origin);
                    let srtt = span();
                    let at = if rng.u8(..8) == 0 { then } else { now };
                    let bytes = rng.u64(..15_000);
                    match rng.u64(..40 + seed % 4) {
                        0..10 => path.on_sent(at, bytes),
                        10..20 => path.on_packet_acked(then, bytes, srtt),
                        20..30 => path.on_ack_frame(at, bytes * rng.u64(..9), rng.u8(..8) == 0),
                        30..40 => path.settle(),
                        40 => path.on_mtu(rng.u16(1200..)),
                        _ => path.on_congestion(at, then, rng.u8(..4) == 0, bytes * rng.u64(..2)),
                    }
                    let open = 2 * path.flow.mss + 1..1 << 32;
                    assert!(open.contains(&path.window()), "{algorithm:?}, seed {seed}");
                }
            }
        }
    }
}
