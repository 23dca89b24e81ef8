//! What a connection and an endpoint report about themselves.

use std::time::Duration;

use headstart_cc::{Exit, Limit, Rate, Time};

use crate::TcpState;

/// A snapshot of one connection. Sizes are payload bytes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Where it is in its life.
    pub state: TcpState,
    /// When the first SYN was sent or received.
    pub opened_at: Time,
    /// When the first data left.
    pub first_sent_at: Option<Time>,
    /// When the cumulative acknowledgement last advanced.
    pub last_acknowledged_at: Option<Time>,
    /// The payload of a full segment.
    pub mss: u64,
    /// Bytes acknowledged cumulatively.
    pub bytes_acknowledged: u64,
    /// Bytes received in order.
    pub bytes_received: u64,
    /// Bytes sent, retransmissions included.
    pub bytes_sent: u64,
    /// Bytes sent again.
    pub bytes_retransmitted: u64,
    /// Segments with data or a FIN sent, retransmissions included.
    pub segments_sent: u64,
    /// Segments sent again.
    pub segments_retransmitted: u64,
    /// Episodes of congestion begun by loss or by an ECN echo.
    pub recoveries: u64,
    /// Times that the retransmission timer fired.
    pub timeouts: u64,
    /// Tail loss probes sent.
    pub tail_probes: u64,
    /// Episodes found needless and undone.
    pub undos: u64,
    /// The smallest RTT seen.
    pub min_rtt: Option<Duration>,
    /// The smoothed RTT.
    pub srtt: Option<Duration>,
    /// The latest sample.
    pub latest_rtt: Option<Duration>,
    /// The RTT's mean deviation.
    pub rtt_variance: Option<Duration>,
    /// The retransmission timeout, with its backoff.
    pub rto: Duration,
    /// The IP packet that a full segment makes.
    pub path_mtu: u32,
    /// The congestion window.
    pub cwnd: u64,
    /// The slow-start threshold, once the controller has set one.
    pub ssthresh: Option<u64>,
    /// Bytes in the network.
    pub in_flight: u64,
    /// The peer's receive window.
    pub peer_window: u64,
    /// The controller's pacing rate.
    pub pacing: Option<Rate>,
    /// What the controller is doing.
    pub phase: &'static str,
    /// How the first slow start ended, once it has.
    pub exit: Option<Exit>,
    /// What holds the sender back now.
    pub limit: Limit,
    /// How long each limit has held the sender back since its first data.
    pub limited: Vec<(Limit, Duration)>,
    /// Departures that had to wait for the pacer.
    pub pacing_waits: u64,
    /// How late the host was for those, added up.
    pub total_pacing_lateness: Duration,
    /// The latest that the host has been for a paced departure.
    pub max_pacing_lateness: Duration,
    /// Sending time given up because the host was too late to catch up without a large burst.
    pub pacing_forfeited: Duration,
}

/// An endpoint's running totals and current holdings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Connections now held, in any state.
    pub connections: usize,
    /// Those of them in TIME-WAIT.
    pub time_wait: usize,
    /// Those of them whose client has yet to finish the handshake.
    pub half_open: usize,
    /// Connections now on the timer wheel.
    pub timers: usize,
    /// Bytes in all send queues.
    pub send_memory: usize,
    /// Bytes in all receive buffers.
    pub receive_memory: usize,
    /// Packets received.
    pub packets_received: u64,
    /// Packets sent, counted after segmentation.
    pub packets_sent: u64,
    /// The bytes of those, with their IP and TCP headers.
    pub bytes_sent: u64,
    /// Packets dropped for a wrong checksum.
    pub bad_checksums: u64,
    /// Packets dropped because they could not be parsed.
    pub malformed: u64,
    /// Packets dropped as not ours: those of other addresses and protocols.
    pub ignored: u64,
    /// SYNs dropped because a backlog or the endpoint was full.
    pub syns_dropped: u64,
    /// Clients reset because the endpoint was full.
    pub connections_refused: u64,
    /// Segments dropped because the receive buffers were at their limit.
    pub receive_memory_drops: u64,
    /// SYNs answered with a cookie.
    pub syn_cookies: u64,
    /// Times that the device took less than it was offered.
    pub device_refusals: u64,
    /// Time from those refusals to the next offer.
    pub device_blocked: Duration,
}
