//! A scripted sender for tests: it keeps the books that a transport would, and the test is the path.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::ops::Range;
use core::time::Duration;

use crate::{
    Ack, Algorithm, AtSend, Controller, Event, Factory, Flow, Limit, Loss, Open, Plan, RateSample,
    Sent, Signal,
};

pub(crate) const MSS: u64 = 1448;

pub(crate) fn ms(millis: f64) -> Duration {
    Duration::from_nanos(libm::round(millis * 1e6) as u64)
}

/// `start` before CUBIC, with `settings` given as `key=value` words.
pub(crate) fn algorithm(start: &str, settings: &str) -> Algorithm {
    let mut builder = Algorithm::builder();
    for (key, value) in settings.split_whitespace().filter_map(|word| word.split_once('=')) {
        builder = match key {
            "cc" => builder.cc(value),
            "resume" => builder.resume(true),
            _ => builder.set(key, value),
        };
    }
    if !start.is_empty() {
        builder = builder.slow_start(start);
    }
    builder.build().unwrap()
}

pub(crate) fn open() -> Open {
    Open::new(([192, 0, 2, 1], 80).into(), ([192, 0, 2, 2], 5000).into(), 1)
}

pub(crate) struct Sender {
    pub(crate) flow: Flow,
    pub(crate) plan: Plan,
    controller: Box<dyn Controller>,
    /// Bytes that a test which paces may still send.
    pub(crate) pacing_credit: u64,
    /// The segments in flight, oldest first.
    pub(crate) flight: VecDeque<(Range<u64>, AtSend)>,
}

impl Sender {
    /// A sender with endless data and its first flight out, after a handshake of `rtt` ms.
    pub(crate) fn new(start: &str, settings: &str, rtt: f64) -> Self {
        let mut sender = Self::idle(&algorithm(start, settings), &open(), rtt);
        sender.fill();
        sender
    }

    /// The same, before it has sent anything.
    pub(crate) fn idle(algorithm: &dyn Factory, open: &Open, rtt: f64) -> Self {
        let rtt = Some(ms(rtt));
        let unsent = 1 << 50;
        let peer_window_end = 1 << 50;
        let flow =
            Flow { mss: MSS, min_rtt: rtt, srtt: rtt, unsent, peer_window_end, ..Flow::default() };
        let controller = algorithm.controller(open);
        let mut sender = Self {
            flow,
            plan: Plan::new(MSS),
            controller,
            pacing_credit: 0,
            flight: VecDeque::new(),
        };
        sender.tell(Event::Established);
        sender
    }

    pub(crate) fn tell(&mut self, event: Event) {
        self.controller.on_event(&self.flow, &event, &mut self.plan);
    }

    /// The window in whole segments.
    pub(crate) fn window(&self) -> u64 {
        self.plan.cwnd / MSS
    }

    pub(crate) fn exit_reason(&self) -> Option<&'static str> {
        self.plan.exit.map(|exit| exit.reason)
    }

    pub(crate) fn wait(&mut self, millis: f64) {
        self.flow.now += ms(millis);
    }

    pub(crate) fn send(&mut self, bytes: u64) {
        let flow = &mut self.flow;
        let range = flow.next_offset..flow.next_offset + bytes;
        flow.next_offset = range.end;
        flow.unsent -= bytes;
        flow.sent += bytes;
        flow.in_flight += bytes;
        let time = flow.now;
        let delivered = flow.delivered;
        let lost = flow.lost;
        let in_flight = flow.in_flight;
        let app_limited = flow.limit == Limit::Application && delivered > 0;
        self.flight
            .push_back((range.clone(), AtSend { time, delivered, lost, in_flight, app_limited }));
        self.tell(Event::Sent(Sent { range, retransmit: false }));
    }

    /// Sends, with no regard to pacing, until something stops it. Returns the segments sent.
    pub(crate) fn fill(&mut self) -> u64 {
        let mut segments = 0;
        let limit = loop {
            let flow = &self.flow;
            if flow.in_flight + flow.mss > self.plan.cwnd {
                break Limit::Window;
            } else if flow.unsent == 0 {
                break Limit::Application;
            } else if flow.next_offset + flow.mss > flow.peer_window_end {
                break Limit::PeerWindow;
            } else if self.plan.hold_until > Some(flow.now) {
                break Limit::Hold;
            }
            self.send(flow.mss.min(flow.unsent));
            segments += 1;
        };
        if core::mem::replace(&mut self.flow.limit, limit) != limit {
            self.tell(Event::Limited);
        }
        segments
    }

    /// One ACK for the oldest `segments`, with an RTT of `rtt` ms. Nothing is sent in reply.
    pub(crate) fn deliver(&mut self, segments: usize, rtt: f64) {
        let flow = &mut self.flow;
        let rtt = ms(rtt);
        let mut ack = Ack { rtt: Some(rtt), ..Ack::default() };
        for (range, at_send) in self.flight.drain(..segments) {
            ack.newly_delivered += range.end - range.start;
            ack.highest = range.end;
            ack.at_send = Some(at_send);
        }
        ack.newly_acknowledged =
            ack.highest - core::mem::replace(&mut flow.acknowledged, ack.highest);
        flow.in_flight -= ack.newly_delivered;
        flow.delivered += ack.newly_delivered;
        flow.min_rtt = Some(flow.min_rtt.map_or(rtt, |least| least.min(rtt)));
        let sample =
            |sent: AtSend| RateSample { delivered: flow.delivered - sent.delivered, interval: rtt };
        ack.sample = ack.at_send.map(sample);
        self.tell(Event::Ack(ack));
    }

    /// Waits `gap` ms, delivers `segments` and sends what that allows.
    pub(crate) fn ack(&mut self, gap: f64, segments: usize, rtt: f64) {
        self.wait(gap);
        self.deliver(segments, rtt);
        self.fill();
    }

    /// Acknowledges all now in flight, at once and `segments` an ACK, `rtt` ms from now.
    pub(crate) fn round(&mut self, segments: usize, rtt: f64) {
        self.wait(rtt);
        let mut left = self.flight.len();
        while left > 0 {
            self.ack(0.0, segments.min(left), rtt);
            left = left.saturating_sub(segments);
        }
    }

    /// The windows after each of `N` rounds.
    pub(crate) fn rounds<const N: usize>(&mut self, segments: usize, rtt: f64) -> [u64; N] {
        [(); N].map(|()| {
            self.round(segments, rtt);
            self.window()
        })
    }

    /// Marks the oldest `segments` lost, one event each. They are never sent again.
    pub(crate) fn lose(&mut self, segments: usize) {
        for _ in 0..segments {
            let (range, at_send) = self.flight.pop_front().unwrap();
            self.flow.in_flight -= range.end - range.start;
            self.flow.lost += range.end - range.start;
            self.tell(Event::Lost(Loss { range, at_send }));
        }
    }

    /// Loses one segment and repairs it, with nothing else happening.
    pub(crate) fn episode(&mut self) {
        self.lose(1);
        self.tell(Event::Congestion(Signal::Loss));
        self.tell(Event::Recovered);
    }

    pub(crate) fn time_out(&mut self) {
        self.lose(self.flight.len());
        self.tell(Event::Congestion(Signal::Timeout));
    }

    /// Jumps to the controller's timer, if it has one, and fires it.
    pub(crate) fn fire_timer(&mut self) {
        if let Some(due) = self.plan.wake_at.take() {
            self.flow.now = self.flow.now.max(due);
            self.tell(Event::Timer { due });
        }
    }
}
