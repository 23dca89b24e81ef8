//! Why the SUSS paper's claims fail.

use super::Cause;
use crate::reproduce::claim::{Claim, list, scenarios};
use crate::reproduce::runs::*;
use crate::reproduce::suss::{exit_after_established, loss_percent};
use crate::{ClientWindow, Row};

pub(super) const CAUSES: &[Cause] = &[
    Cause {
        of: &["U3", "U4"],
        explanation: "The paper gives no rate or RTT, and the exit window follows their product. \
            SUSS skips two or three rounds of a start that takes about eight, which is less than half.",
        scenarios: scenarios!("suss/u3"),
        test: |runs| {
            let skipped = each(&runs[0].paths(), |path| {
                let rounds =
                    |sender| path.by(sender).mean(|row| exit_after_established(row) / row.rtt_s);
                rounds("hystart") - rounds("suss")
            });
            Claim::all("rounds skipped on each path", "1.5 to 3.5", &skipped, |it| {
                (1.5..3.5).contains(&it)
            })
        },
    },
    Cause {
        of: &["U5"],
        explanation: "A stock Linux client's receive window holds SUSS back. The authors' code can \
            exceed the peer's window, and ours never does.",
        scenarios: scenarios!("suss/u5"),
        test: |runs| {
            let is_held = |row: &Row| first(row).limited_s.contains_key("receive-window");
            let long =
                runs[0].by("suss").only(|row| row.rtt_s > 0.05 && row.size_bytes > Some(250_000));
            let held =
                [ClientWindow::Wide, ClientWindow::Default].map(|to| long.to(to).percent(is_held));
            Claim::rising("downloads that waited for it: wide, default client (%)", &held)
        },
    },
    Cause {
        of: &["U5"],
        explanation: FILLS_THE_PATH,
        scenarios: scenarios!("suss/u5"),
        test: |runs| {
            let short = runs[0].only(|row| row.rtt_s > 0.05 && row.size_bytes < Some(5_000_000));
            by_length(&short.to(ClientWindow::Wide))
        },
    },
    Cause {
        of: &["U6"],
        explanation: "SUSS saves a fixed time, which is a larger share of a download on a faster link.",
        scenarios: scenarios!("suss/u6"),
        test: |runs| {
            let saved =
                each(&runs[0].only(|row| row.size_bytes == Some(100_000_000)).paths(), |path| {
                    (path.by("hystart").mean(fct) - path.by("suss").mean(fct))
                        / path.mean(|row| row.rtt_s)
                });
            Claim::all("RTTs saved at 100 MB at each rate", "2 to 3.5", &saved, |it| {
                (2.0..3.5).contains(&it)
            })
        },
    },
    Cause {
        of: &["U7"],
        explanation: "The paper gives no buffer. A very shallow one overflows under either sender, \
            and SUSS overshoots it further; from a deep one HyStart leaves in time, so there is no loss to save.",
        scenarios: scenarios!("suss/u7"),
        test: |runs| {
            let short = runs[0].only(|row| row.size_bytes == Some(2_000_000));
            let [cubic, suss] = ["hystart", "suss"]
                .map(|it| each(&short.by(it).paths(), |path| path.mean(loss_percent)));
            let holds = cubic.first() > Some(&0.0)
                && suss.first() > cubic.first()
                && cubic.last() == Some(&0.0);
            let ours = format!("{}; {}", list(&cubic), list(&suss));
            let predicted = "SUSS's higher at first, and CUBIC's 0 at last";
            Claim::new("loss at 2 MB by buffer: CUBIC; SUSS (%)", predicted, ours, holds)
        },
    },
    Cause {
        of: &["U10"],
        explanation: FILLS_THE_PATH,
        scenarios: scenarios!("suss/u10"),
        test: |runs| by_length(&runs[0]),
    },
];

const FILLS_THE_PATH: &str = "A download of several BDPs spends most of its time at the link's \
    rate, where SUSS saves nothing.";

fn by_length(runs: &Runs<'_>) -> Claim {
    let cases = Vec::from_iter(runs.paths().into_iter().flat_map(|path| path.sizes()));
    let missed = |is_long: bool| {
        let bdps = |row: &Row| row.size_bytes.unwrap_or(0) as f64 / bdp(row, 1500.0);
        let chosen = cases.iter().filter(|case| (case.mean(bdps) > 2.0) == is_long);
        let missed = chosen.map(|case| 100.0 * f64::from(case.gain("suss", "hystart") < 20.0));
        crate::estimate::mean(missed).unwrap_or(f64::NAN)
    };
    Claim::rising("cases that gain under 20%: up to 2 BDP, longer (%)", &[false, true].map(missed))
}
