//! Why the HyStart paper's claims fail.

use super::Cause;
use crate::reproduce::claim::{Claim, list, scenarios};
use crate::reproduce::hystart::{exit_packets, recovery_s, utilisation};
use crate::reproduce::runs::*;

const SLOW_RECOVERY: &str = "Today's recovery repairs an overshoot in a few round trips with the \
    link full, which leaves a better start nothing to win. The paper's Linux 2.6.23 stalled. We \
    have no such kernel, and a client without SACK stands in for a slow recovery.";

pub(super) const CAUSES: &[Cause] = &[
    Cause {
        of: &["H1"],
        explanation: SLOW_RECOVERY,
        scenarios: scenarios!("causes/overshoot-no-sack"),
        test: |runs| {
            Claim::all(
                "recovery without SACK, cut off at the run's end (s)",
                "over 5",
                &[runs[0].mean(recovery_s)],
                |it| it > 5.0,
            )
        },
    },
    Cause {
        of: &["H2"],
        explanation: "Adaptive Start acts only above its threshold. In the paper it never did, as if \
            the first threshold were unbounded; ours is 32 packets.",
        scenarios: scenarios!("causes/other-starts"),
        test: |runs| {
            let adaptive = runs[0].only(|row| row.sender.starts_with("adaptive"));
            let ratio = adaptive.mean(drops) / runs[0].by("classic/reno").mean(drops);
            Claim::near("drops with no first threshold, over classic's", 1.0, ratio)
        },
    },
    Cause {
        of: &["H2"],
        explanation: "The paper blames Vegas's early exit on the queue of its own bursts, which the \
            least RTT of a round, that Linux and we use, cannot see.",
        scenarios: scenarios!("causes/other-starts"),
        test: |runs| {
            let exit = exit_packets(&runs[0].only(|row| row.sender.starts_with("vegas")), 0);
            Claim::all("its exit by a round's last RTT", "under half of 883", &[exit], |it| {
                it < 441.0
            })
        },
    },
    Cause {
        of: &["H3"],
        explanation: "A train is long enough after half a BDP of ACKs, so the exit is that much above \
            the window that the round began with. That depends on the first window: 10 packets today, \
            and 3 in the paper's Linux.",
        scenarios: scenarios!("causes/first-window"),
        test: |runs| {
            let exit = runs[0].mean(|row| exit_window(first(row)) / bdp(row, 1500.0));
            let measure = "the exit under quick ACKs from a first window of 3 (BDP)";
            Claim::all(measure, "1 to 1.2", &[exit], |it| (1.0..1.2).contains(&it))
        },
    },
    Cause {
        of: &["H4", "H5", "H6"],
        explanation: SLOW_RECOVERY,
        scenarios: scenarios!("causes/two-flows-no-sack"),
        test: |runs| {
            let lead = each(&runs[0].paths(), |path| {
                path.by("hystart-paper").mean(utilisation) - path.by("classic").mean(utilisation)
            });
            let measure = "HyStart's lead over classic without SACK, at 10, 100, 400 Mb/s (points)";
            let is_large = lead.len() > 1 && lead[1..].iter().all(|&points| points > 10.0);
            Claim::new(measure, "over 10 where the BDP is large", list(&lead), is_large)
        },
    },
    Cause {
        of: &["H5"],
        explanation: "In a buffer of 0.1 BDP HyStart meets loss before either of its tests fires, and \
            is then classic. Limited Slow Start leads there.",
        scenarios: scenarios!("hystart/h5"),
        test: |runs| {
            let paths = runs[0].by("hystart-paper").paths();
            let reasons = Vec::from_iter(paths.iter().map(|path| path.exit_reason(0)));
            let only_first = reasons.iter().rposition(|&it| it == "loss") == Some(0);
            Claim::new(
                "why it leaves, by buffer",
                "loss in the first alone",
                reasons.join(", "),
                only_first,
            )
        },
    },
    Cause {
        of: &["H7"],
        explanation: SLOW_RECOVERY,
        scenarios: scenarios!("causes/two-flows-no-sack"),
        test: |runs| {
            let path = runs[0].only(|row| row.rate_bps == Some(100_000_000));
            let idle = ["hystart-paper", "classic"].map(|it| path.by(it).mean(seconds_nearly_idle));
            let measure = "time under 5% of 100 Mb/s without SACK: HyStart, classic (s)";
            Claim::new(
                measure,
                "classic's alone over 20",
                list(&idle),
                idle[0] < 20.0 && idle[1] > 20.0,
            )
        },
    },
];

/// Without SACK one packet is repaired in each round trip, so delivery crawls but never stops.
fn seconds_nearly_idle(row: &crate::Row) -> f64 {
    let is_nearly_idle = |&second: &u32| {
        let from_s = f64::from(second);
        let rates = row.outcome.flows.iter().filter_map(|flow| flow.goodput(from_s, from_s + 1.0));
        rates.sum::<f64>() < 0.05 * 8.0 * capacity(row, 1500.0)
    };
    (0..row.end_s() as u32).filter(is_nearly_idle).count() as f64
}
