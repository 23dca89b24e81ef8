//! Vegas's start: double every second round, and use the steady one to see whether we are queueing.

use alloc::boxed::Box;
use core::time::Duration;

use super::{Context, SlowStart, Step};
use crate::catalogue::{Entry, Make};
use crate::parameter::parameters;
use crate::{Ack, Exit, Need, Plan};

pub(crate) const ENTRY: Entry = Entry {
    name: "vegas",
    summary: "Doubles every second round, until more than a segment of its own data is queued.",
    source: "Brakmo and Peterson, TCP Vegas, IEEE JSAC 1995, with the formulas of Linux's tcp_vegas.c",
    parameters: Params::LIST,
    departures: &[
        "When alternating, a steady round is judged once its ACKs are in, by the window that it had.",
        "Only the start is Vegas's; the chosen avoidance follows it.",
    ],
    make: Make::SlowStart(|values| {
        let params = Params::read(values);
        Box::new(Vegas {
            params,
            base_rtt: Duration::MAX,
            growing: false,
            window: 0,
            samples: 0,
            last_rtt: None,
        })
    }),
};

parameters! {
    /// The queued segments above which slow start ends.
    gamma: f64 = number(1.0, 0.0, 100_000.0);
    /// Hold the window every second round. Linux grows and tests in all of them.
    alternate: bool = switch(true);
    /// RTT samples that a round needs to be judged.
    samples: u64 = count(3, 1, 1000);
    /// Judge a round by its last RTT, which includes the queue of its own burst, not its least.
    last_rtt: bool = switch(false);
}

struct Vegas {
    params: Params,
    /// Of data only: the handshake's shorter packets would read as a queue.
    base_rtt: Duration,
    /// A growing round is the one that returns the ACKs of a steady one.
    growing: bool,
    /// The window when this round began, and its RTT samples before the current ACK.
    window: u64,
    samples: u64,
    /// The sample before the current ACK.
    last_rtt: Option<Duration>,
}

impl Vegas {
    /// The window that would leave no queue, if the round just ended showed one.
    fn judge(&self, cx: &Context<'_>, plan: &Plan) -> Option<u64> {
        let rtt = if self.params.last_rtt { self.last_rtt } else { cx.round.previous_min_rtt };
        let rtt = rtt.filter(|_| self.growing && self.samples >= self.params.samples)?;
        let window = if self.params.alternate { self.window } else { plan.cwnd };
        let segments = (window / cx.flow.mss) as f64;
        let stretch = rtt.div_duration_f64(self.base_rtt);
        let queued = segments * (stretch - 1.0);
        (queued > self.params.gamma).then(|| ((segments / stretch) as u64 + 1) * cx.flow.mss)
    }
}

impl SlowStart for Vegas {
    fn on_ack(&mut self, cx: &Context<'_>, ack: &Ack, plan: &mut Plan) -> Step {
        if cx.round.opened {
            if let Some(window) = self.judge(cx, plan) {
                plan.exit.get_or_insert(Exit::new(cx.flow.now, plan.cwnd, "delay"));
                plan.cwnd = plan.cwnd.min(window);
                return Step::Exit("delay");
            }
            self.growing = !(self.growing && self.params.alternate);
            self.window = plan.cwnd;
        }
        self.samples = cx.round.samples;
        self.last_rtt = ack.rtt.or(self.last_rtt);
        self.base_rtt = self.base_rtt.min(ack.rtt.unwrap_or(Duration::MAX));
        if self.growing {
            cx.grow(ack, plan);
        }
        Step::Stay
    }

    fn needs(&self) -> &'static [Need] {
        &[]
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Sender;

    #[test]
    fn doubles_every_second_round() {
        assert_eq!(Sender::new("vegas", "", 100.0).rounds(1, 100.0), [20, 20, 40, 40, 80]);
    }

    #[test]
    fn a_queue_ends_it_at_the_window_that_would_have_none() {
        for (settings, clean_rounds) in [("vegas.alternate=off", 1), ("", 4)] {
            let mut sender = Sender::new("vegas", settings, 100.0);
            (0..clean_rounds).for_each(|_| sender.round(1, 100.0));
            sender.round(1, 106.0);
            sender.deliver(1, 106.0);
            assert_eq!((sender.window(), sender.exit_reason()), (38, Some("delay")), "{settings}");
        }
    }
}
