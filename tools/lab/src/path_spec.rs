//! A path as people describe it, with the same words in flags and in scenario files.

mod build;
mod check;
mod properties;
mod traces;
mod values;

use std::path::PathBuf;

#[cfg(feature = "clap")]
use clap::builder::PossibleValuesParser;
#[cfg(feature = "clap")]
use headstart_sim::Path;
use headstart_units::{BitRate, BufferSize, Share, Size, Span};
use serde::Deserialize;

pub(super) use check::MAX_DELAY;
pub(super) use properties::{COLUMNS as PATH_COLUMNS, properties};
pub(super) use traces::Traces;
pub use values::{Acks, Halts, Mtu, QueueKind, RttChange, Schedule};

/// Changes to a named path. Unless its name starts with `up` or `ack`, each applies to the direction
/// towards the client.
#[derive(Clone, Debug, Default, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::Args))]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[cfg_attr(feature = "clap", command(next_help_heading = "Path", about = None, long_about = None))]
pub struct PathSpec {
    /// The named path that the other settings change [default: wired]
    #[cfg_attr(feature = "clap", arg(long = "path", value_name = "NAME", ignore_case = true, value_parser = PossibleValuesParser::new(Path::NAMES)))]
    pub base: Option<String>,
    /// The bottleneck's rate each way, in IP bytes [wired: 100mbit]
    #[cfg_attr(feature = "clap", arg(long))]
    pub rate: Option<BitRate>,
    /// The round-trip time without queues [wired: 100ms]
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME"))]
    pub rtt: Option<Span>,
    /// Room for waiting packets: 1bdp, 100packets, 64kB or 50ms [wired: 1bdp]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE"))]
    pub buffer: Option<BufferSize>,
    /// The share of packets lost at random, such as 0.5%
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE"))]
    pub loss: Option<Share>,
    /// Lose them in runs of this mean length
    #[cfg_attr(feature = "clap", arg(long, value_name = "PACKETS", hide_short_help = true))]
    pub loss_burst: Option<f64>,
    /// drop-tail, codel, fq_codel, cake, pie, dualpi2, red, or a random drop such as "25% above 18MB"
    #[cfg_attr(feature = "clap", arg(long, value_name = "KIND", hide_short_help = true))]
    pub queue: Option<QueueKind>,
    /// Mark packets that the queue would drop early; clients then ask for ECN
    #[cfg_attr(feature = "clap", arg(long, hide_short_help = true))]
    pub ecn: bool,
    /// Drop what exceeds a token bucket that fills at this rate
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", hide_short_help = true))]
    pub policer: Option<BitRate>,
    /// The bucket's size [default: 100ms of its rate]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", hide_short_help = true))]
    pub policer_burst: Option<Size>,
    /// The share of packets held back so that others overtake them
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE", hide_short_help = true))]
    pub reorder: Option<Share>,
    /// They are held for between half of this and all of it [default: 10ms]
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub reorder_delay: Option<Span>,
    /// The share of packets doubled
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE", hide_short_help = true))]
    pub duplicate: Option<Share>,
    /// The share of packets with one bit flipped
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE", hide_short_help = true))]
    pub damage: Option<Share>,
    /// A random extra delay of up to this; order is kept
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME"))]
    pub jitter: Option<Span>,
    /// An extra delay that swings between nothing and this
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub swing: Option<Span>,
    /// The time from crest to crest [default: 1s]
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub swing_period: Option<Span>,
    /// Deliver packets together at this interval
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub slot: Option<Span>,
    /// Deliver ACKs together at this interval
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub ack_slot: Option<Span>,
    /// Deliver only the last plain ACK of each connection in each ACK slot
    #[cfg_attr(feature = "clap", arg(long, hide_short_help = true))]
    pub thin_acks: bool,
    /// Changes of rate, such as "20mbit at 2s, 100mbit at 5s"
    #[cfg_attr(feature = "clap", arg(long, value_name = "STEPS", hide_short_help = true))]
    pub schedule: Option<Schedule>,
    /// Draw the rate at random within this share of its mean, either way
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE", hide_short_help = true))]
    pub vary: Option<Share>,
    /// How long each drawn rate lasts [default: 100ms]
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub vary_every: Option<Span>,
    /// A mahimahi trace, in place of the rate
    #[cfg_attr(feature = "clap", arg(long, value_name = "FILE", hide_short_help = true))]
    pub down_trace: Option<PathBuf>,
    /// A trace of the one-way delay each way: one value in ms for each 10 ms
    #[cfg_attr(feature = "clap", arg(long, value_name = "FILE", hide_short_help = true))]
    pub delay_trace: Option<PathBuf>,
    /// How far into its traces each run begins [default: the seed picks a place]
    #[cfg_attr(feature = "clap", arg(long, value_name = "TIME", hide_short_help = true))]
    pub trace_start: Option<Span>,
    /// A step of the RTT, such as "100ms at 2s", or a drift, such as "60ms from 1s to 30s"
    #[cfg_attr(feature = "clap", arg(long, value_name = "CHANGE", hide_short_help = true))]
    pub rtt_change: Option<RttChange>,
    /// Stop the bottleneck from time to time, such as "500ms every 10s"
    #[cfg_attr(feature = "clap", arg(long, value_name = "HALTS", hide_short_help = true))]
    pub outage: Option<Halts>,
    /// Stop our sender's process from time to time, such as "5ms every 50ms"
    #[cfg_attr(feature = "clap", arg(long, value_name = "HALTS", hide_short_help = true))]
    pub sender_pause: Option<Halts>,
    /// In sim, wake the hosts exactly when due, not a little late as real ones are
    #[cfg_attr(feature = "clap", arg(long, hide_short_help = true))]
    pub ideal_hosts: bool,
    /// In sim, when clients acknowledge: usual, quick (every segment) or delayed (every second)
    #[cfg_attr(feature = "clap", arg(long, value_name = "POLICY", hide_short_help = true))]
    pub acks: Option<Acks>,
    /// In sim, clients refuse selective acknowledgements
    #[cfg_attr(feature = "clap", arg(long, hide_short_help = true))]
    pub no_sack: bool,
    /// The mean rate of unresponsive traffic that shares the bottleneck
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", hide_short_help = true))]
    pub background: Option<BitRate>,
    /// The largest IP packet, each way [default: 1500]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", hide_short_help = true))]
    pub mtu: Option<Mtu>,
    /// The rate towards the server
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", hide_short_help = true))]
    pub up_rate: Option<BitRate>,
    /// A mahimahi trace towards the server
    #[cfg_attr(feature = "clap", arg(long, value_name = "FILE", hide_short_help = true))]
    pub up_trace: Option<PathBuf>,
    /// The buffer towards the server [default: 1bdp]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", hide_short_help = true))]
    pub up_buffer: Option<BufferSize>,
    /// Random loss towards the server
    #[cfg_attr(feature = "clap", arg(long, value_name = "SHARE", hide_short_help = true))]
    pub up_loss: Option<Share>,
    /// Unresponsive traffic towards the server
    #[cfg_attr(feature = "clap", arg(long, value_name = "RATE", hide_short_help = true))]
    pub up_background: Option<BitRate>,
}
