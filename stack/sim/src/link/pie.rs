//! The proportional-integral controllers of PIE (RFC 8033 4) and DualPI2 (RFC 9332 A.1).

use std::time::Duration;

use headstart_cc::Time;

use super::queue::Signal;

/// Seconds of delay.
const TARGET: f64 = 0.015;
/// After a long silence, this many updates have emptied any state.
const MAX_CATCH_UP: u32 = 2000;

/// Samples the queue's delay at an interval, though it is asked only as a packet comes or goes.
#[derive(Default)]
struct Sampler {
    sampled_at: Time,
    delay: f64,
}

impl Sampler {
    /// The delay before and now, in seconds, if an update is due. The head joined at `oldest`.
    fn next(&mut self, now: Time, interval: Duration, oldest: Option<Time>) -> Option<[f64; 2]> {
        let due = (self.sampled_at + interval).max(now - MAX_CATCH_UP * interval);
        (due <= now).then(|| {
            self.sampled_at = due;
            let delay = oldest.map_or(0.0, |joined| (due - joined).as_secs_f64());
            [std::mem::replace(&mut self.delay, delay), delay]
        })
    }
}

#[derive(Default)]
pub(super) struct Pie {
    sampler: Sampler,
    chance: f64,
    /// How much of [`Self::MAX_BURST`] has been used.
    burst: Duration,
    /// The chances of the packets since the last signal, added up.
    accumulated: f64,
}

impl Pie {
    const INTERVAL: Duration = Duration::from_millis(15);
    const MAX_BURST: Duration = Duration::from_millis(150);
    const ALPHA: f64 = 0.125;
    const BETA: f64 = 1.25;
    /// RFC 8033 5.1: beyond this chance, marks are evidently being ignored.
    const MAX_MARKING: f64 = 0.1;
    /// Below each chance, a step is divided by so much.
    const DAMPING: [(f64, f64); 6] =
        [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (0.01, 8.0), (0.1, 2.0)];

    /// RFC 8033 5.4, as in Linux: signals come neither close together nor far apart.
    pub(super) fn signal(&mut self, draw: f64) -> Signal {
        let is_light = self.sampler.delay < TARGET / 2.0 && self.chance < 0.2;
        let chance = if is_light || self.burst < Self::MAX_BURST { 0.0 } else { self.chance };
        if self.chance == 0.0 {
            self.accumulated = 0.0;
        }
        self.accumulated += chance;
        let signals =
            chance > 0.0 && self.accumulated >= 0.85 && (draw < chance || self.accumulated >= 8.5);
        if signals {
            self.accumulated = 0.0;
        }
        Signal::when(signals).unmarked_if(chance > Self::MAX_MARKING)
    }

    /// Runs the updates that are due. Call it before each change to the queue.
    pub(super) fn update(&mut self, now: Time, oldest: Option<Time>) {
        while let Some([before, delay]) = self.sampler.next(now, Self::INTERVAL, oldest) {
            let step = Self::ALPHA * (delay - TARGET) + Self::BETA * (delay - before);
            let damping = Self::DAMPING.iter().find(|(below, _)| self.chance < *below);
            let step = damping.map_or(step.min(0.02), |(_, divisor)| step / divisor);
            let decay = if before == 0.0 && delay == 0.0 { 0.98 } else { 1.0 };
            self.chance = ((self.chance + step) * decay).clamp(0.0, 1.0);
            let is_calm = self.chance == 0.0 && before.max(delay) < TARGET / 2.0;
            self.burst = if is_calm { Duration::ZERO } else { self.burst + Self::INTERVAL };
        }
    }
}

#[derive(Default)]
pub(super) struct Pi2 {
    sampler: Sampler,
    /// The square root of the chance.
    base: f64,
}

impl Pi2 {
    const INTERVAL: Duration = Duration::from_millis(16);
    const ALPHA: f64 = 0.16;
    const BETA: f64 = 3.2;
    /// Beyond this the coupled L4S queue would mark every packet, which counts as overload.
    const MAX_MARKING_BASE: f64 = 0.5;

    pub(super) fn signal(&self, draw: f64) -> Signal {
        Signal::when(draw < self.base * self.base).unmarked_if(self.base > Self::MAX_MARKING_BASE)
    }

    pub(super) fn update(&mut self, now: Time, oldest: Option<Time>) {
        while let Some([before, delay]) = self.sampler.next(now, Self::INTERVAL, oldest) {
            let step = Self::ALPHA * (delay - TARGET) + Self::BETA * (delay - before);
            self.base = (self.base + step).clamp(0.0, 1.0);
        }
    }
}
