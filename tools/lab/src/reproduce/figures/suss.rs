//! The SUSS paper's figures.

use super::*;
use crate::ClientWindow;
use crate::reproduce::runs::{capacity, each, fct};
use crate::reproduce::suss::{ESTABLISHED_RTTS, loss_percent, milliseconds_saved};

pub(super) fn draw(id: &str, runs: &[Runs<'_>]) -> Vec<Plot> {
    let all = &runs[0];
    let paths = all.paths();
    let last = &paths[paths.len() - 1];
    match id {
        "U1" => {
            let link = 5.0 * all.mean(|row| capacity(row, 1500.0)) / 1e6;
            let plot = over_time("Fig. 1: the lag of slow start", all, DELIVERED, 5.0);
            vec![plot.reference("the link's rate", &[(0.0, 0.0), (5.0, link)])]
        }
        "U2" => all
            .senders()
            .iter()
            .map(|it| windows(&format!("Fig. 2: a fifth flow, with {}", it.sender()), it, 5))
            .collect(),
        "U3" => {
            let path = &paths[paths.len() / 2];
            let window = over_time("Fig. 9: the window", path, WINDOW, 4.0);
            vec![
                window.paper("slow start ends", &[(0.0, 1300.0), (4.0, 1300.0)]),
                over_time("Fig. 9: the RTT", path, RTT, 4.0),
            ]
        }
        "U4" => {
            let path = &paths[paths.len() / 2];
            let at = 2.0 + (ESTABLISHED_RTTS - 0.5) * path.mean(|row| row.rtt_s);
            let plot = over_time("Fig. 10: data delivered", path, DELIVERED, 4.0);
            vec![plot.paper("without SUSS", &[(at, 2.0)]).paper("with SUSS", &[(at, 6.0)])]
        }
        "U5" => {
            let on_one_path = all.only(|row| row.rtt_s == 0.2 && row.rate_bps == Some(100_000_000));
            let wide = on_one_path.to(ClientWindow::Wide);
            let title = "Fig. 11: completion time";
            let times = Plot::new(title, wide.path_name(), size_axis(&wide), "Time (s)");
            let gain = gains("Fig. 12: the gain of SUSS", wide.path_name(), &wide)
                .series("wide client", gain_by_size(&wide))
                .series("default client", gain_by_size(&on_one_path.to(ClientWindow::Default)))
                .paper("at least this, up to 2 MB", &[(0.0, 20.0), (3.0, 20.0)]);
            vec![by_sender(times, &wide, |own| each(&own.sizes(), |size| size.mean(fct))), gain]
        }
        "U6" => {
            let plot = gains("Fig. 13: the gain over a long download", "at each rate", last);
            let plot = paths
                .iter()
                .fold(plot, |plot, it| plot.series(it.swept_setting(), gain_by_size(it)));
            vec![plot.paper("negligible at 100 MB", &[(6.0, 0.0)])]
        }
        "U7" => {
            let losses = |path: &Runs<'_>| {
                let plot =
                    Plot::new("Fig. 14: loss", path.path_name(), size_axis(path), "Lost (%)");
                by_sender(plot, path, |own| each(&own.sizes(), |size| size.mean(loss_percent)))
            };
            paths.iter().map(losses).collect()
        }
        "U8" => paths.iter().map(fairness).collect(),
        "U9" => {
            let axis =
                Axis::Steps("The large flow", ["CUBIC", "BBRv1", "BBR"].map(String::from).into());
            let plot = Plot::new(
                "Table 1: the small flows' gain",
                "over all paths",
                axis,
                "Time saved (%)",
            );
            let ours = each(runs, |runs| runs.gain("suss", "hystart"));
            vec![
                windows("Fig. 16: a large flow among small ones", &last.by("suss"), 5),
                plot.series("ours", steps(ours))
                    .paper("its means", &Vec::from_iter(steps([32.0, 28.0, 26.0]))),
            ]
        }
        "U10" => {
            let at_100 = all.only(|row| row.rate_bps == Some(100_000_000)).paths();
            let plot = gains("App. B: the gain on a varying link", "100mbit", last);
            let named = at_100.iter().zip(settings(&at_100)).step_by(2);
            let plot = named.fold(plot, |plot, (path, rtt)| plot.series(&rtt, gain_by_size(path)));
            vec![plot.paper("rarely below", &[(0.0, 20.0), (3.0, 20.0)])]
        }
        _ => {
            let saved = each(&all.sizes(), milliseconds_saved);
            let plot =
                Plot::new("Time saved by SUSS", all.path_name(), size_axis(all), "Time (ms)");
            vec![
                plot.series("ours", steps(saved))
                    .paper("the authors' trace", &[(0.0, 76.0), (4.0, 76.0)]),
            ]
        }
    }
}

fn gains(title: &str, subtitle: &str, path: &Runs<'_>) -> Plot {
    Plot::new(title, subtitle, size_axis(path), "Time saved (%)")
}

fn gain_by_size(path: &Runs<'_>) -> impl Iterator<Item = (f64, f64)> + use<> {
    steps(each(&path.sizes(), |size| size.gain("suss", "hystart")))
}

fn fairness(path: &Runs<'_>) -> Plot {
    let plot = Plot::new("Fig. 15: fairness", path.path_name(), Axis::Time, "Jain's index");
    path.senders().iter().filter_map(Runs::sampled).fold(plot, |plot, row| {
        let times = (220..360).map(|step| f64::from(step) / 4.0);
        plot.sender(&row.sender, times.filter_map(|at| Some((at, row.fairness(at - 2.0, at)?))))
    })
}
