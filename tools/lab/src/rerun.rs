//! Runs one trial of saved results again, alone, with its traces and its packets.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use headstart_trace::{self as trace, Timebase};

use crate::study::write_and_describe;
use crate::taps::{tap, trace_flow};
use crate::{Custom, LinkKind, Results, Scenario};

/// Writes into `out`, or else `trial-NUMBER` in `folder`. Returns what to tell the user.
pub fn run(folder: &Path, number: usize, out: Option<PathBuf>, custom: &Custom) -> Result<String> {
    let [saved] = &Results::load(&[folder.into()])?[..] else {
        bail!(
            "{folder:?} does not hold the results of one scenario; give the --out folder of a run, or \
             after `lab reproduce` the experiment's folder in it"
        );
    };
    let earlier = saved.rows.iter().find(|row| row.index == number);
    let earlier = earlier
        .with_context(|| format!("{folder:?} has no trial {number}; see its flows.csv for them"))?;
    let scenario = Scenario::of_results(&saved.header, custom)
        .context("only the trials of `lab run` and `lab reproduce` can be run again")?;
    let mut trial = scenario.trial(number);
    let planned = scenario.row(number, &trial, earlier.outcome.clone());
    ensure!(
        planned == *earlier,
        "this headstart would make another trial {number}; use the one that ran it"
    );
    trial.check()?;
    trial.sample_every = trial.sample_every.or(Some(trial.fitting_sample_interval()));

    let folder = folder.parent().filter(|_| folder.is_file()).unwrap_or(folder);
    let out = out.unwrap_or_else(|| folder.join(format!("trial-{number}")));
    Results::reserve(&out)?;
    let timebase = if trial.link == LinkKind::Sim { Timebase::Virtual } else { Timebase::Real };
    let files = trace::Settings {
        trace: Some(out.join("traces")),
        pcap: (trial.link != LinkKind::Netem).then(|| out.join("packets.pcapng")),
    };
    let tracer = files.tracer(timebase)?.context("no folder for the traces")?;
    let capture = files.capture(timebase)?.map(Arc::new);
    for flow in &mut trial.flows {
        let label = flow.sender.name().to_owned();
        trace_flow(flow, &tracer, &label);
    }
    let outcome = match capture.clone() {
        Some(capture) => trial.run_tapped(Box::new(tap(capture))),
        None => trial.run(),
    };
    let row = scenario.row(number, &trial, outcome?);
    drop(trial);
    tracer.finish().context("cannot write the traces")?;
    if let Some(capture) = capture.and_then(Arc::into_inner) {
        capture.finish().context("cannot write the capture")?;
    }

    let [before, now] = [earlier, &row].map(|row| match row.mean(|flow| flow.fct_s) {
        Some(seconds) => format!("{seconds:.6} s"),
        None => row.outcome.status.name().into(),
    });
    let summary =
        format!("{} on {}, seed {}: {now}, and {before} before", row.sender, row.path, row.seed);
    let mut results = Results::new(scenario.header());
    results.header.trials = 1;
    results.rows.push(row);
    results.save(&out)?;
    Ok(format!("{summary}\n{}", write_and_describe(&[results], &out)?))
}
