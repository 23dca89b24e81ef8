//! Both directions between a server and its clients, and the paths that have names.

use std::time::Duration;

use headstart_cc::Rate;

use crate::link::{Buffer, Capacity, DelayTrace, Link, Policer, Settings, Swing};

/// The two directions between a server and its clients.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// From the server to the clients.
    pub down: Settings,
    /// From the clients to the server.
    pub up: Settings,
    /// The largest IP packet that the hosts send.
    pub mtu: u16,
    /// How far into its recordings a run begins. With none, the seed picks a place.
    pub trace_start: Option<Duration>,
}

/// A name that is not among [`Path::NAMES`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no path is named {0:?}; choose from {names}", names = Path::NAMES.join(", "))]
pub struct UnknownPath(String);

/// A path that passes every packet at once.
impl Default for Path {
    fn default() -> Self {
        Self { down: Settings::default(), up: Settings::default(), mtu: 1500, trace_start: None }
    }
}

impl Path {
    /// The names that [`Path::named`] knows.
    pub const NAMES: &[&str] = &["wired", "wifi", "cellular", "leo", "geo", "policed", "shallow"];

    /// A clean, symmetric path. Each drop-tail buffer holds one BDP, and ten full packets at least.
    pub fn new(rate: Rate, rtt: Duration) -> Self {
        let direction = Settings {
            capacity: Capacity::Fixed(rate),
            delay: rtt / 2,
            buffer: Buffer::Bytes(rate.bytes_in(rtt).max(15_000)),
            ..Settings::default()
        };
        Self { down: direction.clone(), up: direction, ..Self::default() }
    }

    /// [`Path::new`] in megabits per second and milliseconds.
    pub fn mbit_ms(megabits: u64, rtt_millis: u64) -> Self {
        Self::new(mbit(megabits), Duration::from_millis(rtt_millis))
    }

    /// One of [`Path::NAMES`].
    pub fn named(name: &str) -> Result<Self, UnknownPath> {
        let ms = Duration::from_millis;
        let swing = |extra, hertz: f64| {
            Some(Swing { extra: ms(extra), period: Duration::from_secs_f64(hertz.recip()) })
        };
        Ok(match name {
            "wired" => Self::mbit_ms(100, 100),
            "wifi" => Self::mbit_ms(200, 4).with_down(|down| {
                down.buffer = Buffer::Bytes(2_000_000);
                down.swing = swing(8, 67.0);
                down.slot = ms(1);
            }),
            "cellular" => Self::mbit_ms(50, 60).with_down(|down| {
                down.buffer = Buffer::Packets(1000);
                down.swing = swing(30, 6.0);
                down.slot = ms(4);
            }),
            "leo" => Self::mbit_ms(100, 30).with_down(|down| {
                down.buffer = Buffer::Packets(1500);
                down.swing = swing(20, 10.0);
            }),
            "geo" => Self::mbit_ms(150, 550).with_down(|down| {
                down.buffer = Buffer::Packets(24_000);
                down.swing = swing(100, 0.5);
            }),
            "policed" => Self::mbit_ms(100, 40).with_down(|down| {
                down.policer = Some(Policer { rate: mbit(20), burst: 250_000 });
            }),
            "shallow" => Self::mbit_ms(100, 100).with_buffer_bdp(0.1),
            _ => return Err(UnknownPath(name.into())),
        })
    }

    /// This path with the direction towards the clients changed.
    #[must_use]
    pub fn with_down(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.down);
        self
    }

    /// This path with the direction towards the server changed.
    #[must_use]
    pub fn with_up(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.up);
        self
    }

    /// This path with both directions changed alike.
    #[must_use]
    pub fn with_both(self, change: impl Fn(&mut Settings)) -> Self {
        self.with_down(&change).with_up(&change)
    }

    /// This path with a buffer of `multiple` BDP towards the clients.
    #[must_use]
    pub fn with_buffer_bdp(mut self, multiple: f64) -> Self {
        let bytes = self.bdp().map(|bdp| (bdp as f64 * multiple) as u64);
        self.down.buffer = bytes.map_or(Buffer::Unlimited, Buffer::Bytes);
        self
    }

    /// This path with `trace` as its whole delay, in each direction.
    #[must_use]
    pub fn with_delay_trace(self, trace: &DelayTrace) -> Self {
        let (least, rest) = trace.split_least();
        self.with_both(|link| {
            link.delay = least;
            link.delay_trace = Some(rest.clone());
        })
    }

    /// The round-trip time without queues, jitter or swing.
    pub fn rtt(&self) -> Duration {
        self.down.delay + self.up.delay
    }

    /// The rate towards the clients in the long run, if anything limits it.
    pub fn rate(&self) -> Option<Rate> {
        let policed = self.down.policer.map(|policer| policer.rate);
        self.down.capacity.mean().into_iter().chain(policed).min()
    }

    /// The bandwidth-delay product in IP bytes: [`Path::rate`] times [`Path::rtt`].
    pub fn bdp(&self) -> Option<u64> {
        self.rate().map(|rate| rate.bytes_in(self.rtt()))
    }

    /// The running links, down and then up. Their clocks start at zero.
    pub fn links(&self, seed: u64) -> (Link, Link) {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let down = seeds.u64(..);
        let up = seeds.u64(..);
        // One place for all the recordings, which may have been made together.
        let start =
            self.trace_start.unwrap_or_else(|| self.longest_recording().mul_f64(seeds.f64()));
        (
            Link::starting_at(self.down.clone(), down, start),
            Link::starting_at(self.up.clone(), up, start),
        )
    }

    fn longest_recording(&self) -> Duration {
        let longest = |link: &Settings| {
            let rate = if let Capacity::Trace(trace) = &link.capacity {
                Some(trace.period())
            } else {
                None
            };
            rate.max(link.delay_trace.as_ref().and_then(DelayTrace::period))
        };
        longest(&self.down).max(longest(&self.up)).unwrap_or_default()
    }
}

fn mbit(megabits: u64) -> Rate {
    Rate::from_bits_per_second(megabits.saturating_mul(1_000_000))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_name_is_a_path() {
        assert!(Path::NAMES.iter().all(|name| Path::named(name).is_ok()));
        let refusal = Path::named("dial-up").unwrap_err().to_string();
        assert!(refusal.starts_with("no path is named \"dial-up\"; choose from wired, wifi"));
    }

    #[test]
    fn a_policer_sets_the_rate_that_the_bdp_counts() {
        assert_eq!(Path::named("wired").unwrap().bdp(), Some(1_250_000));
        assert_eq!(Path::named("policed").unwrap().bdp(), Some(100_000));
    }
}
