//! Why claims fail: for each, an explanation, and an experiment that could refute it.

mod hystart;
mod search;
mod suss;

use serde::Serialize;

use super::claim::Claim;
use super::runs::Runs;

pub(super) struct Cause {
    /// The experiments that it is about.
    pub(super) of: &'static [&'static str],
    pub(super) explanation: &'static str,
    /// Each is a file's name and its text.
    pub(super) scenarios: &'static [(&'static str, &'static str)],
    /// What the explanation predicts stands in place of the paper's value.
    pub(super) test: fn(&[Runs<'_>]) -> Claim,
}

/// A cause, and how its experiment came out.
#[derive(Debug, PartialEq, Serialize)]
pub(super) struct Explanation {
    pub(super) explanation: &'static str,
    pub(super) measure: String,
    pub(super) predicted: String,
    pub(super) ours: String,
    pub(super) confirmed: bool,
}

pub(super) fn all() -> impl Iterator<Item = &'static Cause> {
    [suss::CAUSES, search::CAUSES, hystart::CAUSES].into_iter().flatten()
}

impl Cause {
    pub(super) fn judge(&self, runs: &[Runs<'_>]) -> Explanation {
        let Claim { measure, paper, ours, held } = (self.test)(runs);
        Explanation {
            explanation: self.explanation,
            measure,
            predicted: paper,
            ours,
            confirmed: held,
        }
    }
}

impl Explanation {
    pub(super) fn evidence(&self) -> String {
        let verdict = if self.confirmed { "" } else { ", which does not confirm it" };
        format!("{}: predicted {}; found {}{verdict}", self.measure, self.predicted, self.ours)
    }
}
