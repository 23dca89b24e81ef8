//! HyStart++: a rise in RTT slows growth for a few rounds, and ends slow start only if it lasts.

use alloc::boxed::Box;
use core::time::Duration;

use super::{Context, SlowStart, Step};
use crate::avoidance::Carry;
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::{Ack, Need, Plan};

pub(crate) const ENTRY: Entry = Entry {
    name: "hystart++",
    summary: "Slows to a quarter when the RTT rises, and leaves unless it falls within five rounds.",
    source: "RFC 9406, HyStart++: Modified Slow Start for TCP",
    parameters: Params::LIST,
    departures: &[],
    make: Make::SlowStart(|values| {
        Box::new(HyStartPlus { params: Params::read(values), css: None, carry: Carry::default() })
    }),
};

parameters! {
    /// RTT samples to take in a round before judging it.
    samples: u64 = count(8, 1, 1000);
    /// The rise that starts the conservative phase is the last round's RTT divided by this.
    rtt_divisor: u64 = count(8, 1, 1000);
    /// The least such rise.
    min_rise: Duration = millis(4, 10_000);
    /// The greatest such rise.
    max_rise: Duration = millis(16, 10_000);
    /// Growth in the conservative phase is divided by this.
    css_divisor: u64 = count(4, 1, 1000);
    /// The rounds that the conservative phase lasts.
    css_rounds: u64 = count(5, 1, 1000);
    /// Resume only below the RTT limit that was crossed, not below the RTT that crossed it.
    resume_below_limit: bool = switch(false);
}

struct HyStartPlus {
    params: Params,
    css: Option<Conservative>,
    carry: Carry,
}

/// Conservative Slow Start.
#[derive(Clone, Copy)]
struct Conservative {
    baseline: Duration,
    first_round: u64,
}

impl SlowStart for HyStartPlus {
    fn on_ack(&mut self, cx: &Context<'_>, ack: &Ack, plan: &mut Plan) -> Step {
        let params = &self.params;
        let round = cx.round;
        match self.css {
            Some(css) if round.number >= css.first_round + params.css_rounds => {
                return Step::Exit("delay");
            }
            Some(_) => {
                plan.cwnd += self.carry.add(cx.growth(ack, plan) as f64 / params.css_divisor as f64)
            }
            None => cx.grow(ack, plan),
        }

        let Some(current) = round.min_rtt.filter(|_| round.samples >= params.samples) else {
            return Step::Stay;
        };
        if let Some(css) = self.css {
            self.css = (current >= css.baseline).then_some(css);
        } else if let Some(previous) = round.previous_min_rtt.filter(|&previous| current > previous)
        {
            let rise = (previous / params.rtt_divisor as u32).min(params.max_rise);
            let limit = previous + rise.max(params.min_rise);
            let baseline = if params.resume_below_limit { limit } else { current };
            self.css =
                (current >= limit).then_some(Conservative { baseline, first_round: round.number });
        }
        plan.phase = if self.css.is_some() { "conservative" } else { "slow-start" };
        Step::Stay
    }

    fn needs(&self) -> &'static [Need] {
        &[]
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{MSS, Sender};

    /// A sender that entered the conservative phase at 113 ms, in the round just ended.
    fn conservative(settings: &str) -> Sender {
        let mut sender = Sender::new("hystart++", settings, 100.0);
        sender.round(1, 100.0);
        sender.round(1, 113.0);
        assert_eq!(sender.plan.phase, "conservative");
        sender
    }

    #[test]
    fn the_eighth_sample_a_clamped_eighth_above_the_last_round_slows_it() {
        for (previous, limit) in [(20.0, 24.0), (50.0, 56.25), (100.0, 112.5), (600.0, 616.0)] {
            let slows_on = |rtt| {
                let mut sender = Sender::new("hystart++", "", previous);
                sender.round(1, previous);
                (1..=20).find(|_| {
                    sender.ack(0.0, 1, rtt);
                    sender.plan.phase == "conservative"
                })
            };
            assert_eq!((slows_on(limit - 0.001), slows_on(limit)), (None, Some(8)));
        }
    }

    #[test]
    fn a_round_below_the_baseline_resumes_slow_start() {
        let phase_after = |settings, rtt| {
            let mut sender = conservative(settings);
            sender.round(1, rtt);
            sender.plan.phase
        };
        assert_eq!(phase_after("", 112.9), "slow-start");
        assert_eq!(phase_after("", 113.0), "conservative");
        assert_eq!(phase_after("hystart++.resume_below_limit=on", 112.9), "conservative");
        assert_eq!(phase_after("hystart++.resume_below_limit=on", 112.0), "slow-start");
    }

    #[test]
    fn leaves_after_five_conservative_rounds() {
        let mut sender = conservative("");
        sender.rounds::<4>(1, 113.0);
        assert_eq!(sender.exit_reason(), None);
        sender.ack(0.0, 1, 113.0);
        assert_eq!(sender.exit_reason(), Some("delay"));
    }

    #[test]
    fn growth_is_counted_once_in_bytes_at_any_ack_rate() {
        for segments in [1, 2, 20] {
            let mut sender = Sender::new("hystart++", "window.initial=40", 100.0);
            let mut quartered = false;
            for rtt in [100.0, 100.0, 100.0, 100.0, 120.0, 120.0, 120.0, 120.0] {
                let round_end = sender.flow.next_offset;
                while sender.flow.acknowledged < round_end {
                    let before = sender.plan.cwnd;
                    let css = sender.plan.phase == "conservative";
                    let left = (round_end - sender.flow.acknowledged) / MSS;
                    sender.ack(0.0, left.min(segments) as usize, rtt);
                    let growth = left.min(segments).min(8) * MSS;
                    assert_eq!(sender.plan.cwnd - before, if css { growth / 4 } else { growth });
                    quartered |= css;
                }
            }
            assert!(quartered, "{segments} segments an ACK");
        }
    }
}
