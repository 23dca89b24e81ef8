//! Chooses who takes part, and refuses at once those who cannot.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use headstart_cc::Algorithm;
use headstart_sim::link::Capacity;
use headstart_sim::{Path, Tuned};

use super::Settings;
use crate::sender::LINUX_START;
use crate::{ClientWindow, Flow, LinkKind, Sender, SenderKind, Trial};

/// In virtual time, the gap between a download and the one that resumes from it.
const PAUSE: Duration = Duration::from_secs(1);

/// Lets a sender that uses Careful Resume make the same download once beforehand, to learn from.
pub(super) fn prime(trial: &mut Trial) -> Result<()> {
    let sender = &trial.flows[0].sender;
    let resumes = sender.algorithm().is_some_and(Algorithm::resumes);
    let (SenderKind::Stack(make), true) = (sender.kind(), resumes) else { return Ok(()) };
    let factory = make();
    trial.flows[0].sender = Sender::new(sender.name(), move || factory.clone());
    let took = trial.run()?.flows[0].lifetime_s().unwrap_or_default();
    if trial.link == LinkKind::Sim {
        // Virtual time starts again, and what was learned must not lie in the future.
        let later = Duration::from_secs_f64(took) + trial.path.rtt() + PAUSE;
        trial.flows[0].start = later;
        trial.time_limit += later;
        ensure!(
            !matches!(trial.path.down.capacity, Capacity::Schedule(_)),
            "in sim, a sender that resumes starts too late for --schedule; use --link emu"
        );
    }
    Ok(())
}

/// The senders in the order of the table, and the name of the one that gains are measured against.
pub(super) fn choose(settings: &Settings, path: &Path) -> Result<(Vec<Sender>, String)> {
    let mut senders = Vec::<Sender>::new();
    let mut add = |sender: Sender| {
        let name = sender.name().to_owned();
        if senders.iter().all(|other| other.name() != name) {
            senders.push(sender);
        }
        name
    };
    let check = |sender: &Sender| {
        let flow = Flow::new(sender.clone(), 1, ClientWindow::Default);
        Trial::new(path.clone(), vec![flow], settings.link, settings.seed).check()
    };

    let ours = settings.senders.clone();
    ours.iter().try_for_each(check)?;
    let ours: Vec<_> = ours.into_iter().map(&mut add).collect();
    let mut baselines = Vec::new();
    for name in baseline_names(settings, path) {
        let sender: Sender = name.parse()?;
        match check(&sender) {
            Ok(()) => baselines.push(add(sender)),
            Err(error) if settings.baselines.is_empty() => tracing::warn!("no {name}: {error:#}"),
            Err(error) => return Err(error),
        }
    }
    let baseline =
        baselines.first().or(ours.first()).context("there is no sender; name one")?.clone();
    Ok((senders, baseline))
}

fn baseline_names<'a>(settings: &'a Settings, path: &Path) -> Vec<&'a str> {
    if !settings.baselines.is_empty() {
        return settings.baselines.iter().map(String::as_str).filter(|&it| it != "none").collect();
    }
    let untuned: &[_] = match settings.link {
        // With settings, `hystart` is no stand-in for Linux, so the plain one gets a name of its own.
        LinkKind::Sim if settings.has_settings => &["hystart/cubic"],
        LinkKind::Sim => &[LINUX_START],
        _ => &["linux-cubic", "linux-bbr"],
    };
    let tuned = Tuned::ALL.iter().map(|kernel| kernel.name());
    // On a trace its fixed rate is no bound.
    let oracle = (!matches!(path.down.capacity, Capacity::Trace(_))).then_some("oracle");
    untuned.iter().copied().chain(tuned).chain(oracle).collect()
}
