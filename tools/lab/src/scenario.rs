//! A sweep over paths, clients, sizes, senders and seeds, as a TOML file describes it.

mod arrivals;
mod parameters;
mod paths;
mod read;
mod senders;
mod sizes;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path as FilePath;
use std::time::Duration;

use anyhow::{Result, ensure};
use headstart_input::fields;
use headstart_sim::link::Capacity;
use headstart_sim::workload::Exchange;

use self::arrivals::Arrivals;
use self::paths::NamedPath;
pub use self::sizes::Sizes;
use super::exchanges::Workload;
use super::path_spec::{Traces, properties};
use super::{
    ClientWindow, Custom, Error, ErrorKind, Flow, Header, LinkKind, Outcome, Row, Sender,
    SenderKind, Trial, text_file,
};

const MAX_FILE_BYTES: u64 = 4_000_000;

/// The most flows in a sweep, which bounds the memory that its results take.
const MAX_DOWNLOADS: usize = 5_000_000;

/// A checked scenario: every combination of its paths, client windows, sizes and senders, once for
/// each run. `docs/lab.md` describes the TOML that it is read from.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// What carries the packets.
    pub(super) link: LinkKind,
    /// How often each case is run.
    pub(super) runs: usize,
    /// The first run's seed; later runs count up from it.
    seed: u64,
    name: String,
    text: String,
    traces: BTreeMap<String, String>,
    custom: Custom,
    /// The values that `set` gives to parameters.
    settings: BTreeMap<String, String>,
    /// `workload` or `after`, as written.
    exchanges: BTreeMap<String, String>,
    paths: Vec<NamedPath>,
    senders: Vec<Sender>,
    baseline: Option<String>,
    sizes: Vec<Option<u64>>,
    clients: Vec<ClientWindow>,
    flows: Vec<FlowPlan>,
    /// What the flows under test carry first.
    earlier: Vec<Exchange>,
    workload: Option<Workload>,
    arrivals: Option<Arrivals>,
    time_limit: Duration,
    sample_every: Option<Duration>,
    sampled_runs: usize,
    wide_window: Option<u32>,
}

/// A flow of every trial. With no sender or size of its own, it takes the one being swept.
#[derive(Clone, Debug, Default)]
struct FlowPlan {
    sender: Option<Sender>,
    size: Option<Option<u64>>,
    start: Duration,
    /// The start is later by a seeded random time of up to this.
    spread: Duration,
    rtt: Option<Duration>,
}

impl FlowPlan {
    fn is_under_test(&self) -> bool {
        self.sender.is_none() && self.size.is_none()
    }
}

/// Where a trial stands on each axis of the sweep.
struct Place {
    run: usize,
    path: usize,
    client: ClientWindow,
    size: Option<u64>,
    sender: usize,
}

/// The first trial of `scenario` and its last. As a method, this would be part of the promise that
/// `headstart` makes for [`Scenario`].
pub fn outermost_trials(scenario: &Scenario) -> [Trial; 2] {
    [0, scenario.trials() - 1].map(|index| scenario.trial(index))
}

impl Scenario {
    /// Reads a scenario file. It may name the algorithms in `custom` as well as those built in.
    pub fn load(file: impl AsRef<FilePath>, custom: &Custom) -> Result<Self, Error> {
        let text = text_file::read(file.as_ref(), "scenario", MAX_FILE_BYTES);
        Self::parse(&text.map_err(|error| ErrorKind::Invalid.of(error))?, file, custom)
    }

    /// Reads `text` as if it were in `file`, which names it in errors and locates its traces.
    pub fn parse(text: &str, file: impl AsRef<FilePath>, custom: &Custom) -> Result<Self, Error> {
        Self::read(text, file.as_ref(), custom).map_err(|error| ErrorKind::Invalid.of(error))
    }

    /// This scenario on another link than the one that it names.
    #[must_use]
    pub fn with_link(self, link: LinkKind) -> Self {
        Self { link, ..self }
    }

    fn read(text: &str, file: &FilePath, custom: &Custom) -> Result<Self> {
        custom.check()?;
        let text = text_file::tidy(text);
        let stem = file.file_stem().unwrap_or_default().to_string_lossy();
        let folder = file.parent().unwrap_or(FilePath::new(""));
        let scenario = read::scenario(&text, &stem, Traces::in_folder(folder), custom)
            .map_err(|refusal| refusal.in_file(file, &text))?;
        scenario.check_size()?;
        Ok(scenario)
    }

    /// The scenario that results were made from, with its traces.
    pub(super) fn of_results(header: &Header, custom: &Custom) -> Result<Self> {
        let traces = Traces::saved(header.traces.clone());
        let read = read::scenario(&header.scenario, &header.name, traces, custom);
        let scenario =
            read.map_err(|it| it.in_file(FilePath::new("their scenario"), &header.scenario))?;
        Ok(scenario.with_link(header.link))
    }

    /// Changes the number of runs. If all of them kept time series, all still do.
    pub(super) fn set_runs(&mut self, runs: usize) {
        if self.sampled_runs >= self.runs {
            self.sampled_runs = runs;
        }
        self.runs = runs;
    }

    pub(super) fn check_size(&self) -> Result<()> {
        let arrivals = self.paths.iter().filter_map(|named| {
            Some(self.arrivals.as_ref()?.expected(named.path.rate()?, named.load?) as usize + 1)
        });
        ensure!(
            self.trials().saturating_mul(self.flows.len() + arrivals.max().unwrap_or(0))
                <= MAX_DOWNLOADS,
            "{:?} sweeps over {MAX_DOWNLOADS} downloads, which is the limit; lower runs or split it",
            self.name
        );
        Ok(())
    }

    /// The number of trials.
    pub(super) fn trials(&self) -> usize {
        let axes = [self.paths.len(), self.clients.len(), self.sizes.len(), self.senders.len()];
        axes.into_iter().fold(self.runs, usize::saturating_mul)
    }

    /// Whether the trial is the oracle's on a trace, where it is no bound. A baseline is needed anyway.
    pub(super) fn is_left_out(&self, index: usize) -> bool {
        let place = self.place(index);
        let sender = &self.senders[place.sender];
        matches!(sender.kind(), SenderKind::Oracle)
            && self.baseline.as_deref() != Some(sender.name())
            && matches!(self.paths[place.path].path.down.capacity, Capacity::Trace(_))
    }

    /// The number of consecutive trials that differ only in their sender.
    pub(super) fn senders(&self) -> usize {
        self.senders.len()
    }

    /// Senders change fastest and runs slowest, so that a drifting machine affects all alike. The
    /// order of senders turns with each run, so that none always goes first.
    fn place(&self, mut index: usize) -> Place {
        let mut along = |length: usize| {
            let position = index % length;
            index /= length;
            position
        };
        let turn = along(self.senders.len());
        let size = self.sizes[along(self.sizes.len())];
        let client = self.clients[along(self.clients.len())];
        let path = along(self.paths.len());
        Place { run: index, path, client, size, sender: (turn + index) % self.senders.len() }
    }

    /// Trial number `index`, which is made from its number alone.
    pub(super) fn trial(&self, index: usize) -> Trial {
        let place = self.place(index);
        let seed = self.seed.wrapping_add(place.run as u64);
        let mut starts = fastrand::Rng::with_seed(seed);
        let earlier =
            |size| self.workload.map_or_else(|| self.earlier.clone(), |it| it.earlier(size));
        let flows = self.flows.iter().map(|plan| Flow {
            sender: plan.sender.as_ref().unwrap_or(&self.senders[place.sender]).clone(),
            size: plan.size.unwrap_or(place.size),
            start: plan.start + plan.spread.mul_f64(starts.f64()),
            rtt: plan.rtt,
            client: place.client,
            earlier: if plan.is_under_test() {
                earlier(place.size.unwrap_or(Flow::ENDLESS))
            } else {
                Vec::new()
            },
        });
        let NamedPath { path, hosts, load, .. } = &self.paths[place.path];
        let arrivals = self.arrivals.iter().zip(path.rate().zip(*load));
        let arrivals = arrivals.flat_map(|(stream, (rate, load))| stream.draw(rate, load, seed));
        let arrivals = arrivals.map(|(start, size)| Flow {
            start,
            ..Flow::new(self.senders[place.sender].clone(), size, place.client)
        });
        let flows = flows.chain(arrivals).take(Trial::MAX_FLOWS).collect();
        let mut trial = Trial::new(path.clone(), flows, self.link, seed);
        trial.hosts = *hosts;
        trial.time_limit = self.time_limit;
        trial.wide_window = self.wide_window;
        // A smaller download's series is the beginning of the largest one's.
        let is_largest = self
            .sizes
            .iter()
            .all(|size| size.unwrap_or(u64::MAX) <= place.size.unwrap_or(u64::MAX));
        if place.run < self.sampled_runs && is_largest {
            trial.sample_every =
                Some(self.sample_every.unwrap_or_else(|| trial.fitting_sample_interval()));
        }
        trial
    }

    pub(super) fn row(&self, index: usize, trial: &Trial, outcome: Outcome) -> Row {
        let place = self.place(index);
        let mut row = Row::new(index, &self.paths[place.path].name, trial, outcome);
        row.sender = self.senders[place.sender].name().into();
        row.size_bytes = place.size;
        row.flows.iter_mut().skip(self.flows.len()).for_each(|flow| flow.is_arrival = true);
        row
    }

    pub(super) fn header(&self) -> Header {
        let mut header = Header::new(&self.name, self.link, &self.text);
        header.baseline = self.baseline.clone();
        header.traces = self.traces.clone();
        header.trials = (0..self.trials()).filter(|&index| !self.is_left_out(index)).count();
        for NamedPath { name, path, hosts, load, keys } in &self.paths {
            let mut all = properties(path, hosts);
            all.extend(keys.iter().map(|(key, text)| (key.clone(), text.as_str().into())));
            all.extend(load.map(|load| ("load".into(), load.into())));
            header.paths.insert(name.clone(), all);
        }
        for sender in self.senders.iter().filter(|sender| sender.kind().is_ours()) {
            let mut settings = self.settings.clone();
            settings.retain(|key, _| sender.reads(key));
            header
                .settings
                .extend((!settings.is_empty()).then(|| (sender.name().into(), settings)));
        }
        header.exchanges = self.exchanges.clone();
        header.seed = Some(self.seed);
        header.custom = self.custom.describe();
        header
    }

    /// One trial for each path and sender, which between them show all that could be refused.
    pub(super) fn specimens(&self) -> impl Iterator<Item = Trial> {
        let per_path = self.clients.len() * self.sizes.len() * self.senders.len();
        let indices =
            (0..self.senders.len()).chain((1..self.paths.len()).map(move |path| path * per_path));
        indices.map(|index| self.trial(index))
    }
}
