//! SUSS: quadruple the window in a round whose ACK train shows that HyStart would allow two more.
//!
//! An accelerated round runs clocking, guard, pacing, guard. The *probe* (the paper's blue packets)
//! is the head of a round's data, sent as classic slow start would send it, so its ACKs still
//! measure the bottleneck. The rest (red) is paced into the silence behind it.

mod probe;

use alloc::boxed::Box;
use core::ops::Range;
use core::time::Duration;

use self::probe::Probe;
use super::hystart::{self, HyStart};
use super::{Context, SlowStart, Step};
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::{Ack, Event, Flow, Need, Plan, Rate, Signal};

pub(crate) const ENTRY: Entry = Entry {
    name: "suss",
    summary: "Quadruples while the ACK train shows room for it, pacing the extra data.",
    source: "Arghavani, Zhang, Eyers and Arghavani, SUSS: Improving TCP Performance by Speeding Up \
             Slow-Start, SIGCOMM 2024",
    parameters: Params::LIST,
    departures: &[
        "The peer's receive window is obeyed; the authors' Linux 6.8 code overrides it.",
        "The growth factor follows the paper's equations; its Algorithm 1 is off by one.",
        "last_round, min_rtt, the cap on the window and the correction for a train of n ACKs \
         having n - 1 gaps come from the authors' code.",
        "A probe's last segment is left out of the timing if the receiver delays its ACK.",
        "Running out of data or receive window ends acceleration. HyStart then runs unscaled, and \
         ignores trains until the window reaches the BDP that the probes measured.",
        "It starts over when sending resumes with nothing in flight.",
    ],
    make: Make::SlowStart(|values| Box::new(Suss::new(Params::read(values)))),
};

parameters! {
    /// Rounds to look ahead: the window grows by up to 2^(k_max + 1) in one.
    k_max: u64 = count(1, 1, 8);
    /// The last round that may be accelerated; the first flight is round 1.
    last_round: u64 = count(4, 1, 64);
    /// Accelerate only if the minimum RTT is above this.
    min_rtt: Duration = millis(10, 10_000);
    /// Accelerate only if the RTT is predicted to stay within this multiple of the minimum.
    rtt_limit: f64 = number(1.125, 1.0, 10.0);
}

/// While pacing, the window leads the flight by this much sending, so as not to cut bursts short.
const WINDOW_LEAD: Duration = Duration::from_micros(500);

struct Suss {
    params: Params,
    hystart: HyStart,
    phase: Phase,
    /// Whether a later round may still be accelerated.
    on: bool,
    /// Whether every round so far has left on schedule, so that probes are where we think.
    intact: bool,
    round: u64,
    accelerated_rounds: u64,
    /// The window when this round began.
    window: u64,
    /// The bytes delivered since.
    delivered: u64,
    /// The probe being acknowledged in this round.
    returning: Probe,
    /// The offsets of the probe being sent in this round.
    leaving: Range<u64>,
    /// The window at which unmodified HyStart would have stopped.
    cap: Option<u64>,
    /// The path's capacity in bytes, by the latest probe that led to acceleration.
    bdp: u64,
    /// The flight after the latest send.
    flight: u64,
}

#[derive(Clone, Copy)]
enum Phase {
    Clocking,
    /// The probe is leaving or has left, and the timer will start the pacing.
    Guard(Goal),
    Pacing(Goal),
    /// All has left. The window is full until the next round, which makes the second guard.
    Done,
}

#[derive(Clone, Copy)]
struct Goal {
    window: u64,
    rate: Rate,
}

impl Params {
    /// The growth factor, given the time that the whole window's ACKs would take, the RTT's
    /// minimum and current value, and the rounds between those two (Eqs. 17 and 19).
    fn growth_factor(&self, train: f64, min_rtt: f64, rtt: f64, age: u64) -> u64 {
        let safe = |&k: &u64| {
            let predicted = rtt + k as f64 * (rtt - min_rtt) / age as f64;
            train * (2 << k) as f64 <= min_rtt
                && (age == 0 || predicted <= self.rtt_limit * min_rtt)
        };
        2 << (1..=self.k_max).rev().find(safe).unwrap_or(0)
    }
}

impl Suss {
    fn new(params: Params) -> Self {
        Self {
            params,
            hystart: HyStart::new(hystart::Params::read(&[])),
            phase: Phase::Clocking,
            on: true,
            intact: true,
            round: 1,
            accelerated_rounds: 0,
            window: 0,
            delivered: 0,
            returning: Probe::default(),
            leaving: 0..0,
            cap: None,
            bdp: 0,
            flight: 0,
        }
    }

    fn open_round(&mut self, flow: &Flow, plan: &mut Plan) {
        self.stop_pacing(plan);
        let sent =
            self.leaving.start..self.leaving.end.min(flow.next_offset).max(self.leaving.start);
        self.returning = Probe::new(sent);
        self.leaving = flow.next_offset..flow.next_offset + 2 * self.returning.size();
        self.round += 1;
        self.window = plan.cwnd;
        self.delivered = 0;
    }

    /// How many times larger the last round was than its probe.
    fn scale(&self) -> f64 {
        self.window as f64 / self.returning.size().max(1) as f64
    }

    /// The modified HyStart. Paced data returns spread out, so only the probe can make a train;
    /// scaled up, it ends early, and the cap lets the window catch up.
    fn exit_reason(
        &mut self,
        cx: &Context<'_>,
        ack: &Ack,
        plan: &Plan,
        probe: bool,
    ) -> Option<&'static str> {
        if self.cap.is_none() {
            if !self.intact || self.accelerated_rounds == 0 {
                if self.hystart.train_is_long(cx, ack, plan, 1.0) && plan.cwnd >= self.bdp {
                    return Some("ack-train");
                }
            } else if probe && self.hystart.train_is_long(cx, ack, plan, self.scale()) {
                let behind = self.returning.acknowledged() as f64 * (self.scale() - 1.0);
                self.cap = Some(plan.cwnd + behind as u64);
                self.on = false;
            }
        }
        if self.cap.is_some_and(|cap| plan.cwnd > cap) {
            return Some("ack-train");
        }
        self.hystart.delay_has_risen(cx, ack, plan).then_some("delay")
    }

    /// Plans an accelerated round, if the probe just timed allows one.
    fn accelerate(&mut self, cx: &Context<'_>, plan: &mut Plan) -> Option<()> {
        let min_rtt = cx.flow.min_rtt.filter(|&rtt| rtt > self.params.min_rtt)?;
        let m = min_rtt.as_secs_f64();
        let rtt = cx.round.min_rtt?.as_secs_f64();
        let span = self.returning.span(cx.round.start)?;
        let factor = self.params.growth_factor(self.scale() * span, m, rtt, cx.round.min_rtt_age);
        if factor == 2 || self.round > self.params.last_round {
            return None;
        }
        let window = factor * self.window;
        let probe = self.returning.size() as f64;
        let guard = (m * 2.0 * probe / window as f64 - span) / 2.0;
        let clocked = self.returning.timed_at().max(cx.round.start);
        plan.wake_at = Some(clocked + Duration::try_from_secs_f64(guard).unwrap_or_default());
        self.phase = Phase::Guard(Goal { window, rate: Rate::of(window, min_rtt) });
        self.accelerated_rounds += 1;
        self.bdp = if span > 0.0 { (probe * m / span) as u64 } else { 0 };
        Some(())
    }

    /// Raises the window just ahead of the pacer, so that an interrupted round leaves none unused.
    fn pace(&mut self, flow: &Flow, goal: Goal, plan: &mut Plan) {
        let left = (self.leaving.start + goal.window).saturating_sub(flow.next_offset);
        if left < flow.mss {
            self.stop_pacing(plan);
            self.phase = Phase::Done;
            plan.cwnd = goal.window;
            plan.phase = "suss-guard";
            return;
        }
        let lead = goal.rate.bytes_in(WINDOW_LEAD).max(flow.mss).min(left);
        self.phase = Phase::Pacing(goal);
        plan.cwnd = plan.cwnd.max(flow.in_flight + lead);
        plan.pacing = Some(goal.rate);
        plan.max_burst = Some(left);
        plan.hold_until = None;
        plan.phase = "suss-pacing";
    }

    fn stop_pacing(&mut self, plan: &mut Plan) {
        self.phase = Phase::Clocking;
        plan.pacing = None;
        plan.max_burst = None;
        plan.hold_until = None;
        plan.wake_at = None;
        plan.phase = "slow-start";
    }

    /// Falls back to doubling, with the growth that this round's ACKs would have brought.
    fn give_up(&mut self, plan: &mut Plan) {
        if matches!(self.phase, Phase::Guard(_) | Phase::Pacing(_)) {
            plan.cwnd = plan.cwnd.max(self.window + self.delivered);
            self.stop_pacing(plan);
        }
        self.on = false;
        self.intact = false;
    }

    fn drop_unused_window(&self, plan: &mut Plan) {
        if self.intact && self.accelerated_rounds >= 2 {
            plan.cwnd = plan.cwnd.min(self.flight);
        }
    }
}

impl SlowStart for Suss {
    fn on_ack(&mut self, cx: &Context<'_>, ack: &Ack, plan: &mut Plan) -> Step {
        let flow = cx.flow;
        if flow.limit.is_external() {
            self.give_up(plan);
        }
        if cx.round.opened {
            self.open_round(flow, plan);
        }
        let probe_bytes = self.returning.news(flow);
        if let Some(reason) = self.exit_reason(cx, ack, plan, probe_bytes > 0) {
            self.drop_unused_window(plan);
            return Step::Exit(reason);
        }

        self.delivered += ack.newly_delivered;
        let clocking = matches!(self.phase, Phase::Clocking);
        let timed = probe_bytes > 0 && self.returning.record(flow, probe_bytes);
        if timed && self.on {
            self.on = self.accelerate(cx, plan).is_some();
        }
        // In an accelerated round, ACKs for the last round's paced data release nothing.
        if clocking {
            let accelerated = !matches!(self.phase, Phase::Clocking);
            hystart::grow(cx, if accelerated { probe_bytes } else { cx.acknowledged }, plan);
        }
        Step::Stay
    }

    fn on_event(&mut self, cx: &Context<'_>, event: &Event, plan: &mut Plan) -> Step {
        let flow = cx.flow;
        match (event, self.phase) {
            (Event::Sent(sent), phase) => {
                self.flight = flow.in_flight;
                match phase {
                    // The whole first flight is a probe.
                    Phase::Clocking if self.round == 1 && !sent.retransmit => {
                        if self.leaving.is_empty() {
                            self.leaving.start = sent.range.start;
                        }
                        self.leaving.end = sent.range.end;
                    }
                    Phase::Guard(_)
                        if plan.hold_until.is_none() && flow.in_flight + flow.mss > plan.cwnd =>
                    {
                        self.leaving.end = self.leaving.end.min(flow.next_offset);
                        plan.hold_until = plan.wake_at;
                        plan.phase = "suss-guard";
                    }
                    Phase::Pacing(goal) => self.pace(flow, goal, plan),
                    _ => {}
                }
            }
            (Event::Timer { .. }, Phase::Guard(goal)) => self.pace(flow, goal, plan),
            // A pause within the first flight only lengthens its train, which is safe.
            (Event::Limited, _) if self.round > 1 && flow.limit.is_external() => self.give_up(plan),
            (Event::Restart { .. }, _) => {
                self.stop_pacing(plan);
                *self = Self::new(self.params);
            }
            (Event::Congestion(signal), _) => {
                if *signal != Signal::Timeout {
                    self.drop_unused_window(plan);
                }
                self.stop_pacing(plan);
                self.give_up(plan);
            }
            _ => {}
        }
        Step::Stay
    }

    fn needs(&self) -> &'static [Need] {
        &[Need::Pacing, Need::Hold, Need::Timer, Need::Bursts, Need::Backlog]
    }
}

#[cfg(test)]
mod tests;
