//! The cut for loss, ECN or a timeout, and its undoing.

use alloc::boxed::Box;
use core::time::Duration;

use super::prr::Prr;
use super::{State, Windowed};
use crate::{Event, Exit, Flow, Plan, Signal, SlowStart, Step};

/// The state before the latest episode.
pub(super) struct Undo {
    cwnd: u64,
    threshold: u64,
    epoch: Duration,
    exit: Option<Exit>,
    in_slow_start: bool,
    /// The slow start of that time, if a new one has replaced it.
    pub(super) start: Option<Box<dyn SlowStart>>,
}

impl Windowed {
    pub(super) fn on_congestion(&mut self, flow: &Flow, signal: Signal, plan: &mut Plan) {
        let cwnd = plan.cwnd;
        let in_slow_start = matches!(self.state, State::SlowStart);
        let timeout = signal == Signal::Timeout;
        let mut step = Step::Stay;
        if in_slow_start {
            step = self.consult_start(flow, &Event::Congestion(signal), plan);
        }
        if step == Step::Persist && !timeout {
            self.undo = None;
            return;
        }
        let delegated = step == Step::Recover && !timeout;

        // A timeout after progress means that a repair was lost too, which is new congestion
        // (RFC 5681 4.3).
        let last = core::mem::replace(&mut self.timed_out_at, timeout.then_some(flow.acknowledged));
        let answered = timeout && self.reduced && last.is_none_or(|at| at == flow.acknowledged);
        if !answered {
            let threshold = self.threshold;
            let epoch = self.epoch;
            let exit = plan.exit;
            self.undo = Some(Undo { cwnd, threshold, epoch, exit, in_slow_start, start: None });
            let reduced = self.avoidance.reduce(if delegated { cwnd } else { plan.cwnd });
            self.set_threshold(flow, reduced, plan);
            self.reduced = true;
        } else if matches!(self.state, State::Delegated) {
            self.set_threshold(flow, self.threshold.min(cwnd), plan);
        }
        plan.exit.get_or_insert(Exit::new(flow.now, cwnd, signal.name()));

        if timeout {
            self.avoidance.forget();
            plan.cwnd = flow.mss;
            self.begin_slow_start(plan);
            return;
        }
        plan.phase = "recovery";
        if delegated {
            self.state = State::Delegated;
        } else {
            self.clear_overrides(plan);
            self.state = State::Recovery(Prr::new(self.prior_flight, self.threshold));
            // Loss found by a timer brings no ACK to release the first repair.
            plan.cwnd = flow.in_flight + flow.mss;
        }
    }

    pub(super) fn on_spurious(&mut self, flow: &Flow, plan: &mut Plan) {
        self.reduced = false;
        if let Some(undo) = self.undo.take() {
            self.avoidance.undo();
            // In recovery the window tracks the flight, and means nothing by itself.
            let earned = if matches!(self.state, State::Recovery(_)) { 0 } else { plan.cwnd };
            plan.cwnd = undo.cwnd.max(earned);
            self.set_threshold(flow, undo.threshold, plan);
            if !undo.in_slow_start {
                return self.continue_avoidance(flow, undo.epoch, plan);
            }
            if let Some(start) = undo.start {
                self.start = start;
            }
            self.clear_overrides(plan);
            self.state = State::SlowStart;
            plan.exit = undo.exit;
            plan.phase = "slow-start";
        }
        if matches!(self.state, State::SlowStart) {
            self.run_start(flow, &Event::Spurious, plan);
        }
    }
}
