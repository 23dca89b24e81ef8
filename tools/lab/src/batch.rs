//! Runs trials: one, or many on several threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::realtime::{self, Tap};
use crate::simulate::simulate;
use crate::{Acks, LinkKind, Outcome, Status, Trial};

/// Keeps trials that run side by side in real time from sending their rounds at the same moments.
const STAGGER: Duration = Duration::from_millis(37);

impl Trial {
    /// Runs this trial on its link. An error means that it cannot be run at all; a download that
    /// breaks, or an algorithm that panics in `sim`, is [`Status::Failed`].
    pub fn run(&self) -> Result<Outcome> {
        self.run_on_link(None)
    }

    /// [`Self::run`], showing `tap` each IP packet at the servers' end. `netem` shows none.
    pub fn run_tapped(&self, tap: Tap) -> Result<Outcome> {
        self.run_on_link(Some(tap))
    }

    fn run_on_link(&self, tap: Option<Tap>) -> Result<Outcome> {
        if self.link != LinkKind::Sim {
            return realtime::run(self, tap);
        }
        catch_unwind(AssertUnwindSafe(|| simulate(self, tap))).unwrap_or_else(|panic| {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            let mut outcome =
                Outcome { flows: vec![Default::default(); self.flows.len()], ..Outcome::default() };
            outcome.mark(Status::Failed, format!("panicked: {}", message.unwrap_or("no message")));
            Ok(outcome)
        })
    }

    /// Refuses it if its link cannot run it. For a real-time link this may move the process into a
    /// user namespace, so it must first be called before any thread is started.
    pub fn check(&self) -> Result<()> {
        if self.link != LinkKind::Sim {
            ensure!(
                self.hosts.acks == Acks::Usual,
                "acks works only in sim; remove it, or use --link sim"
            );
            ensure!(!self.hosts.no_sack, "no-sack works only in sim; remove it, or use --link sim");
            return realtime::check(self);
        }
        self.flows.iter().try_for_each(|flow| flow.factory(&self.path).map(drop))
    }
}

/// Numbered trials, and how to get through them.
pub(crate) struct Batch<'a> {
    /// The numbers of those to run, in order.
    pub(crate) pending: &'a [usize],
    /// Makes a trial from its number.
    pub(crate) trial: &'a (dyn Fn(usize) -> Trial + Sync),
    /// Runs the trial of a number.
    pub(crate) perform: &'a (dyn Fn(usize, &mut Trial) -> Result<Outcome> + Sync),
    /// How many run at once.
    pub(crate) jobs: usize,
    /// How often a trial is run while it comes out invalid.
    pub(crate) attempts: usize,
}

type Finished = Result<(usize, Trial, Outcome)>;

impl Batch<'_> {
    /// Gives `record` every attempt as it ends, on this thread, and stops at the first error.
    pub(crate) fn run(
        &self,
        mut record: impl FnMut(usize, &Trial, Outcome) -> Result<()>,
    ) -> Result<()> {
        let next = &AtomicUsize::new(0);
        let (report, reports) = mpsc::sync_channel(64);
        thread::scope(|scope| {
            for (job, report) in (0..).zip(vec![report; self.jobs.min(self.pending.len())]) {
                thread::Builder::new()
                    .spawn_scoped(scope, move || self.work(job * STAGGER, next, &report))?;
            }
            reports.into_iter().try_for_each(|finished| {
                let (index, trial, outcome) = finished?;
                record(index, &trial, outcome)
            })
        })
    }

    fn work(&self, mut lag: Duration, next: &AtomicUsize, report: &mpsc::SyncSender<Finished>) {
        while let Some(&index) = self.pending.get(next.fetch_add(1, Ordering::Relaxed)) {
            for _ in 0..self.attempts {
                let mut trial = (self.trial)(index);
                if trial.link != LinkKind::Sim {
                    thread::sleep(std::mem::take(&mut lag));
                }
                let outcome = (self.perform)(index, &mut trial);
                let status = outcome.as_ref().map(|outcome| outcome.status).ok();
                let sent = report.send(outcome.map(|outcome| (index, trial, outcome)));
                if sent.is_err() || status.is_none() {
                    return;
                }
                if status != Some(Status::Invalid) {
                    break;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use headstart_sim::Path;

    use super::*;

    #[test]
    fn only_an_invalid_trial_is_run_again_and_every_attempt_is_recorded() {
        let statuses = [Status::Valid, Status::Invalid, Status::Failed];
        let batch = Batch {
            pending: &[0, 1, 2],
            trial: &|_| Trial::new(Path::default(), Vec::new(), LinkKind::Sim, 1),
            perform: &|index, _| Ok(Outcome { status: statuses[index], ..Outcome::default() }),
            jobs: 1,
            attempts: 2,
        };
        let mut recorded = Vec::new();
        let record = |index, _: &Trial, _| {
            recorded.push(index);
            Ok(())
        };
        batch.run(record).unwrap();
        assert_eq!(recorded, [0, 1, 1, 2]);
    }
}
