//! The flags of `headstart perf`, which read as iperf3's do.

use std::time::Duration;

use clap::{ArgGroup, value_parser};
use headstart_cc::Spec;
use headstart_iperf::control::{DEFAULT_BLOCK, MAX_STREAMS, Parameters};
use headstart_units::{parse_rate, parse_size};

use crate::flags::{AlgorithmFlags, DeviceFlags};

/// iperf3's own limits, in seconds.
const MAX_TIME: u64 = 86_400;
const MAX_OMIT: u64 = 600;

#[derive(Debug, clap::Args)]
#[command(group(ArgGroup::new("role").required(true).args(["server", "client"])))]
pub(crate) struct Args {
    /// Wait for tests from iperf3 or headstart clients
    #[arg(short, long)]
    server: bool,
    /// Run a test against the iperf3 or headstart server on HOST
    #[arg(short, long, value_name = "HOST")]
    pub(super) client: Option<String>,
    /// The server's port [default: 5201]
    #[arg(short, long, value_parser = value_parser!(u16).range(1..))]
    pub(super) port: Option<u16>,
    /// Seconds between reports, or 0 for none
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
    /// Print each test as one JSON document, in iperf3's layout
    #[arg(short = 'J', long)]
    pub(super) json: bool,
    /// As a server, end after one test
    #[arg(short = '1', long, conflicts_with = "client")]
    pub(super) one_off: bool,
    #[arg(short, long, hide = true)]
    pub(super) udp: bool,

    /// Have the server send
    #[arg(short = 'R', long, conflicts_with_all = ["server", "bidir"], help_heading = "Client")]
    reverse: bool,
    /// Send both ways at once
    #[arg(long, conflicts_with = "server", help_heading = "Client")]
    bidir: bool,
    /// Streams in each direction
    #[arg(short = 'P', long, value_name = "N", default_value_t = 1, help_heading = "Client")]
    #[arg(conflicts_with = "server", value_parser = value_parser!(u64).range(1..=MAX_STREAMS))]
    parallel: u64,
    /// Seconds to measure, or 0 to go on until interrupted
    #[arg(short, long, value_name = "SECONDS", default_value_t = 10, help_heading = "Client")]
    #[arg(conflicts_with = "server", value_parser = value_parser!(u64).range(..=MAX_TIME))]
    time: u64,
    /// Send this much in all instead, as in 20G (powers of 1024) or 20GB
    #[arg(short = 'n', long, value_name = "SIZE", help_heading = "Client")]
    #[arg(conflicts_with_all = ["server", "time"], value_parser = parse_bytes)]
    bytes: Option<u64>,
    /// Pace each stream's payload at this rate, as in 5G or 5gbit; 0 for no limit
    #[arg(short, long, value_name = "RATE", help_heading = "Client")]
    #[arg(conflicts_with = "server", value_parser = parse_bits)]
    bitrate: Option<u64>,
    /// Run this many seconds before measuring
    #[arg(short = 'O', long, value_name = "SECONDS", default_value_t = 0, help_heading = "Client")]
    #[arg(conflicts_with = "server", value_parser = value_parser!(u64).range(..=MAX_OMIT))]
    omit: u64,
    /// The algorithm at both ends: a congestion control, a slow start, or START/CC
    #[arg(short = 'C', long, value_name = "NAME", help_heading = "Client")]
    #[arg(conflicts_with_all = ["server", "cc"])]
    pub(super) congestion: Option<String>,
    /// Measure the rate, RTT and pacing error beside the kernel's, and print a table; needs iperf3
    #[arg(long, help_heading = "Client")]
    #[arg(conflicts_with_all = ["server", "reverse", "bidir", "bytes", "bitrate", "omit", "json", "interval"])]
    pub(super) beside_kernel: bool,

    #[command(flatten)]
    pub(super) device: DeviceFlags,
    #[command(flatten)]
    pub(super) algorithm: AlgorithmFlags,
}

impl Args {
    pub(super) fn interval(&self) -> Option<Duration> {
        Some(self.interval).filter(|interval| !interval.is_zero())
    }

    pub(super) fn parameters(&self) -> Parameters {
        let spec = self.congestion.as_deref().and_then(|text| Spec::parse(text).ok());
        let mut parameters = Parameters {
            tcp: true,
            omit: self.omit,
            time: self.time,
            parallel: self.parallel,
            len: DEFAULT_BLOCK,
            reverse: self.reverse,
            bidirectional: self.bidir,
            bandwidth: self.bitrate.unwrap_or(0),
            congestion: spec.map(|spec| spec.name.into()),
            ..Parameters::default()
        };
        if let Some(bytes) = self.bytes {
            parameters.set_bytes(bytes);
        }
        parameters
    }
}

/// A number in iperf3's manner, whose one letter, if any, is a power of `base`.
fn parse_scaled(text: &str, base: f64) -> Option<u64> {
    let power = "kmgt".find(text.chars().last()?.to_ascii_lowercase()).map_or(0, |at| at + 1);
    let number: f64 = text[..text.len() - power.min(1)].parse().ok()?;
    let value = number * base.powi(power as i32);
    (value == 0.0 || (1.0..9e15).contains(&value)).then_some(value as u64)
}

fn parse_bytes(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_scaled(text, 1024.0).map_or_else(|| parse_size(text), Ok)?;
    anyhow::ensure!(bytes > 0, "send at least one byte");
    Ok(bytes)
}

fn parse_bits(text: &str) -> anyhow::Result<u64> {
    Ok(parse_scaled(text, 1000.0)
        .map_or_else(|| parse_rate(text).map(|r| r.bits_per_second()), Ok)?)
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|&s: &f64| s == 0.0 || (0.1..=60.0).contains(&s));
    seconds.map(|s| Duration::from_secs_f64(s.abs())).ok_or("give 0, or from 0.1 to 60 seconds")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bare_letters_are_binary_for_sizes_and_decimal_for_rates() {
        let sizes = ["1M", "1.5k", "1MB", "37"].map(|text| parse_bytes(text).unwrap());
        assert_eq!(sizes, [1 << 20, 1536, 1_000_000, 37]);
        let rates = ["1M", "2.5g", "10mbit", "0"].map(|text| parse_bits(text).unwrap());
        assert_eq!(rates, [1_000_000, 2_500_000_000, 10_000_000, 0]);
    }

    #[test]
    fn amounts_that_mean_nothing_are_refused() {
        for text in ["", "M", "-1M", "nan", "inf", "0.1", "1e30", "1é", "10M/5", "10mbps"] {
            assert!(parse_bytes(text).is_err() && parse_bits(text).is_err(), "{text}");
        }
    }
}
