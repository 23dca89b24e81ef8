//! What one direction of a path is like.

use std::time::Duration;

use headstart_cc::{Rate, Time};

use super::{Capacity, DelayTrace, codel};

/// One direction of a path. The default passes every packet at once; start from it and assign.
///
/// Sizes and rates count IP bytes, and chances run from 0 to 1. The fields are in the order in
/// which a packet meets them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The share of packets lost in the long run, whatever the load.
    pub loss: f64,
    /// The mean length of a run of losses (Gilbert's model). With none, losses are independent.
    pub loss_burst: Option<f64>,
    /// The chance that a packet is doubled.
    pub duplicate: f64,
    /// The chance that one bit of a packet is flipped.
    pub damage: f64,
    /// Drops what exceeds a token bucket.
    pub policer: Option<Policer>,
    /// The mean rate of other people's traffic: full packets that join the queue at random
    /// (Poisson) times, ignore congestion, and vanish after the bottleneck.
    pub background: Option<Rate>,
    /// Room for packets that wait. The one being sent and those only being delayed take none.
    pub buffer: Buffer,
    /// Which packets the queue drops before it is full.
    pub discipline: Discipline,
    /// Marks ECN-capable packets that the discipline would drop.
    pub ecn: bool,
    /// How fast the bottleneck sends.
    pub capacity: Capacity,
    /// Stops the bottleneck from time to time. Packets wait, as far as the buffer lets them.
    pub outage: Option<Outage>,
    /// Adds a uniformly random delay of up to this. Order is kept.
    pub jitter: Duration,
    /// Adds a delay that rises and falls. Order is kept.
    pub swing: Option<Swing>,
    /// Adds a delay that is recorded, steps or drifts. Order is kept.
    pub delay_trace: Option<DelayTrace>,
    /// Releases packets together at this interval, as a radio does. On the way up, this is ACK
    /// aggregation.
    pub slot: Duration,
    /// Of one connection's plain cumulative ACKs in a slot, delivers only the last.
    pub thin_acks: bool,
    /// The one-way propagation delay.
    pub delay: Duration,
    /// Holds some packets back, so that others overtake them.
    pub reorder: Option<Reorder>,
}

/// The size of a bottleneck's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Buffer {
    /// Never full, up to [`Link::MAX_PACKETS`](super::Link::MAX_PACKETS).
    #[default]
    Unlimited,
    /// This many IP bytes.
    Bytes(u64),
    /// This many packets of any size.
    Packets(u64),
}

/// How a queue signals congestion before it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Discipline {
    /// It does not.
    #[default]
    DropTail,
    /// Controlled Delay (RFC 8289).
    Codel {
        /// The standing delay that is tolerated.
        target: Duration,
        /// How long the delay must stay above the target.
        interval: Duration,
    },
    /// Random Early Detection, on a moving average of the queue's bytes.
    Red {
        /// Below this, nothing is dropped.
        min: u64,
        /// Above this, everything is.
        max: u64,
        /// The chance of a drop just below `max`.
        chance: f64,
    },
    /// A queue for each connection, served in turn with new ones first, each under CoDel (RFC 8290).
    FqCodel,
    /// The same under COBALT, as in Linux's `cake besteffort flows`.
    Cake,
    /// A chance of a drop that steers the delay to 15 ms (RFC 8033).
    Pie,
    /// The classic queue of DualPI2, which is the one for all that is not L4S (RFC 9332).
    Pi2,
    /// Drops at random whenever the queue is longer than a threshold.
    Threshold {
        /// The threshold in bytes.
        above: u64,
        /// The chance of a drop.
        chance: f64,
    },
}

impl Discipline {
    /// CoDel with the RFC's 5 ms and 100 ms.
    pub const CODEL: Self = Self::Codel { target: codel::TARGET, interval: codel::INTERVAL };
}

/// A token bucket, full at first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policer {
    /// How fast it fills.
    pub rate: Rate,
    /// The bytes that it holds.
    pub burst: u64,
}

impl Policer {
    /// A bucket of `burst` bytes that fills at `rate`.
    pub fn new(rate: Rate, burst: u64) -> Self {
        Self { rate, burst }
    }
}

/// A halt that recurs. Where in its cycle a run begins comes from the seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outage {
    /// How long each lasts.
    pub length: Duration,
    /// The time from the start of one to the start of the next.
    pub period: Duration,
}

impl Outage {
    /// A halt of `length` in each `period`.
    pub fn new(length: Duration, period: Duration) -> Self {
        Self { length, period }
    }

    /// `now`, or the end of the halt that it falls in. `phase` runs from 0 to 1.
    pub(crate) fn next_open(self, now: Time, phase: f64) -> Time {
        let period = (Time::ZERO + self.period).as_nanos().max(1);
        let into_cycle = now.as_nanos().saturating_add((period as f64 * phase) as u64) % period;
        now + self.length.saturating_sub(Duration::from_nanos(into_cycle))
    }
}

/// A sinusoidal extra delay, whose phase comes from the seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Swing {
    /// The extra delay at the crest; at the trough there is none.
    pub extra: Duration,
    /// The time from crest to crest.
    pub period: Duration,
}

impl Swing {
    /// A delay that rises to `extra` and falls again in each `period`.
    pub fn new(extra: Duration, period: Duration) -> Self {
        Self { extra, period }
    }
}

/// Packets held back for a uniformly random time.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reorder {
    /// The chance that a packet is held.
    pub chance: f64,
    /// The shortest hold.
    pub min: Duration,
    /// The longest hold.
    pub max: Duration,
}

impl Reorder {
    /// Holds a packet, with this `chance`, for from `min` to `max`.
    pub fn new(chance: f64, min: Duration, max: Duration) -> Self {
        Self { chance, min, max }
    }
}
