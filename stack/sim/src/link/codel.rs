//! Controlled Delay.

use std::time::Duration;

use headstart_cc::Time;

pub(super) const TARGET: Duration = Duration::from_millis(5);
pub(super) const INTERVAL: Duration = Duration::from_millis(100);

/// The state machine of RFC 8289 5.
#[derive(Default)]
pub(super) struct Codel {
    /// When the delay will have been above the target for a whole interval.
    standing_at: Option<Time>,
    dropping: bool,
    drop_next: Time,
    count: u32,
    last_count: u32,
}

impl Codel {
    pub(super) fn signals(&mut self, now: Time, above_target: bool, interval: Duration) -> bool {
        if !above_target {
            self.standing_at = None;
            self.dropping = false;
            return false;
        }
        if now < *self.standing_at.get_or_insert(now + interval) {
            return false;
        }
        if !self.dropping {
            // A queue that is back soon resumes near the drop rate that last controlled it.
            let recent = now - self.drop_next < interval.saturating_mul(16);
            self.count = if recent { (self.count - self.last_count).max(1) } else { 1 };
            self.dropping = true;
            self.last_count = self.count;
            self.drop_next = now;
        } else if now >= self.drop_next {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.drop_next += interval.div_f64(f64::from(self.count).sqrt());
        true
    }
}
