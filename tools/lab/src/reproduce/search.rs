//! Ataei Kachooei et al.'s SEARCH paper. Its SEARCH is our `search2`, and its "nothing" `classic`.

use super::claim::{Claim, Experiment, list, scenarios};
use super::runs::*;
use crate::Row;

pub(super) const HEADLINE: &str = "S3";

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        id: "S1",
        source: "Fig. 2",
        scenarios: scenarios!("search/s1"),
        judge: geostationary,
    },
    Experiment {
        id: "S2",
        source: "Fig. 3",
        scenarios: scenarios!("search/s1"),
        judge: lower_threshold,
    },
    Experiment {
        id: "S3",
        source: "Fig. 4a",
        scenarios: scenarios!("search/s3"),
        judge: download_times,
    },
    Experiment {
        id: "S4",
        source: "Fig. 4b",
        scenarios: scenarios!("search/s1"),
        judge: after_first_loss,
    },
    Experiment {
        id: "S5",
        source: "Fig. 9",
        scenarios: scenarios!("search/s5"),
        judge: strong_wifi,
    },
    Experiment {
        id: "S6",
        source: "Fig. 10",
        scenarios: scenarios!("search/s5"),
        judge: weak_wifi,
    },
    Experiment {
        id: "S7",
        source: "Parameter Selection",
        scenarios: scenarios!("search/s7"),
        judge: bins,
    },
];

fn exit_s(runs: &Runs<'_>, sender: &str) -> f64 {
    runs.by(sender).median(|row| exit_time(first(row)))
}

pub(super) const AT_A_QUARTER: &str = "search2 search2.threshold=0.25";

/// An exit forced by loss is not SEARCH's doing, however well timed.
fn own_exit(runs: &Runs<'_>, sender: &str) -> Claim {
    let own =
        |path: &Runs<'_>| path.by(sender).percent(|row| exit_reason(first(row)) == "delivery");
    Claim::swept("runs in which SEARCH, not loss, ended it (%)", "most", runs, own, |own| {
        own > 50.0
    })
}

fn geostationary(runs: &[Runs<'_>]) -> Vec<Claim> {
    let runs = &runs[0];
    let classic =
        |path: &Runs<'_>, measure: &dyn Fn(&Row) -> f64| path.by("classic").median(measure);
    let resent = |path: &Runs<'_>| {
        path.by(AT_A_QUARTER).median(retransmissions) / classic(path, &retransmissions)
    };
    let peak_flight = |path: &Runs<'_>| classic(path, &|row| peak(row, 15.0, flight)) / 1e6;
    let peak_rtt = |path: &Runs<'_>| classic(path, &|row| peak(row, f64::MAX, rtt));
    vec![
        Claim::swept_near("HyStart's exit (s)", 5.0, runs, |path| exit_s(path, "hystart")),
        Claim::swept_near("classic's peak flight by 15 s (MB)", 70.0, runs, peak_flight),
        Claim::swept("classic's peak RTT (s)", "over 5", runs, peak_rtt, |rtt| rtt > 5.0),
        Claim::swept(
            "retransmissions, SEARCH over classic",
            "far fewer (under 0.75)",
            runs,
            resent,
            |ratio| ratio < 0.75,
        ),
    ]
}

fn lower_threshold(runs: &[Runs<'_>]) -> Vec<Claim> {
    let exit = |path: &Runs<'_>| exit_s(path, AT_A_QUARTER);
    vec![
        Claim::swept_near("exit at a threshold of 0.25 (s)", 12.0, &runs[0], exit),
        own_exit(&runs[0], AT_A_QUARTER),
    ]
}

fn download_times(runs: &[Runs<'_>]) -> Vec<Claim> {
    let time = |path: &Runs<'_>, sender| path.by(sender).mean(fct);
    let lag = |path: &Runs<'_>| time(path, "hystart") / time(path, "search2");
    vec![
        Claim::swept_near("60 MB with SEARCH (s)", 17.0, &runs[0], |path| time(path, "search2")),
        Claim::swept_near("60 MB with classic (s)", 17.0, &runs[0], |path| time(path, "classic")),
        Claim::swept_near("HyStart's time over SEARCH's", 2.0, &runs[0], lag),
    ]
}

pub(super) fn resent_after_loss(row: &Row) -> f64 {
    let by = |time_s| value_at(row, time_s, |sample| sample.retransmissions as f64);
    row.outcome.bottleneck.first_drop_s.map_or(0.0, |lost_at| by(lost_at + 7.0) - by(lost_at))
}

/// The paper does not say which threshold this figure has.
fn after_first_loss(runs: &[Runs<'_>]) -> Vec<Claim> {
    let of = |measure: &str, paper, sender| {
        Claim::swept_near(measure, paper, &runs[0], |path| {
            path.by(sender).median(resent_after_loss)
        })
    };
    let loss_free = |path: &Runs<'_>, sender| path.by(sender).percent(|row| drops(row) == 0.0);
    let lead = |path: &Runs<'_>| loss_free(path, AT_A_QUARTER) - loss_free(path, "classic");
    vec![
        of("resent in the 7 s after the first loss, classic", 13_800.0, "classic"),
        of("the same, SEARCH at 0.25", 9600.0, AT_A_QUARTER),
        of("the same, SEARCH at 0.35", 9600.0, "search2"),
        Claim::swept(
            "loss-free runs, SEARCH at 0.25 less classic (points)",
            "15 (above 0)",
            &runs[0],
            lead,
            |lead| lead > 0.0,
        ),
    ]
}

pub(super) fn wifi<'a>(runs: &Runs<'a>, megabits: u64) -> Runs<'a> {
    runs.only(|row| row.rate_bps == Some(megabits * 1_000_000))
}

pub(super) fn time_to_4_mb(row: &Row) -> f64 {
    time_to(row, 4e6, received)
}

/// In the order in which the paper's leave slow start.
pub(super) const WIFI_SENDERS: [&str; 4] = ["hystart", "search2", "bbr1", "classic"];

/// A claim for each swing, that `measure` rises through `senders`.
fn rising(
    name: &str,
    runs: &Runs<'_>,
    senders: &[&str],
    measure: impl Fn(&Runs<'_>) -> f64,
) -> Vec<Claim> {
    let of_path = |path: &Runs<'_>| {
        let swing = path.path_name().rsplit(", ").next().unwrap_or_default();
        let values = Vec::from_iter(senders.iter().map(|sender| measure(&path.by(sender))));
        Claim::rising(&format!("{name}, {swing}"), &values)
    };
    runs.paths().iter().map(of_path).collect()
}

fn orders(runs: &Runs<'_>) -> Vec<Claim> {
    let exit = |own: &Runs<'_>| own.median(|row| exit_time(first(row)));
    let mut claims = rising("exits: HyStart, SEARCH, BBR, classic (s)", runs, &WIFI_SENDERS, exit);
    let name = "time to 4 MB: classic, SEARCH, BBR, HyStart (s)";
    let senders = ["classic", "search2", "bbr1", "hystart"];
    claims.extend(rising(name, runs, &senders, |own| own.mean(time_to_4_mb)));
    claims
}

fn strong_wifi(runs: &[Runs<'_>]) -> Vec<Claim> {
    let strong = wifi(&runs[0], 200);
    let resent = |own: &Runs<'_>| own.mean(retransmissions);
    let mut claims = orders(&strong);
    claims.extend([
        Claim::swept_near("SEARCH's exit (s)", 0.04, &strong, |path| exit_s(path, "search2")),
        Claim::swept_near("retransmissions, classic", 2600.0, &strong, |path| {
            resent(&path.by("classic"))
        }),
    ]);
    claims.extend(rising("the same: HyStart, SEARCH, BBR", &strong, &WIFI_SENDERS[..3], resent));
    claims
}

fn weak_wifi(runs: &[Runs<'_>]) -> Vec<Claim> {
    orders(&wifi(&runs[0], 80))
}

/// The percentage of exits after capacity and before loss, with 5, 10, 20 and 40 bins.
pub(super) fn in_time_by_bins(runs: &Runs<'_>) -> [f64; 4] {
    let is_in_time = |row: &Row| {
        let flow = first(row);
        let is_before_loss =
            row.outcome.bottleneck.first_drop_s.is_none_or(|at| exit_time(flow) < at);
        exit_reason(flow) == "delivery" && exit_window(flow) >= bdp(row, 1500.0) && is_before_loss
    };
    let with = |bins: u32| {
        runs.only(|row| row.sender.contains(&format!("bins={bins} "))).percent(is_in_time)
    };
    [with(5), runs.by("search2").percent(is_in_time), with(20), with(40)]
}

fn bins(runs: &[Runs<'_>]) -> Vec<Claim> {
    let shares = in_time_by_bins(&runs[0]);
    let delay = runs[0].by("search2").median(|row| {
        let exit = exit_time(first(row));
        (exit - time_to(row, bdp(row, 1500.0), flight)) / row.rtt_s
    });
    let as_good = shares[1] > 0.0 && shares[2..].iter().all(|more| shares[1] >= more - 10.0);
    vec![
        Claim::new(
            "exits after capacity and before loss, with 5, 10, 20, 40 bins (%)",
            "10 as good as more (within 10 points)",
            list(&shares),
            as_good,
        ),
        Claim::near("from a full path to the exit (least RTTs)", 2.0, delay),
    ]
}
