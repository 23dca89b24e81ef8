//! HyStart as first published: the delay test compares each round with the one before.

use alloc::boxed::Box;
use core::time::Duration;

use super::{Context, SlowStart, Step};
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::round::Train;
use crate::{Ack, Need, Plan};

pub(crate) const ENTRY: Entry = Entry {
    name: "hystart-paper",
    summary: "Doubles until an ACK train spans half the RTT, or a round's first RTTs exceed the last's.",
    source: "Ha and Rhee, Hybrid Slow Start for High-Bandwidth and Long-Distance Networks, PFLDnet 2008",
    parameters: Params::LIST,
    departures: &[
        "A kernel tick is read as 1 ms.",
        "A train is ignored if the application or a rate cap set its pace.",
        "The minimum RTT survives a timeout.",
    ],
    make: Make::SlowStart(|values| Box::new(HyStartPaper::new(Params::read(values)))),
};

parameters! {
    /// The window, in segments, below which a detection waits.
    low_window: u64 = count(16, 0, 1_000_000);
    /// The longest gap within a train.
    ack_gap: Duration = millis(2, 1000);
    /// RTT samples taken at the start of each round.
    samples: u64 = count(8, 1, 1000);
    /// The rise that ends slow start is the last round's RTT divided by this.
    rtt_divisor: u64 = count(16, 1, 1000);
    /// The least such rise.
    min_rise: Duration = millis(2, 10_000);
}

struct HyStartPaper {
    params: Params,
    train: Train,
    /// The least of this round's first samples, and of the last round's.
    current: Option<Duration>,
    previous: Option<Duration>,
    found: Option<&'static str>,
}

impl HyStartPaper {
    fn new(params: Params) -> Self {
        Self { params, train: Train::default(), current: None, previous: None, found: None }
    }

    fn delay_has_risen(&self) -> bool {
        self.current.zip(self.previous).is_some_and(|(current, previous)| {
            let ticks = (previous.as_nanos() as u64).div_ceil(self.params.rtt_divisor * 1_000_000);
            current >= previous + Duration::from_millis(ticks).max(self.params.min_rise)
        })
    }
}

impl SlowStart for HyStartPaper {
    fn on_ack(&mut self, cx: &Context<'_>, ack: &Ack, plan: &mut Plan) -> Step {
        let flow = cx.flow;
        let round = cx.round;
        if round.opened {
            self.previous = self.current.take();
        }
        let train = self.train.extend(round, flow.now, self.params.ack_gap);
        if train.zip(flow.min_rtt).is_some_and(|(train, rtt)| 2 * train >= rtt) && !round.starved()
        {
            self.found.get_or_insert("ack-train");
        }
        if round.samples <= self.params.samples {
            self.current = round.min_rtt;
            if round.samples == self.params.samples && self.delay_has_risen() {
                self.found.get_or_insert("delay");
            }
        }
        match self.found {
            Some(reason) if plan.cwnd >= self.params.low_window * flow.mss => Step::Exit(reason),
            _ => {
                cx.grow(ack, plan);
                Step::Stay
            }
        }
    }

    fn repeats(&self) -> bool {
        true
    }

    fn needs(&self) -> &'static [Need] {
        &[Need::Bursts]
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Sender;

    #[test]
    fn the_eighth_sample_a_sixteenth_above_the_last_round_ends_it() {
        for (previous, limit) in [(20.0, 22.0), (100.0, 107.0), (600.0, 638.0)] {
            let exits_on = |rtt| {
                let mut sender = Sender::new("hystart-paper", "", previous);
                sender.round(1, previous);
                (1..=20).find(|_| {
                    sender.ack(0.0, 1, rtt);
                    sender.exit_reason() == Some("delay")
                })
            };
            assert_eq!((exits_on(limit - 0.001), exits_on(limit)), (None, Some(8)));
        }
    }

    #[test]
    fn a_detection_at_a_small_window_waits_for_sixteen_segments() {
        let mut sender = Sender::new("hystart-paper", "window.initial=4", 4.0);
        (0..4).for_each(|_| sender.ack(1.0, 1, 4.0));
        assert_eq!((sender.window(), sender.exit_reason()), (8, None));
        sender.rounds::<2>(1, 4.0);
        assert_eq!(
            sender.plan.exit.map(|exit| (exit.cwnd / 1448, exit.reason)),
            Some((16, "ack-train"))
        );
    }
}
