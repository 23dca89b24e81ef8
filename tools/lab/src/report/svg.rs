//! Drawing: the canvas, the scales, and the look of each line.

use std::fmt::{self, Display, Write};

pub(super) const WIDTH: f64 = 440.0;
pub(super) const INK: &str = "#222";
pub(super) const GRID: &str = "#e4e4e4";

/// Okabe and Ito's colours, which colour-blind readers can tell apart, with a darker yellow; then
/// five of Tol's.
const COLOURS: [&str; 13] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#8c8400",
    "#332288", "#882255", "#44aa99", "#aa4499", "#117733",
];

/// Outlines around the origin, so that lines differ in black and white too.
const MARKERS: [&str; 5] = [
    "m-3.2 0a3.2 3.2 0 1 0 6.4 0a3.2 3.2 0 1 0-6.4 0",
    "m-3-3h6v6h-6z",
    "m0-4l4 7h-8z",
    "m0-4.2l4.2 4.2l-4.2 4.2l-4.2-4.2z",
    "m0 4l4-7h-8z",
];

/// Text that stays text in HTML and SVG. Characters that XML forbids are replaced.
pub(super) struct Escaped<'a>(pub(super) &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            '\n' | '\t' => f.write_char(c),
            '\0'..='\u{1f}' | '\u{fffe}' | '\u{ffff}' => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(c),
        })
    }
}

const DASHES: [&str; 6] = ["none", "6 3", "1.5 2.5", "8 3 1.5 3", "3 3", "11 4"];

/// Algorithms that are often drawn together have different colours.
const ALGORITHMS: [&str; 8] =
    ["auto", "tuned-cubic", "tuned-bbr", "suss", "hystart", "search", "oracle", "classic"];

/// The look of a sender or a flow.
#[derive(Clone, Copy)]
pub(super) struct Style {
    colour: &'static str,
    /// Its dashes and its marker, which tell it from the others of its figure in grey too.
    pub(super) pattern: usize,
}

impl Style {
    pub(super) fn nth(place: usize) -> Self {
        Self { colour: COLOURS[place % COLOURS.len()], pattern: place }
    }

    /// For a value that is not ours.
    pub(super) fn reference(place: usize) -> Self {
        Self { colour: "#000", pattern: place }
    }

    /// The colour follows from the algorithm alone, so it is the same in every report.
    pub(super) fn of(sender: &str, senders: &[&str]) -> Self {
        let algorithm =
            sender.split([' ', '/']).next().unwrap_or_default().replace("linux-", "tuned-");
        let sum = algorithm
            .bytes()
            .fold(0_usize, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        let other = ALGORITHMS.len() + sum % (COLOURS.len() - ALGORITHMS.len());
        Self {
            colour: COLOURS
                [ALGORITHMS.iter().position(|&known| known == algorithm).unwrap_or(other)],
            pattern: senders.iter().position(|&known| known == sender).unwrap_or(0),
        }
    }

    pub(super) fn colour(self) -> &'static str {
        self.colour
    }

    fn dashes(self) -> &'static str {
        DASHES[self.pattern % DASHES.len()]
    }
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

#[derive(Default)]
pub(super) struct Canvas(String);

impl Canvas {
    fn put(&mut self, element: fmt::Arguments<'_>) {
        // Writing to a string cannot fail.
        _ = writeln!(self.0, "{element}");
    }

    pub(super) fn text(&mut self, (x, y): (f64, f64), anchor: Anchor, text: &str) {
        let anchor = ["start", "middle", "end"][anchor as usize];
        self.put(format_args!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#,
            Escaped(text)
        ));
    }

    pub(super) fn upright_text(&mut self, (x, y): (f64, f64), text: &str) {
        self.put(format_args!(r#"<text transform="translate({x:.1} {y:.1}) rotate(-90)" text-anchor="middle">{}</text>"#, Escaped(text)));
    }

    pub(super) fn heading(&mut self, title: &str, subtitle: &str) {
        let title = shortened(title, 60);
        let subtitle = shortened(subtitle, 76);
        self.put(format_args!(
            r#"<text x="8" y="18" font-size="13" font-weight="bold">{}</text>"#,
            Escaped(&title)
        ));
        self.put(format_args!(
            r##"<text x="8" y="33" font-size="11" fill="#666">{}</text>"##,
            Escaped(&subtitle)
        ));
    }

    pub(super) fn rule(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str) {
        self.put(format_args!(r#"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="{colour}"/>"#));
    }

    pub(super) fn line(&mut self, points: &[(f64, f64)], style: Style) {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.put(format_args!(
            r#"<polyline points="{}" fill="none" stroke="{}" stroke-width="1.6" stroke-dasharray="{}" stroke-linejoin="round"/>"#,
            points.join(" "),
            style.colour(),
            style.dashes()
        ));
    }

    pub(super) fn marker(&mut self, (x, y): (f64, f64), style: Style) {
        let outline = MARKERS[style.pattern % MARKERS.len()];
        self.put(format_args!(r#"<path d="M{x:.1} {y:.1}{outline}" fill="{}"/>"#, style.colour()));
    }

    pub(super) fn ring(&mut self, (x, y): (f64, f64), colour: &str) {
        self.put(format_args!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="white" stroke="{colour}" stroke-width="1.8"/>"#));
    }

    pub(super) fn bar(&mut self, [from, to]: [f64; 2], middle: f64, style: Style) {
        let x = from.min(to);
        let y = middle - 7.0;
        let width = (to - from).abs();
        self.put(format_args!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="14" fill="{}"/>"#,
            style.colour()
        ));
    }

    /// An error bar between two points that share an x or a y. One too short to see is left out.
    pub(super) fn whisker(&mut self, from: (f64, f64), to: (f64, f64), colour: &str) {
        if (from.0 - to.0).abs() + (from.1 - to.1).abs() > 2.0 {
            let (dx, dy) = if from.0 == to.0 { (3.0, 0.0) } else { (0.0, 3.0) };
            self.rule(from, to, colour);
            for (x, y) in [from, to] {
                self.rule((x - dx, y - dy), (x + dx, y + dy), colour);
            }
        }
    }

    pub(super) fn finish(self, title: &str, height: f64) -> String {
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" width=\"{WIDTH}\" \
             height=\"{height}\" role=\"img\" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"12\" \
             fill=\"{INK}\">\n<title>{}</title>\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}</svg>\n",
            Escaped(title),
            self.0
        )
    }
}

pub(super) fn shortened(text: &str, limit: usize) -> String {
    if text.chars().count() <= limit {
        text.into()
    } else {
        text.chars().take(limit - 1).chain(['…']).collect()
    }
}

/// Roughly, since the reader's font is not known.
pub(super) fn text_width(text: &str) -> f64 {
    text.chars().map(|c| if c.is_ascii() { 6.2 } else { 12.0 }).sum()
}

/// Maps values onto a stretch of the canvas.
pub(super) struct Scale {
    values: [f64; 2],
    pixels: [f64; 2],
    pub(super) ticks: Vec<(f64, String)>,
}

impl Scale {
    /// A scale that covers `values` and zero, and ends on round ticks.
    pub(super) fn linear(values: impl IntoIterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let ticks = round_ticks(range(values.into_iter().chain([0.0])));
        Self { values: [ticks[0].0, ticks[ticks.len() - 1].0], pixels, ticks }
    }

    /// A scale that ends with `values`, and begins on the round tick before them.
    pub(super) fn fitted(values: impl IntoIterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let [low, high] = range(values);
        let mut ticks = round_ticks([low, high]);
        ticks.retain(|tick| tick.0 <= high + (high - low) * 1e-6);
        Self { values: [ticks[0].0, high], pixels, ticks }
    }

    /// A scale for the natural logarithms `values`, with ticks at 1, 2 and 5 times the powers of ten.
    pub(super) fn logarithmic(values: impl IntoIterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let [low, high] = range(values);
        let round = (-6..7)
            .flat_map(|power| [1.0, 2.0, 5.0].map(|digit| (digit * 10f64.powi(power), power)));
        let ticks =
            Vec::from_iter(round.map(|(value, power)| {
                (value.ln(), format!("{value:.*}", (-power).max(0) as usize))
            }));
        let first = ticks.partition_point(|tick| tick.0 <= low).saturating_sub(1);
        let last = ticks.partition_point(|tick| tick.0 < high).min(ticks.len() - 1);
        Self::through(&ticks[first..=last], pixels)
    }

    /// A scale just wider than `ticks`, which rise. Labels that would collide are left out.
    pub(super) fn through(ticks: &[(f64, String)], pixels: [f64; 2]) -> Self {
        let [low, high] = [ticks.first(), ticks.last()].map(|tick| tick.map_or(0.0, |tick| tick.0));
        let margin = ((high - low) * 0.05).max(1e-9);
        let mut scale = Self { values: [low - margin, high + margin], pixels, ticks: Vec::new() };
        let mut free_from = f64::MIN;
        for (value, label) in ticks {
            let middle = scale.at(*value);
            let half = text_width(label) / 2.0 + 2.0;
            if middle - half >= free_from {
                free_from = middle + half;
                scale.ticks.push((*value, label.clone()));
            }
        }
        scale
    }

    /// Values beyond the scale stop at its ends.
    pub(super) fn at(&self, value: f64) -> f64 {
        let share = ((value - self.values[0]) / (self.values[1] - self.values[0])).clamp(0.0, 1.0);
        self.pixels[0] + share * (self.pixels[1] - self.pixels[0])
    }
}

/// The least and the greatest of the values that can be drawn, never equal.
fn range(values: impl IntoIterator<Item = f64>) -> [f64; 2] {
    let drawable = values.into_iter().filter(|value| value.abs() < 1e15);
    let ends = drawable
        .map(|value| [value; 2])
        .reduce(|[low, high], [value, _]| [low.min(value), high.max(value)]);
    let [low, high] = ends.unwrap_or_default();
    [low, if high - low > 1e-9 * high.abs().max(1.0) { high } else { low + 1.0 }]
}

/// From one at or below `low` to one at or above `high`, in steps of 1, 2 or 5 times a power of ten.
fn round_ticks([low, high]: [f64; 2]) -> Vec<(f64, String)> {
    let decade = 10f64.powf(((high - low) / 7.0).log10().floor());
    let step =
        [1.0, 2.0, 5.0].map(|m| m * decade).into_iter().find(|step| (high - low) / step <= 7.0);
    let step = step.unwrap_or(10.0 * decade);
    let decimals = (-step.log10() - 1e-6).ceil().max(0.0) as usize;
    let indices = (low / step + 1e-6).floor() as i64..=(high / step - 1e-6).ceil() as i64;
    let values = indices.map(|index| index as f64 * step);
    values.map(|value| (value, format!("{value:.decimals$}").replace('-', "−"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_values_and_zero() {
        let labels = |values: &[f64]| {
            let ticks = Scale::linear(values.iter().copied(), [0.0, 1.0]).ticks;
            Vec::from_iter(ticks.into_iter().map(|tick| tick.1)).join(" ")
        };
        assert_eq!(labels(&[0.3, 0.92]), "0.0 0.2 0.4 0.6 0.8 1.0");
        assert_eq!(labels(&[-12.0, 41.0]), "−20 −10 0 10 20 30 40 50");
        assert_eq!(labels(&[f64::NAN, f64::INFINITY]), labels(&[1.0]));
    }
}
