//! The SEARCH paper's figures.

use super::*;
use crate::reproduce::runs::{each, exit_time, received, retransmissions, time_to};
use crate::reproduce::search::{
    AT_A_QUARTER, WIFI_SENDERS, in_time_by_bins, resent_after_loss, wifi,
};

pub(super) fn draw(id: &str, runs: &[Runs<'_>]) -> Vec<Plot> {
    let all = &runs[0];
    let path = &all.paths()[0];
    match id {
        "S1" => vec![
            over_time("Fig. 2: data in flight", path, FLIGHT, 25.0)
                .paper("classic's, by then", &[(15.0, 70.0)])
                .paper("HyStart leaves", &[(5.0, 0.0), (5.0, 70.0)]),
            over_time("Fig. 2: the RTT", path, RTT, 25.0)
                .paper("classic's peak is above", &[(0.0, 5000.0), (25.0, 5000.0)]),
        ],
        "S2" => {
            let plot = over_time("Fig. 3: SEARCH's window", &path.by(AT_A_QUARTER), WINDOW, 25.0);
            vec![plot.paper("SEARCH leaves", &[(12.0, 0.0), (12.0, 30_000.0)])]
        }
        "S3" => {
            let plot = time_by_size("Fig. 4a: download time", path, 60.0);
            vec![plot.paper("SEARCH and classic", &[(60.0, 17.0)])]
        }
        "S4" => all.paths().iter().map(resent).collect(),
        "S5" => wifi(all, 200).paths().iter().flat_map(|path| on_wifi(9, path)).collect(),
        "S6" => wifi(all, 80).paths().iter().flat_map(|path| on_wifi(10, path)).collect(),
        _ => {
            let axis = Axis::Steps("Bins", ["5", "10", "20", "40"].map(String::from).into());
            let title = "Exits after capacity and before loss";
            let plot = Plot::new(title, "geo, leo and cellular", axis, "Share of runs (%)");
            vec![plot.sender("search2", steps(in_time_by_bins(all)))]
        }
    }
}

fn time_by_size(title: &str, path: &Runs<'_>, megabytes: f64) -> Plot {
    let plot = Plot::new(title, path.path_name(), Axis::Linear("Size (MB)"), "Mean time (s)");
    path.senders().iter().fold(plot, |plot, own| {
        let sampled = own.only(|row| !first(row).series.is_empty());
        let sizes = (1..=40).map(|step| megabytes * f64::from(step) / 40.0);
        let time = |size| sampled.mean(|row| time_to(row, size * 1e6, received));
        plot.sender(own.sender(), sizes.map(|size| (size, time(size))))
    })
}

fn resent(path: &Runs<'_>) -> Plot {
    let axis = Axis::Linear("Packets resent in the 7 s after the first loss");
    let plot = Plot::new("Fig. 4b: retransmissions", path.path_name(), axis, "Share of runs (%)");
    let plot = ["classic", AT_A_QUARTER].into_iter().fold(plot, |plot, sender| {
        let mut counts = Vec::from_iter(path.by(sender).rows().map(resent_after_loss));
        counts.sort_by(f64::total_cmp);
        let step = 100.0 / counts.len() as f64;
        let stairs =
            steps(counts).flat_map(|(n, count)| [(count, n * step), (count, (n + 1.0) * step)]);
        plot.sender(sender, stairs)
    });
    plot.paper("classic's median", &[(13_800.0, 50.0)]).paper("SEARCH's", &[(9600.0, 50.0)])
}

/// The text gives values only for Fig. 9.
fn on_wifi(figure: u8, path: &Runs<'_>) -> [Plot; 3] {
    let senders = WIFI_SENDERS.map(|sender| path.by(sender));
    let plot = |title: &str, quantity, ours: Vec<f64>, paper: &[(f64, f64)]| {
        let axis = Axis::Steps("Sender", WIFI_SENDERS.map(String::from).into());
        let plot = Plot::new(&format!("Fig. {figure}{title}"), path.path_name(), axis, quantity);
        let plot = plot.series("ours", steps(ours));
        if figure == 9 { plot.paper("its mean", paper) } else { plot }
    };
    let exits = each(&senders, |own| own.median(|row| exit_time(first(row))));
    let resent = each(&senders, |own| own.mean(retransmissions));
    [
        time_by_size(&format!("Fig. {figure}a: download time"), path, 4.0),
        plot(
            "b: slow start ends",
            "Time (s)",
            exits,
            &Vec::from_iter(steps([0.02, 0.04, 0.1, 0.2])),
        ),
        plot("c: retransmissions", "Packets", resent, &[(3.0, 2600.0)]),
    ]
}
