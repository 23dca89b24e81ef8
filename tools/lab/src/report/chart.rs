//! Lays out line charts and bar charts.

use super::svg::{Anchor, Canvas, GRID, INK, Scale, Style, WIDTH, shortened, text_width};
use crate::estimate::Estimate;

const TOP: f64 = 46.0;
const BOTTOM: f64 = 240.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 18.0;
const ROW: f64 = 21.0;

pub(super) struct Chart {
    pub(super) title: String,
    pub(super) subtitle: String,
    /// What the values are, with their unit.
    pub(super) quantity: String,
    pub(super) across: Across,
    pub(super) lines: Vec<Line>,
}

/// What the values are drawn against.
pub(super) enum Across {
    /// Seconds.
    Time,
    /// These places on a logarithmic axis, each with its label. With only one, the chart has bars.
    Sizes(Vec<(f64, String)>),
    /// The values of the parameter of this name, as such places.
    Parameter(String, Vec<(f64, String)>),
    /// This quantity, for points alone.
    Scatter(String),
    /// This quantity, for curves.
    Curves(String),
    /// The logarithm of this quantity, for curves.
    Logarithm(String),
    /// A row for each of these names. A point's place is the number of its row.
    Rows(Vec<String>),
}

pub(super) struct Line {
    pub(super) name: String,
    pub(super) style: Style,
    pub(super) points: Vec<(f64, Mark)>,
    /// Where slow start ended.
    pub(super) exit: Option<(f64, f64)>,
}

/// A value, and the ends of its error bar.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Mark {
    pub(super) value: f64,
    pub(super) bounds: [f64; 2],
}

impl Mark {
    pub(super) fn exact(value: f64) -> Self {
        Self { value, bounds: [value; 2] }
    }
}

impl From<Estimate> for Mark {
    fn from(estimate: Estimate) -> Self {
        Self { value: estimate.mean, bounds: estimate.bounds() }
    }
}

impl Chart {
    pub(super) fn draw(&self) -> String {
        let mut canvas = Canvas::default();
        canvas.heading(&self.title, &self.subtitle);
        let height = match &self.across {
            Across::Sizes(sizes) if sizes.len() == 1 => self.draw_bars(&mut canvas),
            Across::Rows(names) => self.draw_rows(&mut canvas, names),
            _ => self.draw_lines(&mut canvas),
        };
        canvas.finish(&format!("{}: {}", self.title, self.subtitle), height)
    }

    /// What the scale must cover. An interval may reach below zero where no value can.
    fn extent(&self) -> impl Iterator<Item = f64> {
        let marks = || self.lines.iter().flat_map(|line| &line.points).map(|point| point.1);
        let floor = if marks().any(|mark| mark.value < 0.0) || self.quantity.contains('%') {
            f64::MIN
        } else {
            0.0
        };
        let exits = self.lines.iter().filter_map(|line| line.exit).map(|exit| exit.1);
        marks().flat_map(|mark| mark.bounds).chain(exits).map(move |value| value.max(floor))
    }

    fn draw_bars(&self, canvas: &mut Canvas) -> f64 {
        let names: Vec<_> = self.lines.iter().map(|line| shortened(&line.name, 28)).collect();
        let left = 18.0 + names.iter().map(|name| text_width(name)).fold(40.0, f64::max).min(200.0);
        let bottom = TOP + ROW * self.lines.len() as f64 + 6.0;
        let x = Scale::linear(self.extent(), [left, RIGHT - 44.0]);
        for (value, label) in &x.ticks {
            canvas.rule((x.at(*value), TOP), (x.at(*value), bottom), GRID);
            canvas.text((x.at(*value), bottom + 14.0), Anchor::Middle, label);
        }
        for (row, (line, name)) in self.lines.iter().zip(&names).enumerate() {
            let middle = TOP + 3.0 + ROW * (row as f64 + 0.5);
            canvas.text((left - 8.0, middle + 4.0), Anchor::End, name);
            for &(_, mark) in &line.points {
                let [low, high] = mark.bounds.map(|bound| (x.at(bound), middle));
                canvas.bar([x.at(0.0), x.at(mark.value)], middle, line.style);
                canvas.whisker(low, high, INK);
                canvas.text((WIDTH - 8.0, middle + 4.0), Anchor::End, &three_digits(mark.value));
            }
        }
        canvas.rule((x.at(0.0), TOP), (x.at(0.0), bottom), INK);
        canvas.text(((left + RIGHT - 44.0) / 2.0, bottom + 32.0), Anchor::Middle, &self.quantity);
        bottom + 42.0
    }

    /// Each row has its name above its points, since a path's is long.
    fn draw_rows(&self, canvas: &mut Canvas, names: &[String]) -> f64 {
        const STEP: f64 = 7.0;
        let height = ROW + STEP * self.lines.len() as f64;
        let bottom = TOP + height * names.len() as f64;
        let x = Scale::linear(self.extent(), [24.0, RIGHT]);
        for (value, label) in &x.ticks {
            let colour = if *value == 0.0 { INK } else { GRID };
            for row in 0..names.len() {
                let top = TOP + height * row as f64;
                canvas.rule((x.at(*value), top + 16.0), (x.at(*value), top + height), colour);
            }
            canvas.text((x.at(*value), bottom + 14.0), Anchor::Middle, label);
        }
        for (row, name) in names.iter().enumerate() {
            canvas.text(
                (8.0, TOP + height * row as f64 + 12.0),
                Anchor::Start,
                &shortened(name, 66),
            );
        }
        for (index, line) in self.lines.iter().enumerate() {
            for &(row, mark) in &line.points {
                let y = TOP + height * row + ROW + STEP * index as f64;
                let [low, high] = mark.bounds.map(|bound| (x.at(bound), y));
                canvas.whisker(low, high, line.style.colour());
                canvas.marker((x.at(mark.value), y), line.style);
            }
        }
        canvas.text((WIDTH / 2.0, bottom + 33.0), Anchor::Middle, &self.quantity);
        self.draw_legend(canvas, bottom) + 12.0
    }

    fn draw_lines(&self, canvas: &mut Canvas) -> f64 {
        let times = self.lines.iter().flat_map(|line| &line.points).map(|point| point.0);
        let (x, x_label) = match &self.across {
            Across::Time => (Scale::fitted(times, [LEFT, RIGHT]), "Time (s)"),
            Across::Sizes(sizes) => (Scale::through(sizes, [LEFT, RIGHT]), "Download size"),
            Across::Parameter(name, values) => (Scale::through(values, [LEFT, RIGHT]), &**name),
            Across::Scatter(name) | Across::Curves(name) => {
                (Scale::linear(times, [LEFT, RIGHT]), &**name)
            }
            Across::Logarithm(name) => (Scale::logarithmic(times, [LEFT, RIGHT]), &**name),
            Across::Rows(_) => unreachable!("it has a layout of its own"),
        };
        let y = Scale::linear(self.extent(), [BOTTOM, TOP]);
        for (value, label) in &y.ticks {
            canvas.rule(
                (LEFT, y.at(*value)),
                (RIGHT, y.at(*value)),
                if *value == 0.0 { INK } else { GRID },
            );
            canvas.text((LEFT - 6.0, y.at(*value) + 4.0), Anchor::End, label);
        }
        for (value, label) in &x.ticks {
            canvas.rule((x.at(*value), BOTTOM), (x.at(*value), BOTTOM + 4.0), INK);
            canvas.text((x.at(*value), BOTTOM + 17.0), Anchor::Middle, label);
        }
        canvas.rule((LEFT, TOP), (LEFT, BOTTOM), INK);
        canvas.text(((LEFT + RIGHT) / 2.0, BOTTOM + 35.0), Anchor::Middle, x_label);
        canvas.upright_text((17.0, (TOP + BOTTOM) / 2.0), &self.quantity);

        // The first line is the solid one, which shows through the dashes of any that equal it.
        for line in &self.lines {
            let points: Vec<_> =
                line.points.iter().map(|&(at, mark)| (x.at(at), y.at(mark.value))).collect();
            canvas.line(&thinned(&points), line.style);
            for (&point, (_, mark)) in
                points.iter().zip(&line.points).filter(|_| self.has_markers(line))
            {
                let [low, high] = mark.bounds.map(|bound| (point.0, y.at(bound)));
                canvas.whisker(low, high, line.style.colour());
                canvas.marker(point, line.style);
            }
        }
        for line in self.lines.iter().rev() {
            if let Some((at, value)) = line.exit {
                canvas.ring((x.at(at), y.at(value)), line.style.colour());
            }
        }
        self.draw_legend(canvas, BOTTOM) + 12.0
    }

    fn has_markers(&self, line: &Line) -> bool {
        line.points.len() == 1
            || !matches!(self.across, Across::Time | Across::Curves(_) | Across::Logarithm(_))
    }

    /// Returns the baseline of its last row.
    fn draw_legend(&self, canvas: &mut Canvas, bottom: f64) -> f64 {
        let mut x = LEFT;
        let mut y = bottom + 57.0;
        let exits =
            self.lines.iter().any(|line| line.exit.is_some()).then_some(("slow start ends", None));
        for (name, line) in
            self.lines.iter().map(|line| (line.name.as_str(), Some(line))).chain(exits)
        {
            let name = shortened(name, 54);
            let width = 24.0 + text_width(&name);
            if x > LEFT && x + width > WIDTH - 4.0 {
                x = LEFT;
                y += 17.0;
            }
            match line {
                Some(line) if line.points.len() == 1 => {}
                Some(line) => canvas.line(&[(x, y - 4.0), (x + 19.0, y - 4.0)], line.style),
                None => canvas.ring((x + 12.0, y - 4.0), INK),
            }
            if let Some(line) = line.filter(|line| self.has_markers(line)) {
                canvas.marker((x + 9.5, y - 4.0), line.style);
            }
            canvas.text((x + 24.0, y), Anchor::Start, &name);
            x += width + 10.0;
        }
        y
    }
}

/// Keeps the highest and lowest point of each column of pixels, so that no spike is lost.
fn thinned(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let mut kept = Vec::new();
    for column in points.chunk_by(|a, b| a.0.floor() == b.0.floor()) {
        let by_height = |a: &usize, b: &usize| column[*a].1.total_cmp(&column[*b].1);
        let mut ends = [(0..column.len()).min_by(by_height), (0..column.len()).max_by(by_height)];
        ends.sort();
        kept.extend(ends.into_iter().flatten().map(|index| column[index]));
    }
    kept.dedup();
    kept
}

/// The decimals that show `value` to three significant digits, or to thousandths if it is smaller.
pub(super) fn decimals_for(value: f64) -> usize {
    if value == 0.0 { 0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0) as usize }
}

pub(super) fn three_digits(value: f64) -> String {
    format!("{value:.*}", decimals_for(value)).replace('-', "−")
}
