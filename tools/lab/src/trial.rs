//! One run: a path, the flows that cross it, and a seed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use headstart_cc::Factory;
use headstart_sim::link::Outage;
use headstart_sim::oracle::oracle;
use headstart_sim::workload::Exchange;
use headstart_sim::{Client, Path};
use serde::{Deserialize, Serialize};

use super::{Acks, Sender, SenderKind};

/// What carries a trial's packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LinkKind {
    /// Our link model in virtual time: no privileges, and replayable from the seed.
    #[default]
    Sim,
    /// Our link model in real time, with kernel clients.
    Emu,
    /// The kernel's netem in a router namespace, with kernel clients.
    Netem,
}

impl LinkKind {
    /// The name in flags, scenarios and results.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sim => "sim",
            Self::Emu => "emu",
            Self::Netem => "netem",
        }
    }
}

/// The kind of client, which decides the receive window that it offers and when it acknowledges.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ClientWindow {
    /// Stock Linux: 64 kB at first, growing with the transfer.
    #[default]
    #[serde(alias = "linux")]
    Default,
    /// Many megabytes from the start, so that only the sender sets the pace.
    Wide,
    /// A model of Android, of a kind that the seed picks.
    Android,
    /// A model of iOS and macOS.
    Apple,
    /// A model of Windows, of a kind that the seed picks.
    Windows,
}

impl ClientWindow {
    /// The name in flags, scenarios and results.
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Wide => "wide",
            Self::Android => "android",
            Self::Apple => "apple",
            Self::Windows => "windows",
        }
    }

    /// Its name for a reader, who must not take a model for the real thing.
    pub(crate) fn label(self) -> String {
        format!("{}{}", if self.is_linux() { "" } else { "modelled " }, self.name())
    }

    /// The receiver that our engine imitates for it; none if its window is simply wide.
    pub(crate) fn model(self) -> Option<Client> {
        match self {
            Self::Default => Some(Client::Linux),
            Self::Wide => None,
            Self::Android => Some(Client::Android),
            Self::Apple => Some(Client::Apple),
            Self::Windows => Some(Client::Windows),
        }
    }

    /// Whether the kernel's own TCP can be this client.
    pub(crate) fn is_linux(self) -> bool {
        matches!(self, Self::Default | Self::Wide)
    }
}

/// One HTTP download. Start from [`Flow::new`] and assign.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flow {
    /// Who serves it.
    pub sender: Sender,
    /// The body's bytes. With none, it goes on until the trial ends.
    pub size: Option<u64>,
    /// When its SYN leaves, from the trial's start.
    pub start: Duration,
    /// Its own base RTT, half of it each way, in place of the path's.
    pub rtt: Option<Duration>,
    /// Who fetches it.
    pub client: ClientWindow,
    /// What its connection carries first.
    pub earlier: Vec<Exchange>,
}

impl Flow {
    /// The size of the file that a flow without a size asks for.
    pub const ENDLESS: u64 = 1 << 40;

    /// A download of `size` bytes that starts at once.
    pub fn new(sender: Sender, size: u64, client: ClientWindow) -> Self {
        let earlier = Vec::new();
        Self { sender, size: Some(size), start: Duration::ZERO, rtt: None, client, earlier }
    }

    /// The bytes that its last request asks for.
    pub(crate) fn last_size(&self) -> u64 {
        self.size.unwrap_or(Self::ENDLESS)
    }

    /// The bytes of each reply, in order.
    pub(crate) fn reply_sizes(&self) -> impl Iterator<Item = u64> {
        self.earlier.iter().map(|exchange| exchange.size).chain([self.last_size()])
    }

    /// How long its client waits between replies in all. If it does, its time runs from its last
    /// request, since no sender can shorten a pause.
    pub(crate) fn pauses(&self) -> Duration {
        self.earlier.iter().map(|exchange| exchange.pause).sum()
    }

    /// The controllers with which our stack serves this flow across `path`.
    pub fn factory(&self, path: &Path) -> Result<Arc<dyn Factory>> {
        match self.sender.kind() {
            SenderKind::Stack(make) => Ok(make()),
            &SenderKind::Tuned(kernel, segments) => Ok(Arc::new(kernel.model(segments))),
            SenderKind::Oracle => {
                let rate = path.rate().context("the oracle needs a rate; give the path one")?;
                Ok(oracle(rate, self.rtt.unwrap_or(path.rtt())))
            }
            SenderKind::Linux(_) => bail!(
                "{} is the kernel's TCP, which cannot run in virtual time; use --link emu",
                self.sender.name()
            ),
        }
    }
}

/// How the hosts at the ends of a path fall short of the ideal. By default they do not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hosts {
    /// In `sim`, they wake late as real ones do.
    pub noise: bool,
    /// When our sender's process does not run. A kernel's sender goes on from its buffer.
    pub sender_pause: Option<Outage>,
    /// In `sim`, when the clients acknowledge.
    pub acks: Acks,
    /// In `sim`, the clients refuse selective acknowledgements.
    pub no_sack: bool,
}

/// One run. It ends when every flow that has a size is complete, or at the time limit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trial {
    /// The path, with its background traffic.
    pub path: Path,
    /// The hosts at its ends.
    pub hosts: Hosts,
    /// The downloads, which share its bottleneck.
    pub flows: Vec<Flow>,
    /// What carries the packets.
    pub link: LinkKind,
    /// Decides everything random in the link model, and in `sim` everything else too.
    pub seed: u64,
    /// A flow with a size that is incomplete by then fails the trial.
    pub time_limit: Duration,
    /// Records each flow's [`Sample`](super::Sample)s at this interval.
    pub sample_every: Option<Duration>,
    /// In `sim`, a fixed receive window for wide clients in place of their usual one.
    pub wide_window: Option<u32>,
    /// In `sim`, the clients' initial sequence number, by which a capture tells trials apart.
    pub(crate) initial_sequence: Option<u32>,
}

impl Trial {
    /// The time limit unless one is given.
    pub const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(600);

    /// The most flows in one trial.
    pub const MAX_FLOWS: usize = 10_000;

    /// A trial with no time series.
    pub fn new(path: Path, flows: Vec<Flow>, link: LinkKind, seed: u64) -> Self {
        Self {
            path,
            hosts: Hosts::default(),
            flows,
            link,
            seed,
            time_limit: Self::DEFAULT_TIME_LIMIT,
            sample_every: None,
            wide_window: None,
            initial_sequence: None,
        }
    }

    /// An interval that gives each flow a few hundred samples, and at most 20 in a round trip.
    pub fn fitting_sample_interval(&self) -> Duration {
        let rtt = self.path.rtt();
        let end = |flow: &Flow| {
            let bytes = flow.size.map(|_| flow.reply_sizes().sum())?;
            Some(flow.start + flow.pauses() + self.path.rate()?.time_for(bytes) + 10 * rtt)
        };
        let expected = self.flows.iter().filter_map(end).max().unwrap_or(Duration::MAX);
        (expected.min(self.time_limit) / 500).max(rtt / 20).max(Duration::from_micros(200))
    }
}
