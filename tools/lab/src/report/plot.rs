//! A page of plots that a caller composes, with a paper's values drawn beside ours.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::chart::{Across, Chart, Line, Mark};
use super::page::Page;
use super::save;
use super::svg::Style;

/// What the values are drawn against.
pub(crate) enum Axis {
    /// Seconds.
    Time,
    /// This quantity.
    Linear(&'static str),
    /// The settings of this quantity, evenly spaced. A point's place is the number of its setting.
    Steps(&'static str, Vec<String>),
}

pub(crate) struct Plot(Chart);

impl Plot {
    pub(crate) fn new(title: &str, subtitle: &str, axis: Axis, quantity: &str) -> Self {
        let across = match axis {
            Axis::Time => Across::Time,
            Axis::Linear(name) => Across::Curves(name.into()),
            Axis::Steps(name, labels) => {
                Across::Parameter(name.into(), (0..).map(f64::from).zip(labels).collect())
            }
        };
        let [title, subtitle, quantity] = [title, subtitle, quantity].map(String::from);
        Self(Chart { title, subtitle, quantity, across, lines: Vec::new() })
    }

    /// Adds a sender's line. Points that are not numbers are left out.
    pub(crate) fn sender(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut style = Style::of(name, &[]);
        style.pattern = self.0.lines.len();
        self.line(name, style, points)
    }

    /// Adds a line that is not an algorithm's.
    pub(crate) fn series(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let style = Style::nth(self.0.lines.len());
        self.line(name, style, points)
    }

    /// Adds what the paper reports: one point, or a line through several.
    pub(crate) fn paper(self, what: &str, points: &[(f64, f64)]) -> Self {
        self.reference(&format!("paper: {what}"), points)
    }

    /// Adds something that was not measured.
    pub(crate) fn reference(self, name: &str, points: &[(f64, f64)]) -> Self {
        let style = Style::reference(self.0.lines.len());
        self.line(name, style, points.iter().copied())
    }

    fn line(
        mut self,
        name: &str,
        style: Style,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points = points.into_iter().filter(|(at, value)| (at + value).is_finite());
        let points = points.map(|(at, value)| (at, Mark::exact(value))).collect();
        self.0.lines.push(Line { name: name.into(), style, points, exit: None });
        self
    }
}

/// One experiment on the page.
pub(crate) struct Section {
    /// Starts the names of its figures' files.
    pub(crate) id: &'static str,
    pub(crate) heading: String,
    /// The measure, the paper's value, ours, and whether they agree.
    pub(crate) claims: Vec<[String; 4]>,
    pub(crate) notes: Vec<String>,
    pub(crate) plots: Vec<Plot>,
}

/// Writes `papers.html` and its figures into `folder`, and returns the page's path.
pub(crate) fn write_sections(sections: Vec<Section>, folder: &Path) -> Result<PathBuf> {
    fs::create_dir_all(folder.join("figures"))?;
    let mut page = Page::new("The papers' experiments");
    for Section { id, heading, claims, notes, plots } in sections {
        page.subheading(&heading)?;
        page.table(
            [("Measure", true), ("Paper", true), ("Ours", true), ("Holds", true)],
            [claims],
        )?;
        notes.iter().try_for_each(|note| page.paragraph(note))?;
        let figures = plots.into_iter().zip(1..).map(|(plot, n)| (n.to_string(), plot.0));
        page.figures(&save(folder, id, figures.collect())?)?;
    }
    let path = folder.join("papers.html");
    fs::write(&path, page.finish())?;
    Ok(path)
}
