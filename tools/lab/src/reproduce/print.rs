//! Prints findings for a terminal or as a Markdown table.

use std::io::{Result, Write};

use super::Finding;
use super::causes::Explanation;
use super::claim::Claim;
use crate::report::plot::{Plot, Section};

fn mark(held: bool) -> &'static str {
    if held { "yes" } else { "no" }
}

pub(super) fn text(out: &mut impl Write, finding: &Finding) -> Result<()> {
    let Finding { id, paper, source, verdict, unusable_trials, claims, causes } = finding;
    writeln!(out, "{id} ({paper}, {source}): {}", verdict.words())?;
    for claim in claims {
        writeln!(
            out,
            "  {:3}  {}: paper {}; ours {}",
            mark(claim.held),
            claim.measure,
            claim.paper,
            claim.ours
        )?;
    }
    for cause in causes {
        writeln!(out, "  why  {}\n       {}", cause.explanation, cause.evidence())?;
    }
    if *unusable_trials > 0 {
        writeln!(out, "       left out as failed or invalid: {unusable_trials} trials")?;
    }
    Ok(())
}

pub(super) fn markdown(out: &mut impl Write, findings: &[Finding]) -> Result<()> {
    writeln!(out, "| Experiment | Measure | Paper | Ours | Holds |\n|---|---|---|---|---|")?;
    for Finding { id, source, verdict, unusable_trials, claims, .. } in findings {
        let mut heading = format!("**{id}**, {source}: **{}**", verdict.words());
        if *unusable_trials > 0 {
            heading += &format!(" ({unusable_trials} trials left out)");
        }
        for claim in claims {
            let heading = std::mem::take(&mut heading);
            writeln!(
                out,
                "| {heading} | {} | {} | {} | {} |",
                claim.measure,
                claim.paper,
                claim.ours,
                mark(claim.held)
            )?;
        }
    }
    // A cause that several experiments share is listed once.
    let mut causes: Vec<(Vec<&str>, &Explanation)> = Vec::new();
    for finding in findings {
        for cause in &finding.causes {
            match causes.iter_mut().find(|(_, known)| *known == cause) {
                Some((ids, _)) => ids.push(finding.id),
                None => causes.push((vec![finding.id], cause)),
            }
        }
    }
    if !causes.is_empty() {
        writeln!(out, "\n| Experiment | Why a claim fails | The test |\n|---|---|---|")?;
    }
    causes.iter().try_for_each(|(ids, cause)| {
        writeln!(out, "| {} | {} | {} |", ids.join(", "), cause.explanation, cause.evidence())
    })
}

pub(super) fn section(finding: &Finding, plots: Vec<Plot>) -> Section {
    let Finding { id, paper, source, verdict, claims, causes, .. } = finding;
    let row =
        |it: &Claim| [it.measure.clone(), it.paper.clone(), it.ours.clone(), mark(it.held).into()];
    let note = |it: &Explanation| format!("{} The test: {}.", it.explanation, it.evidence());
    Section {
        id,
        heading: format!("{id} ({paper}, {source}): {}", verdict.words()),
        claims: claims.iter().map(row).collect(),
        notes: causes.iter().map(note).collect(),
        plots,
    }
}
