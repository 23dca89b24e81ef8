//! Reads the trace files that paths name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use headstart_sim::link::{DelayTrace, Trace};
use headstart_units::{Size, Span};

use crate::text_file;

/// Half an hour of a fast cellular link.
const MAX_BYTES: u64 = 64_000_000;
const LONG_LEAD_IN: Duration = Duration::from_secs(2);
/// Of all the traces, counting each once for every path that uses it.
const MAX_TOTAL: Size = Size(512_000_000);

/// The traces of some paths. Each file is read once.
#[derive(Default)]
pub(crate) struct Traces {
    /// Where a relative name is looked for.
    folder: PathBuf,
    /// By the name that a path gives the file.
    texts: BTreeMap<String, String>,
    total_bytes: u64,
}

impl Traces {
    pub(crate) fn in_folder(folder: &Path) -> Self {
        Self { folder: folder.into(), ..Self::default() }
    }

    /// With the texts that saved results hold, in place of files.
    pub(crate) fn saved(texts: BTreeMap<String, String>) -> Self {
        Self { texts, ..Self::default() }
    }

    pub(crate) fn into_texts(self) -> BTreeMap<String, String> {
        self.texts
    }

    pub(super) fn of_rate(&mut self, file: &Path) -> Result<Trace> {
        let is_new = !self.texts.contains_key(&*file.to_string_lossy());
        let trace = Trace::parse(self.text(file, "trace")?)
            .map_err(|error| anyhow!("{file:?}, {error}"))?;
        if is_new {
            let megabits = trace.mean_rate().bits_per_second() as f64 / 1e6;
            let period = Span(trace.period());
            tracing::info!("{file:?}: mean rate {megabits:.3} Mb/s, period {period}");
            if trace.lead_in() > LONG_LEAD_IN {
                let gap = Span(trace.lead_in());
                tracing::warn!(
                    "{file:?} begins with {gap} of silence, which comes again in every period; if it \
                     was cut from a longer trace, subtract its first time from every line"
                );
            }
        }
        Ok(trace)
    }

    pub(super) fn of_delay(&mut self, file: &Path) -> Result<DelayTrace> {
        DelayTrace::parse(self.text(file, "trace")?).map_err(|error| anyhow!("{file:?}, {error}"))
    }

    /// `what` names the kind of file in a refusal.
    pub(crate) fn text(&mut self, file: &Path, what: &str) -> Result<&str> {
        let name = file.to_string_lossy();
        if !self.texts.contains_key(&*name) {
            let text = text_file::read(&self.folder.join(file), what, MAX_BYTES)?;
            self.texts.insert(name.to_string(), text);
        }
        let text = &self.texts[&*name];
        self.total_bytes += text.len() as u64;
        ensure!(
            self.total_bytes <= MAX_TOTAL.0,
            "the paths' traces are over the limit of {MAX_TOTAL} in all; split the scenario"
        );
        Ok(text)
    }
}
