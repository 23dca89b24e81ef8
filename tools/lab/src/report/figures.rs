//! Chooses the charts that show a case.

use headstart_units::Size;

use super::chart::{Across, Chart, Line, Mark};
use super::svg::Style;
use crate::cases::{Case, Cell, grouped};
use crate::estimate::Estimate;
use crate::{FlowLabel, FlowOutcome, Row, Sample};

/// More lines than this cannot be told apart.
const MAX_FLOWS_DRAWN: usize = 16;

/// A chart, with the word that names its file.
pub(super) type Figure = (String, Chart);

pub(super) struct Figures<'a> {
    pub(super) case: &'a Case<'a>,
    /// All the sweep's senders, so that each has one look throughout.
    pub(super) senders: &'a [&'a str],
    pub(super) baseline: &'a str,
}

/// A quantity in a time series.
#[derive(Clone, Copy)]
struct Gauge {
    file: &'static str,
    title: &'static str,
    quantity: &'static str,
    read: fn(&Sample) -> f64,
}

const WINDOW: Gauge = Gauge {
    file: "window",
    title: "Congestion window",
    quantity: "Window (MB)",
    read: |s| s.cwnd_bytes as f64 / 1e6,
};
const FLIGHT: Gauge = Gauge {
    file: "flight",
    title: "Data in flight",
    quantity: "Flight (MB)",
    read: |s| s.in_flight_bytes as f64 / 1e6,
};
const RTT: Gauge = Gauge {
    file: "rtt",
    title: "Round-trip time",
    quantity: "Smoothed RTT (ms)",
    read: |s| s.srtt_s * 1e3,
};
const DELIVERED: Gauge = Gauge {
    file: "delivered",
    title: "Data delivered",
    quantity: "Received in order (MB)",
    read: |s| s.received_bytes as f64 / 1e6,
};

pub(crate) fn size_label(size: Option<u64>) -> String {
    let Some(bytes) = size else { return "endless".into() };
    let text = Size(bytes).to_string();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(0));
    format!("{number} {unit}")
}

impl Figures<'_> {
    pub(super) fn all(&self) -> Vec<Figure> {
        let (sized, endless): (Vec<_>, Vec<_>) =
            self.case.cells.iter().partition(|cell| cell.size.is_some());
        let gain = format!("Gain over {}", self.baseline);
        let mut tested = self.case.rows.iter().flat_map(|row| row.tested());
        let pauses = tested.any(|(_, flow)| flow.timed_from_s.is_some());
        let timed = if pauses { "Last request to last byte (s)" } else { "SYN to last byte (s)" };
        let mut figures = Vec::new();
        for (cells, [file, title, quantity, gained]) in [
            (sized, ["completion", "Completion time", timed, "Time saved (%)"]),
            (endless, ["goodput", "Goodput", "Mean per flow (Mb/s)", "Goodput added (%)"]),
        ] {
            figures.push((file.into(), self.by_size(&cells, title, quantity, |cell| cell.score)));
            figures.push((
                format!("{file}-gain"),
                self.by_size(&cells, &gain, gained, |cell| cell.gain),
            ));
            if cells.iter().filter_map(|cell| cell.retransmissions).any(|count| count.mean > 0.0) {
                let chart = self.by_size(&cells, "Retransmissions", "Segments per flow", |cell| {
                    cell.retransmissions
                });
                figures.push((format!("{file}-retransmissions"), chart));
            }
        }
        figures.extend(self.over_time());
        figures.retain(|(_, chart)| chart.lines.iter().any(|line| !line.points.is_empty()));
        figures
    }

    fn style(&self, sender: &str) -> Style {
        Style::of(sender, self.senders)
    }

    fn chart(
        &self,
        title: &str,
        quantity: &str,
        detail: &str,
        across: Across,
        lines: Vec<Line>,
    ) -> Chart {
        let subtitle = format!("{} client{detail}; {}", self.case.client.label(), self.case.path);
        Chart { title: title.into(), subtitle, quantity: quantity.into(), across, lines }
    }

    fn by_size(
        &self,
        cells: &[&Cell<'_>],
        title: &str,
        quantity: &str,
        value: fn(&Cell<'_>) -> Option<Estimate>,
    ) -> Chart {
        let place = |cell: &Cell<'_>| (cell.size.unwrap_or(1).max(1) as f64).ln();
        let mut sizes: Vec<_> =
            cells.iter().map(|cell| (place(cell), size_label(cell.size))).collect();
        sizes.dedup();
        let line = |&sender: &&str| {
            let own = || cells.iter().filter(|cell| cell.sender == sender);
            let point = |cell: &&Cell<'_>| Some((place(cell), value(cell)?.into()));
            let points: Vec<_> = own().filter_map(point).collect();
            let name = own().next().filter(|_| !points.is_empty())?.label();
            Some(Line { name, style: self.style(sender), points, exit: None })
        };
        let detail = if let [(_, only)] = &sizes[..] { format!("; {only}") } else { String::new() };
        self.chart(
            title,
            quantity,
            &detail,
            Across::Sizes(sizes),
            self.senders.iter().filter_map(line).collect(),
        )
    }

    /// Each sender's first valid run of the largest size that has time series.
    fn sampled(&self) -> Vec<&Row> {
        let has_series = |row: &&Row| {
            row.is_valid() && row.outcome.flows.iter().any(|flow| !flow.series.is_empty())
        };
        let sizes =
            grouped(self.case.rows.iter().copied().filter(has_series), |row| row.size_bytes);
        let largest = sizes
            .into_iter()
            .max_by_key(|(size, _)| size.unwrap_or(u64::MAX))
            .unwrap_or_default()
            .1;
        self.senders
            .iter()
            .filter_map(|&sender| largest.iter().copied().find(|row| row.sender == sender))
            .collect()
    }

    fn over_time(&self) -> Vec<Figure> {
        let rows = self.sampled();
        let Some(first) = rows.first() else { return Vec::new() };
        let is_shared = first.flows.len() > 1;
        let detail = format!("; {}; one run", size_label(first.size_bytes));
        let mut figures = Vec::new();
        for gauge in [WINDOW, FLIGHT, RTT, DELIVERED] {
            let lines = rows.iter().filter_map(|row| {
                let (label, flow) = row.tested().last()?;
                Some(trace(row.sender.clone(), self.style(&row.sender), label, flow, gauge))
            });
            let title =
                format!("{}{}", gauge.title, if is_shared { ", last flow under test" } else { "" });
            figures.push((
                gauge.file.into(),
                self.chart(&title, gauge.quantity, &detail, Across::Time, lines.collect()),
            ));
        }
        if is_shared {
            let lines = rows.iter().map(|row| fairness(row, self.style(&row.sender))).collect();
            figures.push((
                "fairness".into(),
                self.chart("Fairness", "Jain's index of goodput", &detail, Across::Time, lines),
            ));
            for row in rows {
                let flows =
                    row.flows.iter().zip(&row.outcome.flows).take(MAX_FLOWS_DRAWN).enumerate();
                let lines = flows.map(|(index, (label, flow))| {
                    trace(
                        format!("{}: {}", index + 1, label.sender),
                        Style::nth(index),
                        label,
                        flow,
                        WINDOW,
                    )
                });
                let title = format!("Window of each flow, with {}", row.sender);
                figures.push((
                    format!("flows-{}", self.style(&row.sender).pattern + 1),
                    self.chart(&title, WINDOW.quantity, &detail, Across::Time, lines.collect()),
                ));
            }
        }
        figures
    }
}

fn trace(name: String, style: Style, label: &FlowLabel, flow: &FlowOutcome, gauge: Gauge) -> Line {
    let measured =
        flow.series.iter().filter(|sample| sample.srtt_s > 0.0 || gauge.file == DELIVERED.file);
    let mut points: Vec<_> =
        measured.map(|sample| (sample.time_s, Mark::exact((gauge.read)(sample)))).collect();
    let exit = flow.exit.as_ref().and_then(|exit| {
        let at_s = label.start_s + exit.at_s;
        let value = if gauge.file == WINDOW.file {
            exit.cwnd_bytes as f64 / 1e6
        } else {
            flow.at(at_s, gauge.read)?
        };
        (at_s <= flow.series.last()?.time_s).then_some((at_s, value))
    });
    // The window peaks at the exit, which mostly falls between two samples.
    if let Some((at_s, value)) = exit {
        points.insert(points.partition_point(|point| point.0 < at_s), (at_s, Mark::exact(value)));
    }
    Line { name, style, points, exit }
}

/// Rates are taken over several round trips, since within one they only show the bursts.
fn fairness(row: &Row, style: Style) -> Line {
    let longest_rtt = row.flows.iter().map(|flow| flow.rtt_s).fold(0.0, f64::max);
    let end_s = row.end_s();
    let steps = 200;
    let span = (4.0 * longest_rtt).max(end_s / 50.0);
    let times = (1..=steps).map(|step| end_s * f64::from(step) / f64::from(steps));
    let points = times
        .filter_map(|time_s| Some((time_s, Mark::exact(row.fairness(time_s - span, time_s)?))))
        .collect();
    Line { name: row.sender.clone(), style, points, exit: None }
}
