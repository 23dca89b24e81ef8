//! Rapid Start: triple while the RTT shows no queue; on congestion, land on what was delivered.

use alloc::boxed::Box;
use core::time::Duration;

use super::{Context, SlowStart, Step};
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::{Ack, Event, Need, Plan, Rate, Signal, Time};

pub(crate) const ENTRY: Entry = Entry {
    name: "rapid",
    summary: "Paces a doubled first flight, triples while no queue shows, and lands on what was delivered.",
    source: "Oku, Rapid Startup of Congestion Control, draft-kazuho-ccwg-rapid-start-02",
    parameters: Params::LIST,
    departures: &[
        "The queue test uses the current round's minimum RTT, which the draft allows.",
        "Its recovery needs SACK, and leaves out data sent during it. Without SACK, PRR runs.",
        "CUBIC then aims at the capacity that the recovery found, not at the overshoot.",
    ],
    make: Make::SlowStart(|values| {
        Box::new(Rapid { params: Params::read(values), lost: 0, recovery: None })
    }),
};

parameters! {
    /// The first flight, in initial windows.
    first_flight: u64 = count(2, 1, 100);
    /// The growth in a round with no queue.
    growth: u64 = count(3, 2, 16);
    /// A rise in RTT above this is a queue.
    max_rise: Duration = millis(4, 10_000);
    /// So is an RTT above this multiple of the minimum.
    rtt_limit: f64 = number(1.1, 1.0, 10.0);
    /// Never land below beta times the initial window.
    initial_floor: bool = switch(false);
}

struct Rapid {
    params: Params,
    /// Bytes marked lost before the recovery began.
    lost: u64,
    recovery: Option<Recovery>,
}

/// Shrinks the window so that it ends at beta times the bytes delivered, whatever share was lost.
struct Recovery {
    began: Time,
    window: f64,
    floor: f64,
    per_delivered: f64,
    per_lost: f64,
}

impl Recovery {
    fn new(params: &Params, cx: &Context<'_>, cwnd: u64) -> Self {
        let growth = params.growth as f64;
        let cwnd = cwnd as f64;
        let per_delivered = (growth - 1.0) / growth * (1.0 - cx.beta);
        let per_lost = cx.beta + per_delivered;
        let initial = if params.initial_floor { cx.initial_window as f64 } else { 0.0 };
        let floor = (cx.beta * (cwnd / growth).max(initial)).max(2.0 * cx.flow.mss as f64);
        Self { began: cx.flow.now, window: per_lost * cwnd, floor, per_delivered, per_lost }
    }

    fn shrink(&mut self, delivered: u64, lost: u64) -> u64 {
        self.window -= self.per_delivered * delivered as f64 + self.per_lost * lost as f64;
        libm::round(self.window.max(self.floor)) as u64
    }
}

impl Params {
    fn queue_free(&self, rtt: Duration, min_rtt: Duration) -> bool {
        let limit = libm::round(self.rtt_limit * min_rtt.as_nanos() as f64) as u64;
        rtt <= (min_rtt + self.max_rise).min(Duration::from_nanos(limit))
    }
}

impl SlowStart for Rapid {
    fn on_ack(&mut self, cx: &Context<'_>, ack: &Ack, plan: &mut Plan) -> Step {
        if let Some(recovery) = &mut self.recovery {
            if ack.at_send.is_some_and(|sent| sent.time < recovery.began) {
                plan.cwnd = recovery.shrink(ack.newly_delivered, 0);
            }
            return Step::Stay;
        }
        let rtts = cx.round.min_rtt.zip(cx.flow.min_rtt);
        let clear = rtts.is_some_and(|(rtt, min_rtt)| self.params.queue_free(rtt, min_rtt));
        let growth = if clear { self.params.growth } else { 2 };
        if cx.may_grow(plan, growth) {
            plan.cwnd += (growth - 1) * cx.acknowledged;
        }
        // Ordinary pacing allows only for doubling.
        plan.pacing =
            cx.flow.srtt.filter(|_| cx.paced).map(|rtt| Rate::of(growth * plan.cwnd, rtt));
        Step::Stay
    }

    fn on_event(&mut self, cx: &Context<'_>, event: &Event, plan: &mut Plan) -> Step {
        match (event, &mut self.recovery) {
            (Event::Established, _) if plan.cwnd >= cx.initial_window => {
                if let Some(rtt) = cx.flow.srtt {
                    plan.cwnd *= self.params.first_flight;
                    plan.pacing = Some(Rate::of(plan.cwnd, rtt));
                }
            }
            (Event::Lost(loss), None) => self.lost += loss.range.end - loss.range.start,
            (Event::Lost(loss), Some(recovery)) if loss.at_send.time < recovery.began => {
                plan.cwnd = recovery.shrink(0, loss.range.end - loss.range.start);
            }
            (Event::Congestion(Signal::Loss | Signal::Ecn), None) if cx.sack => {
                let recovery = self.recovery.insert(Recovery::new(&self.params, cx, plan.cwnd));
                plan.cwnd = recovery.shrink(0, self.lost);
                plan.pacing = None;
                return Step::Recover;
            }
            (Event::Spurious, _) => {
                self.lost = 0;
                self.recovery = None;
            }
            _ => {}
        }
        Step::Stay
    }

    fn needs(&self) -> &'static [Need] {
        &[Need::Pacing]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MSS, Sender, algorithm, ms, open};

    #[test]
    fn paces_twice_the_initial_window_over_an_rtt_then_triples() {
        let mut sender = Sender::new("rapid", "", 50.0);
        assert_eq!((sender.window(), sender.plan.pacing), (20, Some(Rate::of(20 * MSS, ms(50.0)))));
        assert_eq!(sender.rounds(1, 50.0), [60, 180]);
    }

    #[test]
    fn a_queue_slows_it_to_doubling() {
        for (min_rtt, limit) in [(20.0, 22.0), (50.0, 54.0), (100.0, 104.0)] {
            assert_eq!(Sender::new("rapid", "", min_rtt).rounds(1, limit), [60]);
            assert_eq!(Sender::new("rapid", "", min_rtt).rounds(1, limit + 0.001), [40]);
        }
    }

    #[test]
    fn recovery_lands_on_beta_times_what_was_delivered() {
        for (cc, before, entry, lost, after) in [
            ("cubic", 300, 270, 200, 70),
            ("cubic", 200, 180, 100, 70),
            ("cubic", 300, 270, 0, 210),
            ("cubic", 300, 270, 280, 70),
            ("reno", 300, 250, 180, 60),
        ] {
            let mut sender = Sender::new(
                "rapid",
                &alloc::format!("cc={cc} window.initial={}", before / 2),
                50.0,
            );
            sender.wait(50.0);
            sender.tell(Event::Congestion(if lost == 0 { Signal::Ecn } else { Signal::Loss }));
            assert_eq!(sender.window(), entry);
            sender.lose(lost);
            // The later of these rounds' ACKs are for data sent during the recovery, and do not count.
            sender.rounds::<2>(1, 50.0);
            sender.tell(Event::Recovered);
            assert_eq!((sender.window(), sender.plan.ssthresh / MSS), (after, after));
        }
    }

    #[test]
    fn without_sack_the_cut_is_the_usual_one() {
        let mut sender =
            Sender::idle(&algorithm("rapid", ""), &crate::Open { sack: false, ..open() }, 50.0);
        sender.fill();
        sender.episode();
        assert_eq!(sender.window(), 14);
    }
}
