//! Selects trials and reads figures off them. What is missing reads as NaN, which no claim accepts.

use crate::estimate::{mean, median};
use crate::{ClientWindow, FlowOutcome, Results, Row, Sample};

const HEADER_BYTES: f64 = headstart_sim::oracle::HEADER_BYTES as f64;

/// The payload of a 1500-byte packet.
pub(super) const MSS: f64 = 1500.0 - HEADER_BYTES;

/// Some valid trials of one scenario.
#[derive(Clone)]
pub(super) struct Runs<'a>(Vec<&'a Row>);

impl<'a> Runs<'a> {
    pub(super) fn of(results: &'a Results) -> Self {
        Self(results.rows.iter().filter(|row| row.is_valid()).collect())
    }

    pub(super) fn only(&self, keep: impl Fn(&Row) -> bool) -> Self {
        Self(self.0.iter().copied().filter(|row| keep(row)).collect())
    }

    pub(super) fn by(&self, sender: &str) -> Self {
        self.only(|row| row.sender == sender)
    }

    pub(super) fn to(&self, client: ClientWindow) -> Self {
        self.only(|row| row.client_window == client)
    }

    /// Each path's trials, in the scenario's order.
    pub(super) fn paths(&self) -> Vec<Self> {
        self.split(|row| &row.path)
    }

    /// Each sender's trials.
    pub(super) fn senders(&self) -> Vec<Self> {
        self.split(|row| &row.sender)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &'a Row> {
        self.0.iter().copied()
    }

    /// The first trial with time series.
    pub(super) fn sampled(&self) -> Option<&'a Row> {
        self.rows().find(|row| !first(row).series.is_empty())
    }

    /// That of the first trial.
    pub(super) fn sender(&self) -> &str {
        self.0.first().map_or("", |row| &row.sender)
    }

    /// That of the first trial.
    pub(super) fn path_name(&self) -> &str {
        self.0.first().map_or("", |row| &row.path)
    }

    /// What sets this path apart from the others of its scenario, which follows its name.
    pub(super) fn swept_setting(&self) -> &str {
        self.path_name().split_once(", ").map_or(self.path_name(), |parts| parts.1)
    }

    /// Each size's trials, in the scenario's order.
    pub(super) fn sizes(&self) -> Vec<Self> {
        self.split(|row| &row.size_bytes)
    }

    fn split<K: PartialEq>(&self, key: fn(&Row) -> &K) -> Vec<Self> {
        let mut groups: Vec<Self> = Vec::new();
        for &row in &self.0 {
            match groups.iter_mut().find(|group| key(group.0[0]) == key(row)) {
                Some(group) => group.0.push(row),
                None => groups.push(Self(vec![row])),
            }
        }
        groups
    }

    pub(super) fn mean(&self, measure: impl Fn(&Row) -> f64) -> f64 {
        mean(self.0.iter().map(|row| measure(row))).unwrap_or(f64::NAN)
    }

    /// Runs without a value count as the largest: an exit that never came is later than any other.
    pub(super) fn median(&self, measure: impl Fn(&Row) -> f64) -> f64 {
        let values = self
            .0
            .iter()
            .map(|row| measure(row))
            .map(|value| if value.is_nan() { f64::INFINITY } else { value });
        median(values).filter(|median| median.is_finite()).unwrap_or(f64::NAN)
    }

    /// The percentage of the trials that pass `test`.
    pub(super) fn percent(&self, test: impl Fn(&Row) -> bool) -> f64 {
        self.mean(|row| if test(row) { 100.0 } else { 0.0 })
    }

    /// The percentage of `baseline`'s completion time that `sender` saves.
    pub(super) fn gain(&self, sender: &str, baseline: &str) -> f64 {
        100.0 * (1.0 - self.by(sender).mean(fct) / self.by(baseline).mean(fct))
    }

    /// Why one flow of the first trial left slow start.
    pub(super) fn exit_reason(&self, flow: usize) -> &str {
        self.0.first().map_or("none", |row| exit_reason(&row.outcome.flows[flow]))
    }
}

pub(super) fn each(groups: &[Runs<'_>], measure: impl Fn(&Runs<'_>) -> f64) -> Vec<f64> {
    groups.iter().map(measure).collect()
}

pub(super) fn first(row: &Row) -> &FlowOutcome {
    &row.outcome.flows[0]
}

pub(super) fn fct(row: &Row) -> f64 {
    row.mean(|flow| flow.fct_s).unwrap_or(f64::NAN)
}

pub(super) fn drops(row: &Row) -> f64 {
    row.outcome.bottleneck.drops as f64
}

pub(super) fn retransmissions(row: &Row) -> f64 {
    first(row).retransmissions.map_or(f64::NAN, |count| count as f64)
}

/// The link's payload bytes per second in packets of `mtu`.
pub(super) fn capacity(row: &Row, mtu: f64) -> f64 {
    row.rate_bps.map_or(f64::NAN, |bits| bits as f64 / 8.0 * (mtu - HEADER_BYTES) / mtu)
}

/// The payload that fills the path with packets of `mtu`.
pub(super) fn bdp(row: &Row, mtu: f64) -> f64 {
    capacity(row, mtu) * row.rtt_s
}

pub(super) fn exit_time(flow: &FlowOutcome) -> f64 {
    flow.exit.as_ref().map_or(f64::NAN, |exit| exit.at_s)
}

pub(super) fn exit_window(flow: &FlowOutcome) -> f64 {
    flow.exit.as_ref().map_or(f64::NAN, |exit| exit.cwnd_bytes as f64)
}

pub(super) fn exit_reason(flow: &FlowOutcome) -> &str {
    flow.exit.as_ref().map_or("none", |exit| &exit.reason)
}

pub(super) fn received(sample: &Sample) -> f64 {
    sample.received_bytes as f64
}

pub(super) fn flight(sample: &Sample) -> f64 {
    sample.in_flight_bytes as f64
}

pub(super) fn rtt(sample: &Sample) -> f64 {
    sample.srtt_s
}

/// The first flow's `value` at a time.
pub(super) fn value_at(row: &Row, time_s: f64, value: fn(&Sample) -> f64) -> f64 {
    first(row).at(time_s, value).unwrap_or(f64::NAN)
}

/// The first flow's highest `value` up to a time.
pub(super) fn peak(row: &Row, until_s: f64, value: fn(&Sample) -> f64) -> f64 {
    first(row)
        .series
        .iter()
        .filter(|sample| sample.time_s <= until_s)
        .map(value)
        .fold(f64::NAN, f64::max)
}

/// When the first flow's `value` first reached `level`.
pub(super) fn time_to(row: &Row, level: f64, value: fn(&Sample) -> f64) -> f64 {
    first(row)
        .series
        .iter()
        .find(|sample| value(sample) >= level)
        .map_or(f64::NAN, |sample| sample.time_s)
}
