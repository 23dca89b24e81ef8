//! The scheduler of FQ-CoDel (RFC 8290 4) and CAKE, with a queue for each connection and no hash to
//! collide in.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use headstart_cc::Time;

use super::cobalt::{Cobalt, Tuning};
use super::codel::{Codel, INTERVAL, TARGET};
use super::packet::{Connection, FULL_PACKET, Packet};
use super::queue::Signal;
use super::{Discipline, Settings};

/// CAKE's turns are about this long, and no smaller than so many bytes.
const CAKE_TURN: Duration = Duration::from_micros(244);
const CAKE_MIN_QUANTUM: u64 = 300;
/// Beyond this many, a queue that has emptied is forgotten, with its AQM's state.
const MAX_REMEMBERED: usize = 1024;

/// All that is not TCP shares one queue.
type Key = Option<Connection>;

#[derive(Default)]
pub(super) struct FlowQueues {
    queues: BTreeMap<Key, FlowQueue>,
    new: VecDeque<Key>,
    old: VecDeque<Key>,
    bytes: u64,
    quantum: i64,
    /// With none, the AQM is CoDel.
    cake: Option<Tuning>,
    /// The verdict on the packet last popped.
    signal: Signal,
    popped_from: Key,
}

#[derive(Default)]
struct FlowQueue {
    waiting: VecDeque<(Time, Packet)>,
    bytes: u64,
    deficit: i64,
    is_listed: bool,
    codel: Codel,
    cobalt: Cobalt,
}

impl FlowQueue {
    fn pop(&mut self) -> Option<(Time, Packet)> {
        self.waiting.pop_front().inspect(|(_, packet)| self.bytes -= packet.size())
    }
}

impl FlowQueues {
    /// `None` for a discipline with one queue.
    pub(super) fn of(settings: &Settings) -> Option<Self> {
        let (quantum, cake) = match settings.discipline {
            Discipline::FqCodel => (FULL_PACKET, None),
            Discipline::Cake => {
                let rate = settings.capacity.mean()?;
                let quantum = rate.bytes_in(CAKE_TURN).clamp(CAKE_MIN_QUANTUM, FULL_PACKET);
                (quantum, Some(Tuning::new(rate.time_for(FULL_PACKET), settings.ecn)))
            }
            _ => return None,
        };
        Some(Self { quantum: quantum as i64, cake, ..Self::default() })
    }

    pub(super) fn push(&mut self, now: Time, packet: Packet) {
        let key = packet.connection();
        let queue = self.queues.entry(key).or_default();
        self.bytes += packet.size();
        queue.bytes += packet.size();
        queue.waiting.push_back((now, packet));
        if !std::mem::replace(&mut queue.is_listed, true) {
            queue.deficit = self.quantum;
            self.new.push_back(key);
        }
    }

    pub(super) fn pop(&mut self, now: Time, rng: &mut Rng) -> Option<(Time, Packet)> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let key = *list.front()?;
            let queue = self.queues.get_mut(&key)?;
            let has_credit = queue.deficit > 0;
            if has_credit && let Some((joined, packet)) = queue.pop() {
                self.bytes -= packet.size();
                self.signal = if let Some(tuning) = self.cake {
                    let is_above = tuning.is_exceeded(now - joined);
                    match queue.cobalt.on_departure(now, is_above, tuning, rng) {
                        Signal::Pass => Signal::Pass,
                        // A queue's last packet is never dropped, which would cost a timeout.
                        _ if queue.waiting.is_empty() => Signal::MarkOrPass,
                        signal => signal,
                    }
                } else {
                    let is_above = now - joined >= TARGET && self.bytes > FULL_PACKET;
                    Signal::when(queue.codel.signals(now, is_above, INTERVAL))
                };
                queue.deficit -= packet.size() as i64;
                self.popped_from = key;
                return Some((joined, packet));
            }
            list.pop_front();
            if has_credit {
                // RFC 8289 5.5: an empty queue ends the dropping state.
                queue.codel.signals(now, false, INTERVAL);
                self.cake.into_iter().for_each(|tuning| queue.cobalt.on_empty(now, tuning));
            } else {
                queue.deficit += self.quantum;
            }
            // An empty new queue takes a turn among the old, or it could starve them.
            if !has_credit || is_new {
                self.old.push_back(key);
            } else {
                queue.is_listed = false;
                if self.queues.len() > MAX_REMEMBERED {
                    self.queues.remove(&key);
                }
            }
        }
    }

    pub(super) fn take_signal(&mut self) -> Signal {
        std::mem::take(&mut self.signal)
    }

    /// A packet that is dropped as it departs takes none of its queue's turn.
    pub(super) fn refund(&mut self, bytes: u64) {
        if let Some(queue) = self.queues.get_mut(&self.popped_from) {
            queue.deficit += bytes as i64;
        }
    }

    /// The oldest packet of the queue with the most bytes.
    pub(super) fn take_from_longest(&mut self, now: Time) -> Option<Packet> {
        let longest = self.queues.values_mut().max_by_key(|queue| queue.bytes)?;
        let (_, packet) = longest.pop()?;
        self.cake.into_iter().for_each(|tuning| longest.cobalt.on_overflow(now, tuning));
        self.bytes -= packet.size();
        Some(packet)
    }
}
