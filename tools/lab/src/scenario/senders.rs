//! Reads a scenario's senders: what `set` and `[sweep]` make of them, and which is the baseline.

use std::collections::BTreeMap;

use headstart_cc::{Algorithm, Builder};
use toml::Spanned;

use super::fields::{Fields, Result, refuse};
use super::parameters::{self, Axis};
use super::read::distinct;
use crate::sender::fold_case;
use crate::{Custom, Sender};

/// Finds senders by name, with the scenario's `set` applied.
pub(super) struct Senders {
    builder: Builder,
    pub(super) custom: Custom,
    pub(super) settings: BTreeMap<String, String>,
}

impl Senders {
    pub(super) fn new(settings: &[Spanned<String>], mut custom: Custom) -> Result<Self> {
        let mut builder = Algorithm::builder();
        let mut known = BTreeMap::new();
        for setting in settings {
            let text = fold_case(setting.get_ref(), &custom);
            let Some((key, value)) = text.split_once('=') else {
                return refuse(setting.span(), "write each setting as \"NAME.PARAM=VALUE\"");
            };
            let key = key.trim();
            let value = value.trim();
            if known.insert(key.to_owned(), value.to_owned()).is_some() {
                tracing::warn!(
                    "set gives {key} twice, and only the last counts; [sweep] runs each"
                );
            }
            if !custom.set(key, value).or_else(|error| refuse(setting.span(), error))? {
                let alone = Algorithm::builder().set(key, value).build();
                alone.or_else(|error| refuse(setting.span(), error))?;
                builder = builder.set(key, value);
            }
        }
        Ok(Self { builder, custom, settings: known })
    }

    pub(super) fn find(&self, name: &Spanned<String>) -> Result<Sender> {
        Sender::parse_with(name.get_ref(), self.builder.clone(), self.custom.clone())
            .or_else(|error| refuse(name.span(), error))
    }
}

/// Those that are listed, each once for every value of the swept parameters that it reads, and
/// the name of the baseline.
pub(super) fn senders(
    top: &mut Fields<'_>,
    finder: &Senders,
) -> Result<(Vec<Sender>, Option<String>)> {
    let find = |name: &Spanned<String>| Ok(Spanned::new(name.span(), finder.find(name)?));
    let mut senders = top.list("senders")?.iter().map(find).collect::<Result<Vec<_>>>()?;
    let mut swept = parameters::read(top.table("sweep")?)?;
    for Axis { key, .. } in &mut swept {
        *key.get_mut() = fold_case(key.get_ref(), &finder.custom);
        if !senders.iter().any(|sender| sender.get_ref().reads(key.get_ref())) {
            let message = if key.get_ref().contains('.') {
                "no sender has this parameter; see `headstart algos` for the list"
            } else {
                "[sweep] takes only parameters such as suss.k_max; move a key of the scenario above \
                 the first [table], and a key of the path, with its list, under [[path]]"
            };
            return refuse(key.span(), message);
        }
    }
    let named = top.placed::<String>("baseline")?;
    let wanted = named.as_ref().map(|name| name.get_ref().as_str());
    let unswept = find_baseline(wanted, &senders).cloned();
    for axis in &swept {
        senders = axis.expand(senders, |name| finder.find(name))?;
    }
    // A baseline that is swept also runs as it was listed, so that all gains have one measure.
    let is_missing =
        |it: &Spanned<Sender>| find_baseline(Some(it.get_ref().name()), &senders).is_none();
    let unswept = unswept.filter(is_missing);
    senders.extend(unswept);
    let baseline = match (find_baseline(wanted, &senders), &named) {
        (None, Some(named)) => {
            return refuse(named.span(), "the baseline is not among the senders; add it to them");
        }
        (found, _) => found.or(senders.first()).map(|it| it.get_ref().name().to_owned()),
    };
    distinct("senders", senders.iter().map(|it| Spanned::new(it.span(), it.get_ref().name())))?;
    Ok((senders.into_iter().map(Spanned::into_inner).collect(), baseline))
}

/// Unless one is named, the baseline is what servers run today.
fn find_baseline<'a>(
    named: Option<&str>,
    senders: &'a [Spanned<Sender>],
) -> Option<&'a Spanned<Sender>> {
    let find = |name: &str| {
        let name = Vec::from_iter(name.split_whitespace()).join(" ");
        senders.iter().find(|sender| sender.get_ref().name().eq_ignore_ascii_case(&name))
    };
    match named {
        Some(name) => find(name),
        None => ["linux-cubic", "tuned-cubic", "hystart"].into_iter().find_map(find),
    }
}
