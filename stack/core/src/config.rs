//! Settings of an endpoint and of its connections.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use headstart_cc::{Factory, Rate};

use crate::MakeReceivePolicy;
use crate::wire::Envelope;

/// Settings shared by all of an endpoint's connections. Start from [`Config::new`] and assign.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Keys initial sequence numbers, ports and hash tables. On a real network it must come from the
    /// system's random source; in a simulation it is the seed.
    pub secret: [u8; 16],
    /// The largest IP packet that the device carries. Below [`Self::MIN_MTU`], nothing opens.
    pub mtu: u16,
    /// The most connections. Further SYNs are dropped. Those that are half open or in TIME-WAIT
    /// have limits of their own, so that they cannot crowd out the rest.
    pub max_connections: usize,
    /// Resets clients beyond `max_connections`, so that they hear at once instead of retrying.
    pub refuse_when_full: bool,
    /// The most bytes in all receive buffers. Windows stop growing as it fills, and data beyond a
    /// connection's share is dropped, for the peer to send again. An eighth is kept for segments
    /// that an application is waiting for.
    pub max_receive_memory: usize,
    /// The bytes that all send queues share, through their write credit. Each may hold twice what is
    /// still free, and a few segments in any case.
    pub max_send_memory: usize,
    /// The most connections in TIME-WAIT. Further ones skip it, as in Linux.
    pub max_time_wait: usize,
    /// While 32 or more connections have data waiting, sends larger bursts and lets their deadlines
    /// coincide, so that they share wake-ups and system calls. It is for hosts on a real clock.
    pub coalesce_pacing: bool,
}

/// Leaves out the secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("mtu", &self.mtu)
            .field("max_connections", &self.max_connections)
            .field("refuse_when_full", &self.refuse_when_full)
            .field("max_receive_memory", &self.max_receive_memory)
            .field("max_send_memory", &self.max_send_memory)
            .field("max_time_wait", &self.max_time_wait)
            .field("coalesce_pacing", &self.coalesce_pacing)
            .finish_non_exhaustive()
    }
}

impl Config {
    /// Leaves room for payload after the longest headers. It is less than the Internet's 576, so
    /// that experiments can scale a path down.
    pub const MIN_MTU: u16 = 256;

    /// The defaults, for an MTU of 1500.
    pub fn new(secret: [u8; 16]) -> Self {
        Self {
            secret,
            mtu: 1500,
            max_connections: 1 << 20,
            refuse_when_full: false,
            max_receive_memory: usize::MAX,
            max_send_memory: usize::MAX,
            max_time_wait: 1 << 15,
            coalesce_pacing: false,
        }
    }
}

/// Settings of one connection, or of all that a listener accepts. Start from [`Options::new`] and
/// assign.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Makes the congestion controller.
    pub congestion: Arc<dyn Factory>,
    /// Caps the mean rate of payload, retransmissions included. After a pause with data waiting,
    /// the flow runs an eighth faster until it has made up as much as 10 ms.
    pub max_rate: Option<Rate>,
    /// For a listener: the most connections that are half open, and the most that wait to be
    /// accepted. Further SYNs get a cookie or are dropped, so that clients try again.
    pub backlog: usize,
    /// For a listener: answers with SYN cookies when too many connections are half open.
    pub syn_cookies: bool,
    /// For a listener: takes data on the SYN of a client that has been here before (RFC 7413), which
    /// saves it a round trip. The network may repeat that data, so it must be safe to act on twice.
    pub fast_open: bool,
    /// The receive window offered at first. The default is that of Linux.
    pub initial_receive_window: u32,
    /// The receive window grows with the path up to this. The default allows 2.6 Gb/s at 200 ms.
    pub max_receive_window: u32,
    /// Replaces the rules by which the receive window grows from the one to the other, and by which
    /// ACKs are delayed.
    pub receive_policy: Option<MakeReceivePolicy>,
    /// The most bytes sent and not yet acknowledged cumulatively, which bounds a sender's memory.
    /// It is never less than a segment.
    pub max_send_window: u32,
    /// Sends small segments at once instead of following Nagle's algorithm.
    pub no_delay: bool,
    /// Offers and accepts selective acknowledgements (RFC 2018).
    pub sack: bool,
    /// Offers and accepts timestamps (RFC 7323).
    pub timestamps: bool,
    /// Agrees to ECN when the peer asks (RFC 3168).
    pub accept_ecn: bool,
    /// Asks for ECN when connecting.
    pub request_ecn: bool,
    /// Fails a connection whose peer has left data or probes unanswered for this long.
    pub give_up_after: Duration,
    /// Probes a peer after this much silence, a second at least, and fails the connection if five
    /// probes go unanswered.
    pub keep_alive: Option<Duration>,
    /// The TTL or hop limit of outgoing packets.
    pub hop_limit: u8,
    /// The six-bit Differentiated Services code point of outgoing packets.
    pub dscp: u8,
    /// Fixes the initial sequence number. Only for tests: it lets others forge segments.
    pub initial_sequence: Option<u32>,
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("max_rate", &self.max_rate)
            .field("backlog", &self.backlog)
            .field("syn_cookies", &self.syn_cookies)
            .field("fast_open", &self.fast_open)
            .field("initial_receive_window", &self.initial_receive_window)
            .field("max_receive_window", &self.max_receive_window)
            .field("max_send_window", &self.max_send_window)
            .field("no_delay", &self.no_delay)
            .field("sack", &self.sack)
            .field("timestamps", &self.timestamps)
            .field("accept_ecn", &self.accept_ecn)
            .field("request_ecn", &self.request_ecn)
            .field("give_up_after", &self.give_up_after)
            .field("keep_alive", &self.keep_alive)
            .field("hop_limit", &self.hop_limit)
            .field("dscp", &self.dscp)
            .finish_non_exhaustive()
    }
}

impl Options {
    /// The defaults, with controllers from `congestion`.
    pub fn new(congestion: Arc<dyn Factory>) -> Self {
        Self {
            congestion,
            max_rate: None,
            backlog: 4096,
            syn_cookies: true,
            fast_open: false,
            initial_receive_window: 65_535,
            max_receive_window: 64 << 20,
            receive_policy: None,
            max_send_window: 256 << 20,
            no_delay: true,
            sack: true,
            timestamps: true,
            accept_ecn: true,
            request_ecn: false,
            give_up_after: Duration::from_secs(900),
            keep_alive: None,
            hop_limit: Envelope::DEFAULT_HOP_LIMIT,
            dscp: 0,
            initial_sequence: None,
        }
    }
}
