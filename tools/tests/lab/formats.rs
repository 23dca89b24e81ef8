//! Files in each stored format, which every later release must still read.
//!
//! The files in `version-1` are never edited. A new version gets a folder beside it.

use std::fs;
use std::path::{Path, PathBuf};

use headstart::cc::Algorithm;
use headstart::lab::{Custom, Scenario, Sweep};
use serde_json::Value;

use crate::{rows, stock_report};

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/lab/version-1").join(name)
}

/// The header and the first trial of the results in `folder`.
fn first_lines(folder: &Path) -> Value {
    let text = fs::read_to_string(folder.join("results.jsonl")).unwrap();
    text.lines().take(2).map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
}

/// Every field of `old` is in `new`. The keys of `limited_s` are measurements, and may differ.
fn assert_has_fields(new: &Value, old: &Value) {
    match old {
        Value::Object(fields) => fields.iter().for_each(|(name, old)| {
            let new = new.get(name).unwrap_or_else(|| panic!("{name} is gone"));
            if name != "limited_s" {
                assert_has_fields(new, old);
            }
        }),
        Value::Array(items) => items
            .iter()
            .zip(new.as_array().unwrap())
            .for_each(|(old, new)| assert_has_fields(new, old)),
        _ => {}
    }
}

#[test]
fn a_scenario_with_every_key_is_read() {
    let scenario = Scenario::load(sample("every-key.toml"), &Custom::default()).unwrap();
    let summary = Sweep::default().run(&scenario).unwrap().summary();
    let paths: Vec<_> = summary.iter().step_by(2).map(|row| &row.path).collect();
    assert_eq!(paths, ["wifi", "impaired", "scheduled", "varying", "recorded"]);
    assert!(summary.iter().all(|row| (row.runs, row.valid_runs) == (2, 2)), "{summary:?}");
}

#[test]
fn stored_results_give_the_figures_that_they_gave_then() {
    let report = stock_report(&sample(""));
    for file in ["summary.csv", "flows.csv", "series.csv"] {
        let old = rows(sample(file));
        let new = rows(report.path().join(file));
        assert!(!old.is_empty() && old.len() == new.len(), "{file}");
        for (old, new) in old.iter().zip(&new) {
            old.iter().for_each(|(column, value)| assert_eq!(&new[column], value, "{column}"));
        }
    }
}

#[test]
fn new_results_have_every_field_of_the_stored_ones() {
    let stored = first_lines(&sample(""));
    let custom = Custom::default().controller("mine", [("gain", 2.0)], |_| Algorithm::default());
    let scenario = Scenario::parse(stored[0]["scenario"].as_str().unwrap(), "again", &custom);
    let folder = tempfile::tempdir().unwrap();
    let sweep = Sweep::default().out(folder.path()).jobs(1.try_into().unwrap());
    sweep.run(&scenario.unwrap()).unwrap();
    assert_has_fields(&first_lines(folder.path()), &stored);
}
