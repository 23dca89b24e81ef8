//! What the host asks of each of its senders: fewer wake-ups in a crowd, and a short queue.

use std::time::Duration;

use headstart_cc::{Rate, Time};

use super::{Sender, pacer};

/// From so many backlogged connections on, a paced burst may have so many segments however slow
/// its flow: about a quarter of the square root, so that packets grow as the root too. Linux sends
/// from two to ten.
const CROWDS: [(usize, u64); 4] = [(784, 8), (400, 6), (144, 4), (32, 2)];
/// In a crowd a burst carries up to this long of data, as it always does in Linux.
const CROWDED_QUANTUM: Duration = Duration::from_millis(1);
/// The coarsest grid, in nanoseconds, to which departures are put off.
const MAX_SLACK: u64 = 1 << 20;
/// What a connection may have in the host's queue, beyond what keeps the link busy: so many segments
/// and so long of its own data. TCP Small Queues allows Linux's own about as much.
const QUEUED_SEGMENTS: u64 = 3;
const QUEUED_TIME: Duration = Duration::from_millis(1);
const MAX_QUEUE_GROWTH: u32 = 8;
/// A connection that waits for the host's queue looks again after this, since estimates change.
pub(super) const QUEUE_RECHECK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Host {
    /// The connections that have data waiting on their own controller or cap.
    pub backlogged: usize,
    /// When the queue beyond the device will be short again.
    pub queue_drains_at: Time,
}

impl Host {
    /// The segments that are worth a system call.
    pub(super) fn min_burst_segments(self) -> u64 {
        CROWDS.iter().find(|crowd| self.backlogged >= crowd.0).map_or(1, |crowd| crowd.1)
    }

    fn is_crowded(self) -> bool {
        self.min_burst_segments() > 1
    }

    pub(super) fn max_quantum(self) -> Duration {
        if self.is_crowded() { CROWDED_QUANTUM } else { pacer::MAX_QUANTUM }
    }

    /// When to wake for a departure that is `due`. In a crowd that is on a grid, so that flows share
    /// wake-ups. It is at most half their `gap` later, which the pacer repays.
    pub(super) fn wake_at(self, due: Time, gap: impl FnOnce() -> Duration) -> Time {
        if !self.is_crowded() {
            return due;
        }
        let slack = (gap().as_nanos() / 2).clamp(1, MAX_SLACK.into()) as u64;
        let on_grid = due.as_nanos().checked_next_multiple_of(1 << slack.ilog2());
        on_grid.map_or(due, Time::from_nanos)
    }
}

/// A connection's part of a queue that is too long.
#[derive(Clone, Copy)]
pub(super) struct QueueShare {
    pub bytes: u64,
    /// When the next burst keeps within them.
    pub opens: Time,
}

impl Sender {
    /// `None` while the host's queue is short, or far too long for this flow's RTT to include.
    pub(super) fn queue_share(&self, now: Time, host: Host) -> Option<QueueShare> {
        let excess = (host.queue_drains_at > now).then(|| host.queue_drains_at - now)?;
        let rtt = self.rtt.smoothed().max(self.rtt.latest())?;
        // An RTT sample tells of the queue a round ago, which a start may since have multiplied.
        if rtt < excess / MAX_QUEUE_GROWTH {
            return None;
        }
        let own = Rate::of(self.in_flight(), rtt).bytes_in(QUEUED_TIME);
        let bytes = QUEUED_SEGMENTS * self.mss() + own;
        let gap = Rate::of(bytes, excess).time_for(bytes.min(self.last_burst.into()));
        Some(QueueShare { bytes, opens: self.last_sent_at.map_or(now, |last| last + gap) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_crowd_is_woken_late_and_by_at_most_half_a_gap() {
        let mut rng = fastrand::Rng::with_seed(1);
        let few = Host { backlogged: 31, ..Host::default() };
        let crowd = Host { backlogged: 32, ..few };
        for _ in 0..1000 {
            let due = Time::from_nanos(rng.u64(..1 << 50));
            let magnitude = rng.u32(..30);
            let gap = Duration::from_nanos(rng.u64(..1 << magnitude));
            assert_eq!(few.wake_at(due, || gap), due);
            let wake = crowd.wake_at(due, || gap);
            assert!(wake >= due && wake - due <= gap / 2, "{due:?}, {gap:?}");
            assert!(gap.as_millis() < 3 || wake.as_nanos().is_multiple_of(MAX_SLACK));
        }
    }
}
