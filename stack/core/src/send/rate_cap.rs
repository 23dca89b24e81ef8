//! A limit on a connection's mean rate, which the user sets and the controller knows nothing of.
//!
//! A controller's rate is near the bottleneck's, so time lost to a pause is lost for good. A cap
//! is a promise about the mean, so it makes short pauses up, by running a little fast for a while.

use std::time::Duration;

use headstart_cc::{Limit, Rate, Time};

use super::pacer::Pacer;

/// The most time that is made up.
const MAX_ARREARS: Duration = Duration::from_millis(10);
/// While in arrears each gap is shorter by one part in this many, so the rate is an eighth higher.
const HASTE: u32 = 9;

#[derive(Debug)]
pub(crate) struct RateCap {
    pub rate: Rate,
    pub pacer: Pacer,
    /// Data has been waiting ever since the last burst.
    backlogged: bool,
    arrears: Duration,
}

impl RateCap {
    pub(crate) fn new(rate: Rate) -> Self {
        Self { rate, pacer: Pacer::default(), backlogged: false, arrears: Duration::ZERO }
    }

    pub(crate) fn due(&self) -> Time {
        self.pacer.due(self.rate)
    }

    pub(crate) fn stopped(&mut self, limit: Limit) {
        self.pacer.stopped(limit == Limit::RateCap);
        if limit == Limit::Application {
            self.backlogged = false;
            self.arrears = Duration::ZERO;
        }
    }

    pub(crate) fn sent(&mut self, now: Time, bytes: u64) {
        let gap = self.rate.time_for(bytes);
        let on_time = self.due() + gap;
        let forfeited = self.pacer.forfeited;
        self.pacer.sent(now, bytes, Some(self.rate));
        if std::mem::replace(&mut self.backlogged, true) {
            let owed = (self.due() - on_time).min(MAX_ARREARS - self.arrears);
            self.arrears += owed;
            // What will be made up is not forfeited after all.
            self.pacer.forfeited -= owed.min(self.pacer.forfeited - forfeited);
        }
        let made_up = self.arrears.min(gap / HASTE);
        self.arrears -= made_up;
        self.pacer.make_up(made_up);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BURST: u64 = 2500;
    const GAP: Duration = Duration::from_micros(250);

    /// The departures of a sender that `limit` stops for `pause` after its tenth burst.
    fn departures(limit: Limit, pause: Duration) -> Vec<Time> {
        let mut cap = RateCap::new(Rate::from_bytes_per_second(BURST * 4000));
        let mut now = Time::ZERO;
        let depart = |index| {
            if index == 10 {
                cap.stopped(limit);
                now = cap.due() + pause;
            } else if cap.due() > now {
                cap.stopped(Limit::RateCap);
                now = cap.due();
            }
            cap.sent(now, BURST);
            now
        };
        (0..=1000).map(depart).collect()
    }

    fn time_lost(departures: &[Time]) -> Duration {
        departures[1000] - (Time::ZERO + 1000 * GAP)
    }

    #[test]
    fn a_short_pause_is_made_up_without_a_burst_or_getting_ahead() {
        for limit in [Limit::RateCap, Limit::Window, Limit::PeerWindow] {
            let sent = departures(limit, Duration::from_millis(8));
            assert_eq!(time_lost(&sent), Duration::ZERO, "{limit:?}");
            assert!(sent.iter().zip(0..).all(|(&at, index)| at >= Time::ZERO + index * GAP));
            let close = sent.windows(2).filter(|pair| pair[1] - pair[0] < GAP * 3 / 4);
            assert!(close.count() <= 1, "{limit:?}");
        }
    }

    #[test]
    fn only_the_part_of_a_stall_that_is_not_made_up_is_forfeited_and_stays_so() {
        let mut cap = RateCap::new(Rate::from_bytes_per_second(BURST * 4000));
        cap.sent(Time::ZERO, BURST);
        cap.stopped(Limit::RateCap);
        cap.sent(cap.due() + 200 * GAP, BURST);
        for _ in 0..10_000 {
            cap.stopped(Limit::Window);
            cap.sent(cap.due() + GAP / 20, BURST);
        }
        assert_eq!(cap.pacer.forfeited, 199 * GAP - MAX_ARREARS);
    }

    #[test]
    fn a_long_pause_is_mostly_lost_and_idleness_earns_nothing() {
        let pause = Duration::from_millis(50);
        assert_eq!(time_lost(&departures(Limit::PeerWindow, pause)), pause - MAX_ARREARS);
        assert_eq!(time_lost(&departures(Limit::Application, pause)), pause);
    }
}
