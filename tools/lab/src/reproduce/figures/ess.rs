//! The ESS paper's figures. Its text gives no values, so only the path's own are marked.

use super::*;
use crate::reproduce::ess::{MTU, start_s};
use crate::reproduce::runs::bdp;

const FLIGHT_KB: Gauge = ("In flight (kB)", |it| it.in_flight_bytes as f64 / 1e3);

pub(super) fn draw(id: &str, runs: &[Runs<'_>]) -> Vec<Plot> {
    let of_path = |path: Runs<'_>| {
        let end_s = path.mean(start_s).min(2.0);
        let flight = |title| {
            let full = path.mean(|row| bdp(row, MTU)) / 1e3;
            over_time(title, &path, FLIGHT_KB, end_s)
                .reference("the BDP", &[(0.0, full), (end_s, full)])
        };
        match id {
            "E1" => flight("Fig. 5: growth at each RTT"),
            "E2" => flight("Fig. 6: growth at each rate"),
            "E3" => over_time("Fig. 7: data delivered", &path, DELIVERED, end_s / 2.0),
            _ => over_time("Fig. 8: the RTT", &path, RTT, end_s),
        }
    };
    runs[0].paths().into_iter().map(of_path).collect()
}
