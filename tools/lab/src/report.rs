//! Turns results into one HTML page, with its figures as SVG and its data as CSV beside it.

mod chart;
mod figures;
mod overview;
mod page;
pub(super) mod plot;
mod svg;
mod tables;
pub(super) mod traffic;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::cases::{cases, grouped};
use super::{Error, ErrorKind, Results};
pub(super) use figures::size_label;
use figures::{Figure, Figures};
use overview::Overview;
use page::Page;
use tables::Tables;

/// A browser slows to a crawl with many more; the CSV files have every case.
const MAX_CASES_DRAWN: usize = 60;

impl Results {
    /// Writes `report.html` into `folder`, with its figures as SVG and its data as CSV, and returns
    /// the page's path.
    pub fn write_report(&self, folder: impl AsRef<Path>) -> Result<PathBuf, Error> {
        write_report(std::slice::from_ref(self), folder.as_ref())
            .map_err(|error| ErrorKind::Io.of(error))
    }
}

/// Writes the report of `sweeps` into `folder`, and returns the page's path.
pub(crate) fn write_report(sweeps: &[Results], folder: &Path) -> Result<PathBuf> {
    write(sweeps, folder).with_context(|| format!("cannot write the report into {folder:?}"))
}

fn write(sweeps: &[Results], folder: &Path) -> Result<PathBuf> {
    fs::create_dir_all(folder.join("figures"))?;
    let mut tables = Tables::create(folder, sweeps)?;
    let mut page = Page::new(if let [only] = sweeps { &only.header.name } else { "headstart lab" });
    if sweeps.len() > 1 {
        page.contents(sweeps)?;
    }
    let mut drawn = 0;
    for (index, results) in sweeps.iter().enumerate() {
        let cases = cases(results);
        cases.iter().try_for_each(|case| tables.add(results, case))?;
        page.sweep(index, results)?;
        if cases.len() > MAX_CASES_DRAWN {
            page.warn(&format!(
                "This page shows the first {MAX_CASES_DRAWN} of {} cases; the CSV files have all.",
                cases.len()
            ))?;
        }
        let senders = grouped(&results.rows, |&row| row.sender.as_str());
        let senders: Vec<_> = senders.into_iter().map(|(sender, _)| sender).collect();
        let baseline = results.header.baseline.as_deref().unwrap_or_default();
        for (client, cases) in grouped(&cases, |case| case.client) {
            let prefix = format!("all{}-{}", index + 1, client.name());
            page.figures(&save(folder, &prefix, Overview::new(&cases, &senders, baseline).all())?)?;
        }
        for case in cases.iter().take(MAX_CASES_DRAWN) {
            drawn += 1;
            let figures = Figures { case, senders: &senders, baseline }.all();
            page.case(case, &save(folder, &format!("{drawn:02}"), figures)?)?;
        }
    }
    tables.finish()?;
    let path = folder.join("report.html");
    fs::write(&path, page.finish())?;
    Ok(path)
}

/// Returns each figure's file and its SVG. Nothing of the user's enters a file's name.
fn save(folder: &Path, prefix: &str, figures: Vec<Figure>) -> Result<Vec<(String, String)>> {
    let save = |(kind, chart): Figure| {
        let file = format!("figures/{prefix}-{kind}.svg");
        let svg = chart.draw();
        fs::write(folder.join(&file), &svg)?;
        Ok((file, svg))
    };
    figures.into_iter().map(save).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::*;

    /// A trial of two flows that took `fct_s` each, unless it failed.
    fn add(results: &mut Results, sender: &str, seed: u64, fct_s: f64, status: Status) {
        let fct_s = (status != Status::Failed).then_some(fct_s);
        let sender =
            Sender::new(sender, || std::sync::Arc::new(headstart_cc::Algorithm::default()));
        let flows = vec![Flow::new(sender, 1_000_000, ClientWindow::Wide); 2];
        let trial = Trial::new(headstart_sim::Path::mbit_ms(10, 10), flows, LinkKind::Sim, seed);
        let sample = |step: u64| Sample {
            time_s: Duration::from_millis(100 * step).as_secs_f64(),
            received_bytes: 1000 * step,
            cwnd_bytes: 5000,
            srtt_s: 0.01,
            ..Sample::default()
        };
        let exit = Some(ExitOutcome { at_s: 0.3, cwnd_bytes: 5000, reason: "delay".into() });
        let flow = FlowOutcome {
            fct_s,
            exit,
            retransmissions: Some(seed),
            series: (0..10).map(sample).collect(),
            ..FlowOutcome::default()
        };
        let mut outcome = Outcome { flows: vec![flow; 2], ..Outcome::default() };
        outcome.mark(status, "it stalled");
        let path = results.header.name.clone();
        results.push(Row::new(0, &path, &trial, outcome));
    }

    /// Three runs each of `old`, the baseline, and of `name`, whose last have these statuses.
    fn sweep(name: &str, last: [Status; 2]) -> Results {
        let mut results = Results::new(Header::new(name, LinkKind::Sim, name));
        results.header.baseline = Some("old".into());
        let valid = [Status::Valid; 2];
        for (seed, old, new, status) in
            [(1, 2.0, 1.5, valid), (2, 4.0, 3.0, valid), (3, 9.0, 0.1, last)]
        {
            add(&mut results, "old", seed, old, status[0]);
            add(&mut results, name, seed, new, status[1]);
        }
        results
    }

    /// Every file of the report of a sweep in which all that has a name is called `name`.
    fn report(name: &str) -> Vec<(String, String)> {
        let results = sweep(name, [Status::Valid, Status::Invalid]);
        let folder = tempfile::tempdir().unwrap();
        write_report(&[results], folder.path()).unwrap();
        let entries =
            ["", "figures"].iter().flat_map(|part| fs::read_dir(folder.path().join(part)).unwrap());
        let read = |entry: fs::DirEntry| {
            Some((entry.file_name().into_string().ok()?, fs::read_to_string(entry.path()).ok()?))
        };
        entries.filter_map(|entry| read(entry.unwrap())).collect()
    }

    fn file<'a>(files: &'a [(String, String)], ending: &str) -> &'a str {
        &files.iter().find(|(name, _)| name.ends_with(ending)).expect(ending).1
    }

    #[test]
    fn an_invalid_run_is_listed_and_enters_no_figure() {
        let files = report("new");
        let page = file(&files, "report.html");
        assert!(
            page.contains("it stalled")
                && page.contains("<td>2 of 3<td>2.25 ± 9.53 s<td>2.25 s<td>25.0 ± 0.0%")
        );
        assert_eq!(file(&files, "flows.csv").matches(",invalid,it stalled,").count(), 2);
    }

    #[test]
    fn a_failed_run_is_the_slowest_and_leaves_no_mean_or_gain() {
        let new = &sweep("new", [Status::Valid, Status::Failed]).summary()[1];
        assert_eq!((new.valid_runs, new.failed_runs, new.fct_median_s), (2, 1, Some(3.0)));
        assert_eq!([new.fct_mean_s, new.gain, new.retransmissions_mean], [None; 3]);

        let beside_failure = &sweep("new", [Status::Failed, Status::Valid]).summary()[1];
        assert!(beside_failure.fct_mean_s.is_some() && beside_failure.gain.is_none());
    }

    #[test]
    fn the_page_holds_every_figure_and_fetches_nothing() {
        let files = report("new");
        let page = file(&files, "report.html");
        for kind in ["completion", "gain", "retransmissions", "window", "flight", "rtt", "fairness"]
        {
            assert!(page.contains(file(&files, &format!("-{kind}.svg"))), "{kind}");
        }
        assert!(file(&files, "-window.svg").contains("slow start ends"));
        assert!(!page.contains("src=") && !page.contains("<link") && !page.contains("NaN"));
    }

    #[test]
    fn names_stay_text_in_the_page_the_figures_and_the_tables() {
        let name = "=1+1,\"<b>&\u{1}";
        for (file, text) in report(name) {
            if file.ends_with(".csv") {
                let mut records = csv::Reader::from_reader(text.as_bytes()).into_records();
                assert!(records.all(|record| record.unwrap()[3] == format!("'{name}")), "{file}");
            } else {
                assert!(
                    !text.contains("<b>") && text.contains("=1+1,&#34;&#60;b&#62;&#38;\u{fffd}"),
                    "{file}"
                );
            }
        }
    }
}
