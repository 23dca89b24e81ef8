//! COBALT, the AQM of each of CAKE's queues: a CoDel that also winds down, and BLUE for flows that
//! do not respond. From Høiland-Jørgensen, Täht and Morton, "Piece of CAKE", 2018, with Linux's
//! constants.

use std::time::Duration;

use fastrand::Rng;
use headstart_cc::Time;

use super::codel::{INTERVAL, TARGET};
use super::queue::Signal;

const BLUE_RISE: f64 = 1.0 / 256.0;
const BLUE_FALL: f64 = 1.0 / 4096.0;

/// What follows from the link's settings.
#[derive(Clone, Copy)]
pub(super) struct Tuning {
    packet_time: Duration,
    target: Duration,
    interval: Duration,
    /// Signals are ECN marks, of which no backlog builds up.
    marks: bool,
}

impl Tuning {
    pub(super) fn new(packet_time: Duration, marks: bool) -> Self {
        let target = TARGET.max(packet_time * 3 / 2);
        Self { packet_time, marks, target, interval: (INTERVAL + target - TARGET).max(2 * target) }
    }

    /// On a slow link, a few packets are no standing queue.
    pub(super) fn is_exceeded(self, waited: Duration) -> bool {
        waited > self.target.max(4 * self.packet_time)
    }
}

#[derive(Default)]
pub(super) struct Cobalt {
    dropping: bool,
    count: u32,
    drop_next: Time,
    blue_chance: f64,
    blue_changed_at: Time,
}

impl Cobalt {
    pub(super) fn on_departure(
        &mut self,
        now: Time,
        is_above: bool,
        tuning: Tuning,
        rng: &mut Rng,
    ) -> Signal {
        let is_due = self.is_due(now);
        if is_above && !self.dropping {
            self.drop_next = now + self.spacing(tuning);
        }
        self.dropping = is_above;
        self.count = self.count.max(is_above.into());
        let signals = is_due && self.dropping;
        if signals {
            self.count = self.count.saturating_add(1);
            self.drop_next += self.spacing(tuning);
            if tuning.marks {
                self.drop_next = self.drop_next.max(now);
            }
        }
        while is_due && !signals && self.is_due(now) {
            self.wind_down(tuning);
        }
        match signals {
            _ if self.blue_chance > 0.0 && rng.f64() < self.blue_chance => Signal::Drop,
            true => Signal::MarkOrDrop,
            false => Signal::Pass,
        }
    }

    pub(super) fn on_overflow(&mut self, now: Time, tuning: Tuning) {
        self.move_blue(now, BLUE_RISE, tuning);
        self.dropping = true;
        self.drop_next = now;
        self.count = self.count.max(1);
    }

    pub(super) fn on_empty(&mut self, now: Time, tuning: Tuning) {
        self.move_blue(now, -BLUE_FALL, tuning);
        self.dropping = false;
        if self.is_due(now) {
            self.wind_down(tuning);
        }
    }

    fn is_due(&self, now: Time) -> bool {
        self.count > 0 && now >= self.drop_next
    }

    fn spacing(&self, tuning: Tuning) -> Duration {
        tuning.interval.div_f64(f64::from(self.count.max(1)).sqrt())
    }

    fn wind_down(&mut self, tuning: Tuning) {
        self.count -= 1;
        self.drop_next += self.spacing(tuning);
    }

    fn move_blue(&mut self, now: Time, step: f64, tuning: Tuning) {
        let moved = (self.blue_chance + step).clamp(0.0, 1.0);
        if moved != self.blue_chance && now - self.blue_changed_at > tuning.target {
            self.blue_chance = moved;
            self.blue_changed_at = now;
        }
    }
}
