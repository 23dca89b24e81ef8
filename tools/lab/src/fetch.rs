//! A flow's HTTP requests, and our engine as the client that makes them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use headstart_cc::{Algorithm, Time};
use headstart_core::{Options, ReceivePolicy, ReceivedData};
use headstart_sim::Download;
use headstart_sim::workload::Fetch;

use crate::outcome::Completion;
use crate::{Acks, Flow, Trial};

/// What ends the head of a request or a response.
pub(crate) const END_OF_HEAD: &[u8] = b"\r\n\r\n";

const ACK_DELAY: Duration = Duration::from_millis(40);
/// A wide client acknowledges every segment while its window grows, which takes this much data.
const WIDE_QUICK_BYTES: u64 = Download::WIDE_WINDOW as u64 / 8;

/// Asks for the file of `size` bytes.
pub(crate) fn request(size: u64, server: SocketAddr) -> String {
    format!("GET /{size} HTTP/1.1\r\nHost: {}\r\n\r\n", server.ip())
}

/// The work of `flow`'s client, in a trial that starts at `origin`.
pub(crate) fn of_flow(
    trial: &Trial,
    flow: &Flow,
    [client, server]: [SocketAddr; 2],
    origin: Time,
) -> Fetch {
    let mut options = Options::new(Arc::new(Algorithm::default()));
    options.request_ecn = trial.path.down.ecn;
    options.sack &= !trial.hosts.no_sack;
    options.initial_sequence = trial.initial_sequence;
    if let Some(model) = flow.client.model() {
        model.configure(&mut options, trial.seed);
    } else {
        options.initial_receive_window = trial.wide_window.unwrap_or(Download::WIDE_WINDOW);
        options.max_receive_window = trial.wide_window.unwrap_or(options.max_receive_window);
    }
    if trial.hosts.acks != Acks::Usual
        || trial.wide_window.is_some() && flow.client.model().is_none()
    {
        let kind = options.receive_policy.take();
        let acks = trial.hosts.acks;
        let window = options.initial_receive_window.into();
        options.receive_policy = Some(Arc::new(move |now| {
            Box::new(Receiver { kind: kind.as_ref().map(|make| make(now)), window, acks })
        }));
    }
    let mut fetch = Fetch::new(client, server, options, flow.last_size());
    for &exchange in &flow.earlier {
        fetch.precede_with_request(exchange, request(exchange.size, server).into());
    }
    fetch.request = request(flow.last_size(), server).into();
    fetch.head_ends_with = END_OF_HEAD;
    fetch.start = origin + flow.start;
    fetch
}

/// A client whose window or ACKs the trial has set.
struct Receiver {
    /// Its kind's rules. With none, it offers `window`.
    kind: Option<Box<dyn ReceivePolicy>>,
    window: u64,
    acks: Acks,
}

impl ReceivePolicy for Receiver {
    fn window(&self) -> u64 {
        self.kind.as_ref().map_or(self.window, |kind| kind.window())
    }

    fn on_data(&mut self, data: &ReceivedData) -> Duration {
        let delayed = if data.unacknowledged > data.mss { Duration::ZERO } else { ACK_DELAY };
        match (self.acks, self.kind.as_mut().map(|kind| kind.on_data(data))) {
            (Acks::Usual, Some(delay)) => delay,
            (Acks::Usual, None) if data.in_order < WIDE_QUICK_BYTES => Duration::ZERO,
            (Acks::Quick, _) => Duration::ZERO,
            _ => delayed,
        }
    }
}

/// The bytes of its last reply that have come.
pub(crate) fn received(fetch: &Fetch) -> u64 {
    if fetch.has_reached_last_reply() { fetch.received } else { 0 }
}

/// When it had its last byte, if it has.
pub(crate) fn completion(fetch: &Fetch) -> Option<Completion> {
    let since_syn = fetch.result?.ok()?;
    Some(Completion { since_syn, since_request: fetch.start + since_syn - fetch.requested_at })
}
