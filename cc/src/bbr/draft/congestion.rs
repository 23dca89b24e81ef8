//! The response to loss and ECN, and its undoing (5.5.10, 5.5.11 and 5.6.4.4).

use super::{Bbr, Phase, Undo};
use crate::bbr::estimators::{Plateau, scale};
use crate::{Flow, Loss, Plan, Signal};

impl Bbr {
    pub(super) fn loss_is_high(&self, lost: u64, in_flight: u64) -> bool {
        lost > scale(in_flight, self.params.loss_threshold) || (lost > 0 && !self.sack)
    }

    pub(super) fn save_cwnd(&mut self, plan: &Plan) {
        let modulated = self.recovering || matches!(self.phase, Phase::ProbeRtt { .. });
        self.prior_cwnd = if modulated { self.prior_cwnd.max(plan.cwnd) } else { plan.cwnd };
    }

    pub(super) fn begin_recovery(&mut self, plan: &Plan) {
        self.save_cwnd(plan);
        if !core::mem::replace(&mut self.recovering, true) {
            self.undo = Undo { bounds: self.model.bounds, phase: None };
        }
    }

    pub(super) fn end_recovery(&mut self, flow: &Flow, plan: &mut Plan) {
        self.recovering = false;
        plan.cwnd = plan.cwnd.max(self.prior_cwnd);
        self.bound_cwnd(flow, plan);
    }

    /// 5.5.10.2.
    pub(super) fn on_lost(&mut self, flow: &Flow, loss: &Loss, plan: &Plan) {
        self.begin_recovery(plan);
        self.model.note_loss(flow);
        let sent = loss.at_send;
        let size = (loss.range.end - loss.range.start) as f64;
        let lost = flow.lost.saturating_sub(sent.lost);
        if !self.cycle.check_loss || !self.loss_is_high(lost, sent.in_flight) {
            return;
        }
        if !sent.app_limited {
            // The flight at which losses crossed the threshold, part of the way through this run.
            let threshold = self.params.loss_threshold;
            let flight_before = sent.in_flight as f64 - size;
            let lost_before = lost as f64 - size;
            let prefix = (threshold * flight_before - lost_before) / (1.0 - threshold);
            let floor = scale(self.target_inflight(flow, plan), self.params.beta);
            self.model.bounds.inflight_longterm = floor.max((flight_before + prefix) as u64);
        }
        self.cycle.too_high = true;
        self.cycle.check_loss = false;
        if self.phase == Phase::Up {
            self.undo.phase = Some(Phase::Up);
            self.start_down(flow);
        }
    }

    pub(super) fn on_ecn(&mut self, flow: &Flow, plan: &mut Plan) {
        self.save_cwnd(plan);
        self.leave_startup(flow, Signal::Ecn.name(), plan);
        if matches!(self.phase, Phase::Refill | Phase::Up) {
            self.start_down(flow);
        }
        let flight = flow.in_flight.max(self.target_inflight(flow, plan));
        let bound = &mut self.model.bounds.inflight_shortterm;
        *bound = scale(flight.min(*bound), self.params.beta);
        self.bound_cwnd(flow, plan);
    }

    /// 5.5.11.2.
    pub(super) fn on_spurious(&mut self, flow: &Flow, plan: &mut Plan) {
        self.plateau = Plateau::default();
        self.model.restore(self.undo.bounds);
        let dipping = matches!(self.phase, Phase::ProbeRtt { .. });
        match self.undo.phase.take() {
            Some(Phase::Startup) => {
                self.full_bw_reached = false;
                plan.exit = None;
                self.phase = if dipping { self.phase } else { Phase::Startup };
            }
            Some(_) if !dipping && self.phase != Phase::Up => self.start_refill(flow),
            _ => {}
        }
        self.end_recovery(flow, plan);
    }
}
