//! Turns a scenario's text into a [`Scenario`].

use std::collections::BTreeSet;
use std::str::FromStr;
use std::time::Duration;

use headstart_units::{Size, Span, UnitError, deserialize_text, parse_size};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::arrivals::Arrivals;
use super::fields::{Fields, Result, refuse};
use super::paths::Paths;
use super::senders::{Senders, senders};
use super::{FlowPlan, Scenario};
use crate::exchanges::Workload;
use crate::path_spec::{MAX_DELAY, Traces};
use crate::{ClientWindow, Custom, Exchanges, Flow, Header, Trial};

const VERSION: u32 = 1;
const MAX_TIME: Duration = Duration::from_secs(86_400);

/// A download's bytes, or `endless`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FlowSize(Option<u64>);

impl FromStr for FlowSize {
    type Err = UnitError;

    fn from_str(text: &str) -> std::result::Result<Self, UnitError> {
        if text.trim().eq_ignore_ascii_case("endless") {
            return Ok(Self(None));
        }
        match parse_size(text)? {
            bytes @ 1..=Flow::ENDLESS => Ok(Self(Some(bytes))),
            _ => Err(UnitError(format!(
                "{text:?} is out of range; give from 1B to 1TiB, or \"endless\""
            ))),
        }
    }
}

impl<'de> serde::Deserialize<'de> for FlowSize {
    fn deserialize<D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> std::result::Result<Self, D::Error> {
        deserialize_text(deserializer)
    }
}

pub(super) fn scenario(
    text: &str,
    default_name: &str,
    traces: Traces,
    custom: &Custom,
) -> Result<Scenario> {
    let mut top = Fields::new(0..0, DeTable::parse(text)?.into_inner());
    for key in ["link", "client-windows", "workload"] {
        top.table.get_mut(key).into_iter().for_each(|value| fold_words(value.get_mut()));
    }
    top.checked("version", "1 for this headstart", |&version: &u32| version == VERSION)?;
    let name = top.get("name")?.unwrap_or_else(|| default_name.into());
    let link = top.get("link")?.unwrap_or_default();
    let finder = Senders::new(&top.list("set")?, custom.clone())?;
    let (senders, baseline) = senders(&mut top, &finder)?;
    let exchanges = Header::EXCHANGES.into_iter().filter_map(|key| {
        Some((key.to_owned(), top.table.get(key)?.get_ref().as_str()?.trim().to_owned()))
    });
    let exchanges = exchanges.collect();
    let mut sizes = distinct("sizes", top.list::<FlowSize>("sizes")?)?;
    let workload = top.get::<Workload>("workload")?;
    let clients = distinct("client-windows", top.list("client-windows")?)?;
    let earlier = top.get::<Exchanges>("after")?.unwrap_or_default().0;
    let runs = top.checked("runs", "1 or more", |&runs: &usize| runs > 0)?.unwrap_or(1);
    let seed = top.checked("seed", "below 10^15", |&seed: &u64| seed < 10u64.pow(15))?.unwrap_or(1);
    let time_limit = time(&mut top, "time-limit")?;
    let sample_every = time(&mut top, "sample-every")?;
    let sampled_runs = top.get("sampled-runs")?;
    let wide_window = top.checked("wide-window", "from 4kB to 1GB", |size: &Size| {
        (4000..=1_000_000_000).contains(&size.0)
    })?;

    let mut paths = Paths::new(traces);
    top.list("paths")?.iter().try_for_each(|name| paths.add_named(name))?;
    top.tables("path")?.into_iter().try_for_each(|table| paths.add_table(table))?;
    if paths.named.is_empty() {
        paths.add_named(&Spanned::new(0..0, "wired".into()))?;
    }
    let has_sizes = !sizes.is_empty();
    let mut arrivals = None;
    if let Some(table) = top.table("arrivals")? {
        let (stream, loads) = Arrivals::read(table, &mut paths.traces)?;
        paths.sweep_loads(&loads)?;
        for path in &paths.named {
            path.path
                .rate()
                .zip(path.load)
                .map_or(Ok(()), |(rate, load)| stream.check(rate, load))?;
        }
        sizes = vec![FlowSize(Some(stream.sizes.mean().round() as u64))];
        arrivals = Some(stream);
    }
    let mut flows = Vec::new();
    for table in top.tables("flow")? {
        add_flows(table, &finder, &mut flows)?;
    }
    top.finish()?;

    let flows =
        if flows.is_empty() && arrivals.is_none() { vec![FlowPlan::default()] } else { flows };
    let is_endless =
        sizes.contains(&FlowSize(None)) && flows.iter().all(|flow| flow.size.flatten().is_none());
    let limit = time_limit.unwrap_or(Trial::DEFAULT_TIME_LIMIT);
    for (wrong, message) in [
        (
            senders.is_empty(),
            "no senders are listed; add the like of senders = [\"suss\", \"hystart\"]",
        ),
        (sizes.is_empty(), "no sizes are listed; add the like of sizes = [\"2MB\"]"),
        (
            is_endless && time_limit.is_none(),
            "endless flows need an end; add the like of time-limit = \"10s\"",
        ),
        (
            flows.iter().any(|flow| flow.start + flow.spread >= limit),
            "a flow starts after the time limit; raise time-limit",
        ),
        (
            arrivals.is_some() && (has_sizes || flows.iter().any(|flow| flow.size.is_none())),
            "arrivals have sizes of their own; remove sizes, and give each [[flow]] a size",
        ),
        (
            arrivals.is_some() && (workload.is_some() || !earlier.is_empty()),
            "each arrival is one reply, or the load would be higher; remove workload and after",
        ),
        (
            arrivals.as_ref().is_some_and(|arrivals| arrivals.duration >= limit),
            "arrivals go on past the time limit; raise time-limit",
        ),
        (
            workload.is_some() && (!earlier.is_empty() || sizes.contains(&FlowSize(None))),
            "a workload has its own replies; remove after, and any endless size",
        ),
        (
            arrivals.is_none() && !flows.iter().any(FlowPlan::is_under_test),
            "no flow is under test; leave sender and size out of at least one [[flow]]",
        ),
    ] {
        if wrong {
            return refuse(usize::MAX..usize::MAX, message);
        }
    }
    Ok(Scenario {
        link,
        runs,
        seed,
        name,
        text: text.into(),
        traces: paths.traces.into_texts(),
        custom: finder.custom,
        settings: finder.settings,
        exchanges,
        paths: paths.named,
        senders,
        baseline,
        sizes: sizes.iter().map(|size| size.0).collect(),
        clients: if clients.is_empty() {
            vec![ClientWindow::Default, ClientWindow::Wide]
        } else {
            clients
        },
        flows,
        earlier,
        time_limit: limit,
        sample_every,
        // The series of a crowd of short flows show nothing.
        sampled_runs: sampled_runs.unwrap_or(arrivals.is_none().into()),
        arrivals,
        workload,
        wide_window: wide_window.map(|size| size.0 as u32),
    })
}

fn fold_words(value: &mut DeValue<'_>) {
    match value {
        DeValue::String(word) => *word = word.trim().to_lowercase().into(),
        DeValue::Array(items) => items.iter_mut().for_each(|item| fold_words(item.get_mut())),
        _ => {}
    }
}

fn time(fields: &mut Fields<'_>, key: &'static str) -> Result<Option<Duration>> {
    let span = fields.checked(key, "at most 24h", |span: &Span| span.0 <= MAX_TIME)?;
    Ok(span.map(|span| span.0))
}

pub(super) fn distinct<T: Ord + Clone>(
    key: &str,
    values: impl IntoIterator<Item = Spanned<T>>,
) -> Result<Vec<T>> {
    let mut seen = BTreeSet::new();
    let check = |value: Spanned<T>| match seen.insert(value.get_ref().clone()) {
        true => Ok(value.into_inner()),
        false => refuse(value.span(), format_args!("{key} lists this twice; remove one")),
    };
    values.into_iter().map(check).collect()
}

fn add_flows(mut table: Fields<'_>, finder: &Senders, flows: &mut Vec<FlowPlan>) -> Result<()> {
    let sender = table.placed("sender")?.map(|name| finder.find(&name)).transpose()?;
    let size = table.get::<FlowSize>("size")?.map(|size| size.0);
    let start = time(&mut table, "start")?.unwrap_or_default();
    let spread = time(&mut table, "start-spread")?.unwrap_or_default();
    let rtts = table.list::<Span>("rtt")?;
    let count = table
        .checked("count", "1 or more", |&count: &usize| count > 0)?
        .unwrap_or(rtts.len().max(1));
    let every = time(&mut table, "every")?.unwrap_or_default();
    if let Some(rtt) = rtts.iter().find(|rtt| rtt.get_ref().0 > MAX_DELAY) {
        let limit = Span(MAX_DELAY);
        return refuse(rtt.span(), format_args!("rtt is over the limit of {limit}; lower it"));
    }
    if count > Trial::MAX_FLOWS - flows.len() {
        return refuse(
            table.place,
            format_args!("a trial has at most {} flows; lower count", Trial::MAX_FLOWS),
        );
    }
    flows.extend((0..count).map(|index| FlowPlan {
        sender: sender.clone(),
        size,
        start: start + every * index as u32,
        spread,
        rtt: index.checked_rem(rtts.len()).map(|turn| rtts[turn].get_ref().0),
    }));
    table.finish()
}
