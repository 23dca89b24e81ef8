//! Runs the papers' experiments, and judges each claim by the results.

mod causes;
mod claim;
mod ess;
mod figures;
mod hystart;
mod print;
mod runs;
mod search;
mod suss;

use std::collections::BTreeSet;
use std::io::Write;
use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::progress::run_with_bar;
use super::report::plot::write_sections;
use super::{Custom, LinkKind, Results, Scenario, Status, Sweep, write_report};
use causes::Explanation;
use claim::{Claim, Experiment, Verdict};
use runs::Runs;

/// Each paper's name, headline and experiments.
const PAPERS: [(&str, &str, &[Experiment]); 4] = [
    ("suss", suss::HEADLINE, suss::EXPERIMENTS),
    ("search", search::HEADLINE, search::EXPERIMENTS),
    ("hystart", hystart::HEADLINE, hystart::EXPERIMENTS),
    ("ess", ess::HEADLINE, ess::EXPERIMENTS),
];

/// Real time is dear, so scenarios run no more often than this there unless asked to.
const REAL_TIME_RUNS: usize = 3;

/// Which experiments to run, and how.
#[derive(Debug)]
pub struct Settings {
    /// Names of papers or of single experiments; all, if empty.
    pub chosen: Vec<String>,
    /// What carries the packets. In real time, a paper means its headline experiment.
    pub link: LinkKind,
    /// How often to run each case, in place of what its scenario says.
    pub runs: Option<NonZero<usize>>,
    /// The folder in which to keep the results and their report.
    pub out: Option<PathBuf>,
    /// How many trials to simulate at once; by default one for each core.
    pub jobs: Option<NonZero<usize>>,
    /// How to write the findings.
    pub format: Format,
}

/// A form for the findings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Lines for people, as each experiment ends.
    Text,
    /// One JSON document.
    Json,
    /// One Markdown table.
    Markdown,
}

#[derive(Serialize)]
struct Finding {
    id: &'static str,
    paper: &'static str,
    source: &'static str,
    verdict: Verdict,
    unusable_trials: usize,
    claims: Vec<Claim>,
    causes: Vec<Explanation>,
}

/// Runs the experiments, and writes to `output` which of their claims hold.
pub fn run(settings: &Settings, output: &mut impl Write) -> Result<()> {
    let experiments = choose(&settings.chosen, settings.link)?;
    for &(name, text) in experiments.iter().flat_map(|(_, experiment)| experiment.scenarios) {
        Sweep::prepare(&settings.scenario(name, text)?)?;
    }
    let mut sweeps = Sweeps { settings, names: Vec::new(), results: Vec::new() };
    let mut findings = Vec::new();
    let mut sections = Vec::new();
    for (paper, experiment) in experiments {
        let results = sweeps.run(experiment.id, experiment.scenarios)?;
        let mut finding = judge(paper, experiment, &results);
        let is_drawn = settings.out.is_some() && finding.verdict != Verdict::NotMeasured;
        let plots = is_drawn.then(|| figures::draw(experiment.id, &valid_runs(&results)));
        let has_failed = matches!(finding.verdict, Verdict::PartlyHeld | Verdict::DidNotHold);
        if has_failed && settings.link == LinkKind::Sim {
            for cause in causes::all().filter(|cause| cause.of.contains(&experiment.id)) {
                let results = sweeps.run(experiment.id, cause.scenarios)?;
                finding.causes.push(cause.judge(&valid_runs(&results)));
            }
        }
        sections.push(print::section(&finding, plots.unwrap_or_default()));
        if settings.format == Format::Text {
            print::text(output, &finding)?;
        }
        findings.push(finding);
    }
    if settings.format == Format::Json {
        let document =
            serde_json::json!({ "version": 1, "link": settings.link, "experiments": findings });
        writeln!(output, "{document}")?;
    } else if settings.format == Format::Markdown {
        print::markdown(output, &findings)?;
    }
    if let Some(out) = &settings.out {
        let report = write_report(&sweeps.results, out)?;
        let figures = write_sections(sections, out)?;
        tracing::info!("the papers' figures are in {figures:?}, and the full report is {report:?}");
    }
    Ok(())
}

/// The scenarios run so far. Several experiments may read one.
struct Sweeps<'a> {
    settings: &'a Settings,
    names: Vec<&'static str>,
    results: Vec<Results>,
}

impl Sweeps<'_> {
    fn run(
        &mut self,
        id: &'static str,
        scenarios: &[(&'static str, &str)],
    ) -> Result<Vec<&Results>> {
        let mut places = Vec::new();
        for &(name, text) in scenarios {
            places
                .push(self.names.iter().position(|&done| done == name).unwrap_or(self.names.len()));
            if !self.names.contains(&name) {
                let out = self.settings.out.as_ref().map(|out| out.join(name.replace('/', "-")));
                let sweep = Sweep { out, shard: None, jobs: self.settings.jobs };
                self.results.push(run_with_bar(&sweep, &self.settings.scenario(name, text)?, id)?);
                self.names.push(name);
            }
        }
        Ok(places.into_iter().map(|place| &self.results[place]).collect())
    }
}

fn valid_runs<'a>(sweeps: &[&'a Results]) -> Vec<Runs<'a>> {
    sweeps.iter().map(|results| Runs::of(results)).collect()
}

impl Settings {
    fn scenario(&self, name: &str, text: &str) -> Result<Scenario> {
        let mut scenario = Scenario::parse(text, name, &Custom::default())?;
        let usual = if self.link == LinkKind::Sim {
            scenario.runs
        } else {
            scenario.runs.min(REAL_TIME_RUNS)
        };
        scenario.link = self.link;
        scenario.set_runs(self.runs.map_or(usual, NonZero::get));
        Ok(scenario)
    }
}

fn choose(words: &[String], link: LinkKind) -> Result<Vec<(&'static str, &'static Experiment)>> {
    let all = || {
        PAPERS.iter().flat_map(|&(paper, headline, list)| {
            list.iter().map(move |each| (paper, headline, each))
        })
    };
    for word in words {
        ensure!(
            all().any(|(paper, _, experiment)| word.eq_ignore_ascii_case(paper)
                || word.eq_ignore_ascii_case(experiment.id)),
            "{word:?} is no paper or experiment; choose suss, search, hystart, ess, or one of {}",
            all().map(|(_, _, experiment)| experiment.id).collect::<Vec<_>>().join(" ")
        );
    }
    let is_named = |name: &str| words.iter().any(|word| word.eq_ignore_ascii_case(name));
    let chosen = all().filter(|&(paper, headline, experiment)| {
        let fits_link = link == LinkKind::Sim || experiment.id == headline;
        is_named(experiment.id) || (fits_link && (words.is_empty() || is_named(paper)))
    });
    Ok(chosen.map(|(paper, _, experiment)| (paper, experiment)).collect())
}

fn judge(paper: &'static str, experiment: &Experiment, sweeps: &[&Results]) -> Finding {
    let claims = (experiment.judge)(&valid_runs(sweeps));
    let has_every_case = sweeps.iter().all(|results| {
        let cases = |valid_only: bool| {
            let rows = results.rows.iter().filter(|row| row.is_valid() || !valid_only);
            rows.map(|row| (&row.path, row.client_window, row.size_bytes, &row.sender))
                .collect::<BTreeSet<_>>()
        };
        cases(true) == cases(false)
    });
    let rows = || sweeps.iter().flat_map(|results| &results.rows);
    // Without its failed runs, a sender's means would flatter it.
    let is_measured = has_every_case && rows().all(|row| row.outcome.status != Status::Failed);
    Finding {
        id: experiment.id,
        paper,
        source: experiment.source,
        verdict: if is_measured { Verdict::of(&claims) } else { Verdict::NotMeasured },
        unusable_trials: rows().filter(|row| !row.is_valid()).count(),
        claims,
        causes: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Outcome;

    fn ids(words: &[&str], link: LinkKind) -> Vec<&'static str> {
        let words: Vec<_> = words.iter().map(|&word| word.into()).collect();
        choose(&words, link).unwrap().iter().map(|(_, experiment)| experiment.id).collect()
    }

    #[test]
    fn a_paper_means_all_its_experiments_in_sim_and_its_headline_in_real_time() {
        assert_eq!(ids(&[], LinkKind::Sim).len(), 29);
        assert_eq!(ids(&["ess", "u11"], LinkKind::Sim), ["U11", "E1", "E2", "E3", "E4"]);
        assert_eq!(ids(&[], LinkKind::Emu), ["U11", "S3", "H2", "E1"]);
        assert!(choose(&["U12".into()], LinkKind::Sim).is_err());
    }

    #[test]
    fn every_scenario_is_sound_and_no_claim_holds_on_failed_trials() {
        for (paper, experiment) in choose(&[], LinkKind::Sim).unwrap() {
            let failed = |&(name, text): &(&str, &str)| {
                let scenario = Scenario::parse(text, name, &Custom::default()).unwrap();
                Sweep::prepare(&scenario).unwrap();
                let mut results = Results::new(scenario.header());
                results.push(crate::Row::new(
                    0,
                    "",
                    &scenario.trial(0),
                    Outcome { status: Status::Failed, ..Outcome::default() },
                ));
                results
            };
            let sweeps: Vec<_> = experiment.scenarios.iter().map(failed).collect();
            let finding = judge(paper, experiment, &Vec::from_iter(&sweeps));
            assert_eq!(finding.verdict, Verdict::NotMeasured);
            assert!(finding.claims.iter().all(|claim| !claim.held), "{:?}", finding.claims);
        }
    }

    #[test]
    fn every_cause_has_a_sound_scenario_and_is_not_confirmed_by_nothing() {
        for cause in causes::all() {
            let ids = Vec::from_iter(cause.of.iter().map(|&id| id.to_owned()));
            assert_eq!(choose(&ids, LinkKind::Sim).unwrap().len(), ids.len());
            let empty = |&(name, text): &(&str, &str)| {
                Results::new(Scenario::parse(text, name, &Custom::default()).unwrap().header())
            };
            let results = Vec::from_iter(cause.scenarios.iter().map(empty));
            assert!(!cause.judge(&valid_runs(&Vec::from_iter(&results))).confirmed, "{ids:?}");
        }
    }

    #[test]
    fn a_failed_claim_gets_its_cause_and_its_figure_the_papers_values() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings {
            chosen: vec!["U4".into()],
            link: LinkKind::Sim,
            runs: None,
            out: Some(folder.path().into()),
            jobs: None,
            format: Format::Json,
        };
        let mut printed = Vec::new();
        run(&settings, &mut printed).unwrap();
        let document: serde_json::Value = serde_json::from_slice(&printed).unwrap();
        assert_eq!(document["experiments"][0]["causes"][0]["confirmed"], true);
        let figure = std::fs::read_to_string(folder.path().join("figures/U4-1.svg")).unwrap();
        let page = std::fs::read_to_string(folder.path().join("papers.html")).unwrap();
        assert!(figure.contains("paper: with SUSS") && page.contains(&figure));
    }

    #[test]
    fn the_suss_headline_holds_and_fails_without_suss() {
        let experiment = suss::EXPERIMENTS.last().unwrap();
        let verdict = |setting: &str| {
            let text = format!("{setting}\n{}", experiment.scenarios[0].1);
            let mut scenario = Scenario::parse(&text, "u11", &Custom::default()).unwrap();
            scenario.runs = 1;
            judge("suss", experiment, &[&Sweep::default().run(&scenario).unwrap()]).verdict
        };
        assert_eq!(verdict(""), Verdict::Held);
        assert_eq!(verdict("set = 'suss.last_round=1'"), Verdict::DidNotHold);
    }

    #[test]
    fn one_failed_run_among_valid_ones_leaves_an_experiment_unmeasured() {
        let experiment = suss::EXPERIMENTS.last().unwrap();
        let mut scenario =
            Scenario::parse(experiment.scenarios[0].1, "u11", &Custom::default()).unwrap();
        scenario.set_runs(2);
        let mut results = Sweep::default().run(&scenario).unwrap();
        let mut verdict = |status| {
            results.rows.last_mut().unwrap().outcome.status = status;
            judge("suss", experiment, &[&results]).verdict
        };
        assert_eq!(verdict(Status::Invalid), Verdict::Held);
        assert_eq!(verdict(Status::Failed), Verdict::NotMeasured);
    }

    #[test]
    fn more_runs_keep_the_time_series_that_a_claim_reads() {
        let chosen = Vec::new();
        let link = LinkKind::Sim;
        let runs = NonZero::new(2);
        let settings = Settings { chosen, link, runs, out: None, jobs: None, format: Format::Text };
        let experiment = &suss::EXPERIMENTS[0];
        let (name, text) = experiment.scenarios[0];
        let results = Sweep::default().run(&settings.scenario(name, text).unwrap()).unwrap();
        assert_eq!(judge("suss", experiment, &[&results]).verdict, Verdict::Held);
    }
}
