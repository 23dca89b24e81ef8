//! When the next burst may leave, and how large it may be.

use std::time::Duration;

use headstart_cc::{Rate, Time};

/// A burst carries this long of data. Any shorter, and the host's wake-ups cost more than the data.
pub(crate) const MAX_QUANTUM: Duration = Duration::from_micros(250);
const MIN_QUANTUM: Duration = Duration::from_micros(100);
/// The most lateness that a habitually late host may repay at once.
const MAX_CREDIT: Duration = Duration::from_micros(1250);

/// A sixteenth of the RTT keeps a burst a small part of the window.
pub(crate) fn quantum(min_rtt: Option<Duration>, most: Duration) -> Duration {
    min_rtt.map_or(most, |rtt| (rtt / 16).clamp(MIN_QUANTUM, most))
}

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    last: Option<Departure>,
    /// Only this pacer has held the sender since the last burst, so any delay is the host's.
    on_schedule: bool,
    /// The next burst is the first after a wait.
    sleeping: bool,
    typical_lateness: Duration,
    pub waits: u64,
    pub total_lateness: Duration,
    pub max_lateness: Duration,
    pub forfeited: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Departure {
    /// When it counts as having left, which is earlier than it did while lateness is being repaid.
    time: Time,
    bytes: u64,
    rate: Rate,
}

impl Pacer {
    /// When the next burst may leave. A higher rate applies at once; a lower one from the next
    /// burst, since the last was sized for the old rate.
    pub(crate) fn due(&self, rate: Rate) -> Time {
        self.last.map_or(Time::ZERO, |last| last.time + rate.max(last.rate).time_for(last.bytes))
    }

    /// The time that the last burst is worth.
    pub(crate) fn gap(&self) -> Duration {
        self.last.map_or(Duration::ZERO, |last| last.rate.time_for(last.bytes))
    }

    /// The sender stopped, for this pacer or for something else, which earns no credit.
    pub(crate) fn stopped(&mut self, by_this_pacer: bool) {
        self.on_schedule = by_this_pacer;
        self.sleeping = by_this_pacer;
    }

    /// Brings the next burst forward, to win back time.
    pub(crate) fn make_up(&mut self, time: Duration) {
        if let Some(last) = &mut self.last {
            last.time = last.time - time;
        }
    }

    pub(crate) fn sent(&mut self, now: Time, bytes: u64, rate: Option<Rate>) {
        let Some(rate) = rate else {
            self.last = None;
            self.on_schedule = false;
            return;
        };
        let mut time = now;
        if self.on_schedule {
            let lateness = now - self.due(rate);
            // One burst's worth lets at most two leave together. More is allowed only where
            // wake-ups are always late, and the mean rate could not be kept otherwise.
            let habitual = (3 * self.typical_lateness).min(MAX_CREDIT);
            let credit = rate.time_for(bytes).max(MAX_QUANTUM).max(habitual);
            time = now - lateness.min(credit);
            if self.sleeping {
                self.forfeited += lateness.saturating_sub(credit);
                self.waits += 1;
                self.total_lateness += lateness;
                self.max_lateness = self.max_lateness.max(lateness);
                self.typical_lateness =
                    (15 * self.typical_lateness + lateness.min(MAX_CREDIT)) / 16;
            }
        }
        self.last = Some(Departure { time, bytes, rate });
        self.on_schedule = true;
        self.sleeping = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MSS: u64 = 1448;

    /// Runs a backlogged sender for two seconds. Returns its rate and its largest clump in bursts.
    fn run(rate: Rate, mut lateness: impl FnMut(u32) -> Duration) -> (f64, u64, Pacer) {
        let burst = (rate.bytes_in(MAX_QUANTUM) / MSS).clamp(1, 45) * MSS;
        let mut pacer = Pacer::default();
        let mut now = Time::ZERO;
        let mut sent = 0;
        let mut largest_clump = 0;
        let mut wake_ups = 0;
        while now < Time::ZERO + Duration::from_secs(2) {
            let mut clump = 0;
            while pacer.due(rate) <= now {
                pacer.sent(now, burst, Some(rate));
                sent += burst;
                clump += 1;
            }
            pacer.stopped(true);
            largest_clump = largest_clump.max(clump);
            wake_ups += 1;
            now = pacer.due(rate) + lateness(wake_ups);
        }
        (sent as f64 / rate.bytes_in(now - Time::ZERO) as f64, largest_clump, pacer)
    }

    #[test]
    fn wake_ups_late_by_up_to_a_millisecond_keep_the_mean_rate_with_bounded_bursts() {
        for mbit in [1, 100, 1000] {
            let mut rng = fastrand::Rng::with_seed(mbit);
            let rate = Rate::from_bits_per_second(mbit * 1_000_000);
            let (share, clump, pacer) = run(rate, |_| Duration::from_micros(rng.u64(..1000)));
            assert!((0.98..1.01).contains(&share), "{mbit} Mbit/s: {share}");
            assert!(clump <= 6, "{mbit} Mbit/s: {clump} bursts together");
            assert!(pacer.max_lateness > Duration::from_micros(900));
        }
    }

    #[test]
    fn a_stall_is_forfeited_and_at_most_two_bursts_leave_together() {
        let stall = |wake_up| Duration::from_micros(if wake_up % 100 == 0 { 5000 } else { 40 });
        let (share, clump, pacer) = run(Rate::from_bits_per_second(100_000_000), stall);
        assert_eq!(clump, 2);
        let forfeited = pacer.forfeited.as_secs_f64() / 2.0;
        assert!((share + forfeited - 1.0).abs() < 0.01, "{share} sent, {forfeited} forfeited");
    }

    #[test]
    fn idleness_earns_no_credit() {
        let rate = Rate::from_bytes_per_second(MSS * 1000);
        let mut pacer = Pacer::default();
        pacer.sent(Time::ZERO, MSS, Some(rate));
        pacer.stopped(false);
        let later = Time::ZERO + Duration::from_secs(1);
        pacer.sent(later, MSS, Some(rate));
        assert_eq!(pacer.due(rate), later + Duration::from_millis(1));
    }
}
