//! Holds waiting packets, and picks those that should signal congestion.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use headstart_cc::{Rate, Time};

use super::codel::Codel;
use super::flow_queues::FlowQueues;
use super::packet::{FULL_PACKET, Packet};
use super::pie::{Pi2, Pie};
use super::{Buffer, Discipline, Settings};

/// The weight of each arrival in RED's moving average.
const RED_WEIGHT: f64 = 0.002;

/// What a discipline wants done with a packet.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Signal {
    #[default]
    Pass,
    MarkOrPass,
    MarkOrDrop,
    Drop,
}

impl Signal {
    pub(super) fn when(is_congested: bool) -> Self {
        if is_congested { Self::MarkOrDrop } else { Self::Pass }
    }

    /// A queue that is overloaded drops what it would have marked.
    pub(super) fn unmarked_if(self, is_overloaded: bool) -> Self {
        if is_overloaded && self == Self::MarkOrDrop { Self::Drop } else { self }
    }
}

pub(super) struct Queue {
    buffer: Buffer,
    discipline: Discipline,
    rate: Option<Rate>,
    /// Each with the time at which it joined.
    waiting: VecDeque<(Time, Packet)>,
    /// In place of `waiting`, for a discipline that has them.
    flows: Option<FlowQueues>,
    len: usize,
    bytes: u64,
    rng: Rng,
    red_average: f64,
    red_passed: f64,
    codel: Codel,
    pie: Pie,
    pi2: Pi2,
}

impl Queue {
    pub(super) fn new(settings: &Settings, rng: Rng) -> Self {
        Self {
            buffer: settings.buffer,
            discipline: settings.discipline,
            rate: settings.capacity.mean(),
            waiting: VecDeque::new(),
            flows: FlowQueues::of(settings),
            len: 0,
            bytes: 0,
            rng,
            red_average: 0.0,
            red_passed: 0.0,
            codel: Codel::default(),
            pie: Pie::default(),
            pi2: Pi2::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn has_room(&self, bytes: u64) -> bool {
        match self.buffer {
            Buffer::Unlimited => true,
            Buffer::Bytes(limit) => self.bytes + bytes <= limit,
            Buffer::Packets(limit) => (self.len as u64) < limit,
        }
    }

    pub(super) fn push(&mut self, now: Time, packet: Packet) {
        self.bytes += packet.size();
        self.len += 1;
        match &mut self.flows {
            Some(flows) => flows.push(now, packet),
            None => self.waiting.push_back((now, packet)),
        }
    }

    pub(super) fn pop(&mut self, now: Time) -> Option<(Time, Packet)> {
        if self.discipline == Discipline::Pie {
            self.pie.update(now, self.oldest());
        }
        let popped = match &mut self.flows {
            Some(flows) => flows.pop(now, &mut self.rng),
            None => self.waiting.pop_front(),
        };
        popped.inspect(|(_, packet)| self.forget(packet))
    }

    /// A packet to drop in favour of an arrival that does not fit, if the discipline does that.
    pub(super) fn make_room(&mut self, now: Time, bytes: u64) -> Option<Packet> {
        if self.flows.is_none() || self.has_room(bytes) {
            return None;
        }
        self.flows.as_mut()?.take_from_longest(now).inspect(|packet| self.forget(packet))
    }

    fn forget(&mut self, packet: &Packet) {
        self.bytes -= packet.size();
        self.len -= 1;
    }

    /// When the packet at the head joined.
    fn oldest(&self) -> Option<Time> {
        self.waiting.front().map(|&(joined, _)| joined)
    }

    /// What to do with a packet that arrives after the link has been `idle` for so long.
    pub(super) fn on_arrival(&mut self, now: Time, idle: Duration) -> Signal {
        match self.discipline {
            Discipline::Threshold { above, chance } => {
                Signal::when(self.bytes > above && self.rng.f64() < chance)
            }
            Discipline::Red { min, max, chance } => {
                Signal::when(self.red(idle, min as f64, max as f64, chance))
            }
            Discipline::Pie => {
                self.pie.update(now, self.oldest());
                if self.is_short() { Signal::Pass } else { self.pie.signal(self.rng.f64()) }
            }
            Discipline::DropTail
            | Discipline::Codel { .. }
            | Discipline::FqCodel
            | Discipline::Cake
            | Discipline::Pi2 => Signal::Pass,
        }
    }

    /// Too short for PIE or DualPI2 to act, lest the link run dry.
    fn is_short(&self) -> bool {
        self.bytes <= 2 * FULL_PACKET
    }

    /// What to do with the packet just popped, which had `waited` for so long.
    pub(super) fn on_departure(&mut self, now: Time, waited: Duration) -> Signal {
        match self.discipline {
            Discipline::Codel { target, interval } => {
                let is_above = waited >= target && self.bytes > FULL_PACKET;
                Signal::when(self.codel.signals(now, is_above, interval))
            }
            Discipline::Pi2 => {
                self.pi2.update(now, Some(now - waited));
                if self.is_short() { Signal::Pass } else { self.pi2.signal(self.rng.f64()) }
            }
            _ => self.flows.as_mut().map_or(Signal::Pass, FlowQueues::take_signal),
        }
    }

    /// The packet just popped was dropped.
    pub(super) fn on_dropped(&mut self, bytes: u64) {
        self.flows.iter_mut().for_each(|flows| flows.refund(bytes));
    }

    fn red(&mut self, idle: Duration, min: f64, max: f64, top_chance: f64) -> bool {
        // Idleness counts as the arrivals to an empty queue that would have fitted into it.
        let missed = self.rate.map_or(0, |rate| rate.bytes_in(idle) / FULL_PACKET);
        self.red_average *= (1.0 - RED_WEIGHT).powf(missed as f64);
        self.red_average += RED_WEIGHT * (self.bytes as f64 - self.red_average);
        if self.red_average <= min || self.red_average >= max {
            self.red_passed = 0.0;
            return self.red_average > min;
        }
        // The chance grows with each packet passed, which spaces the signals evenly.
        let chance = top_chance * (self.red_average - min) / (max - min);
        let signal = self.rng.f64() * (1.0 - self.red_passed * chance) < chance;
        self.red_passed = if signal { 0.0 } else { self.red_passed + 1.0 };
        signal
    }
}
