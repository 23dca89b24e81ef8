//! What all the trials of one sweep have in common.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::LinkKind;

/// Of the results file, and of the report's CSV files. Fields may be added within a version.
pub(crate) const VERSION: u32 = 1;

/// The version, and a digest of the program: an edited algorithm is another build.
static BUILD: LazyLock<String> = LazyLock::new(|| {
    let mut digest = DefaultHasher::new();
    digest.write(&fs::read("/proc/self/exe").unwrap_or_default());
    format!("{}+{:08x}", env!("CARGO_PKG_VERSION"), digest.finish() as u32)
});

/// The first line of a results file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    /// The format's version.
    pub(crate) version: u32,
    /// The sweep's title.
    pub(crate) name: String,
    /// What carried the packets.
    pub(crate) link: LinkKind,
    /// The sender that gains are measured against.
    pub(crate) baseline: Option<String>,
    /// The number of trials in the whole sweep.
    pub(crate) trials: usize,
    /// The first run's seed, if the runs count up from one.
    pub(crate) seed: Option<u64>,
    /// The program that ran them.
    pub(crate) build: String,
    /// The kernel that it ran on.
    pub(crate) kernel: String,
    /// The scenario file, or the command line.
    pub(crate) scenario: String,
    /// The traces that the scenario names.
    pub(crate) traces: BTreeMap<String, String>,
    /// The algorithms that came from another crate, with the values that their parameters have
    /// unless a sender's name gives others.
    pub(crate) custom: BTreeMap<String, BTreeMap<String, f64>>,
    /// The properties of each path, by its name.
    #[serde(default)]
    pub(crate) paths: BTreeMap<String, BTreeMap<String, serde_json::Value>>,
    /// By sender, the parameters that it takes from the scenario's `set`.
    #[serde(default)]
    pub(crate) settings: BTreeMap<String, BTreeMap<String, String>>,
    /// The scenario's `workload` or `after`.
    #[serde(default)]
    pub(crate) exchanges: BTreeMap<String, String>,
}

impl Header {
    /// The scenario's keys that [`Self::exchanges`] may have.
    pub(crate) const EXCHANGES: [&str; 2] = ["workload", "after"];

    /// A header for a sweep run by this program on this kernel.
    pub(crate) fn new(name: &str, link: LinkKind, scenario: &str) -> Self {
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        Self {
            version: VERSION,
            name: name.into(),
            link,
            baseline: None,
            trials: 0,
            seed: None,
            build: BUILD.clone(),
            kernel: kernel.trim().into(),
            scenario: scenario.into(),
            traces: BTreeMap::new(),
            custom: BTreeMap::new(),
            paths: BTreeMap::new(),
            settings: BTreeMap::new(),
            exchanges: BTreeMap::new(),
        }
    }

    /// What keeps rows under `other` from being rows of this sweep.
    pub(super) fn difference(&self, other: &Self) -> Option<&'static str> {
        let same_work = (&self.name, &self.scenario, &self.traces, self.trials)
            == (&other.name, &other.scenario, &other.traces, other.trials);
        [
            (!same_work, "scenario"),
            (self.custom != other.custom, "set of algorithms"),
            (self.seed != other.seed, "seed"),
            (self.link != other.link, "link"),
            (self.build != other.build, "build"),
            (self.kernel != other.kernel && self.link != LinkKind::Sim, "kernel"),
        ]
        .into_iter()
        .find_map(|(differs, what)| differs.then_some(what))
    }
}
