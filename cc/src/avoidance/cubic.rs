//! CUBIC (RFC 9438): the window follows a cubic in time that flattens where congestion last was.

use alloc::boxed::Box;
use core::time::Duration;

use super::{Avoidance, Carry};
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::{Ack, Flow};

pub(crate) const ENTRY: Entry = Entry {
    name: "cubic",
    summary: "Grows along a cubic that flattens at the window where congestion last occurred.",
    source: "RFC 9438, CUBIC for Fast and Long-Distance Networks",
    parameters: Params::LIST,
    departures: &[
        "The cut applies to the window, as in Linux, not to the flight.",
        "The target lies one minimum RTT ahead, as in Linux, not one smoothed RTT.",
        "Until loss or ECN has shown where the limit is, and again after a timeout, growth is at \
         least min_growth, as in Linux.",
        "A needless cut restores the curve even if the window has since passed its old size.",
        "An ACK earns the larger of the cubic's and Reno's growth, as in Linux, whichever curve is \
         the higher.",
    ],
    make: Make::Avoidance(|values| Box::new(Cubic::new(Params::read(values)))),
};

parameters! {
    /// The curve's scale, in segments per second cubed.
    c: f64 = number(0.4, 0.001, 100.0);
    /// The share of the window kept on congestion.
    beta: f64 = number(0.7, 0.1, 0.99);
    /// Aim lower when congestion comes at a smaller window than last time.
    fast_convergence: bool = switch(true);
    /// Never grow more slowly than Reno would.
    reno_friendly: bool = switch(true);
    /// The least growth in a round, as a share of the window, before any congestion.
    min_growth: f64 = number(0.05, 0.0, 0.5);
}

pub(crate) struct Cubic {
    params: Params,
    /// The additive increase that matches Reno's average rate (4.3).
    alpha: f64,
    curve: Curve,
    before_congestion: Curve,
    carry: Carry,
}

/// Windows are in bytes, and times in seconds.
#[derive(Clone, Copy, Default)]
struct Curve {
    /// Zero until there has been congestion.
    w_max: f64,
    cwnd_prior: f64,
    /// The plateau of this epoch, reached at `k`.
    origin: f64,
    k: f64,
    w_est: f64,
}

impl Cubic {
    pub(crate) fn new(params: Params) -> Self {
        let alpha = 3.0 * (1.0 - params.beta) / (1.0 + params.beta);
        let curve = Curve::default();
        Self { params, alpha, curve, before_congestion: curve, carry: Carry::default() }
    }
}

impl Avoidance for Cubic {
    fn beta(&self) -> f64 {
        self.params.beta
    }

    fn begin(&mut self, flow: &Flow, cwnd: u64) {
        let curve = &mut self.curve;
        let cwnd = cwnd as f64;
        // With no congestion behind it, the curve starts on its plateau (4.8, 4.10).
        curve.origin = curve.w_max.max(cwnd);
        curve.k = libm::cbrt((curve.origin - cwnd) / (self.params.c * flow.mss as f64));
        curve.w_est = cwnd;
    }

    fn grow(&mut self, flow: &Flow, ack: &Ack, cwnd: u64, elapsed: Duration) -> u64 {
        let curve = &mut self.curve;
        let window = cwnd as f64;
        let mss = flow.mss as f64;
        let rounds = ack.newly_delivered as f64 / window;

        let t = (elapsed + flow.min_rtt.unwrap_or_default()).as_secs_f64() - curve.k;
        let target = curve.origin + self.params.c * mss * t * t * t;
        let least = if curve.w_max == 0.0 { self.params.min_growth * window } else { 0.0 };
        let mut growth = (target - window).clamp(least, 0.5 * window) * rounds;

        if self.params.reno_friendly {
            let alpha = if curve.w_est >= curve.cwnd_prior { 1.0 } else { self.alpha };
            curve.w_est += alpha * mss * rounds;
            growth = growth.max(curve.w_est - window - self.carry.0);
        }
        cwnd + self.carry.add(growth)
    }

    fn reduce(&mut self, cwnd: u64) -> u64 {
        self.before_congestion = self.curve;
        let curve = &mut self.curve;
        let cwnd = cwnd as f64;
        let beta = self.params.beta;
        let yielding = self.params.fast_convergence && cwnd < curve.w_max;
        curve.w_max = if yielding { cwnd * (1.0 + beta) / 2.0 } else { cwnd };
        curve.cwnd_prior = cwnd;
        libm::round(cwnd * beta) as u64
    }

    fn forget(&mut self) {
        self.curve.w_max = 0.0;
    }

    fn undo(&mut self) {
        self.curve = self.before_congestion;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MSS, ms};

    /// The window in segments after `seconds` of an epoch that begins at `from` segments.
    fn window_after(cubic: &mut Cubic, from: u64, rtt: f64, seconds: f64) -> f64 {
        let flow = Flow { mss: MSS, min_rtt: Some(ms(rtt)), ..Flow::default() };
        let ack = Ack { newly_delivered: MSS, ..Ack::default() };
        let mut cwnd = from * MSS;
        let mut elapsed = 0.0;
        cubic.begin(&flow, cwnd);
        while elapsed < seconds * 1e3 {
            elapsed += rtt * MSS as f64 / cwnd as f64;
            cwnd = cubic.grow(&flow, &ack, cwnd, ms(elapsed));
        }
        cwnd as f64 / MSS as f64
    }

    fn after_loss_at(segments: u64) -> Cubic {
        let mut cubic = Cubic::new(Params::read(&[]));
        assert_eq!(cubic.reduce(segments * MSS), segments * MSS * 7 / 10);
        cubic
    }

    #[test]
    fn follows_the_cubic_through_the_last_maximum() {
        let k = libm::cbrt(300.0 / 0.4);
        for t in [k / 2.0, k, 2.0 * k] {
            let expected = 1000.0 + 0.4 * (t - k) * (t - k) * (t - k);
            let window = window_after(&mut after_loss_at(1000), 700, 100.0, t);
            assert!((window - expected).abs() < 2.0, "{window} at {t} s");
        }
    }

    #[test]
    fn on_a_short_path_keeps_up_with_reno() {
        // 30 segments at 9/17 a round take 57 rounds; the other 43 add one each.
        let window = window_after(&mut after_loss_at(100), 70, 1.0, 0.1);
        assert!((window - 143.3).abs() < 1.0, "{window}");
    }

    #[test]
    fn a_second_loss_below_the_maximum_aims_lower_unless_undone() {
        let mut cubic = after_loss_at(1000);
        cubic.reduce(800 * MSS);
        assert_eq!(libm::round(cubic.curve.w_max), (680 * MSS) as f64);
        cubic.undo();
        assert_eq!(cubic.curve.w_max, (1000 * MSS) as f64);
    }

    #[test]
    fn without_loss_starts_on_its_plateau() {
        let mut plain =
            Cubic::new(Params { min_growth: 0.0, reno_friendly: false, ..Params::read(&[]) });
        assert!((window_after(&mut plain, 1000, 100.0, 5.0) - 1050.0).abs() < 1.0);
        // Five per cent a round, compounded ACK by ACK.
        let window = window_after(&mut Cubic::new(Params::read(&[])), 1000, 100.0, 1.0);
        assert!((window - 1000.0 * libm::exp(0.5)).abs() < 1.0, "{window}");
    }

    /// The seconds in which the RFC's equations, taken literally, deliver `segments` in an epoch
    /// that follows a loss at `prior`, and the window then.
    fn by_the_rfc(prior: f64, w_max: f64, rtt: f64, segments: u32) -> (f64, f64) {
        let mut cwnd = 0.7 * prior;
        let k = libm::cbrt((w_max - cwnd) / 0.4);
        let w_cubic = |t: f64| 0.4 * (t - k) * (t - k) * (t - k) + w_max;
        let mut t = 0.0;
        let mut w_est = cwnd;
        for _ in 0..segments {
            t += rtt / cwnd;
            w_est += if w_est >= prior { 1.0 } else { 9.0 / 17.0 } / cwnd;
            let target = w_cubic(t + rtt).clamp(cwnd, 1.5 * cwnd);
            cwnd = if w_cubic(t) < w_est { w_est } else { cwnd + (target - cwnd) / cwnd };
        }
        (t, cwnd)
    }

    #[test]
    fn under_random_loss_is_as_fast_as_the_rfcs_equations_and_no_faster() {
        let flow = Flow { mss: MSS, min_rtt: Some(ms(100.0)), ..Flow::default() };
        let ack = Ack { newly_delivered: MSS, ..Ack::default() };
        for mean_gap in [50, 5000] {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut cubic = Cubic::new(Params::read(&[]));
            let mut cwnd = 20 * MSS;
            let mut ours = 0.0;
            let mut window = 20.0;
            let mut w_max = 0.0;
            let mut theirs = 0.0;
            for _ in 0..100 {
                let segments = rng.u32(10..2 * mean_gap);
                let began = ours;
                cwnd = cubic.reduce(cwnd);
                cubic.begin(&flow, cwnd);
                for _ in 0..segments {
                    ours += 0.1 * MSS as f64 / cwnd as f64;
                    cwnd = cubic.grow(&flow, &ack, cwnd, Duration::from_secs_f64(ours - began));
                }
                w_max = if window < w_max { 0.85 * window } else { window };
                let (took, reached) = by_the_rfc(window, w_max, 0.1, segments);
                theirs += took;
                window = reached;
            }
            assert!((ours / theirs - 1.0).abs() < 0.01, "{ours} s against {theirs} s");
        }
    }
}
