//! What a test cost our end, and what held it back.

use std::time::Duration;

use headstart_cc::Limit;
use headstart_core::{Counters, Stats};
use serde::{Serialize, Serializer};

use super::{Summary, ratio};
use crate::meter::QueueSample;

/// A loop that is busy for this share of the time has nothing in hand.
const SATURATED: f64 = 0.9;
/// The share of the time for which a full device must have held up a queue, to be the limit.
const MOSTLY: f64 = 0.5;

#[derive(Debug, Serialize)]
pub(super) struct Diagnosis {
    pub packets_sent_per_s: f64,
    pub packets_received_per_s: f64,
    pub cpu_cores: f64,
    pub cpu_per_byte_s: f64,
    pub pacing: Option<Pacing>,
    pub limited_by: LimitedBy,
    /// Of the time, on the busiest queue or on the average stream.
    pub limited_share: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct Pacing {
    /// How far the mean rate was from the one asked for.
    pub rate_error: Option<f64>,
    #[serde(rename = "mean_lateness_s", serialize_with = "in_seconds")]
    pub mean_lateness: Duration,
    /// Since the connections opened, so with any omitted part.
    #[serde(rename = "max_lateness_s", serialize_with = "in_seconds")]
    pub max_lateness: Duration,
    /// Sending time given up because we were too late to catch up.
    pub forfeited_share: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum LimitedBy {
    Cpu,
    Ring,
    Cwnd,
    ReceiveWindow,
    Pacer,
    /// The test was over before anything else could bind.
    Application,
    /// We only received, and had time to spare.
    Sender,
}

impl Summary {
    pub(super) fn diagnose(&self) -> Diagnosis {
        let rate = |count: fn(&Counters) -> u64| {
            let growth =
                self.ours.queues().map(|(from, to)| count(&to.counters) - count(&from.counters));
            ratio(growth.sum::<u64>() as f64, self.ours.duration().as_secs_f64())
        };
        let moved = self.setup.directions().map(|streams| self.ours.tally(&self.setup, streams));
        let bytes = moved.map(|tally| tally.bytes as f64).sum();
        let cpu_time = self.ours.cpu_time();
        let (limited_by, share) = self.limited_by();
        Diagnosis {
            packets_sent_per_s: rate(|counters| counters.packets_sent),
            packets_received_per_s: rate(|counters| counters.packets_received),
            cpu_cores: self.ours.share(cpu_time),
            cpu_per_byte_s: ratio(cpu_time.as_secs_f64(), bytes),
            pacing: self.pacing(),
            limited_by,
            limited_share: share.clamp(0.0, 1.0),
        }
    }

    fn limited_by(&self) -> (LimitedBy, f64) {
        let worst = |time: fn(&QueueSample) -> Duration| {
            self.ours.share(self.ours.time_by_queue(time).max().unwrap_or_default())
        };
        let busy = worst(|q| q.usage.busy);
        let blocked = worst(|q| q.counters.device_blocked);
        // A loop that keeps up with its cap is held by the cap, however little it sleeps.
        let meets_cap = self.rate_error().is_some_and(|error| error > -0.01);
        if blocked >= MOSTLY {
            return (LimitedBy::Ring, blocked);
        } else if busy >= SATURATED && !meets_cap {
            return (LimitedBy::Cpu, busy);
        } else if self.setup.sending().is_none() {
            return (LimitedBy::Sender, 1.0 - busy);
        }
        let held = |limited_by| {
            let time = self.time_per_sender(|stats| {
                let limits = stats.limited.iter().filter(|(limit, _)| blame(*limit) == limited_by);
                limits.map(|(_, time)| time).sum()
            });
            (limited_by, self.ours.share(time))
        };
        let others = [LimitedBy::Cwnd, LimitedBy::ReceiveWindow, LimitedBy::Pacer].map(held);
        others.into_iter().fold(held(LimitedBy::Application), |a, b| if b.1 >= a.1 { b } else { a })
    }

    fn rate_error(&self) -> Option<f64> {
        let streams = self.setup.sending()?;
        let cap = self.setup.parameters.rate()?;
        let wanted = cap.bits_per_second() as f64 * streams.len() as f64;
        Some(self.ours.tally(&self.setup, streams).bits_per_second() / wanted - 1.0)
    }

    fn pacing(&self) -> Option<Pacing> {
        let senders = &self.ours.to.streams[self.setup.sending()?];
        let worst = senders.iter().map(|stream| stream.stats.max_pacing_lateness).max();
        let waits: u64 = self.senders().map(|(from, to)| to.pacing_waits - from.pacing_waits).sum();
        let lateness = self.time_of_senders(|stats| stats.total_pacing_lateness);
        (waits > 0 || self.rate_error().is_some()).then(|| Pacing {
            rate_error: self.rate_error(),
            mean_lateness: lateness.div_f64(waits.max(1) as f64),
            max_lateness: worst.unwrap_or_default(),
            forfeited_share: self.ours.share(self.time_per_sender(|stats| stats.pacing_forfeited)),
        })
    }

    /// Each stream that we sent on, at the start and at the end.
    fn senders(&self) -> impl Iterator<Item = (&Stats, &Stats)> {
        let streams = self.setup.sending().unwrap_or_default();
        streams.map(|i| (&self.ours.from.streams[i].stats, &self.ours.to.streams[i].stats))
    }

    /// How much a running total grew, over all the streams that we sent on.
    fn time_of_senders(&self, total: impl Fn(&Stats) -> Duration) -> Duration {
        self.senders().map(|(from, to)| total(to).saturating_sub(total(from))).sum()
    }

    /// The same, on the average stream.
    fn time_per_sender(&self, total: impl Fn(&Stats) -> Duration) -> Duration {
        self.time_of_senders(total) / self.senders().count().max(1) as u32
    }
}

fn in_seconds<S: Serializer>(time: &Duration, json: S) -> Result<S::Ok, S::Error> {
    json.serialize_f64(time.as_secs_f64())
}

fn blame(limit: Limit) -> LimitedBy {
    match limit {
        Limit::Window => LimitedBy::Cwnd,
        Limit::PeerWindow => LimitedBy::ReceiveWindow,
        Limit::Hold | Limit::Pacer | Limit::RateCap => LimitedBy::Pacer,
        Limit::HostQueue => LimitedBy::Ring,
        _ => LimitedBy::Application,
    }
}
