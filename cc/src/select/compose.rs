//! Joins the parts that a builder names into one factory of controllers.

use alloc::boxed::Box;
use alloc::sync::Arc;

use super::MakeAvoidance;
use super::settings::Settings;
use crate::catalogue::MakeController;
use crate::handover::{Handover, Successor};
use crate::resume::{self, Resume};
use crate::slow_start::{MakeStart, auto};
use crate::windowed::{self, Windowed};
use crate::{Controller, Entry, Event, Factory, Flow, Open, Plan};

pub(super) type MakeSuccessor = Arc<dyn Fn(&Open) -> Box<dyn Successor> + Send + Sync>;

/// `window.initial`, if the user has set it.
pub(super) fn chosen_first_flight(settings: &Settings) -> Option<u64> {
    settings.get("window", "initial").map(|segments| segments as u64)
}

/// A controller that has a start of its own.
pub(super) fn successor(entry: &Entry, make: MakeController, settings: &Settings) -> MakeSuccessor {
    let values = settings.of(entry);
    let chosen = chosen_first_flight(settings);
    // RFC 6928 2.
    Arc::new(move |open| make(&values, if open.handshake_lost { Some(1) } else { chosen }, open))
}

pub(super) fn alone(controller: MakeSuccessor) -> Arc<dyn Factory> {
    Arc::new(move |open: &Open| -> Box<dyn Controller> { controller(open) })
}

pub(super) fn windowed(
    start: MakeStart,
    avoidance: MakeAvoidance,
    resumes: bool,
    settings: &Settings,
) -> Arc<dyn Factory> {
    let window = windowed::Params::read(&settings.of(&windowed::ENTRY));
    let params = resume::Params::read(&settings.of(&resume::ENTRY));
    let cache = resumes.then(|| params.cache());
    Arc::new(move |open: &Open| -> Box<dyn Controller> {
        let windowed = Windowed::new(window, open, start.clone(), avoidance());
        match &cache {
            Some(cache) => Box::new(Resume::new(params, cache.clone(), open, windowed)),
            None => Box::new(windowed),
        }
    })
}

pub(super) fn in_turn(start: Arc<dyn Factory>, successor: MakeSuccessor) -> Arc<dyn Factory> {
    Arc::new(move |open: &Open| -> Box<dyn Controller> {
        Box::new(Handover::new(start.controller(open), successor(open)))
    })
}

/// `short` where the handshake takes less than `auto.min_rtt`, and otherwise `long`.
pub(super) fn by_rtt(
    short: Arc<dyn Factory>,
    long: Arc<dyn Factory>,
    settings: &Settings,
) -> Arc<dyn Factory> {
    let params = auto::Params::read(&settings.of(&auto::ENTRY));
    Arc::new(move |open: &Open| -> Box<dyn Controller> {
        let short = short.clone();
        let long = long.clone();
        Box::new(ByRtt { params, short, long, open: open.clone(), chosen: None })
    })
}

struct ByRtt {
    params: auto::Params,
    short: Arc<dyn Factory>,
    long: Arc<dyn Factory>,
    open: Open,
    chosen: Option<Box<dyn Controller>>,
}

impl Controller for ByRtt {
    fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan) {
        let chosen = self.chosen.get_or_insert_with(|| {
            let is_short = flow.min_rtt.is_some_and(|rtt| rtt < self.params.min_rtt);
            if is_short { &self.short } else { &self.long }.controller(&self.open)
        });
        chosen.on_event(flow, event, plan);
    }
}
