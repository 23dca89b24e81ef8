//! Draws each experiment with its paper's axes, and the values that the paper's text gives.

mod ess;
mod hystart;
mod search;
mod suss;

use super::runs::{Runs, first};
use crate::report::plot::{Axis, Plot};
use crate::report::size_label;
use crate::{FlowOutcome, Sample};

/// A quantity in a time series, with its unit.
type Gauge = (&'static str, fn(&Sample) -> f64);

const WINDOW: Gauge = ("Window (packets)", |it| it.cwnd_bytes as f64 / super::runs::MSS);
const FLIGHT: Gauge = ("In flight (MB)", |it| it.in_flight_bytes as f64 / 1e6);
const RTT: Gauge =
    ("Smoothed RTT (ms)", |it| if it.srtt_s > 0.0 { 1e3 * it.srtt_s } else { f64::NAN });
const DELIVERED: Gauge = ("Delivered (MB)", |it| it.received_bytes as f64 / 1e6);

/// `runs` are those of the experiment's scenarios, in each of which every case has a valid trial.
pub(super) fn draw(id: &str, runs: &[Runs<'_>]) -> Vec<Plot> {
    match &id[..1] {
        "U" => suss::draw(id, runs),
        "S" => search::draw(id, runs),
        "H" => hystart::draw(id, runs),
        _ => ess::draw(id, runs),
    }
}

fn trace(flow: &FlowOutcome, gauge: Gauge, until_s: f64) -> impl Iterator<Item = (f64, f64)> {
    let samples = flow.series.iter().take_while(move |sample| sample.time_s <= until_s);
    samples.map(move |sample| (sample.time_s, gauge.1(sample)))
}

/// The first flow of each sender's first run on one path.
fn over_time(title: &str, path: &Runs<'_>, gauge: Gauge, until_s: f64) -> Plot {
    let plot = Plot::new(title, path.path_name(), Axis::Time, gauge.0);
    let rows = path.senders().into_iter().filter_map(|runs| runs.sampled());
    rows.fold(plot, |plot, row| plot.sender(&row.sender, trace(first(row), gauge, until_s)))
}

/// The windows of the first `count` flows of one run.
fn windows(title: &str, runs: &Runs<'_>, count: usize) -> Plot {
    let plot = Plot::new(title, runs.path_name(), Axis::Time, WINDOW.0);
    let flows = runs.sampled().into_iter().flat_map(|row| &row.outcome.flows).take(count);
    flows.zip(1..).fold(plot, |plot, (flow, number)| {
        plot.series(&format!("flow {number}"), trace(flow, WINDOW, f64::MAX))
    })
}

fn size_axis(runs: &Runs<'_>) -> Axis {
    let label = |size: &Runs<'_>| size_label(size.rows().next().and_then(|row| row.size_bytes));
    Axis::Steps("Download size", runs.sizes().iter().map(label).collect())
}

fn path_axis(name: &'static str, runs: &Runs<'_>) -> Axis {
    Axis::Steps(name, settings(&runs.paths()))
}

/// The words of each path's name in which they differ.
fn settings(paths: &[Runs<'_>]) -> Vec<String> {
    let words =
        |path: &Runs<'_>| Vec::from_iter(path.path_name().split([',', ' ']).map(String::from));
    let own_words = |path: &Runs<'_>| {
        let own = words(path).into_iter().enumerate().filter(|(place, word)| {
            paths.iter().any(|other| words(other).get(*place) != Some(word))
        });
        Vec::from_iter(own.map(|(_, word)| word)).join(" ")
    };
    paths.iter().map(own_words).collect()
}

/// Points for an axis of steps.
fn steps(values: impl IntoIterator<Item = f64>) -> impl Iterator<Item = (f64, f64)> {
    (0..).map(f64::from).zip(values)
}

/// Adds `values` for each sender, on an axis of steps.
fn by_sender(plot: Plot, runs: &Runs<'_>, values: impl Fn(&Runs<'_>) -> Vec<f64>) -> Plot {
    runs.senders().iter().fold(plot, |plot, own| plot.sender(own.sender(), steps(values(own))))
}
