//! A sender's running totals. They are few of the fields of [`Stats`], to keep a connection small.

use std::time::Duration;

use headstart_cc::{Limit, Time};

use crate::Stats;

const LIMITS: [Limit; 7] = [
    Limit::Window,
    Limit::Application,
    Limit::PeerWindow,
    Limit::Hold,
    Limit::Pacer,
    Limit::RateCap,
    Limit::HostQueue,
];

#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub first_sent_at: Option<Time>,
    pub last_acknowledged_at: Option<Time>,
    pub bytes_sent: u64,
    pub bytes_retransmitted: u64,
    pub segments_sent: u64,
    pub segments_retransmitted: u64,
    pub recoveries: u64,
    pub timeouts: u64,
    pub tail_probes: u64,
    pub undos: u64,
    /// Nanoseconds under each of `LIMITS`, up to `charged_until`.
    limited: [u64; LIMITS.len()],
    charged_until: Time,
}

impl Tally {
    /// Charges the time since the last call to `limit`.
    pub(crate) fn charge(&mut self, now: Time, limit: Limit) {
        if let Some(first) = self.first_sent_at
            && let Some(index) = LIMITS.iter().position(|&known| known == limit)
        {
            self.limited[index] +=
                now.as_nanos() - self.charged_until.max(first).min(now).as_nanos();
        }
        self.charged_until = now;
    }

    /// `limit` has held from the last charge until `now`.
    pub(crate) fn report(&self, now: Time, limit: Limit) -> Stats {
        let running = self.first_sent_at.map(|first| now - self.charged_until.max(first));
        let limited = LIMITS.into_iter().zip(self.limited).map(|(each, nanos)| {
            let running = running.filter(|_| each == limit).unwrap_or_default();
            (each, Duration::from_nanos(nanos) + running)
        });
        Stats {
            first_sent_at: self.first_sent_at,
            last_acknowledged_at: self.last_acknowledged_at,
            bytes_sent: self.bytes_sent,
            bytes_retransmitted: self.bytes_retransmitted,
            segments_sent: self.segments_sent,
            segments_retransmitted: self.segments_retransmitted,
            recoveries: self.recoveries,
            timeouts: self.timeouts,
            tail_probes: self.tail_probes,
            undos: self.undos,
            limit,
            limited: limited.filter(|(_, time)| !time.is_zero()).collect(),
            ..Stats::default()
        }
    }
}
