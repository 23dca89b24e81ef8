//! Ha and Rhee's HyStart paper. Windows are in packets.

use super::claim::{Claim, Experiment, is_near, list, scenarios};
use super::runs::*;
use crate::Row;

pub(super) const HEADLINE: &str = "H2";

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        id: "H1",
        source: "Fig. 1",
        scenarios: scenarios!("hystart/h1"),
        judge: overshoot,
    },
    Experiment {
        id: "H2",
        source: "Fig. 2",
        scenarios: scenarios!("hystart/h2", "hystart/h2-noise"),
        judge: six_starts,
    },
    Experiment {
        id: "H3",
        source: "Fig. 3",
        scenarios: scenarios!("hystart/h3"),
        judge: ack_policies,
    },
    Experiment {
        id: "H4",
        source: "Fig. 4",
        scenarios: scenarios!("hystart/h4"),
        judge: leads_more_and_more,
    },
    Experiment { id: "H5", source: "Fig. 4b", scenarios: scenarios!("hystart/h5"), judge: leads },
    Experiment {
        id: "H6",
        source: "Fig. 4",
        scenarios: scenarios!("hystart/h6"),
        judge: leads_more_and_more,
    },
    Experiment { id: "H7", source: "Fig. 5", scenarios: scenarios!("hystart/h7"), judge: stalls },
];

pub(super) fn exit_packets(runs: &Runs<'_>, flow: usize) -> f64 {
    runs.mean(|row| exit_window(&row.outcome.flows[flow]) / MSS)
}

/// Recovery is over once all that was in flight at the first loss has arrived in order.
pub(super) fn recovery_s(row: &Row) -> f64 {
    let lost_at = exit_time(first(row));
    let outstanding_to = value_at(row, lost_at, received) + exit_window(first(row));
    time_to(row, outstanding_to, received).min(row.end_s()) - lost_at
}

fn overshoot(runs: &[Runs<'_>]) -> Vec<Claim> {
    let recovery = runs[0].mean(recovery_s);
    vec![
        Claim::near("window at the first loss (packets)", 37_000.0, exit_packets(&runs[0], 0)),
        Claim::near("packets dropped", 12_334.0, runs[0].mean(drops)),
        Claim::all("recovery (s)", "over 20", &[recovery], |seconds| seconds > 20.0),
    ]
}

fn six_starts(runs: &[Runs<'_>]) -> Vec<Claim> {
    let [hystart, classic, limited, adaptive, vegas] =
        ["hystart-paper", "classic", "limited", "adaptive", "vegas"]
            .map(|start| runs[0].by(&format!("{start}/reno")));
    let [one, two] = [0, 1].map(|flow| (exit_packets(&hystart, flow), hystart.exit_reason(flow)));
    let exit = |(packets, reason)| format!("{}, {reason}", list(&[packets]));
    let spread = |path: &Runs<'_>| {
        let exit = |row: &Row| exit_window(first(row));
        let usual = path.mean(exit);
        100.0 * path.mean(|row| (exit(row) / usual - 1.0).abs())
    };
    vec![
        Claim::new(
            "HyStart's exit, flow 1",
            "870, ack-train",
            exit(one),
            is_near(870.0, one.0) && one.1 == "ack-train",
        ),
        Claim::new(
            "HyStart's exit, flow 2",
            "earlier, delay",
            exit(two),
            two.0 < one.0 && two.1 == "delay",
        ),
        Claim::rising("drops: Limited, classic", &[limited.mean(drops), classic.mean(drops)]),
        Claim::near(
            "drops: Adaptive over classic",
            1.0,
            adaptive.mean(drops) / classic.mean(drops),
        ),
        Claim::swept(
            "packet pair's exit varies from run to run by (%)",
            "much (over 10)",
            &runs[1],
            spread,
            |percent| percent > 10.0,
        ),
        Claim::all(
            "Vegas's exit, flow 1",
            "early (under half of 883)",
            &[exit_packets(&vegas, 0)],
            |packets| packets < 441.0,
        ),
    ]
}

fn ack_policies(runs: &[Runs<'_>]) -> Vec<Claim> {
    let exit = |path: &Runs<'_>| path.mean(|row| exit_window(first(row)) / bdp(row, 1500.0));
    let by_delay =
        |path: &Runs<'_>| path.percent(|row| exit_reason(&row.outcome.flows[1]) == "delay");
    let highest = each(&runs[0].paths(), exit).into_iter().fold(f64::NAN, f64::max);
    vec![
        Claim::swept(
            "flow 1's exit by policy (BDP)",
            "usable (0.5 to 2)",
            &runs[0],
            exit,
            |bdps| (0.5..2.0).contains(&bdps),
        ),
        Claim::all("the highest of them", "an overestimate, 1.1", &[highest], |bdps| {
            bdps > 1.0 && is_near(1.1, bdps)
        }),
        Claim::swept(
            "flow 2 leaves by delay, by policy (% of runs)",
            "always",
            &runs[0],
            by_delay,
            |percent| percent == 100.0,
        ),
    ]
}

pub(super) fn utilisation(row: &Row) -> f64 {
    let received: u64 = row.outcome.flows.iter().map(|flow| flow.received_bytes).sum();
    100.0 * received as f64 / (capacity(row, 1500.0) * row.end_s())
}

/// HyStart's utilisation less that of the better of the others, on each path.
fn lead(runs: &Runs<'_>) -> Vec<f64> {
    each(&runs.paths(), |path| {
        let [hystart, classic, limited] =
            ["hystart-paper", "classic", "limited"].map(|start| path.by(start).mean(utilisation));
        hystart - classic.max(limited)
    })
}

fn leads(runs: &[Runs<'_>]) -> Vec<Claim> {
    vec![Claim::all(
        "HyStart's lead in utilisation by path (points)",
        "above 0",
        &lead(&runs[0]),
        |lead| lead > 0.0,
    )]
}

fn leads_more_and_more(runs: &[Runs<'_>]) -> Vec<Claim> {
    leads(runs)
        .into_iter()
        .chain([Claim::rising("the same, as the BDP grows", &lead(&runs[0]))])
        .collect()
}

fn longest_stall(row: &Row) -> f64 {
    let plateaus = row
        .outcome
        .flows
        .iter()
        .flat_map(|flow| flow.series.chunk_by(|a, b| a.received_bytes == b.received_bytes));
    plateaus
        .map(|plateau| plateau[plateau.len() - 1].time_s - plateau[0].time_s)
        .fold(f64::NAN, f64::max)
}

fn stalls(runs: &[Runs<'_>]) -> Vec<Claim> {
    let used = |sender| each(&runs[0].by(sender).paths(), |path| path.mean(utilisation));
    let [classic, hystart, limited] = ["classic", "hystart-paper", "limited"].map(used);
    let delayed = |values: &[f64]| values.get(1).copied().unwrap_or(f64::NAN);
    let by_policy = |sender| each(&runs[0].by(sender).paths(), |path| path.mean(longest_stall));
    vec![
        Claim::all(
            "classic's longest stall with delayed ACKs (s)",
            "over 20",
            by_policy("classic").get(1..).unwrap_or_default(),
            |seconds| seconds > 20.0,
        ),
        Claim::all(
            "HyStart's longest stall by policy (s)",
            "none (under 1)",
            &by_policy("hystart-paper"),
            |seconds| seconds < 1.0,
        ),
        Claim::all(
            "classic's utilisation, Linux's ACKs less delayed ones (points)",
            "much (over 5)",
            &[classic.first().unwrap_or(&f64::NAN) - delayed(&classic)],
            |it| it > 5.0,
        ),
        Claim::all(
            "lead over classic with delayed ACKs: HyStart, Limited (points)",
            "noticeable (over 1)",
            &[hystart, limited].map(|it| delayed(&it) - delayed(&classic)),
            |it| it > 1.0,
        ),
    ]
}
