//! How much the application should have queued, and what the queue gives back when it stalls.

use std::time::Duration;

use headstart_cc::{Limit, Plan, Rate, Time};

use super::Sender;
use crate::Transmit;
use crate::memory::{Milestone, SendShare};

/// The most that is queued ahead on a path whose RTT is under [`LOCAL_RTT`]. There the processor
/// sets the pace, and data read just before it is sent is still in the cache.
const LOCAL_READ_AHEAD: u64 = 256 << 10;
const LOCAL_RTT: Duration = Duration::from_millis(1);
/// Elsewhere, enough to ride out a slow disk read.
const MAX_READ_AHEAD: u64 = 4 << 20;
/// A short queue lasts at least this long, which rides out the scheduling of another process.
const SHORT_QUEUE: Duration = Duration::from_millis(4);
/// Refills are at least this large, unless the queue is short. It is also about the most that lies
/// beyond the peer's window, and so all that a reader who stops can pin.
const MIN_REFILL: u64 = 16 << 10;
/// Under a wide window, they are as large as this.
const MAX_REFILL: u64 = 128 << 10;

#[derive(Debug)]
pub(super) struct Credit {
    /// The application has asked for a short queue.
    limits_unsent: bool,
    share: SendShare,
    progress: Milestone,
}

impl Credit {
    pub(super) fn new() -> Self {
        Self { limits_unsent: false, share: SendShare::UNLIMITED, progress: Milestone::default() }
    }
}

impl Sender {
    pub(crate) fn limit_unsent(&mut self) {
        self.credit.limits_unsent = true;
    }

    /// Takes note of its share of memory, after any change to the connection.
    pub(crate) fn review_memory(&mut self, now: Time, share: SendShare) {
        self.credit.share = share;
        let una = self.acknowledged();
        let flight_end = self.next().max(una + self.unacknowledged().min(1));
        self.credit.progress.observe(now, una, flight_end);
        let is_stalled = || self.last_sent_at.is_none_or(|at| now - at > SHORT_QUEUE);
        // A fast reader's window closes often and briefly, which is not worth a copy.
        if self.flow.limit == Limit::PeerWindow
            && self.board.is_empty()
            && (share.is_scarce || is_stalled())
        {
            self.queue.compact(una);
            self.board.shrink();
        }
    }

    pub(crate) fn progress_at(&self) -> Time {
        self.credit.progress.reached_at
    }

    pub(crate) fn has_timed_out_twice(&self) -> bool {
        self.timers.backoff >= 2
    }

    pub(crate) fn write_credit(&self) -> u64 {
        let wanted = self.wanted_unsent();
        if self.unsent() >= self.low_water(wanted) {
            return 0;
        }
        let beyond = if self.credit.share.is_scarce { 2 * self.mss() } else { MIN_REFILL };
        let high_water = (2 * wanted).min(self.room(beyond));
        high_water - self.unsent()
    }

    /// The unsent bytes that the controller is told of. A queue that only our credit keeps short
    /// must not pass for an application that has little to send.
    pub(super) fn backlog(&self) -> u64 {
        let unsent = self.unsent();
        let ample = self.full_read_ahead().min(self.room(0));
        if unsent >= ample || unsent < self.mss() {
            return unsent;
        }
        let keeps_up = 4 * unsent >= self.low_water(self.wanted_unsent());
        let is_held_short = self.is_queue_short() || unsent >= self.low_water(ample);
        if keeps_up && is_held_short {
            self.remaining().unwrap_or(ample).min(ample)
        } else {
            unsent
        }
    }

    fn is_queue_short(&self) -> bool {
        self.credit.limits_unsent || self.credit.share.is_scarce
    }

    fn wanted_unsent(&self) -> u64 {
        let full = self.full_read_ahead();
        if self.is_queue_short() { self.leaving_soon().min(full) } else { full }
    }

    /// Two windows, which is what a fast start may ask for at short notice.
    fn full_read_ahead(&self) -> u64 {
        let is_local = self.rtt.min().is_some_and(|rtt| rtt < LOCAL_RTT);
        let window = self.plan.cwnd.max(Plan::INITIAL_SEGMENTS * self.mss());
        window.saturating_mul(2).min(if is_local { LOCAL_READ_AHEAD } else { MAX_READ_AHEAD })
    }

    /// What may leave within [`SHORT_QUEUE`].
    fn leaving_soon(&self) -> u64 {
        let cwnd = self.plan.cwnd;
        let unused = cwnd.saturating_sub(self.in_flight());
        let clocked = Rate::of(cwnd, self.srtt().unwrap_or(SHORT_QUEUE));
        let bytes = match self.plan.pacing {
            // Once the window is full, ACKs set the pace.
            Some(rate) => {
                rate.bytes_in(SHORT_QUEUE).min(unused.saturating_add(clocked.bytes_in(SHORT_QUEUE)))
            }
            None => clocked.bytes_in(SHORT_QUEUE).max(unused.min(Transmit::MAX_PAYLOAD)),
        };
        let cap = self.rate_cap.as_ref().map_or(u64::MAX, |cap| cap.rate.bytes_in(SHORT_QUEUE));
        bytes.min(cap).max(2 * self.mss())
    }

    /// The queue is refilled below this. It stops short of a wide window's edge, to leave room for
    /// a large refill.
    fn low_water(&self, wanted: u64) -> u64 {
        let room = self.room(0);
        wanted.min(room - (room / 8).min(MAX_REFILL))
    }

    /// From SND.NXT to `beyond` past the end of the peer's window, or of our share of memory. Two
    /// segments more keep the window probed, and a connection without a share moving.
    fn room(&self, beyond: u64) -> u64 {
        let share_end = self.acknowledged().saturating_add(self.credit.share.bytes);
        // A window that has shrunk leaves SND.NXT outside it.
        let end = self.send_limit().max(self.next()).min(share_end);
        (end + 2 * self.mss() + beyond).saturating_sub(self.next())
    }
}
