//! Runs an [`Algorithm`] as a congestion controller of [quinn](https://docs.rs/quinn), the QUIC
//! stack. This module needs the feature `quinn`, and `std`.
//!
//! ```
//! use std::sync::Arc;
//!
//! use headstart_cc::{Algorithm, quinn::Adapter};
//!
//! let search = Algorithm::builder().slow_start("search").build()?;
//! let mut transport = quinn::TransportConfig::default();
//! transport.congestion_controller_factory(Arc::new(Adapter::new(search)?));
//! # Ok::<(), headstart_cc::SelectError>(())
//! ```
//!
//! quinn takes a window from its controller and nothing else, so it meets no [`Need`](crate::Need),
//! and an algorithm that has one is refused. `docs/quinn.md` lists them.

mod departures;
mod path;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, ControllerMetrics};

use self::path::Path;
use crate::{Algorithm, Plan, SelectError, catalogue};

/// Makes a controller for each path of a quinn connection.
#[derive(Clone, Debug)]
pub struct Adapter(Algorithm);

impl Adapter {
    /// Checks that quinn can run `algorithm`. If not, the error says why, and what it can run.
    pub fn new(algorithm: Algorithm) -> Result<Self, SelectError> {
        if algorithm.needs().is_empty() {
            return Ok(Self(algorithm));
        }
        let needs: Vec<_> = algorithm.needs().iter().map(ToString::to_string).collect();
        let starts: Vec<_> =
            catalogue().iter().map(|entry| entry.name).filter(runs_by_default).collect();
        let name = algorithm.slow_start().unwrap_or(algorithm.cc()).escape_debug();
        let (resume, fix) =
            if algorithm.resumes() { (" with resume", "leave out resume, and ") } else { ("", "") };
        Err(SelectError(format!(
            "quinn cannot give {name}{resume} what it needs ({}): {fix}choose from {}",
            needs.join(", "),
            starts.join(", "),
        )))
    }
}

fn runs_by_default(start: &&str) -> bool {
    Algorithm::builder().slow_start(*start).build().is_ok_and(|built| built.needs().is_empty())
}

impl ControllerFactory for Adapter {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let path = Path::new(&self.0, now, mtu);
        Box::new(Handle { initial_window: path.window(), path: Arc::new(Mutex::new(path)) })
    }
}

/// The window, phase and exit of a connection's `congestion_state()`; none if no [`Adapter`] made it.
pub fn plan(controller: &dyn Controller) -> Option<Plan> {
    let handle = controller.clone_box().into_any().downcast::<Handle>().ok()?;
    // Not settled, since quinn may be between an ACK and its losses on another thread.
    Some(handle.path().plan().clone())
}

/// Clones share the path, since a slow start cannot be copied. quinn clones to show the state, and
/// to carry it over when a NAT changes the peer's port; it drives only one of the two.
#[derive(Clone)]
struct Handle {
    initial_window: u64,
    path: Arc<Mutex<Path>>,
}

impl Handle {
    fn path(&self) -> MutexGuard<'_, Path> {
        self.path.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Nothing marks the end of an ACK's losses, but quinn reads the window only after it.
    fn settled(&self) -> MutexGuard<'_, Path> {
        let mut path = self.path();
        path.settle();
        path
    }
}

impl Controller for Handle {
    fn on_sent(&mut self, now: Instant, bytes: u64, _: u64) {
        self.settled().on_sent(now, bytes);
    }

    fn on_ack(&mut self, _: Instant, sent: Instant, bytes: u64, _: bool, rtt: &RttEstimator) {
        self.settled().on_packet_acked(sent, bytes, rtt.get());
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _: Option<u64>) {
        self.settled().on_ack_frame(now, in_flight, app_limited);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.path().on_congestion(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.path().on_mtu(mtu);
    }

    fn window(&self) -> u64 {
        self.settled().window()
    }

    fn metrics(&self) -> ControllerMetrics {
        let path = self.settled();
        let mut metrics = ControllerMetrics::default();
        metrics.congestion_window = path.window();
        metrics.ssthresh = Some(path.plan().ssthresh).filter(|&bytes| bytes != u64::MAX);
        metrics
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.initial_window
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
