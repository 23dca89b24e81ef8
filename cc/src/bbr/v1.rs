//! BBR version 1, as Linux has it: the "BBR" that the slow-start papers compare with.

use alloc::boxed::Box;
use core::time::Duration;

use super::bbr_parameters;
use super::estimators::{
    Aggregation, MIN_PIPE_SEGMENTS, MaxFilter, PACING_MARGIN, Plateau, Rounds, Sample,
    nominal_rate, scale, send_quantum, volume,
};
use super::policer::Policer;
use super::probe_rtt::RttProbe;
use crate::catalogue::{Entry, Make};
use crate::handover::Successor;
use crate::windowed::MAX_WINDOW;
use crate::{Ack, Controller, Event, Exit, Flow, Plan, Rate, Signal, Time};

pub(crate) const ENTRY: Entry = Entry {
    name: "bbr1",
    summary: "Paces at the measured bandwidth, with two BDPs of window. It ignores ECN, and most loss.",
    source: "Linux, net/ipv4/tcp_bbr.c",
    parameters: Params::LIST,
    departures: &[
        "The bandwidth and aggregation filters are exact maxima over their rounds.",
        "An expired minimum RTT may be replaced by the sample of a delayed ACK.",
    ],
    make: Make::Controller(super::NEEDS, |values, first_flight, open| {
        let first_flight = first_flight.unwrap_or(Plan::INITIAL_SEGMENTS);
        Box::new(Bbr1::new(Params::read(values), first_flight, open.seed))
    }),
};

bbr_parameters! {
    /// The pacing and window gain in Startup; Drain paces at its inverse.
    high_gain: f64 = number(2.885, 1.0, 20.0);
    /// The pacing gain of the phase that follows a probe.
    down_gain: f64 = number(0.75, 0.05, 1.0);
    /// The rounds over which bandwidth and ACK aggregation are remembered.
    bw_rounds: u64 = count(10, 1, MaxFilter::MAX_TICKS as u32);
    /// The most window added for ACK aggregation, as a time at the bandwidth.
    max_extra_acked: Duration = millis(100, 10_000);
    /// Detect a policer, and keep to its rate.
    policer: bool = switch(true);
}

const CYCLE_STEPS: u8 = 8;
const UP: u8 = 0;
const DOWN: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Startup,
    Drain,
    ProbeBw { step: u8, since: Time },
    ProbeRtt,
}

struct Bbr1 {
    params: Params,
    first_flight: u64,
    rng: fastrand::Rng,
    phase: Phase,
    rounds: Rounds,
    max_bw: MaxFilter,
    policer: Policer,
    rtt: RttProbe,
    plateau: Plateau,
    full_bw_reached: bool,
    aggregation: Aggregation,
    extra_acked: MaxFilter,
    pacing_rate: u64,
    recovering: bool,
    /// In a recovery's first round, only what is delivered is replaced.
    conserving: bool,
    prior_cwnd: u64,
}

impl Bbr1 {
    fn new(params: Params, first_flight: u64, seed: u64) -> Self {
        Self {
            params,
            first_flight,
            rng: fastrand::Rng::with_seed(seed),
            phase: Phase::Startup,
            rounds: Rounds::default(),
            max_bw: MaxFilter::default(),
            policer: Policer::default(),
            rtt: RttProbe::default(),
            plateau: Plateau::default(),
            full_bw_reached: false,
            aggregation: Aggregation::default(),
            extra_acked: MaxFilter::default(),
            pacing_rate: 0,
            recovering: false,
            conserving: false,
            prior_cwnd: 0,
        }
    }

    fn bw(&self) -> u64 {
        self.policer.rate().unwrap_or(self.max_bw.get())
    }

    /// The phase's name, pacing gain and window gain.
    fn gains(&self) -> (&'static str, f64, f64) {
        let Params { high_gain, cwnd_gain, up_gain, down_gain, .. } = self.params;
        match self.phase {
            Phase::Startup => ("startup", high_gain, high_gain),
            Phase::Drain => ("drain", 1.0 / high_gain, high_gain),
            Phase::ProbeBw { .. } if self.policer.rate().is_some() => ("policed", 1.0, cwnd_gain),
            Phase::ProbeBw { step: UP, .. } => ("probe-up", up_gain, cwnd_gain),
            Phase::ProbeBw { step: DOWN, .. } => ("probe-down", down_gain, cwnd_gain),
            Phase::ProbeBw { .. } => ("cruise", 1.0, cwnd_gain),
            Phase::ProbeRtt => ("probe-rtt", 1.0, 1.0),
        }
    }

    /// `gain` BDPs at `bw`, with room for offload bursts at both ends.
    fn inflight(&self, flow: &Flow, bw: u64, gain: f64) -> u64 {
        let bdps = |rtt| scale(volume(bw, rtt), gain).min(MAX_WINDOW);
        let probe = if matches!(self.phase, Phase::ProbeBw { step: UP, .. }) { 2 } else { 0 };
        // One more segment stands for Linux's rounding up to an even number of them.
        self.rtt.min_rtt.map_or(self.first_flight * flow.mss, bdps)
            + 3 * send_quantum(self.pacing_rate, flow.mss)
            + (probe + 1) * flow.mss
    }

    fn on_ack(&mut self, flow: &Flow, ack: &Ack, plan: &mut Plan) {
        let sample = self.rtt.sample(flow, ack).filter(|sample| sample.rate > 0);
        self.rounds.update(flow, sample.as_ref());
        self.conserving &= !self.rounds.started;
        if let Some(sample) = &sample {
            self.update_bw(flow, ack, sample);
            let excess = self.aggregation.excess(flow.now, ack, self.bw()).min(plan.cwnd);
            self.extra_acked.update(excess, self.rounds.count, self.params.bw_rounds);
        }
        self.advance_cycle(flow, ack);
        if self.rounds.started && !self.full_bw_reached && sample.is_some_and(|s| !s.app_limited) {
            self.plateau.on_round(self.max_bw.get(), self.params.full_growth);
            self.full_bw_reached = self.plateau.lasted(self.params.full_rounds);
        }
        if self.phase == Phase::Startup && self.full_bw_reached {
            plan.exit.get_or_insert(Exit::new(flow.now, plan.cwnd, "plateau"));
            self.phase = Phase::Drain;
        }
        if self.phase == Phase::Drain
            && flow.in_flight <= self.inflight(flow, self.max_bw.get(), 1.0)
        {
            self.start_cycle(flow);
        }
        self.check_probe_rtt(flow, ack, plan);
        self.set_pacing_rate(self.gains().1);
        self.set_cwnd(flow, ack, plan);
    }

    fn update_bw(&mut self, flow: &Flow, ack: &Ack, sample: &Sample) {
        if self.params.policer {
            let was_policed = self.policer.rate().is_some();
            self.policer.on_ack(flow, ack, sample, self.rounds.started);
            if was_policed
                && self.policer.rate().is_none()
                && matches!(self.phase, Phase::ProbeBw { .. })
            {
                self.start_cycle(flow);
            }
        }
        if !sample.app_limited || sample.rate >= self.max_bw.get() {
            self.max_bw.update(sample.rate, self.rounds.count, self.params.bw_rounds);
        }
    }

    /// Starts at any step but the one that drains, since there is nothing to drain.
    fn start_cycle(&mut self, flow: &Flow) {
        let step = self.rng.u8(DOWN + 1..=CYCLE_STEPS) % CYCLE_STEPS;
        self.phase = Phase::ProbeBw { step, since: flow.now };
    }

    fn advance_cycle(&mut self, flow: &Flow, ack: &Ack) {
        let Phase::ProbeBw { step, since } = self.phase else { return };
        let full_length = self.rtt.min_rtt.is_some_and(|rtt| flow.now - since > rtt);
        let prior_flight = flow.in_flight + ack.newly_delivered + ack.newly_lost;
        let gain = self.gains().1;
        let bw = self.max_bw.get();
        let over = if gain > 1.0 {
            full_length && (ack.newly_lost > 0 || prior_flight >= self.inflight(flow, bw, gain))
        } else {
            full_length || (gain < 1.0 && prior_flight <= self.inflight(flow, bw, 1.0))
        };
        if over {
            self.phase = Phase::ProbeBw { step: (step + 1) % CYCLE_STEPS, since: flow.now };
        }
    }

    fn check_probe_rtt(&mut self, flow: &Flow, ack: &Ack, plan: &mut Plan) {
        if self.rtt.update(flow.now, ack, self.params.min_rtt_window)
            && self.phase != Phase::ProbeRtt
        {
            self.save_cwnd(plan);
            self.rtt.begin_dip(flow);
            self.phase = Phase::ProbeRtt;
        }
        let cwnd = MIN_PIPE_SEGMENTS * flow.mss;
        let length = self.params.probe_rtt_duration;
        if self.phase == Phase::ProbeRtt && self.rtt.dip(flow, &mut self.rounds, cwnd, length) {
            self.leave_probe_rtt(flow, plan);
        }
    }

    fn leave_probe_rtt(&mut self, flow: &Flow, plan: &mut Plan) {
        plan.cwnd = plan.cwnd.max(self.prior_cwnd);
        self.phase = Phase::Startup;
        if self.full_bw_reached {
            self.start_cycle(flow);
        }
    }

    fn set_pacing_rate(&mut self, gain: f64) {
        let rate = scale(self.bw(), gain * PACING_MARGIN);
        if self.full_bw_reached || rate > self.pacing_rate {
            self.pacing_rate = rate;
        }
    }

    fn set_cwnd(&self, flow: &Flow, ack: &Ack, plan: &mut Plan) {
        if self.conserving {
            plan.cwnd = plan.cwnd.max(flow.in_flight + ack.newly_delivered);
            return;
        }
        let target = self.inflight(flow, self.bw(), self.gains().2);
        if self.full_bw_reached {
            let extra = self.extra_acked.get().min(volume(self.bw(), self.params.max_extra_acked));
            plan.cwnd = (plan.cwnd + ack.newly_delivered).min(target + extra);
        } else if plan.cwnd < target || flow.delivered < self.first_flight * flow.mss {
            plan.cwnd += ack.newly_delivered;
        }
        plan.cwnd = plan.cwnd.max(MIN_PIPE_SEGMENTS * flow.mss);
    }

    fn save_cwnd(&mut self, plan: &Plan) {
        let modulated = self.recovering || self.phase == Phase::ProbeRtt;
        self.prior_cwnd = if modulated { self.prior_cwnd.max(plan.cwnd) } else { plan.cwnd };
    }

    fn begin_recovery(&mut self, flow: &Flow, plan: &mut Plan) {
        self.save_cwnd(plan);
        self.recovering = true;
        self.conserving = true;
        self.rounds.restart(flow);
        plan.cwnd = flow.in_flight + flow.mss;
    }

    fn end_recovery(&mut self, plan: &mut Plan) {
        if core::mem::take(&mut self.recovering) {
            self.conserving = false;
            plan.cwnd = plan.cwnd.max(self.prior_cwnd);
        }
    }
}

impl Controller for Bbr1 {
    fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan) {
        match event {
            Event::Established => {
                plan.cwnd = self.first_flight * flow.mss;
                self.rtt = RttProbe::new(flow);
                self.aggregation = Aggregation::starting(flow.now);
                self.pacing_rate = scale(nominal_rate(flow, plan.cwnd), self.params.high_gain);
            }
            Event::Ack(ack) => self.on_ack(flow, ack, plan),
            Event::Lost(_) | Event::Congestion(Signal::Loss) if !self.recovering => {
                self.begin_recovery(flow, plan);
            }
            Event::Lost(loss) => {
                plan.cwnd = plan.cwnd.saturating_sub(loss.range.end - loss.range.start)
            }
            Event::Congestion(Signal::Timeout) => {
                self.begin_recovery(flow, plan);
                self.conserving = false;
                self.plateau = Plateau::default();
            }
            Event::Recovered => self.end_recovery(plan),
            Event::Spurious => {
                self.plateau = Plateau::default();
                self.policer = Policer::default();
                self.end_recovery(plan);
            }
            Event::Restart { .. } => {
                self.rtt.idle_restart = true;
                self.aggregation = Aggregation::starting(flow.now);
                match self.phase {
                    Phase::ProbeBw { .. } => self.set_pacing_rate(1.0),
                    Phase::ProbeRtt if self.rtt.finish_dip(flow.now) => {
                        self.leave_probe_rtt(flow, plan)
                    }
                    _ => {}
                }
            }
            _ => {}
        }
        let cap =
            if self.phase == Phase::ProbeRtt { MIN_PIPE_SEGMENTS * flow.mss } else { MAX_WINDOW };
        plan.cwnd = plan.cwnd.clamp(flow.mss, cap);
        // Linux does not pace a connection's first ten segments.
        let paced = flow.sent + flow.mss > Plan::INITIAL_SEGMENTS.min(self.first_flight) * flow.mss;
        plan.pacing = paced.then_some(Rate::from_bytes_per_second(self.pacing_rate));
        plan.phase = self.gains().0;
    }
}

impl Successor for Bbr1 {
    fn take_over(&mut self, flow: &Flow, plan: &mut Plan) {
        // A start that ends before any sample leaves Startup all of its work.
        self.full_bw_reached |= self.max_bw.get() > 0;
        self.on_event(flow, &Event::Limited, plan);
    }
}
