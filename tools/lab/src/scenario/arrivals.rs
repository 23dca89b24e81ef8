//! Downloads that arrive at random, with sizes from a distribution, and together make a given load.

use std::collections::BTreeSet;
use std::path::Path as FilePath;
use std::time::Duration;

use fastrand::Rng;
use headstart_cc::Rate;
use headstart_units::{Share, Span};

use super::Sizes;
use super::fields::{Fields, Result, refuse};
use crate::Trial;
use crate::path_spec::Traces;

/// Leaves room under [`Trial::MAX_FLOWS`] for chance, and for neighbours.
const MAX_EXPECTED: f64 = 0.8 * Trial::MAX_FLOWS as f64;

#[derive(Clone, Debug)]
pub(super) struct Arrivals {
    pub(super) sizes: Sizes,
    pub(super) duration: Duration,
}

impl Arrivals {
    /// Reads `[arrivals]`, and returns the loads to sweep too.
    pub(super) fn read(mut table: Fields<'_>, files: &mut Traces) -> Result<(Self, Vec<f64>)> {
        let loads = table.list::<Share>("load")?;
        if loads.is_empty() || loads.iter().any(|load| load.get_ref().0 == 0.0) {
            return refuse(table.place, "arrivals need a load; add the like of load = \"30%\"");
        }
        // A path is named for its load, to a hundredth of a percent.
        let mut names = BTreeSet::new();
        if let Some(twice) =
            loads.iter().find(|load| !names.insert((load.get_ref().0 * 1e4).round() as u64))
        {
            return refuse(twice.span(), "load lists this twice; remove one");
        }
        let sizes = match table.placed::<String>("sizes")? {
            Some(name) if !name.get_ref().trim().eq_ignore_ascii_case("web") => {
                let file = FilePath::new(name.get_ref());
                let text = files
                    .text(file, "table of sizes")
                    .or_else(|error| refuse(name.span(), error))?;
                Sizes::parse(text)
                    .or_else(|error| refuse(name.span(), format!("{file:?}, {error}")))?
            }
            _ => Sizes::web(),
        };
        let wanted = "above 0 and at most 24h";
        let is_sound = |it: &Span| (1e-9..=86_400.0).contains(&it.0.as_secs_f64());
        let duration =
            table.checked("for", wanted, is_sound)?.map_or(Duration::from_secs(30), |it| it.0);
        table.finish()?;
        Ok((Self { sizes, duration }, loads.iter().map(|load| load.get_ref().0).collect()))
    }

    fn per_second(&self, rate: Rate, load: f64) -> f64 {
        load * rate.bytes_per_second() as f64 / self.sizes.mean()
    }

    pub(super) fn expected(&self, rate: Rate, load: f64) -> f64 {
        self.per_second(rate, load) * self.duration.as_secs_f64()
    }

    pub(super) fn check(&self, rate: Rate, load: f64) -> Result<()> {
        let expected = self.expected(rate, load);
        if expected > MAX_EXPECTED {
            let message = format!(
                "about {expected:.0} downloads would arrive in a trial, and {MAX_EXPECTED} is the \
                 limit; shorten `for`, or lower the load"
            );
            return refuse(usize::MAX..usize::MAX, message);
        }
        Ok(())
    }

    /// Each one's start and size. The first comes at once, so that no trial is empty.
    pub(super) fn draw(
        &self,
        rate: Rate,
        load: f64,
        seed: u64,
    ) -> impl Iterator<Item = (Duration, u64)> {
        let mut rng = Rng::with_seed(!seed);
        let per_second = self.per_second(rate, load);
        let mut next_s = 0.0;
        std::iter::from_fn(move || {
            let start =
                Duration::try_from_secs_f64(next_s).ok().filter(|&at| at < self.duration)?;
            next_s -= (1.0 - rng.f64()).ln() / per_second;
            Some((start, self.sizes.draw(&mut rng)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrivals_make_their_load() {
        let arrivals = Arrivals { sizes: Sizes::web(), duration: Duration::from_secs(20_000) };
        let rate = Rate::from_bytes_per_second(10_000_000);
        let bytes: u64 = arrivals.draw(rate, 0.4, 1).map(|(_, size)| size).sum();
        assert!((0.39..0.41).contains(&(bytes as f64 / rate.bytes_in(arrivals.duration) as f64)));
    }
}
