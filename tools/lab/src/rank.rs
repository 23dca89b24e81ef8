//! Ranks senders on the simulator's draw of random cases, against tuned Linux.

use std::fmt::Write;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};
use headstart_cc::{Algorithm, Role, catalogue};
use headstart_sim::draw::{Case, Outcome};
use indicatif::{ProgressBar, ProgressFinish};
use rayon::prelude::*;

use crate::estimate::{Estimate, mean};
use crate::{ClientWindow, Custom, Flow, Sender};

/// `auto` was tuned on other seeds.
const FIRST_SEED: u64 = 1_000_000;
const KERNELS: [&str; 2] = ["tuned-bbr", "tuned-cubic"];
/// A case counts as far slower beyond this multiple of the slower kernel's time.
const FAR_SLOWER: f64 = 1.25;

/// What to rank.
#[derive(Debug)]
pub struct Settings {
    /// Beside the tuned kernels. With none: every start and controller, built in or custom.
    pub senders: Vec<String>,
    /// How many cases to draw.
    pub cases: NonZero<u32>,
    /// Who fetches them.
    pub client: ClientWindow,
}

/// Returns the ranking as a Markdown table.
pub fn run(settings: &Settings, custom: &Custom) -> Result<String> {
    custom.check()?;
    let senders = senders(settings, custom)?;
    let outcomes = run_cases(settings, &senders)?;
    let of = |sender: usize| outcomes.iter().map(move |case| (case[sender], case));
    let seconds = |outcome: &Outcome| outcome.time.as_secs_f64();
    let mut rows = Vec::new();
    for (index, sender) in senders.iter().enumerate() {
        let over = |kernel: usize| {
            let logs = of(index).map(|(ours, all)| (seconds(&ours) / seconds(&all[kernel])).ln());
            Estimate::of(&Vec::from_iter(logs)).context("no case was drawn")
        };
        let [bbr, cubic] = [over(0)?, over(1)?];
        let [low, high] = bbr.bounds().map(f64::exp);
        let percent = |share: &dyn Fn(&Outcome, &[Outcome]) -> f64| {
            100.0 * mean(of(index).map(|(ours, all)| share(&ours, all))).unwrap_or_default()
        };
        let slower = percent(&|ours, all| {
            f64::from(seconds(ours) > FAR_SLOWER * seconds(&all[0]).max(seconds(&all[1])))
        });
        let resent = percent(&|ours, _| ours.retransmitted);
        let interval = bbr.margin.map(|_| format!(" ({low:.3} to {high:.3})")).unwrap_or_default();
        let times = format!("{:.3}{interval} | {:.3}", bbr.mean.exp(), cubic.mean.exp());
        rows.push((
            bbr.mean,
            format!("| `{}` | {times} | {slower:.1}% | {resent:.1}% |", sender.name()),
        ));
    }
    rows.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut table = String::from(
        "| Sender | Time over tuned BBR's (95% interval) | over tuned CUBIC's | Cases over 25% slower \
         than both | Resent |\n|---|---|---|---|---|",
    );
    rows.iter().try_for_each(|(_, row)| write!(table, "\n{row}"))?;
    Ok(table)
}

/// The kernels come first.
fn senders(settings: &Settings, custom: &Custom) -> Result<Vec<Sender>> {
    let is_whole = |role| matches!(role, Role::SlowStart | Role::Controller);
    // `steady` alone is `auto`.
    let built_in = catalogue().iter().filter(|it| is_whole(it.role()) && it.name != "steady");
    let all = || custom.senders().chain(built_in.map(|entry| entry.name.into())).collect();
    let chosen: Vec<String> =
        if settings.senders.is_empty() { all() } else { settings.senders.clone() };
    let mut senders = Vec::<Sender>::new();
    for name in KERNELS.into_iter().chain(chosen.iter().map(String::as_str)) {
        let sender = Sender::parse_with(name, Algorithm::builder(), custom.clone())?;
        if senders.iter().all(|known| known.name() != sender.name()) {
            senders.push(sender);
        }
    }
    Ok(senders)
}

/// For each case, in order, each sender's outcome.
fn run_cases(settings: &Settings, senders: &[Sender]) -> Result<Vec<Vec<Outcome>>> {
    let client = settings.client.model().context("the draw has no wide client; choose another")?;
    let count = u64::from(settings.cases.get());
    let bar = ProgressBar::new(count).with_finish(ProgressFinish::AndClear);
    let run_case = |seed| {
        let case = Case::draw(seed, &[]);
        let run = |sender: &Sender| {
            let factory =
                Flow::new(sender.clone(), case.size, settings.client).factory(&case.path)?;
            catch_unwind(AssertUnwindSafe(|| case.run(&factory, client)))
                .map_err(|_| anyhow!("{} panicked with seed {seed}; see above", sender.name()))?
                .with_context(|| format!("{} did not finish", sender.name()))
        };
        bar.inc(1);
        senders.iter().map(run).collect()
    };
    (FIRST_SEED..FIRST_SEED + count).into_par_iter().map(run_case).collect()
}

#[cfg(test)]
mod tests {
    use headstart_cc::{Controller, Open};

    use super::*;

    #[test]
    fn a_sender_that_panics_is_named_with_its_seed() {
        let broken = |[]: [f64; 0]| |_: &Open| -> Box<dyn Controller> { panic!("oops") };
        let custom = Custom::default().controller("broken", [], broken);
        let senders = vec!["broken".into()];
        let settings =
            Settings { senders, cases: NonZero::<u32>::MIN, client: ClientWindow::Default };
        let error = run(&settings, &custom).unwrap_err().to_string();
        assert_eq!(error, "broken panicked with seed 1000000; see above");
    }
}
