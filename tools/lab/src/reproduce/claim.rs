//! A paper's claim, our figure, and the rule that compares them.

use serde::Serialize;

use super::runs::Runs;

/// How far our figure may be from one that a paper reports. One rule serves every experiment.
const TOLERANCE: f64 = 0.25;

/// One of a paper's experiments.
pub(super) struct Experiment {
    pub(super) id: &'static str,
    /// Where the paper reports it.
    pub(super) source: &'static str,
    /// Each is a file's name and its text.
    pub(super) scenarios: &'static [(&'static str, &'static str)],
    /// Gets the trials of each scenario in turn.
    pub(super) judge: fn(&[Runs<'_>]) -> Vec<Claim>,
}

/// The name and text of shipped scenarios.
macro_rules! scenarios {
    ($($name:literal),+) => {
        &[$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios/", $name, ".toml")))),+]
    };
}
pub(super) use scenarios;

#[derive(Debug, Serialize)]
pub(super) struct Claim {
    pub(super) measure: String,
    pub(super) paper: String,
    pub(super) ours: String,
    pub(super) held: bool,
}

impl Claim {
    pub(super) fn new(measure: &str, paper: &str, ours: String, held: bool) -> Self {
        Self { measure: measure.into(), paper: paper.into(), ours, held }
    }

    /// Holds if ours is within the tolerance of the paper's.
    pub(super) fn near(measure: &str, paper: f64, ours: f64) -> Self {
        Self::new(measure, &paper.to_string(), list(&[ours]), is_near(paper, ours))
    }

    /// Holds if there are values and each passes `test`.
    pub(super) fn all(
        measure: &str,
        paper: &str,
        ours: &[f64],
        test: impl Fn(f64) -> bool,
    ) -> Self {
        Self::new(
            measure,
            paper,
            list(ours),
            !ours.is_empty() && ours.iter().all(|&value| test(value)),
        )
    }

    /// For a setting that the paper leaves out. It gives `ours` on each of `runs`' paths, and names
    /// those on which it passes `test`. It holds only if that is all of them.
    pub(super) fn swept(
        measure: &str,
        paper: &str,
        runs: &Runs<'_>,
        ours: impl Fn(&Runs<'_>) -> f64,
        test: impl Fn(f64) -> bool,
    ) -> Self {
        let paths = runs.paths();
        let values = Vec::from_iter(paths.iter().map(ours));
        let mut claim = Self::all(measure, paper, &values, &test);
        let passing = paths.iter().zip(values).filter(|(_, value)| test(*value));
        let passing = Vec::from_iter(passing.map(|(path, _)| path.swept_setting()));
        if !claim.held && !passing.is_empty() {
            claim.ours += &format!("; holds at {}", passing.join("; "));
        }
        claim
    }

    /// [`Self::swept`], with the rule of [`Self::near`].
    pub(super) fn swept_near(
        measure: &str,
        paper: f64,
        runs: &Runs<'_>,
        ours: impl Fn(&Runs<'_>) -> f64,
    ) -> Self {
        Self::swept(measure, &paper.to_string(), runs, ours, |ours| is_near(paper, ours))
    }

    /// Holds if each value is above the one before.
    pub(super) fn rising(measure: &str, ours: &[f64]) -> Self {
        Self::new(measure, "rising", list(ours), ours.len() > 1 && ours.is_sorted_by(|a, b| a < b))
    }
}

pub(super) fn is_near(paper: f64, ours: f64) -> bool {
    (ours / paper - 1.0).abs() <= TOLERANCE
}

/// Three significant digits each.
pub(super) fn list(values: &[f64]) -> String {
    let text = |&value: &f64| {
        let decimals = (2.0 - (value.abs() * 1.0005).log10().floor()).clamp(0.0, 3.0) as usize;
        match value {
            0.0 => "0".into(),
            _ if value.is_finite() => format!("{value:.decimals$}"),
            _ => "none".to_string(),
        }
    };
    values.iter().map(text).collect::<Vec<_>>().join(", ")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Verdict {
    Held,
    PartlyHeld,
    DidNotHold,
    /// A trial failed, or some case had no valid one.
    NotMeasured,
}

impl Verdict {
    pub(super) fn of(claims: &[Claim]) -> Self {
        match claims.iter().filter(|claim| claim.held).count() {
            0 => Self::DidNotHold,
            held if held == claims.len() => Self::Held,
            _ => Self::PartlyHeld,
        }
    }

    pub(super) fn words(self) -> &'static str {
        ["held", "partly held", "did not hold", "not measured"][self as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_follows_from_the_figures() {
        let verdict = |ours: &[f64]| {
            Verdict::of(&Vec::from_iter(ours.iter().map(|&ours| Claim::near("", 100.0, ours))))
        };
        assert_eq!(verdict(&[75.0, 125.0]), Verdict::Held);
        assert_eq!(verdict(&[74.0, 100.0]), Verdict::PartlyHeld);
        assert_eq!(verdict(&[126.0, f64::NAN]), Verdict::DidNotHold);
        assert!(
            !Claim::all("", "", &[], |_| true).held && !Claim::rising("", &[1.0, f64::NAN]).held
        );
    }
}
