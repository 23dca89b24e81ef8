//! One direction of a path, as a seeded function of logical time.
//!
//! What a [`Link`] delivers, and when, depends only on its settings, its seed and what it was sent
//! when. Asking late never slows it, so the same model serves virtual and real time.

mod bottleneck;
mod cobalt;
mod codel;
mod counters;
mod delay;
mod delay_trace;
mod flow_queues;
mod impair;
mod packet;
mod pie;
mod queue;
mod settings;
#[cfg(test)]
mod tests;
mod trace;

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use headstart_cc::Time;

pub use bottleneck::Capacity;
pub use counters::{Counters, Delays};
pub use delay_trace::DelayTrace;
pub use settings::{Buffer, Discipline, Outage, Policer, Reorder, Settings, Swing};
pub use trace::{Trace, TraceError, TraceStatistics};

use bottleneck::Bottleneck;
use delay::DelayLine;
use impair::{Bucket, Losses, happens};
use packet::{FULL_PACKET, Packet};
use queue::{Queue, Signal};

/// After a long silence, background traffic is replayed for only this long.
const BACKGROUND_CATCH_UP: Duration = Duration::from_secs(2);

/// A packet at the far end of a link.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Delivery<'a> {
    /// When it was due; a real-time host is late by the time since.
    pub due: Time,
    /// The IP packet.
    pub packet: &'a [u8],
    /// Whether the link flipped one of its bits.
    pub damaged: bool,
}

/// A running link, whose clock starts at [`Time::ZERO`]. It carries wire-sized IP packets.
pub struct Link {
    settings: Settings,
    rng: Rng,
    losses: Losses,
    bucket: Option<Bucket>,
    background_rng: Rng,
    next_background: Time,
    queue: Queue,
    /// The packets in the queue that are not background.
    queued: usize,
    bottleneck: Bottleneck,
    /// When the bottleneck has finished the packets that it has begun.
    free_at: Time,
    line: DelayLine,
    shortest_delay: Duration,
    now: Time,
    delivered: Packet,
    spare_buffers: Vec<Vec<u8>>,
    counters: Counters,
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link")
            .field("settings", &self.settings)
            .field("counters", &self.counters)
            .finish_non_exhaustive()
    }
}

impl Link {
    /// The most packets that a link holds, waiting and delayed, whatever its settings.
    pub const MAX_PACKETS: usize = 1 << 20;

    /// An empty link, which plays any recording from its beginning.
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self::starting_at(settings, seed, Duration::ZERO)
    }

    /// An empty link, which plays any recording from `trace_start` on.
    pub(crate) fn starting_at(settings: Settings, seed: u64, trace_start: Duration) -> Self {
        // Each part has its own stream, so that adding one impairment leaves the others' draws alone.
        let mut rng = Rng::with_seed(seed);
        Self {
            losses: Losses::new(settings.loss, settings.loss_burst),
            bucket: settings.policer.map(Bucket::new),
            background_rng: rng.fork(),
            next_background: Time::ZERO,
            queue: Queue::new(&settings, rng.fork()),
            queued: 0,
            bottleneck: Bottleneck::new(&settings, rng.u64(..), trace_start),
            free_at: Time::ZERO,
            line: DelayLine::new(&settings, rng.fork(), trace_start),
            shortest_delay: settings.delay,
            now: Time::ZERO,
            delivered: Packet::default(),
            spare_buffers: Vec::new(),
            counters: Counters::default(),
            rng,
            settings,
        }
    }

    /// Takes a packet at `now`. A time before that of an earlier call counts as that time.
    pub fn send(&mut self, now: Time, packet: &[u8]) {
        self.send_with(now, None, packet.len(), |buffer| buffer.copy_from_slice(packet));
    }

    /// Takes a packet of `len` bytes that `write` fills in. A `delay` replaces
    /// [`Settings::delay`], which gives flows that share the bottleneck their own RTTs.
    pub fn send_with(
        &mut self,
        now: Time,
        delay: Option<Duration>,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        if self.queued == 0 {
            self.next_background = self.next_background.max(now - BACKGROUND_CATCH_UP);
        }
        self.advance(now);
        self.counters.offered += 1;
        let delay = delay.unwrap_or(self.settings.delay);
        self.shortest_delay = self.shortest_delay.min(delay);
        let mut packet = self.blank(len, delay);
        write(&mut packet.buffer[..len]);

        if self.losses.strike(&mut self.rng) {
            self.counters.lost += 1;
            return self.recycle(packet);
        }
        if happens(&mut self.rng, self.settings.duplicate) {
            let mut copy = self.blank(len, delay);
            copy.buffer[..len].copy_from_slice(packet.bytes());
            self.counters.duplicated += 1;
            self.police(copy);
        }
        if len > 0 && happens(&mut self.rng, self.settings.damage) {
            packet.buffer[self.rng.u64(..len as u64) as usize] ^= 1 << self.rng.u8(..8);
            packet.damaged = true;
            self.counters.damaged += 1;
        }
        self.police(packet);
    }

    /// When to call [`Link::deliver`] next. Nothing is due sooner, though nothing may be due then.
    pub fn deadline(&self) -> Option<Time> {
        let unreleased = self.line.slot_end().or((self.queued > 0).then_some(self.free_at));
        match (self.line.next_due(), unreleased.map(|at| at + self.shortest_delay)) {
            (Some(due), Some(bound)) => Some(due.min(bound)),
            (due, bound) => due.or(bound),
        }
    }

    /// The next packet that is due by `now`. Call it until it returns `None`.
    pub fn deliver(&mut self, now: Time) -> Option<Delivery<'_>> {
        if self.queued > 0 {
            self.advance(now);
        }
        self.now = self.now.max(now);
        self.line.close_slot(now, &mut self.counters);
        let (due, packet) = self.line.pop(now)?;
        self.counters.delivered += 1;
        self.counters.delivered_bytes += packet.size();
        let previous = std::mem::replace(&mut self.delivered, packet);
        self.recycle(previous);
        Some(Delivery { due, packet: self.delivered.bytes(), damaged: self.delivered.damaged })
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The bytes that were waiting in the buffer at the last call.
    pub fn backlog(&self) -> u64 {
        self.queue.bytes()
    }

    fn blank(&mut self, len: usize, delay: Duration) -> Packet {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        Packet { buffer, len: len as u32, delay, ..Packet::default() }
    }

    fn recycle(&mut self, packet: Packet) {
        if !packet.buffer.is_empty() {
            self.spare_buffers.push(packet.buffer);
        }
    }

    /// Plays the bottleneck and the background traffic forward to `now`.
    fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        if let Some(rate) = self.settings.background {
            while self.next_background <= self.now {
                let at = self.next_background;
                self.drain(at);
                self.enqueue(
                    at,
                    Packet { len: FULL_PACKET as u32, background: true, ..Packet::default() },
                );
                let gaps = -(1.0 - self.background_rng.f64()).ln();
                self.next_background +=
                    rate.time_for(FULL_PACKET).mul_f64(gaps).max(Duration::from_nanos(1));
            }
        }
        self.drain(self.now);
    }

    fn police(&mut self, packet: Packet) {
        if self.bucket.as_mut().is_some_and(|bucket| !bucket.admits(self.now, packet.size())) {
            return self.discard(self.now, packet, |counters| &mut counters.policed);
        }
        self.enqueue(self.now, packet);
    }

    /// The queue must have been drained up to `now`.
    fn enqueue(&mut self, now: Time, mut packet: Packet) {
        let busy = self.free_at > now;
        while busy && let Some(victim) = self.queue.make_room(now, packet.size()) {
            self.queued -= usize::from(!victim.background);
            self.discard(now, victim, |counters| &mut counters.overflowed);
        }
        if self.queue.len() + self.line.len() >= Self::MAX_PACKETS {
            self.counters.unplanned += u64::from(!packet.background);
            self.recycle(packet);
        } else if busy && !self.queue.has_room(packet.size()) {
            self.discard(now, packet, |counters| &mut counters.overflowed);
        } else if let signal = self.queue.on_arrival(now, now - self.free_at)
            && self.drops(signal, &mut packet)
        {
            self.discard(now, packet, |counters| &mut counters.dropped_early);
        } else if busy {
            self.queued += usize::from(!packet.background);
            self.queue.push(now, packet);
        } else {
            self.serve(now, now, packet);
        }
    }

    /// Begins every packet whose turn comes by `now`.
    fn drain(&mut self, now: Time) {
        while self.free_at <= now
            && let Some((joined, packet)) = self.queue.pop(self.free_at)
        {
            self.queued -= usize::from(!packet.background);
            self.serve(joined, self.free_at, packet);
        }
    }

    fn serve(&mut self, joined: Time, start: Time, mut packet: Packet) {
        let signal = self.queue.on_departure(start, start - joined);
        if self.drops(signal, &mut packet) {
            self.queue.on_dropped(packet.size());
            return self.discard(start, packet, |counters| &mut counters.dropped_early);
        }
        self.free_at = self.bottleneck.finish(start, packet.size());
        if !packet.background {
            self.counters.queue_delay.record(start - joined);
            self.line.push(self.free_at, packet, &mut self.counters);
        }
    }

    /// Marks the packet if that will do, and says whether it must be dropped.
    fn drops(&mut self, signal: Signal, packet: &mut Packet) -> bool {
        match signal {
            Signal::Pass => false,
            Signal::Drop => true,
            Signal::MarkOrPass | Signal::MarkOrDrop => {
                !self.mark(packet) && signal == Signal::MarkOrDrop
            }
        }
    }

    fn mark(&mut self, packet: &mut Packet) -> bool {
        let marked = self.settings.ecn && packet.mark();
        self.counters.marked += u64::from(marked);
        marked
    }

    fn discard(&mut self, now: Time, packet: Packet, counter: fn(&mut Counters) -> &mut u64) {
        if !packet.background {
            *counter(&mut self.counters) += 1;
            self.counters.first_drop_at.get_or_insert(now);
            self.recycle(packet);
        }
    }
}
