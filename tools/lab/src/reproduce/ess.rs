//! Wang et al.'s ESS paper. Each figure compares ESS with the best of its three rivals on a path.

use super::claim::{Claim, Experiment, scenarios};
use super::runs::*;
use crate::Row;

pub(super) const HEADLINE: &str = "E1";

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        id: "E1",
        source: "Table 1, Fig. 5",
        scenarios: scenarios!("ess/e1"),
        judge: by_rtt,
    },
    Experiment { id: "E2", source: "Fig. 6", scenarios: scenarios!("ess/e2"), judge: by_rate },
    Experiment {
        id: "E3",
        source: "Fig. 7",
        scenarios: scenarios!("ess/e1", "ess/e2"),
        judge: deliveries,
    },
    Experiment { id: "E4", source: "Fig. 8", scenarios: scenarios!("ess/e4"), judge: delays },
];

pub(super) const MTU: f64 = 400.0;
const ESS: &str = "ess/reno";
const NEW_RENO: &str = "classic/reno";
const SENDERS: [&str; 4] = [ESS, "hystart window.pacing=always", "bbr1", NEW_RENO];

/// How far `sender`'s `measure` is below the lowest of the others, on each path.
fn margins(runs: &Runs<'_>, sender: &str, measure: impl Fn(&Row) -> f64) -> Vec<f64> {
    each(&runs.paths(), |path| {
        let others = SENDERS
            .iter()
            .filter(|&&other| other != sender)
            .map(|other| path.by(other).mean(&measure));
        others.fold(f64::NAN, f64::min) - path.by(sender).mean(&measure)
    })
}

fn lowest(measure: &str, margins: &[f64]) -> Claim {
    Claim::all(measure, "above 0", margins, |margin| margin > 0.0)
}

/// A full path keeps a segment or two less than its BDP in flight between ACKs.
fn ms_to_fill(row: &Row) -> f64 {
    1e3 * time_to(row, 0.9 * bdp(row, MTU), flight)
}

/// The start is over for every sender after this many round trips.
pub(super) fn start_s(row: &Row) -> f64 {
    20.0 * row.rtt_s
}

fn by_rtt(runs: &[Runs<'_>]) -> Vec<Claim> {
    let miss = |row: &Row| (exit_window(first(row)) / bdp(row, MTU) - 1.0).abs();
    let depth = |row: &Row| -peak(row, start_s(row), flight) / bdp(row, MTU);
    vec![
        lowest(
            "ESS fills the path sooner by, from 22 ms (ms)",
            &margins(&runs[0].only(|row| row.rtt_s > 0.02), ESS, ms_to_fill),
        ),
        lowest("ESS stops nearer the BDP by (BDP)", &margins(&runs[0], ESS, miss)),
        lowest("NewReno peaks higher by (BDP)", &margins(&runs[0], NEW_RENO, depth)),
    ]
}

fn by_rate(runs: &[Runs<'_>]) -> Vec<Claim> {
    let leads = margins(&runs[0], ESS, ms_to_fill);
    vec![
        lowest("ESS fills the path sooner by (ms)", &leads),
        Claim::rising("the same, as the rate grows", &leads),
    ]
}

fn deliveries(runs: &[Runs<'_>]) -> Vec<Claim> {
    let kilobytes = |row: &Row| value_at(row, 10.0 * row.rtt_s, received) / 1e3;
    let leads: Vec<_> = runs.iter().map(|runs| margins(runs, ESS, |row| -kilobytes(row))).collect();
    let lags: Vec<_> = runs.iter().flat_map(|runs| margins(runs, "bbr1", kilobytes)).collect();
    vec![
        // The paper calls growth similar on the smallest path.
        Claim::all("ESS delivers more in 10 RTTs by (kB)", "0 or more", &leads.concat(), |lead| {
            lead >= 0.0
        }),
        lowest("BBR delivers less by (kB)", &lags),
        Claim::rising("ESS's lead as the RTT grows (kB)", &leads[0]),
    ]
}

fn delays(runs: &[Runs<'_>]) -> Vec<Claim> {
    let inflated_ms = |row: &Row| {
        let steps = first(row)
            .series
            .windows(2)
            .filter(|pair| pair[1].time_s <= start_s(row) && pair[1].srtt_s > 1.5 * row.rtt_s);
        1e3 * steps.map(|pair| pair[1].time_s - pair[0].time_s).sum::<f64>()
    };
    vec![
        lowest(
            "ESS's peak RTT is lower by (ms)",
            &margins(&runs[0], ESS, |row| 1e3 * peak(row, start_s(row), rtt)),
        ),
        lowest(
            "its time above 1.5 base RTTs is shorter by (ms)",
            &margins(&runs[0], ESS, inflated_ms),
        ),
    ]
}
