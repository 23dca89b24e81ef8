//! The HyStart paper's figures.

use super::*;
use crate::reproduce::hystart::utilisation;
use crate::reproduce::runs::each;

pub(super) fn draw(id: &str, runs: &[Runs<'_>]) -> Vec<Plot> {
    let all = &runs[0];
    let used = |title, setting| {
        let plot = Plot::new(title, "two CUBIC flows", path_axis(setting, all), "Utilisation (%)");
        vec![by_sender(plot, all, |own| each(&own.paths(), |path| path.mean(utilisation)))]
    };
    match id {
        "H1" => {
            let plot = windows("Fig. 1: the overshoot of slow start", all, 1);
            vec![plot.paper("the peak", &[(0.0, 37_000.0), (30.0, 37_000.0)])]
        }
        "H2" => {
            let of_sender = |own: &Runs<'_>| {
                let plot = windows(&format!("Fig. 2: {}", own.sender()), own, 2);
                let level = |packets| [(0.0, packets), (16.0, packets)];
                match own.sender() {
                    "hystart-paper/reno" => plot.paper("flow 1 leaves", &level(870.0)),
                    "packet-pair/reno" => plot.paper("one run's estimate", &level(2300.0)),
                    _ => plot,
                }
            };
            all.senders().iter().map(of_sender).collect()
        }
        "H3" => {
            let of_policy = |path: &Runs<'_>| {
                let plot = windows("Fig. 3: HyStart under an ACK policy", path, 2);
                plot.paper("the BDP", &[(0.0, 5333.0), (12.0, 5333.0)])
            };
            all.paths().iter().map(of_policy).collect()
        }
        "H4" => used("Fig. 4a: utilisation against rate", "Rate"),
        "H5" => used("Fig. 4b: utilisation against buffer", "Buffer"),
        "H6" => used("Fig. 4c: utilisation against RTT", "RTT"),
        _ => used("Fig. 5: utilisation by receiver", "ACKs: Linux's, or FreeBSD's and Windows'"),
    }
}
