//! What a transport tells a controller, and what the controller answers.
//!
//! Sizes are payload bytes. Offsets count from the stream's first byte, which is 0. The structs may
//! gain fields, so a transport builds them from `Default` or `new` and then assigns.

use alloc::boxed::Box;
use core::net::SocketAddr;
use core::ops::Range;
use core::time::Duration;

use crate::{Rate, Time};

/// Decides how much one connection may send, and when.
///
/// The transport has one rule: it sends while [`Flow::in_flight`] leaves room under [`Plan::cwnd`],
/// the pacer allows it and, for new data, [`Plan::hold_until`] has passed.
pub trait Controller: Send {
    /// Reacts to `event`, which `flow` already reflects, by updating `plan`.
    fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan);
}

/// Makes a controller for each connection, and owns whatever they share.
pub trait Factory: Send + Sync {
    /// A controller for a connection whose handshake has just ended. Its first event is
    /// [`Event::Established`].
    fn controller(&self, open: &Open) -> Box<dyn Controller>;
}

impl<F: Fn(&Open) -> Box<dyn Controller> + Send + Sync> Factory for F {
    fn controller(&self, open: &Open) -> Box<dyn Controller> {
        self(open)
    }
}

/// What is known about a connection when it opens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Open {
    /// Our end.
    pub local: SocketAddr,
    /// The other end.
    pub peer: SocketAddr,
    /// The only randomness that the controller may use, so that runs replay.
    pub seed: u64,
    /// Whether the peer acknowledges selectively.
    pub sack: bool,
    /// Whether the peer echoes congestion marks.
    pub ecn: bool,
    /// Whether our SYN was sent again more than once, which calls for a first flight of one segment
    /// (RFC 6928 2).
    pub handshake_lost: bool,
    /// Whether the transport paces at a rate of its own, whatever the plan says, in bursts of an
    /// initial window or more (RFC 9002 7.7).
    pub paced: bool,
}

impl Open {
    /// A connection with SACK, without ECN or pacing of its own, after a clean handshake.
    pub fn new(local: SocketAddr, peer: SocketAddr, seed: u64) -> Self {
        Self { local, peer, seed, sack: true, ecn: false, handshake_lost: false, paced: false }
    }
}

/// The sender's state, after the event that it comes with.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Flow {
    /// The time of the event: for an ACK its arrival, for a send its departure. It never decreases.
    pub now: Time,
    /// The payload of a full segment.
    pub mss: u64,
    /// Bytes in the network: sent, and neither delivered nor marked lost.
    pub in_flight: u64,
    /// The first offset not acknowledged cumulatively (SND.UNA).
    pub acknowledged: u64,
    /// The first offset never sent (SND.NXT).
    pub next_offset: u64,
    /// The first offset beyond the peer's receive window.
    pub peer_window_end: u64,
    /// Bytes that the application has queued beyond `next_offset`.
    pub unsent: u64,
    /// Bytes of the current reply beyond `next_offset`, queued or not, if the application has said.
    pub remaining: Option<u64>,
    /// Bytes sent so far, retransmissions included.
    pub sent: u64,
    /// Bytes delivered so far, SACKed ones included.
    pub delivered: u64,
    /// Bytes marked lost so far.
    pub lost: u64,
    /// The smallest RTT sample of the connection, the handshake's included.
    pub min_rtt: Option<Duration>,
    /// The smoothed RTT (RFC 6298).
    pub srtt: Option<Duration>,
    /// What stopped the sender when it last stopped.
    pub limit: Limit,
}

/// What holds a sender back. The first that applies, in this order, is reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// The congestion window is full.
    Window,
    /// There is nothing to send.
    #[default]
    Application,
    /// The peer's receive window is full.
    PeerWindow,
    /// [`Plan::hold_until`] has not passed.
    Hold,
    /// The next departure at [`Plan::pacing`] is not due.
    Pacer,
    /// The next departure under the user's cap on the rate is not due.
    RateCap,
    /// The connection has its share of a queue in its own host, whose link is full.
    HostQueue,
}

impl Limit {
    /// Whether the sender, not the path or the controller, sets the pace. Rates and ACK trains from
    /// such a period say nothing about the path.
    pub fn is_external(self) -> bool {
        matches!(self, Self::Application | Self::PeerWindow | Self::RateCap | Self::HostQueue)
    }

    /// The name used in traces and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Window => "cwnd",
            Self::Application => "application",
            Self::PeerWindow => "receive-window",
            Self::Hold => "hold",
            Self::Pacer => "pacer",
            Self::RateCap => "rate-cap",
            Self::HostQueue => "host-queue",
        }
    }
}

/// Something that happened to a connection.
///
/// One ACK yields `Spurious`, `Lost`, `Congestion`, `Ack` and `Recovered`, in that order, as they
/// apply. If it ends one episode and starts the next, that `Congestion` comes last. Timers yield
/// `Lost` and `Congestion` with no `Ack`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The handshake ended. The plan holds ten segments, unpaced.
    Established,
    /// A burst left.
    Sent(Sent),
    /// An ACK delivered data. ACKs are never merged.
    Ack(Ack),
    /// A run of data was marked lost.
    Lost(Loss),
    /// An episode of congestion began, or the retransmission timer fired (again) within one.
    Congestion(Signal),
    /// All that was outstanding when the episode began has been acknowledged.
    Recovered,
    /// The latest episode was needless. If it was still going on, it ends here with no `Recovered`.
    Spurious,
    /// The sender stopped, for another reason than last time: see [`Flow::limit`].
    Limited,
    /// There is data to send again, and nothing is outstanding.
    Restart {
        /// The time since the last send.
        idle: Duration,
        /// The retransmission timeout, past which the window is stale (RFC 5681 4.1).
        timeout: Duration,
    },
    /// [`Flow::mss`] changed.
    MssChanged {
        /// The previous value.
        old: u64,
    },
    /// [`Plan::wake_at`] was reached, and has been cleared.
    Timer {
        /// The time asked for; [`Flow::now`] is later by the host's lateness.
        due: Time,
    },
    /// The connection will send no more. This is the last event.
    Closed,
}

/// A sign of congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    /// Data was lost while other data arrived.
    Loss,
    /// The peer echoed a congestion mark.
    Ecn,
    /// The retransmission timer fired, and all that was overdue was marked lost.
    Timeout,
}

impl Signal {
    /// The name used in traces and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Loss => "loss",
            Self::Ecn => "ecn",
            Self::Timeout => "timeout",
        }
    }
}

/// Consecutive segments that left together.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sent {
    /// Their offsets.
    pub range: Range<u64>,
    /// Whether they had been sent before.
    pub retransmit: bool,
}

/// What one ACK reported.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Ack {
    /// It waited in the device behind another packet, so its spacing is unreliable.
    pub backlogged: bool,
    /// How far [`Flow::acknowledged`] advanced.
    pub newly_acknowledged: u64,
    /// Bytes first known to have arrived, SACKed ones included.
    pub newly_delivered: u64,
    /// Bytes that it led to be marked lost.
    pub newly_lost: u64,
    /// The delivered bytes, if it echoed a congestion mark; otherwise 0.
    pub ce_bytes: u64,
    /// The end of the highest data delivered so far, SACKs included.
    pub highest: u64,
    /// Its valid SACK blocks, then empty ranges.
    pub blocks: [Range<u64>; 3],
    /// The raw RTT of the newest segment that it delivered; none if that is ambiguous.
    pub rtt: Option<Duration>,
    /// The state when the newest segment that it delivered was sent; none for a bare duplicate ACK.
    pub at_send: Option<AtSend>,
    /// The delivery rate; none if the interval was shorter than the minimum RTT.
    pub sample: Option<RateSample>,
}

/// The delivery rate since a segment was sent (draft-ietf-ccwg-bbr, "Delivery Rate Samples").
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RateSample {
    /// Bytes delivered in the interval.
    pub delivered: u64,
    /// The longer of the time that they took to send and to acknowledge.
    pub interval: Duration,
}

impl RateSample {
    /// `delivered` over `interval`.
    pub fn rate(&self) -> Rate {
        Rate::of(self.delivered, self.interval)
    }
}

/// The sender's state when a segment last left.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct AtSend {
    /// Its departure.
    pub time: Time,
    /// [`Flow::delivered`] then.
    pub delivered: u64,
    /// [`Flow::lost`] then.
    pub lost: u64,
    /// [`Flow::in_flight`] then, itself included.
    pub in_flight: u64,
    /// The application had recently run out of data, so its rate sample is only a lower bound.
    pub app_limited: bool,
}

/// Consecutive segments marked lost together.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Loss {
    /// Their offsets.
    pub range: Range<u64>,
    /// The state when the last of them left.
    pub at_send: AtSend,
}

/// What the sender may do. The transport stores it and rereads it after every event; only the
/// controller writes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The most bytes in flight. With nothing in flight, one segment may always leave.
    pub cwnd: u64,
    /// The slow-start threshold; `u64::MAX` until there is one. The transport only reports it.
    pub ssthresh: u64,
    /// The rate at which to space departures; with none, ACKs alone clock them.
    pub pacing: Option<Rate>,
    /// Holds back new data, never ACKs, repairs or probes.
    pub hold_until: Option<Time>,
    /// Caps the bytes that leave together.
    pub max_burst: Option<u64>,
    /// Asks for one [`Event::Timer`].
    pub wake_at: Option<Time>,
    /// Asks the transport to probe as soon as an ACK is overdue, not after two round trips
    /// (RFC 8985 7.2), and for lost repairs too, as QUIC does (RFC 9002 6.2).
    pub probes_early: bool,
    /// What the controller is doing, for traces.
    pub phase: &'static str,
    /// How the first slow start ended, once it has.
    pub exit: Option<Exit>,
}

impl Plan {
    /// The initial window in segments (RFC 6928).
    pub const INITIAL_SEGMENTS: u64 = 10;

    /// The plan before the first event: ten segments, unpaced.
    pub fn new(mss: u64) -> Self {
        Self {
            cwnd: Self::INITIAL_SEGMENTS.saturating_mul(mss),
            ssthresh: u64::MAX,
            pacing: None,
            hold_until: None,
            max_burst: None,
            wake_at: None,
            probes_early: false,
            phase: "slow-start",
            exit: None,
        }
    }
}

/// When and why slow start ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exit {
    /// When.
    pub at: Time,
    /// The window then, before any reduction.
    pub cwnd: u64,
    /// Why, as a short lower-case name such as `ack-train`, `delay` or `loss`.
    pub reason: &'static str,
}

impl Exit {
    /// An exit at `at`, with a window of `cwnd`.
    pub fn new(at: Time, cwnd: u64, reason: &'static str) -> Self {
        Self { at, cwnd, reason }
    }
}
