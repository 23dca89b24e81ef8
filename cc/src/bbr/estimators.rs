//! The measurements that both versions of BBR make, and `steady` too.

use core::time::Duration;

use crate::{Ack, Flow, Rate, Time};

/// Rates are paced 1% low, so that queues tend to shrink.
pub(crate) const PACING_MARGIN: f64 = 0.99;
/// The least window, in segments, that keeps a receiver with delayed ACKs busy.
pub(crate) const MIN_PIPE_SEGMENTS: u64 = 4;

/// The bytes that `bandwidth`, in bytes per second, moves in `interval`.
pub(crate) fn volume(bandwidth: u64, interval: Duration) -> u64 {
    (bandwidth as f64 * interval.as_secs_f64()) as u64
}

/// `value` multiplied by `gain`.
pub(crate) fn scale(value: u64, gain: f64) -> u64 {
    (value as f64 * gain) as u64
}

/// A millisecond of sending, within what offload can carry.
pub(crate) fn send_quantum(pacing_rate: u64, mss: u64) -> u64 {
    (pacing_rate / 1000).min(65_536).max(2 * mss)
}

/// The rate assumed before any is measured: `cwnd` in the handshake's RTT, or in a millisecond.
pub(crate) fn nominal_rate(flow: &Flow, cwnd: u64) -> u64 {
    Rate::of(cwnd, flow.srtt.unwrap_or(Duration::from_millis(1))).bytes_per_second()
}

/// What one ACK says of the path. Sizes are bytes.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    /// In bytes per second; zero if the ACK gave none.
    pub(crate) rate: u64,
    /// Delivered before, and since, the newest segment acknowledged was sent.
    pub(crate) prior_delivered: u64,
    pub(crate) delivered: u64,
    /// Lost since then, and in flight then.
    pub(crate) lost: u64,
    pub(crate) tx_in_flight: u64,
    pub(crate) app_limited: bool,
}

impl Sample {
    pub(crate) fn new(flow: &Flow, ack: &Ack) -> Option<Self> {
        let sent = ack.at_send?;
        Some(Self {
            rate: ack.sample.map_or(0, |sample| sample.rate().bytes_per_second()),
            prior_delivered: sent.delivered,
            delivered: flow.delivered.saturating_sub(sent.delivered),
            lost: flow.lost.saturating_sub(sent.lost),
            tx_in_flight: sent.in_flight,
            app_limited: sent.app_limited,
        })
    }
}

/// Counts packet-timed round trips. Unlike [`Round`](crate::Round), it runs on through recovery,
/// and a round can be restarted at will.
#[derive(Default)]
pub(crate) struct Rounds {
    pub(crate) count: u64,
    /// Whether the latest ACK began one.
    pub(crate) started: bool,
    next_delivered: u64,
}

impl Rounds {
    pub(crate) fn update(&mut self, flow: &Flow, sample: Option<&Sample>) {
        self.started = sample.is_some_and(|sample| sample.prior_delivered >= self.next_delivered);
        if self.started {
            self.count += 1;
            self.restart(flow);
        }
    }

    pub(crate) fn restart(&mut self, flow: &Flow) {
        self.next_delivered = flow.delivered;
    }
}

/// The largest value of the last few ticks of some counter. Values expire only as new ones come.
#[derive(Clone, Default)]
pub(crate) struct MaxFilter {
    /// Each tick's largest value, newest first.
    slots: [u64; Self::MAX_TICKS],
    tick: u64,
    max: u64,
}

impl MaxFilter {
    pub(crate) const MAX_TICKS: usize = 32;

    pub(crate) fn update(&mut self, value: u64, tick: u64, ticks: u64) {
        if tick != self.tick {
            let passed = (tick - self.tick).min(Self::MAX_TICKS as u64) as usize;
            self.slots.rotate_right(passed);
            self.slots[..passed].fill(0);
            self.max = self.slots.iter().take(ticks as usize).fold(0, |max, &slot| max.max(slot));
            self.tick = tick;
        }
        self.slots[0] = self.slots[0].max(value);
        self.max = self.max.max(value);
    }

    pub(crate) fn get(&self) -> u64 {
        self.max
    }
}

/// Finds the rounds in which bandwidth has stopped growing.
#[derive(Default)]
pub(crate) struct Plateau {
    baseline: u64,
    flat_rounds: u64,
}

impl Plateau {
    pub(crate) fn from(baseline: u64) -> Self {
        Self { baseline, flat_rounds: 0 }
    }

    pub(crate) fn on_round(&mut self, bandwidth: u64, growth: f64) {
        if bandwidth as f64 >= self.baseline as f64 * growth {
            *self = Self::from(bandwidth);
        } else {
            self.flat_rounds += 1;
        }
    }

    pub(crate) fn lasted(&self, rounds: u64) -> bool {
        self.flat_rounds >= rounds
    }
}

/// Measures how far ACKs run ahead of the bandwidth when they come in bunches.
#[derive(Default)]
pub(crate) struct Aggregation {
    since: Time,
    delivered: u64,
}

impl Aggregation {
    pub(crate) fn starting(now: Time) -> Self {
        Self { since: now, delivered: 0 }
    }

    /// The excess of the current bunch, `ack` included.
    pub(crate) fn excess(&mut self, now: Time, ack: &Ack, bandwidth: u64) -> u64 {
        let mut expected = volume(bandwidth, now - self.since);
        if self.delivered <= expected {
            *self = Self::starting(now);
            expected = 0;
        }
        self.delivered += ack.newly_delivered;
        self.delivered - expected
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_rounds_without_a_quarter_more_are_a_plateau() {
        let drains_at = |samples: &[u64]| {
            let mut plateau = Plateau::default();
            let full = samples.iter().position(|&sample| {
                plateau.on_round(sample, 1.25);
                plateau.lasted(3)
            });
            full.map(|index| index + 1)
        };
        assert_eq!(drains_at(&[100, 200, 400, 480, 490, 495]), Some(6));
        assert_eq!(drains_at(&[100, 200, 400, 480, 490, 500, 500, 500, 500]), Some(9));
    }

    #[test]
    fn the_filter_agrees_with_a_scan_of_all_values() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut filter = MaxFilter::default();
        let mut seen = alloc::vec::Vec::new();
        let mut tick = 0;
        for _ in 0..2000 {
            tick += [0, 0, 0, 1, 1, 3, 40][rng.usize(..7)];
            let value = rng.u64(..1000);
            filter.update(value, tick, 10);
            seen.push((tick, value));
            let recent = seen.iter().filter(|(at, _)| at + 10 > tick).map(|&(_, value)| value);
            assert_eq!(Some(filter.get()), recent.max());
        }
    }
}
