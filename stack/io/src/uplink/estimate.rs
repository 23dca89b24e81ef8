//! Finds, among the host's FIFOs, the one that our packets wait in, and how long they wait.

use std::collections::BTreeMap;
use std::time::Duration;

use headstart_core::{Rate, Time};
use headstart_linux::netlink::qdisc::Qdisc;

/// A queue of this long keeps the link busy from one sample to the next, even if that is late.
pub(super) const TARGET: Duration = Duration::from_millis(5);
/// How often to sample while a FIFO is in use or was lately full, while all are empty, and without any.
const BUSY_INTERVAL: Duration = Duration::from_millis(2);
const EMPTY_INTERVAL: Duration = Duration::from_millis(10);
const ABSENT_INTERVAL: Duration = Duration::from_secs(1);
/// Older samples fade with this time constant.
const MEMORY: Duration = Duration::from_millis(100);
/// A link's rate is trusted for this long after it was last full.
const RECENT: Duration = Duration::from_secs(1);
/// A FIFO is ours if what we send is this share of what enters it. With more, we also send by
/// another way, and cannot tell which flows to hold. With less, it may carry none of ours.
const OUR_SHARE: std::ops::RangeInclusive<f64> = 0.5..=1.1;

/// A link, and the class of a FIFO on it. The FIFOs of a multiqueue NIC count as one.
type Place = (u32, Option<u32>);

#[derive(Debug, Default)]
pub(super) struct Estimator {
    fifos: BTreeMap<Place, Fifo>,
    sampled_at: Time,
    sent: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    departed: u64,
    backlog: u64,
    packets: u32,
    drops: u32,
}

#[derive(Debug, Default)]
struct Fifo {
    last: Counts,
    /// Fading sums of what we sent and of what came to it, in bytes.
    ours: f64,
    arrived: f64,
    /// Fading sums over the time in which it was not empty, which give the link's rate.
    busy_bytes: f64,
    busy_s: f64,
    /// How much longer it counts as having lately been full.
    full_for: Duration,
}

/// A FIFO of ours that has lately been full.
#[derive(Clone, Copy, Debug)]
pub(super) struct Queue {
    pub(super) rate: Rate,
    backlog: u64,
}

impl Queue {
    pub(super) fn wait(self) -> Duration {
        self.rate.time_for(self.backlog)
    }
}

impl Estimator {
    /// The longest such queue. `sent` counts all our bytes so far.
    pub(super) fn observe(&mut self, now: Time, sent: u64, qdiscs: &[Qdisc]) -> Option<Queue> {
        let elapsed = now - std::mem::replace(&mut self.sampled_at, now);
        let ours = sent - std::mem::replace(&mut self.sent, sent);
        let mut before = std::mem::take(&mut self.fifos);
        for (place, counts) in fifos(qdiscs) {
            // A count that falls is that of a new qdisc.
            let known = before.remove(&place).filter(|fifo| fifo.last.departed <= counts.departed);
            // Nobody samples while we are idle, and what passed then says nothing of the present.
            let fifo = match known.filter(|_| elapsed < MEMORY) {
                Some(fifo) => fifo.after(elapsed, ours, counts),
                None => Fifo { last: counts, ..Fifo::default() },
            };
            self.fifos.insert(place, fifo);
        }
        let full = self.fifos.values().filter(|fifo| fifo.is_ours() && !fifo.full_for.is_zero());
        full.map(Fifo::queue).max_by_key(|queue| queue.wait())
    }

    /// When the next sample is due.
    pub(super) fn interval(&self) -> Duration {
        let is_busy = |fifo: &Fifo| fifo.last.backlog > 0 || !fifo.full_for.is_zero();
        match self.fifos.values().map(is_busy).max() {
            None => ABSENT_INTERVAL,
            Some(false) => EMPTY_INTERVAL,
            Some(true) => BUSY_INTERVAL,
        }
    }
}

/// Other kinds of queue manage themselves, keep flows apart, or delay on purpose.
fn fifos(qdiscs: &[Qdisc]) -> BTreeMap<Place, Counts> {
    let is_multiqueue = |link| qdiscs.iter().any(|root| root.link == link && root.kind == "mq");
    let mut places = BTreeMap::<Place, Counts>::new();
    for fifo in qdiscs.iter().filter(|qdisc| qdisc.is_fifo()) {
        let class = fifo.parent.filter(|_| !is_multiqueue(fifo.link));
        let counts = places.entry((fifo.link, class)).or_default();
        counts.departed += fifo.departed;
        counts.backlog += fifo.backlog;
        counts.packets = counts.packets.saturating_add(fifo.packets);
        counts.drops = counts.drops.wrapping_add(fifo.drops);
    }
    places
}

impl Fifo {
    fn after(mut self, elapsed: Duration, ours: u64, counts: Counts) -> Self {
        let kept = (-elapsed.div_duration_f64(MEMORY)).exp();
        let departed = (counts.departed - self.last.departed) as f64;
        let growth = counts.backlog as f64 - self.last.backlog as f64;
        // What it dropped was about as large as what it holds.
        let packet_size = counts.backlog as f64 / f64::from(counts.packets.max(1));
        let dropped = packet_size * f64::from(counts.drops.wrapping_sub(self.last.drops));
        self.ours = kept * self.ours + ours as f64;
        self.arrived = kept * self.arrived + departed + growth + dropped;
        let was_busy = self.last.backlog > 0 && counts.backlog > 0;
        self.last = counts;
        self.full_for = self.full_for.saturating_sub(elapsed);
        // A link that keeps up is faster than it was when it stalled.
        if was_busy || departed * self.busy_s > self.busy_bytes * elapsed.as_secs_f64() {
            self.busy_bytes = kept * self.busy_bytes + departed;
            self.busy_s = kept * self.busy_s + elapsed.as_secs_f64();
        }
        if was_busy && self.queue().wait() > TARGET {
            self.full_for = RECENT;
        } else if !was_busy && self.full_for.is_zero() {
            self.busy_bytes = 0.0;
            self.busy_s = 0.0;
        }
        self
    }

    fn is_ours(&self) -> bool {
        OUR_SHARE.contains(&(self.ours / self.arrived))
    }

    fn queue(&self) -> Queue {
        let backlog = self.last.backlog;
        let busy = Duration::from_secs_f64(self.busy_s);
        let mut rate = Rate::of(self.busy_bytes as u64, busy);
        if busy < MEMORY / 2 {
            // Large packets leave in lumps, so a young queue's rate may be far too low.
            rate = rate.max(Rate::of(backlog, busy + TARGET));
        }
        Queue { rate, backlog }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The link's bytes in each step of 2 ms.
    const STEP: u64 = 5000;

    fn qdisc(kind: &str, parent: Option<u32>, departed: u64, backlog: u64) -> Qdisc {
        Qdisc { link: 2, parent, kind: kind.into(), departed, backlog, ..Qdisc::default() }
    }

    /// The excess in milliseconds after a second in which we send `ours` in each step.
    fn excess(ours: u64, qdiscs: impl Fn(u64) -> Vec<Qdisc>) -> Option<u64> {
        let mut estimator = Estimator::default();
        let observe = |step: u64| {
            let now = Time::ZERO + step as u32 * BUSY_INTERVAL;
            estimator.observe(now, step * ours, &qdiscs(step * STEP))
        };
        let all: Vec<_> = (0..500).map(observe).collect();
        all[499].map(|queue| ((queue.wait() - TARGET).as_secs_f64() * 1e3).round() as u64)
    }

    #[test]
    fn only_a_long_fifo_that_carries_all_of_ours_and_mostly_ours_holds_us() {
        let of = |kind, backlog| move |departed| vec![qdisc(kind, None, departed, backlog)];
        assert_eq!(excess(STEP, of("bfifo", 10 * STEP)), Some(15));
        assert_eq!(excess(STEP * 6 / 10, of("pfifo_fast", 10 * STEP)), Some(15));
        assert_eq!(excess(STEP, of("bfifo", 2 * STEP)), None);
        for ours in [0, STEP / 3, STEP * 3 / 2] {
            assert_eq!(excess(ours, of("bfifo", 10 * STEP)), None, "{ours}");
        }
        for kind in ["netem", "fq", "fq_codel"] {
            assert_eq!(excess(STEP, of(kind, 10 * STEP)), None, "{kind}");
        }
    }

    #[test]
    fn what_others_sent_while_we_were_idle_does_not_delay_the_hold() {
        let mut estimator = Estimator::default();
        estimator.observe(Time::ZERO, 0, &[qdisc("bfifo", None, 0, 0)]);
        let woken = Time::ZERO + Duration::from_secs(600);
        let observe = |step: u64| {
            let fifo = qdisc("bfifo", None, 10_000_000_000 + step * STEP, step * STEP);
            estimator.observe(woken + step as u32 * BUSY_INTERVAL, 2 * step * STEP, &[fifo])
        };
        assert_eq!((0..100).map(observe).position(|queue| queue.is_some()), Some(3));
    }

    #[test]
    fn a_fifo_that_overflows_is_still_ours() {
        let overflowing = |departed| {
            let drops = (departed / 1000) as u32;
            vec![Qdisc { packets: 50, drops, ..qdisc("pfifo", None, departed, 10 * STEP) }]
        };
        assert_eq!(excess(2 * STEP, overflowing), Some(15));
    }

    #[test]
    fn the_rate_of_a_stalled_link_is_forgotten_once_it_moves() {
        let mut estimator = Estimator::default();
        let mut observe = |step: u64, backlog| {
            let fifo = qdisc("pfifo_fast", None, step * STEP - backlog, backlog);
            estimator.observe(Time::ZERO + step as u32 * BUSY_INTERVAL, step * STEP, &[fifo])
        };
        let link = Rate::of(STEP, BUSY_INTERVAL);
        observe(1, 0);
        let stalled = (2..30).filter_map(|step| observe(step, (step - 1) * STEP)).last().unwrap();
        let moving = (30..60).filter_map(|step| observe(step, 0)).last().unwrap();
        assert!(stalled.wait() > TARGET && moving.rate >= link.scaled(0.9), "{moving:?}");
    }

    #[test]
    fn the_classes_of_a_shaper_are_apart_and_the_queues_of_a_nic_are_one() {
        let beneath = |root| {
            move |departed| {
                vec![
                    qdisc(root, None, departed, 10 * STEP),
                    qdisc("pfifo", Some(1), departed * 9 / 10, 0),
                    qdisc("pfifo", Some(2), departed / 10, 10 * STEP),
                ]
            }
        };
        assert_eq!(excess(STEP * 9 / 10, beneath("htb")), None);
        assert_eq!(excess(STEP, beneath("mq")), Some(15));
    }
}
