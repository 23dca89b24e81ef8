//! The HTML page. It has no scripts and fetches nothing.

use std::fmt::{Result, Write};

use super::chart::{decimals_for, three_digits};
use super::figures::size_label;
use super::svg::Escaped;
use crate::cases::{Case, Cell};
use crate::estimate::Estimate;
use crate::{LinkKind, Results, Row};

const MAX_FAILURES_LISTED: usize = 100;

pub(super) struct Page(String);

impl Page {
    pub(super) fn new(title: &str) -> Self {
        Self(format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{}</title>\n<style>\n{}</style>\n",
            Escaped(title),
            include_str!("style.css")
        ))
    }

    pub(super) fn contents(&mut self, sweeps: &[Results]) -> Result {
        writeln!(self.0, "<ol>")?;
        for (index, Results { header, .. }) in sweeps.iter().enumerate() {
            writeln!(
                self.0,
                "<li><a href=\"#sweep-{index}\">{}</a> ({})",
                Escaped(&header.name),
                header.link.name()
            )?;
        }
        writeln!(self.0, "</ol>")
    }

    pub(super) fn sweep(&mut self, index: usize, results: &Results) -> Result {
        let header = &results.header;
        let count = results.rows.len();
        let link = match header.link {
            LinkKind::Sim => "simulated in virtual time",
            LinkKind::Emu => "in real time across the link emulator",
            LinkKind::Netem => "in real time across the kernel's netem",
        };
        writeln!(self.0, "<h1 id=\"sweep-{index}\">{}</h1>", Escaped(&header.name))?;
        writeln!(
            self.0,
            "<p class=\"aside\">{count} trials, {link}. Values are means, with 95% confidence \
             intervals where there are several runs; gains pair runs by seed. headstart {}, Linux {}. Click a figure \
             for its SVG. Data: <a href=\"summary.csv\">summary</a>, <a href=\"flows.csv\">every flow</a>, \
             <a href=\"series.csv\">time series</a>. To run a trial again alone, with its traces: \
             <code>headstart lab trial DIR NUMBER</code>.</p>",
            Escaped(&header.build),
            Escaped(&header.kernel),
        )?;
        writeln!(
            self.0,
            "<details><summary>Scenario</summary><pre>{}</pre></details>",
            Escaped(&header.scenario)
        )?;
        for (name, parameters) in &header.custom {
            let values = parameters.iter().map(|(key, value)| format!(" {name}.{key}={value}"));
            let note = format!("{name} is from another crate.{}", String::from_iter(values));
            writeln!(self.0, "<p class=\"aside\">{}</p>", Escaped(&note))?;
        }
        if count < header.trials {
            self.warn(&format!(
                "{} of {} trials are missing: resume the run, or add the other shards.",
                header.trials - count,
                header.trials
            ))?;
        }
        self.failures(results)
    }

    pub(super) fn warn(&mut self, warning: &str) -> Result {
        writeln!(self.0, "<p class=\"warning\">{}</p>", Escaped(warning))
    }

    fn failures(&mut self, results: &Results) -> Result {
        let failures: Vec<_> = results.rows.iter().filter(|row| !row.is_valid()).collect();
        if failures.is_empty() {
            return Ok(());
        }
        self.warn(&format!(
            "{} of {} trials failed or are invalid. An invalid run enters no figure. A failed one counts \
             as the slowest in the median, and leaves its sender without a mean or a gain at that size.",
            failures.len(),
            results.rows.len()
        ))?;
        let columns = [
            ("Path", true),
            ("Client window", true),
            ("Sender", true),
            ("Size", false),
            ("Seed", false),
            ("Status", true),
            ("Reason", true),
            ("Run it again", true),
        ];
        let rows = failures.iter().take(MAX_FAILURES_LISTED).map(|row| {
            let status = row.outcome.status.name().into();
            let reason = row.outcome.reason.clone().unwrap_or_default();
            [
                row.path.clone(),
                row.client_window.name().into(),
                row.sender.clone(),
                size_label(row.size_bytes),
                row.seed.to_string(),
                status,
                reason,
                rerun(row),
            ]
        });
        self.table(columns, [rows.collect()])
    }

    /// Each figure is its file's name and its SVG.
    pub(super) fn case(&mut self, case: &Case<'_>, figures: &[(String, String)]) -> Result {
        writeln!(
            self.0,
            "<h2>{} <span>{} client</span></h2>",
            Escaped(case.path),
            case.client.label()
        )?;
        self.figures(figures)?;
        let columns = [
            ("Size", false),
            ("Sender", true),
            ("Valid runs", false),
            ("Mean", false),
            ("Median", false),
            ("Gain", false),
            ("Retransmissions", false),
            ("Timeouts", false),
            ("Held by receive window", false),
            ("Usual end of slow start", true),
            ("Run the slowest again", true),
        ];
        let sizes = case.cells.chunk_by(|a, b| a.size == b.size);
        self.table(columns, sizes.map(|cells| cells.iter().map(summary).collect()))
    }

    pub(super) fn introduce(&mut self, title: &str, aside: &str) -> Result {
        writeln!(self.0, "<h1>{}</h1>\n<p class=\"aside\">{}</p>", Escaped(title), Escaped(aside))
    }

    /// Each figure is the name of its file and its SVG.
    pub(super) fn subheading(&mut self, text: &str) -> Result {
        writeln!(self.0, "<h2>{}</h2>", Escaped(text))
    }

    pub(super) fn paragraph(&mut self, text: &str) -> Result {
        writeln!(self.0, "<p>{}</p>", Escaped(text))
    }

    pub(super) fn figures(&mut self, figures: &[(String, String)]) -> Result {
        writeln!(self.0, "<div class=\"figures\">")?;
        for (file, svg) in figures {
            writeln!(self.0, "<a href=\"{file}\">{svg}</a>")?;
        }
        writeln!(self.0, "</div>")
    }

    /// Each column is its heading and whether it holds words.
    pub(super) fn table<const N: usize>(
        &mut self,
        columns: [(&str, bool); N],
        groups: impl IntoIterator<Item = Vec<[String; N]>>,
    ) -> Result {
        let class = |is_text| if is_text { " class=\"text\"" } else { "" };
        write!(self.0, "<div class=\"scroll\"><table>\n<thead><tr>")?;
        columns.iter().try_for_each(|&(heading, is_text)| {
            write!(self.0, "<th{}>{heading}", class(is_text))
        })?;
        for group in groups {
            write!(self.0, "\n<tbody>")?;
            for row in group {
                write!(self.0, "\n<tr>")?;
                row.iter().zip(columns).try_for_each(|(value, (_, is_text))| {
                    write!(self.0, "<td{}>{}", class(is_text), Escaped(value))
                })?;
            }
        }
        writeln!(self.0, "\n</table></div>")
    }

    pub(super) fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}

fn summary(cell: &Cell<'_>) -> [String; 11] {
    let unit = if cell.size.is_some() { "s" } else { "Mb/s" };
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "–".into());
    let interval = |Estimate { mean, margin }, decimals: usize| {
        let margin = margin.map(|margin| format!(" ± {margin:.decimals$}")).unwrap_or_default();
        format!("{mean:.decimals$}{margin}").replace('-', "−")
    };
    [
        size_label(cell.size),
        cell.label(),
        format!("{} of {}", cell.valid.len(), cell.runs.len()),
        or_dash(
            cell.score.map(|score| format!("{} {unit}", interval(score, decimals_for(score.mean)))),
        ),
        or_dash(cell.median_score.map(|median| format!("{} {unit}", three_digits(median)))),
        or_dash(cell.gain.map(|gain| format!("{}%", interval(gain, 1)))),
        or_dash(cell.retransmissions.map(|count| format!("{:.1}", count.mean))),
        or_dash(cell.timeouts.map(|count| format!("{count:.1}"))),
        or_dash(cell.window_limited.map(|share| format!("{:.0}%", share * 100.0))),
        or_dash(cell.exit.map(|exit| {
            format!(
                "{} at {} s, {} kB",
                exit.reason,
                three_digits(exit.at_s),
                exit.cwnd_bytes / 1000
            )
        })),
        or_dash(cell.runs.iter().max_by(|a, b| time(a).total_cmp(&time(b))).map(|row| rerun(row))),
    ]
}

/// A run that did not end is the slowest.
fn time(row: &Row) -> f64 {
    row.mean(|flow| flow.fct_s).unwrap_or(f64::INFINITY)
}

/// The command, for a shell in the folder of the results.
fn rerun(row: &Row) -> String {
    format!("headstart lab trial . {}", row.index)
}
