//! BBR version 1's test for a token-bucket policer: two lossy intervals with the same throughput.

use super::estimators::Sample;
use crate::{Ack, Flow, Rate, Time};

const MIN_ROUNDS: u64 = 4;
const MAX_ROUNDS: u64 = 16;
/// The rounds for which a policed rate stands before probing resumes.
const POLICED_ROUNDS: u64 = 48;
/// Bytes lost for every 256 delivered that make an interval lossy.
const LOSSY: u64 = 50;
/// Rates this close, in bytes per second, agree however small they are.
const SAME_RATE: u64 = 500;

#[derive(Clone, Copy, Default)]
pub(super) enum Policer {
    #[default]
    Unsuspected,
    Sampling {
        since: Time,
        delivered: u64,
        lost: u64,
        rounds: u64,
        previous_rate: Option<u64>,
    },
    Policed {
        rate: u64,
        rounds: u64,
    },
}

impl Policer {
    pub(super) fn rate(&self) -> Option<u64> {
        if let Self::Policed { rate, .. } = *self { Some(rate) } else { None }
    }

    fn sampling(flow: &Flow, previous_rate: Option<u64>) -> Self {
        Self::Sampling {
            since: flow.now,
            delivered: flow.delivered,
            lost: flow.lost,
            rounds: 0,
            previous_rate,
        }
    }

    /// Intervals begin and end at a loss, when the bucket is known to be empty.
    pub(super) fn on_ack(&mut self, flow: &Flow, ack: &Ack, sample: &Sample, new_round: bool) {
        match self {
            Self::Unsuspected if ack.newly_lost > 0 => *self = Self::sampling(flow, None),
            Self::Unsuspected => {}
            Self::Policed { rounds, .. } => {
                *rounds += u64::from(new_round);
                if *rounds >= POLICED_ROUNDS {
                    *self = Self::Unsuspected;
                }
            }
            Self::Sampling { since, delivered, lost, rounds, previous_rate } => {
                *rounds += u64::from(new_round);
                let delivered = flow.delivered - *delivered;
                let lost = flow.lost - *lost;
                if sample.app_limited || *rounds > MAX_ROUNDS {
                    *self = Self::Unsuspected;
                } else if *rounds >= MIN_ROUNDS
                    && ack.newly_lost > 0
                    && lost * 256 >= LOSSY * delivered
                {
                    let rate = Rate::of(delivered, flow.now - *since).bytes_per_second();
                    *self = match *previous_rate {
                        Some(last) if rate.abs_diff(last) <= (last / 8).max(SAME_RATE) => {
                            Self::Policed { rate: rate.midpoint(last), rounds: 0 }
                        }
                        _ => Self::sampling(flow, Some(rate)),
                    };
                }
            }
        }
    }
}
