//! The history that both versions of SEARCH keep: running totals, sampled in bins of equal time.

use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use crate::{Ack, Flow, Time};

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) delivered: u64,
    pub(super) sent: u64,
}

pub(super) struct Bins {
    /// A window's length, in bins and in first RTTs.
    window: u64,
    window_rtts: f64,
    /// The furthest that a window may be shifted back, in bins.
    max_shift: u64,
    ring: Vec<Totals>,
    index: u64,
    /// In nanoseconds.
    width: u64,
    /// When the current bin ends; none until the first RTT sample.
    deadline: Option<Time>,
    rtt: Duration,
}

impl Bins {
    pub(super) fn new(window: u64, window_rtts: f64, max_shift: u64) -> Self {
        let ring = vec![Totals::default(); (window + max_shift + 2) as usize];
        Self {
            window,
            window_rtts,
            max_shift,
            ring,
            index: 0,
            width: 1,
            deadline: None,
            rtt: Duration::ZERO,
        }
    }

    /// Forgets the history. The next RTT sample sets a new width.
    pub(super) fn restart(&mut self) {
        self.deadline = None;
        self.index = 0;
    }

    pub(super) fn index(&self) -> u64 {
        self.index
    }

    /// Returns whether `ack` closed a bin.
    pub(super) fn advance(&mut self, flow: &Flow, ack: &Ack) -> bool {
        self.rtt = ack.rtt.unwrap_or(self.rtt);
        let totals = Totals { delivered: flow.delivered, sent: flow.sent };
        let Some(deadline) = self.deadline else {
            if let Some(rtt) = ack.rtt {
                let width = rtt.as_nanos() as f64 * self.window_rtts / self.window as f64;
                self.width = (width as u64).max(1000);
                self.deadline = Some(flow.now + Duration::from_nanos(self.width));
                self.ring[0] = totals;
            }
            return false;
        };
        if flow.now <= deadline {
            return false;
        }
        let passed = (flow.now - deadline).as_nanos() as u64 / self.width + 1;
        if passed > self.window {
            self.restart();
            return self.advance(flow, ack);
        }
        self.deadline = Some(deadline + Duration::from_nanos(passed * self.width));
        let unchanged = self.at(self.index);
        for step in 1..=passed {
            self.index += 1;
            let slot = self.slot(self.index);
            self.ring[slot] = if step == passed { totals } else { unchanged };
        }
        true
    }

    fn slot(&self, index: u64) -> usize {
        (index % self.ring.len() as u64) as usize
    }

    fn at(&self, index: u64) -> Totals {
        self.ring[self.slot(index)]
    }

    /// The bytes delivered in the last `bins` bins, at most a window.
    pub(super) fn delivered_in(&self, bins: u64) -> u64 {
        let from = self.index.saturating_sub(bins.min(self.window));
        self.at(self.index).delivered - self.at(from).delivered
    }

    /// The share by which the last window's deliveries fall short of `expected`, summed over the
    /// window one RTT earlier; none without the history for that.
    pub(super) fn shortfall(&self, expected: fn(Totals) -> u64) -> Option<f64> {
        let rtt = self.rtt.as_nanos() as u64;
        let shift = rtt / self.width;
        let fraction = (rtt % self.width) as f64 / self.width as f64;
        let end = self
            .index
            .checked_sub(shift)
            .filter(|&end| end > self.window && shift <= self.max_shift)?;
        let sum = |end: u64| (expected(self.at(end)) - expected(self.at(end - self.window))) as f64;
        let past = (1.0 - fraction) * sum(end) + fraction * sum(end - 1);
        (past > 0.0).then(|| 1.0 - self.delivered_in(self.window) as f64 / past)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    /// Bins of 35 ms, each closed by an ACK with an RTT of 122.5 ms; twice as much is sent as delivered.
    fn after(count: usize) -> (Bins, Flow) {
        let mut bins = Bins::new(10, 3.5, 15);
        let mut flow = Flow::default();
        bins.advance(&flow, &Ack { rtt: Some(ms(100.0)), ..Ack::default() });
        flow.now += ms(1.0);
        for segments in [1, 1, 2, 2, 3, 4, 5, 6, 8].into_iter().chain([10; 99]).take(count) {
            flow.now += ms(35.0);
            flow.delivered += segments;
            flow.sent = 2 * flow.delivered;
            assert!(bins.advance(&flow, &Ack { rtt: Some(ms(122.5)), ..Ack::default() }));
        }
        (bins, flow)
    }

    #[test]
    fn the_shortfall_grows_as_deliveries_flatten() {
        assert_eq!(after(13).0.shortfall(|totals| totals.sent), None);
        for (count, recent, past) in
            [(14, 76, 46.5), (15, 83, 55.5), (16, 89, 64.0), (17, 94, 72.0), (18, 98, 79.5)]
        {
            let bins = after(count).0;
            let expected = Some(1.0 - recent as f64 / (2.0 * past));
            assert_eq!(bins.delivered_in(10), recent);
            assert_eq!(bins.shortfall(|totals| totals.sent), expected);
            assert_eq!(bins.shortfall(|totals| 2 * totals.delivered), expected);
        }
        assert_eq!(after(16).0.delivered_in(3), 30);
    }

    #[test]
    fn each_version_fires_at_its_threshold() {
        let fires = |threshold| {
            (1..30).find(|&n| after(n).0.shortfall(|totals| totals.sent) >= Some(threshold))
        };
        assert_eq!(fires(crate::slow_start::search::Params::read(&[]).threshold), Some(16));
        assert_eq!(fires(crate::slow_start::search2::Params::read(&[]).threshold), Some(18));
    }

    #[test]
    fn the_longest_shift_still_has_its_history() {
        let (mut bins, _) = after(60);
        bins.rtt = ms(35.0 * 15.5);
        assert_eq!(bins.shortfall(|totals| totals.sent), Some(0.5));
        bins.rtt = ms(35.0 * 16.0);
        assert_eq!(bins.shortfall(|totals| totals.sent), None);
    }

    #[test]
    fn silence_skips_bins_and_a_silent_window_restarts_them() {
        let (mut bins, mut flow) = after(20);
        flow.now += ms(35.0 * 4.0);
        bins.advance(&flow, &Ack::default());
        assert_eq!((bins.index(), bins.delivered_in(10)), (24, 60));
        flow.now += ms(35.0 * 11.0);
        assert!(!bins.advance(&flow, &Ack::default()));
        assert_eq!(bins.index(), 0);
    }
}
