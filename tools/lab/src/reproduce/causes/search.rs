//! Why the SEARCH paper's claims fail.

use super::Cause;
use crate::reproduce::claim::{Claim, is_near, list, scenarios};
use crate::reproduce::runs::*;
use crate::reproduce::search::{
    AT_A_QUARTER, in_time_by_bins, resent_after_loss, time_to_4_mb, wifi,
};

pub(super) const CAUSES: &[Cause] = &[
    Cause {
        of: &["S1"],
        explanation: "The paper does not say how far the RTT swings. HyStart leaves at the first \
            rise of 16 ms, so a swing above that ends it at once, and one below lets it fill the path.",
        scenarios: scenarios!("causes/geo-swing"),
        test: |runs| {
            let exits = each(&runs[0].paths(), |path| path.median(|row| exit_time(first(row))));
            let spans = exits.first() > Some(&5.0) && exits.last() < Some(&5.0);
            Claim::new(
                "its exit with a swing of 15, 20, 25, 100 ms (s)",
                "from over 5 to under",
                list(&exits),
                spans,
            )
        },
    },
    Cause {
        of: &["S1"],
        explanation: "A queue of 36 MB holds over 4.4 s only below 65 Mb/s, so the paper's link must \
            have been slower at that moment.",
        scenarios: scenarios!("causes/geo-rate"),
        test: |runs| {
            let peaks = each(&runs[0].paths(), |path| path.median(|row| peak(row, f64::MAX, rtt)));
            Claim::all("classic's peak RTT at 40 and 50 Mb/s (s)", "over 5", &peaks, |it| it > 5.0)
        },
    },
    Cause {
        of: &["S1", "S2", "S4"],
        explanation: "SEARCH acts at five to seven BDP. The queue starts to drop at 18 MB, which is \
            fewer BDPs on a faster link, so there loss comes first, and more is resent.",
        scenarios: scenarios!("search/s1"),
        test: |runs| {
            let paths = runs[0].paths();
            let by_loss = each(&paths, |it| {
                it.by(AT_A_QUARTER).percent(|row| exit_reason(first(row)) != "delivery")
            });
            let resent = each(&paths, |it| it.by("classic").median(resent_after_loss));
            let ours = format!("{}; {}", list(&by_loss), list(&resent));
            let rise =
                [by_loss, resent].iter().all(|it| it.len() > 1 && it.is_sorted_by(|a, b| a < b));
            Claim::new(
                "by rate, SEARCH's exits by loss (%); classic's resent",
                "both rising",
                ours,
                rise,
            )
        },
    },
    Cause {
        of: &["S3"],
        explanation: "A file of 60 MB ends before the overshoot is lost. The paper's curve can be \
            read as the first 60 MB of one long download, which wait for that loss to be repaired.",
        scenarios: scenarios!("search/s1"),
        test: |runs| {
            let times = each(&runs[0].by("classic").paths(), |it| {
                it.median(|row| time_to(row, 60e6, received))
            });
            Claim::all("classic's time to the first 60 MB, by rate (s)", "17", &times, |it| {
                is_near(17.0, it)
            })
        },
    },
    Cause {
        of: &["S5", "S6"],
        explanation: "The paper does not say how far the RTT swings. With none, the exits are the \
            paper's, but HyStart fills the path too and the times tie. With a wide one HyStart is \
            slow, as in the paper, but every round is longer.",
        scenarios: scenarios!("search/s5"),
        test: |runs| {
            let lag = |path: &Runs<'_>| {
                path.by("hystart").mean(time_to_4_mb) / path.by("bbr1").mean(time_to_4_mb)
            };
            let lags = [200, 80].map(|rate| each(&wifi(&runs[0], rate).paths(), lag));
            let holds = lags
                .iter()
                .all(|lags| lags.len() > 1 && lags[0] < 1.02 && lags.last() > Some(&1.1));
            let measure = "HyStart's time over BBR's by swing, at 200 Mb/s; at 80";
            Claim::new(
                measure,
                "from 1 to over 1.1",
                lags.map(|lags| list(&lags)).join("; "),
                holds,
            )
        },
    },
    Cause {
        of: &["S5"],
        explanation: "The paper gives no buffer either. BBR's start queues two BDP, so it loses \
            nothing in our 2 MB, and more than SEARCH in a buffer below that.",
        scenarios: scenarios!("causes/wifi-buffer"),
        test: |runs| {
            let [bbr, search] = ["bbr1", "search2"]
                .map(|it| each(&runs[0].by(it).paths(), |path| path.mean(retransmissions)));
            let holds = bbr.first() == Some(&0.0) && bbr.last() > search.last();
            let ours = format!("{}; {}", list(&bbr), list(&search));
            Claim::new(
                "resent with 2 MB and 100 kB: BBR; SEARCH",
                "0, then above SEARCH's",
                ours,
                holds,
            )
        },
    },
    Cause {
        of: &["S6"],
        explanation: "At 80 Mb/s classic overflows our 2 MB buffer before 4 MB have arrived, and \
            waits for the repair.",
        scenarios: scenarios!("causes/weak-wifi-buffer"),
        test: |runs| {
            let time = |sender| runs[0].by(sender).mean(time_to_4_mb);
            let ratio = time("classic") / time("search2");
            Claim::all("its time over SEARCH's with 8 MB", "1 or less", &[ratio], |it| it < 1.005)
        },
    },
    Cause {
        of: &["S7"],
        explanation: "These paths' queues overflow before SEARCH acts.",
        scenarios: scenarios!("causes/deep-buffers"),
        test: |runs| {
            let in_time = in_time_by_bins(&runs[0]);
            let measure = "exits in time with a buffer of 10 BDP, and 10, 20, 40 bins (%)";
            Claim::all(measure, "most", &in_time[1..], |share| share > 50.0)
        },
    },
    Cause {
        of: &["S7"],
        explanation: "The paper's two RTTs are rounds, each of which the queue makes twice as long \
            as the last. We count least RTTs.",
        scenarios: scenarios!("causes/deep-buffers"),
        test: |runs| {
            let doublings = |row: &crate::Row| (exit_window(first(row)) / bdp(row, 1500.0)).log2();
            let rounds = each(&runs[0].by("search2").paths(), |path| path.median(doublings));
            Claim::all("rounds from a full path to the exit", "2 to 3.5", &rounds, |it| {
                (2.0..3.5).contains(&it)
            })
        },
    },
];
