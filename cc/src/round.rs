//! Finds round boundaries, and keeps what every algorithm wants to know about a round.

use core::time::Duration;

use crate::{Ack, Flow, Limit, Time};

/// The current round trip.
///
/// The first flight is round 1. An ACK for data sent in the current round opens the next, and
/// belongs to it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Round {
    /// Counts from 1.
    pub number: u64,
    /// Whether the latest ACK opened it.
    pub opened: bool,
    /// When it opened.
    pub start: Time,
    /// Its smallest RTT sample so far.
    pub min_rtt: Option<Duration>,
    /// The smallest RTT sample of the round before.
    pub previous_min_rtt: Option<Duration>,
    /// How many RTT samples it has had.
    pub samples: u64,
    /// Rounds since [`Flow::min_rtt`] last fell.
    pub min_rtt_age: u64,
    /// The first offset sent in it.
    pub(crate) first_offset: u64,
    /// The latest value of `Flow::min_rtt`.
    floor: Option<Duration>,
    current: Usage,
    previous: Usage,
}

/// How the sender used its window during one round.
#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    peak: u64,
    filled: bool,
    starved: bool,
    flow_controlled: bool,
}

impl Usage {
    fn record(&mut self, flight: u64, flow: &Flow, cwnd: u64) {
        self.peak = self.peak.max(flight);
        self.filled |= flight + flow.mss > cwnd;
    }
}

impl Round {
    pub(crate) fn first(flow: &Flow) -> Self {
        let first_offset = flow.next_offset;
        Self { number: 1, start: flow.now, first_offset, floor: flow.min_rtt, ..Self::default() }
    }

    /// The largest flight of this round and the last, counting data that only the pacer held back.
    pub fn peak_flight(&self) -> u64 {
        self.current.peak.max(self.previous.peak)
    }

    /// Whether the window was full at some time in this round or the last.
    pub fn filled_window(&self) -> bool {
        self.current.filled || self.previous.filled
    }

    /// Whether the data now being acknowledged left at the pace of the application, a rate cap or
    /// the peer's window, and so says nothing of the path.
    pub fn limited(&self) -> bool {
        self.previous.starved || self.previous.flow_controlled
    }

    /// Like [`limited`](Self::limited), leaving out the peer's window.
    pub fn starved(&self) -> bool {
        self.previous.starved
    }

    pub(crate) fn on_sent(&mut self, flow: &Flow, cwnd: u64) {
        self.current.record(flow.in_flight, flow, cwnd);
    }

    pub(crate) fn on_ack(&mut self, flow: &Flow, ack: &Ack, cwnd: u64) {
        match flow.limit {
            Limit::Window => self.current.filled = true,
            // Waiting for the pacer is using the window only as far as there is data, and room at
            // the peer, to fill it. Otherwise a paced trickle would inflate it for ever.
            Limit::Pacer | Limit::Hold => {
                let room = flow.peer_window_end.saturating_sub(flow.next_offset);
                let wanted = flow.in_flight.saturating_add(flow.unsent.min(room));
                self.current.record(wanted.min(cwnd), flow, cwnd);
            }
            Limit::PeerWindow => self.current.flow_controlled = true,
            Limit::Application | Limit::RateCap | Limit::HostQueue => self.current.starved = true,
        }

        self.opened = ack.highest.max(flow.acknowledged) > self.first_offset;
        if self.opened {
            self.number += 1;
            self.start = flow.now;
            self.first_offset = flow.next_offset;
            self.previous_min_rtt = self.min_rtt.take();
            self.samples = 0;
            self.min_rtt_age += 1;
            self.previous = core::mem::take(&mut self.current);
        }
        if let Some(rtt) = ack.rtt {
            self.min_rtt = Some(self.min_rtt.map_or(rtt, |least| least.min(rtt)));
            self.samples += 1;
        }
        if flow.min_rtt != self.floor {
            self.floor = flow.min_rtt;
            self.min_rtt_age = 0;
        }
    }
}

/// The closely spaced ACKs at the head of a round.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Train {
    last: Time,
}

impl Train {
    /// The train's length, if the ACK at `now` is part of it. One gap above `max_gap` ends it for
    /// the round.
    pub(crate) fn extend(
        &mut self,
        round: &Round,
        now: Time,
        max_gap: Duration,
    ) -> Option<Duration> {
        (now <= self.last.max(round.start) + max_gap).then(|| {
            self.last = now;
            now - round.start
        })
    }
}
