//! Arghavani et al.'s SUSS paper. Its CUBIC is our `hystart`.

use super::claim::{Claim, Experiment, scenarios};
use super::runs::*;
use crate::estimate::mean;
use crate::{ClientWindow, Row};

pub(super) const HEADLINE: &str = "U11";

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment { id: "U1", source: "Fig. 1", scenarios: scenarios!("suss/u1"), judge: lag },
    Experiment { id: "U2", source: "Fig. 2", scenarios: scenarios!("suss/u2"), judge: newcomer },
    Experiment { id: "U3", source: "Fig. 9", scenarios: scenarios!("suss/u3"), judge: exits },
    Experiment { id: "U4", source: "Fig. 10", scenarios: scenarios!("suss/u3"), judge: deliveries },
    Experiment {
        id: "U5",
        source: "Figs. 11, 12, 18",
        scenarios: scenarios!("suss/u5"),
        judge: many_paths,
    },
    Experiment { id: "U6", source: "Fig. 13", scenarios: scenarios!("suss/u6"), judge: fading },
    Experiment { id: "U7", source: "Figs. 14, 17", scenarios: scenarios!("suss/u7"), judge: loss },
    Experiment { id: "U8", source: "Fig. 15", scenarios: scenarios!("suss/u8"), judge: fairness },
    Experiment {
        id: "U9",
        source: "Fig. 16, Table 1",
        scenarios: scenarios!("suss/u9-cubic", "suss/u9-bbr1", "suss/u9-bbr"),
        judge: neighbours,
    },
    Experiment {
        id: "U10",
        source: "App. B",
        scenarios: scenarios!("suss/u10"),
        judge: varying_rate,
    },
    Experiment {
        id: "U11",
        source: "the authors' trace",
        scenarios: scenarios!("suss/u11"),
        judge: time_saved,
    },
];

/// `measure` with SUSS over the same without it.
fn ratio(runs: &Runs<'_>, measure: impl Fn(&Row) -> f64) -> f64 {
    runs.by("suss").mean(&measure) / runs.by("hystart").mean(&measure)
}

/// Every path and size counts alike, however long it takes.
fn mean_gain(runs: &Runs<'_>, baseline: &str) -> f64 {
    let cases = runs.paths().into_iter().flat_map(|path| path.sizes());
    mean(cases.map(|case| case.gain("suss", baseline))).unwrap_or(f64::NAN)
}

fn lag(runs: &[Runs<'_>]) -> Vec<Claim> {
    let share = |row: &Row| 100.0 * value_at(row, 2.0, received) / (2.0 * capacity(row, 1500.0));
    let shares = ["hystart", "bbr"].map(|sender| runs[0].by(sender).mean(share));
    vec![Claim::all(
        "share of the link used by 2 s: CUBIC, BBR (%)",
        "a lag (under 50)",
        &shares,
        |share| share < 50.0,
    )]
}

fn newcomer(runs: &[Runs<'_>]) -> Vec<Claim> {
    let [cubic, bbr] = ["hystart", "bbr"].map(|sender| {
        runs[0].by(sender).mean(|row| {
            let start = row.flows[4].start_s;
            let goodput = row.outcome.flows[4].goodput(start, start + 10.0).unwrap_or(f64::NAN);
            100.0 * goodput / (8.0 * capacity(row, 1500.0) / 5.0)
        })
    });
    let measure = |sender| format!("{sender} newcomer's first 10 s (% of its share)");
    vec![
        Claim::all(&measure("CUBIC"), "well below (under 75)", &[cubic], |share| share < 75.0),
        Claim::all(&measure("BBR"), "its share (75 or more)", &[bbr], |share| share >= 75.0),
    ]
}

/// The paper's times run from when the server has the connection, which is so long after the SYN.
pub(super) const ESTABLISHED_RTTS: f64 = 1.5;

pub(super) fn exit_after_established(row: &Row) -> f64 {
    exit_time(first(row)) - ESTABLISHED_RTTS * row.rtt_s
}

fn exits(runs: &[Runs<'_>]) -> Vec<Claim> {
    let runs = &runs[0];
    let window = |measure, sender| {
        Claim::swept_near(measure, 1300.0, runs, |path| {
            path.by(sender).mean(|row| exit_window(first(row)) / MSS)
        })
    };
    let sooner = |path: &Runs<'_>| ratio(path, exit_after_established);
    let early_rtt = |path: &Runs<'_>| ratio(path, |row| peak(row, 1.0, rtt));
    let measure = "highest RTT in the first second, with over without";
    vec![
        window("exit window without SUSS (packets)", "hystart"),
        window("exit window with SUSS (packets)", "suss"),
        Claim::swept_near("time to the exit, with over without", 0.5, runs, sooner),
        Claim::swept(measure, "1 (within 5%)", runs, early_rtt, is_equal),
    ]
}

fn is_equal(ratio: f64) -> bool {
    (ratio - 1.0).abs() <= 0.05
}

fn deliveries(runs: &[Runs<'_>]) -> Vec<Claim> {
    let runs = &runs[0];
    // The server counts what is acknowledged, which the client had half an RTT before.
    let by_2_s =
        |row: &Row| value_at(row, 2.0 + (ESTABLISHED_RTTS - 0.5) * row.rtt_s, received) / 1e6;
    let without = |path: &Runs<'_>| path.by("hystart").mean(by_2_s);
    let slope =
        |path: &Runs<'_>| ratio(path, |row| first(row).goodput(4.0, 6.0).unwrap_or(f64::NAN));
    vec![
        Claim::swept_near("delivered by 2 s without SUSS (MB)", 2.0, runs, without),
        Claim::swept_near("the same, with over without", 3.0, runs, |path| ratio(path, by_2_s)),
        Claim::swept(
            "goodput from 4 to 6 s, with over without",
            "1 (within 5%)",
            runs,
            slope,
            is_equal,
        ),
    ]
}

fn many_paths(runs: &[Runs<'_>]) -> Vec<Claim> {
    let short = |client| {
        let short =
            runs[0].to(client).only(|row| row.rtt_s > 0.05 && row.size_bytes < Some(5_000_000));
        let cases = Vec::from_iter(short.paths().into_iter().flat_map(|path| path.sizes()));
        let gains = each(&cases, |case| case.gain("suss", "hystart"));
        let over = gains.iter().filter(|&&gain| gain > 20.0).count();
        let measure = format!(
            "cases under 5 MB and above 50 ms that gain over 20%, {} client",
            client.name()
        );
        Claim::new(
            &measure,
            "all",
            format!("{over} of {}", gains.len()),
            over > 0 && over == gains.len(),
        )
    };
    let wins = |baseline, name, paper: usize| {
        let gains = each(&runs[0].to(ClientWindow::Wide).paths(), |path| mean_gain(path, baseline));
        let won = gains.iter().filter(|&&gain| gain > 0.0).count();
        Claim::new(
            &format!("paths on which SUSS beats {name}"),
            &format!("{paper} of 28"),
            format!("{won} of {}", gains.len()),
            won >= paper,
        )
    };
    vec![
        short(ClientWindow::Wide),
        short(ClientWindow::Default),
        wins("hystart", "CUBIC", 28),
        wins("bbr1", "BBR", 27),
    ]
}

fn fading(runs: &[Runs<'_>]) -> Vec<Claim> {
    let gain = |path: &Runs<'_>, bytes| {
        path.only(|row| row.size_bytes == Some(bytes)).gain("suss", "hystart")
    };
    vec![
        Claim::swept(
            "gain at 2 MB (%)",
            "large (over 20)",
            &runs[0],
            |path| gain(path, 2_000_000),
            |gain| gain > 20.0,
        ),
        Claim::swept(
            "gain at 100 MB (%)",
            "none (within 5)",
            &runs[0],
            |path| gain(path, 100_000_000),
            |gain| gain.abs() <= 5.0,
        ),
    ]
}

pub(super) fn loss_percent(row: &Row) -> f64 {
    100.0 * drops(row) / first(row).segments.map_or(f64::NAN, |sent| sent as f64)
}

fn loss(runs: &[Runs<'_>]) -> Vec<Claim> {
    let saved = |path: &Runs<'_>| {
        each(&path.sizes(), |size| {
            size.by("hystart").mean(loss_percent) - size.by("suss").mean(loss_percent)
        })
    };
    let least = |path: &Runs<'_>| saved(path).into_iter().fold(f64::NAN, f64::min);
    let narrowing = |path: &Runs<'_>| match saved(path)[..] {
        [smallest, .., largest] => smallest.abs() - largest.abs(),
        _ => f64::NAN,
    };
    vec![
        Claim::swept(
            "least loss rate saved by SUSS, 2 to 40 MB (points)",
            "above 0",
            &runs[0],
            least,
            |it| it > 0.0,
        ),
        Claim::swept("the gap at 2 MB less that at 40 MB", "above 0", &runs[0], narrowing, |it| {
            it > 0.0
        }),
    ]
}

fn fairness(runs: &[Runs<'_>]) -> Vec<Claim> {
    // A run that never gets there counts as the whole time that it was watched.
    let time_to_fair = |row: &Row| {
        let joined = row.flows[4].start_s;
        let mut waits = (0..)
            .map(|step| f64::from(step) / 4.0)
            .take_while(|wait| joined + wait + 2.0 <= row.end_s());
        waits
            .find(|wait| row.fairness(joined + wait, joined + wait + 2.0) >= Some(0.95))
            .unwrap_or(row.end_s() - joined)
    };
    let saved = |runs: &Runs<'_>| {
        runs.by("hystart").mean(time_to_fair) - runs.by("suss").mean(time_to_fair)
    };
    let by_rtt = [runs[0].only(|row| row.rtt_s < 0.075), runs[0].only(|row| row.rtt_s > 0.075)];
    vec![
        Claim::rising(
            "time to an index of 0.95: with, without (s)",
            &["suss", "hystart"].map(|sender| runs[0].by(sender).mean(time_to_fair)),
        ),
        Claim::rising("time saved at short RTTs, at long ones (s)", &each(&by_rtt, saved)),
    ]
}

fn neighbours(runs: &[Runs<'_>]) -> Vec<Claim> {
    let small = runs.iter().zip([("CUBIC", 32.0), ("BBRv1", 28.0), ("BBR", 26.0)]).map(
        |(runs, (large, paper))| {
            Claim::near(
                &format!("small flows' gain beside {large} (%)"),
                paper,
                runs.gain("suss", "hystart"),
            )
        },
    );
    let large = each(runs, |runs| ratio(runs, |row| first(row).fct_s.unwrap_or(f64::NAN)));
    let unharmed = Claim::all(
        "large flow's time, with over without",
        "0.98, 1.01, 1.02 (within 5% of 1)",
        &large,
        is_equal,
    );
    small.chain([unharmed]).collect()
}

fn varying_rate(runs: &[Runs<'_>]) -> Vec<Claim> {
    let short = runs[0].only(|row| row.size_bytes < Some(4_000_000));
    let cases = Vec::from_iter(short.paths().into_iter().flat_map(|path| path.sizes()));
    let gains = each(&cases, |case| case.gain("suss", "hystart"));
    let under =
        mean(gains.iter().map(|&gain| if gain >= 20.0 { 0.0 } else { 100.0 })).unwrap_or(f64::NAN);
    vec![Claim::all(
        "cases under 4 MB that gain under 20% (%)",
        "rare (under 10)",
        &[under],
        |it| it < 10.0,
    )]
}

pub(super) fn milliseconds_saved(runs: &Runs<'_>) -> f64 {
    1e3 * (runs.by("hystart").median(fct) - runs.by("suss").median(fct))
}

fn time_saved(runs: &[Runs<'_>]) -> Vec<Claim> {
    let saved = each(&runs[0].sizes(), milliseconds_saved);
    vec![Claim::all("time saved, 0.5 to 16 MB (ms)", "76 (within 10)", &saved, |ms| {
        (ms - 76.0).abs() <= 10.0
    })]
}
