//! `headstart algos`: lists the algorithms, with their sources, parameters and departures.

use std::io::{self, Write};

use anyhow::Result;
use headstart_cc::{Algorithm, Entry, Parameter, Role, catalogue};
use serde_json::{Value, json};

const JSON_VERSION: u32 = 1;
const WIDTH: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show only these
    #[arg(value_name = "NAME", value_parser = Entry::named)]
    names: Vec<&'static Entry>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let entries = if args.names.is_empty() { catalogue().iter().collect() } else { args.names };
    let text = if args.json { format!("{:#}\n", to_json(&entries)) } else { to_text(&entries) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Whether `serve` and `proxy` use it when no flag is given.
fn is_default(entry: &Entry) -> bool {
    let default = Algorithm::builder().slow_start(Algorithm::FASTEST_SLOW_START).build();
    default.is_ok_and(|it| it.slow_start() == Some(entry.name) || it.cc() == entry.name)
}

/// The flag that chooses `entry`, if one does.
fn flag(entry: &Entry) -> Option<String> {
    match entry.role() {
        Role::SlowStart => Some(format!("--slow-start {}", entry.name)),
        Role::Avoidance | Role::Controller => Some(format!("--cc {}", entry.name)),
        _ => (entry.name == "resume").then(|| "--resume".into()),
    }
}

fn key(entry: &Entry, parameter: &Parameter) -> String {
    format!("{}.{}", entry.name, parameter.name())
}

fn to_json(entries: &[&Entry]) -> Value {
    let describe = |entry: &&Entry| {
        let parameters = entry.parameters.iter().map(|parameter| {
            json!({
                "name": key(entry, parameter),
                "default": parameter.default_value(),
                "accepts": parameter.accepts(),
                "about": parameter.about(),
            })
        });
        json!({
            "name": entry.name,
            "role": entry.role().name(),
            "default": is_default(entry),
            "summary": entry.summary,
            "source": entry.source,
            "parameters": parameters.collect::<Value>(),
            "departures": entry.departures,
        })
    };
    json!({ "version": JSON_VERSION, "algorithms": entries.iter().map(describe).collect::<Value>() })
}

fn to_text(entries: &[&Entry]) -> String {
    let describe = |entry: &&Entry| {
        let default = if is_default(entry) { " (the default)" } else { "" };
        let mut text = format!("{}{default}\n", flag(entry).unwrap_or_else(|| entry.name.into()));
        text += &wrap("  ", entry.summary);
        text += &wrap("  Source:    ", entry.source);
        for departure in entry.departures {
            text += &wrap("  Departure: ", departure);
        }
        for parameter in entry.parameters {
            let key = key(entry, parameter);
            let default = parameter.default_value();
            text += &format!("  --set {key}={default}  ({})\n", parameter.accepts());
            text += &wrap("        ", parameter.about());
        }
        text
    };
    entries.iter().map(describe).collect::<Vec<_>>().join("\n")
}

/// `text` after `label`, in lines that hang from it.
fn wrap(label: &str, text: &str) -> String {
    let mut lines = label.to_owned();
    let mut column = label.len();
    for (index, word) in text.split_whitespace().enumerate() {
        if index > 0 && column + word.len() >= WIDTH {
            lines += &format!("\n{:1$}", "", label.len());
            column = label.len();
        } else if index > 0 {
            lines.push(' ');
            column += 1;
        }
        lines += word;
        column += word.len();
    }
    lines + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_shown_can_be_set() {
        let text = to_text(&catalogue().iter().collect::<Vec<_>>());
        let settings: Vec<_> =
            text.lines().filter_map(|line| line.strip_prefix("  --set ")).collect();
        assert_eq!(
            settings.len(),
            catalogue().iter().map(|entry| entry.parameters.len()).sum::<usize>()
        );
        for setting in settings {
            let (key, value) = setting.split(' ').next().unwrap().split_once('=').unwrap();
            Algorithm::builder().set(key, value).build().unwrap();
        }
        assert!(text.lines().all(|line| line.len() <= WIDTH));
    }

    #[test]
    fn json_is_versioned_and_names_each_parameter_as_it_is_set() {
        let json = to_json(&[Entry::named("suss").unwrap()]);
        let suss = &json["algorithms"][0];
        assert_eq!((&json["version"], &suss["role"]), (&json!(1), &json!("slow-start")));
        assert_eq!(suss["parameters"][0]["name"], "suss.k_max");
        assert_eq!(suss["parameters"][0]["default"], "1");
    }
}
