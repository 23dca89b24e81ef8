//! The settings of a path that have a syntax of their own.

use std::time::Duration;

use headstart_cc::Rate;
use headstart_sim::link::Outage;
use headstart_units::{Share, Size, UnitError, parse_rate, parse_size, parse_time, typed_as_text};

/// How the bottleneck's queue drops before it is full.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum QueueKind {
    /// It does not.
    DropTail,
    /// CoDel, with a target of 5 ms and an interval of 100 ms.
    Codel,
    /// FQ-CoDel, with the same.
    FqCodel,
    /// CAKE, with the same and a queue for each flow.
    Cake,
    /// PIE, with a target of 15 ms.
    Pie,
    /// DualPI2's classic queue, with a target of 15 ms.
    DualPi2,
    /// RED, rising to a chance of 10% between a quarter and three quarters of the buffer.
    Red,
    /// With this chance, while it holds more than this.
    Threshold(Share, Size),
}

fn parse_queue(text: &str) -> Result<QueueKind, UnitError> {
    match (text.trim().to_lowercase().as_str(), text.split_once("above")) {
        ("drop-tail" | "droptail", _) => Ok(QueueKind::DropTail),
        ("codel", _) => Ok(QueueKind::Codel),
        ("fq_codel" | "fq-codel", _) => Ok(QueueKind::FqCodel),
        ("cake", _) => Ok(QueueKind::Cake),
        ("pie", _) => Ok(QueueKind::Pie),
        ("dualpi2", _) => Ok(QueueKind::DualPi2),
        ("red", _) => Ok(QueueKind::Red),
        (_, Some((share, size))) => Ok(QueueKind::Threshold(share.parse()?, size.parse()?)),
        _ => Err(UnitError(format!(
            "{text:?} is not a queue; write drop-tail, codel, fq_codel, cake, pie, dualpi2, red or the like of \"25% above 18MB\""
        ))),
    }
}

/// Rates, each with the time from which it holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule(pub(super) Vec<(Duration, Rate)>);

fn parse_schedule(text: &str) -> Result<Schedule, UnitError> {
    let refuse = |fault| {
        UnitError(format!("{text:?} {fault}; write it like \"20mbit at 2s, 100mbit at 5s\""))
    };
    let steps = text.split(',').map(|step| {
        let (rate, time) = step.split_once(" at ").ok_or_else(|| refuse("is not a schedule"))?;
        Ok((parse_time(time)?, parse_rate(rate)?))
    });
    let steps = steps.collect::<Result<Vec<_>, UnitError>>()?;
    if steps.is_sorted_by(|a, b| a.0 < b.0) {
        Ok(Schedule(steps))
    } else {
        Err(refuse("is not in order of time"))
    }
}

/// The largest IP packet. Unlike other sizes it may be a bare number, as `ip link` takes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mtu(pub(super) u16);

fn parse_mtu(text: &str) -> Result<Mtu, UnitError> {
    match text.trim().parse().or_else(|_| parse_size(text))? {
        bytes @ 256..=9000 => Ok(Mtu(bytes as u16)),
        _ => Err(UnitError(format!("{text:?} is out of range; give an MTU from 256 to 9000"))),
    }
}

/// A halt that recurs, as in `500ms every 10s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Halts(pub(super) Outage);

fn parse_halts(text: &str) -> Result<Halts, UnitError> {
    let refuse = |fault| UnitError(format!("{text:?} {fault}; write it like \"500ms every 10s\""));
    let lower = text.to_lowercase();
    let (length, period) = lower.split_once("every").ok_or_else(|| refuse("has no period"))?;
    let outage = Outage::new(parse_time(length)?, parse_time(period)?);
    if outage.length >= outage.period {
        return Err(refuse("never ends"));
    }
    Ok(Halts(outage))
}

/// A move to another RTT: at once, as in `100ms at 2s`, or evenly, as in `60ms from 1s to 30s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RttChange {
    pub(super) rtt: Duration,
    pub(super) start: Duration,
    pub(super) length: Duration,
}

fn parse_rtt_change(text: &str) -> Result<RttChange, UnitError> {
    let refuse = |fault| {
        let examples = "\"100ms at 2s\" or \"60ms from 1s to 30s\"";
        UnitError(format!("{text:?} {fault}; write it like {examples}"))
    };
    let lower = text.to_lowercase();
    let step = lower.split_once(" at ").map(|(rtt, time)| (rtt, (time, time)));
    let drift =
        lower.split_once(" from ").and_then(|(rtt, times)| Some((rtt, times.split_once(" to ")?)));
    let (rtt, (start, end)) = step.or(drift).ok_or_else(|| refuse("is no step or drift"))?;
    let start = parse_time(start)?;
    let length = parse_time(end)?.checked_sub(start);
    let length = length.ok_or_else(|| refuse("ends before it starts"))?;
    Ok(RttChange { rtt: parse_time(rtt)?, start, length })
}

/// When a client acknowledges data that comes in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Acks {
    /// As its kind does.
    #[default]
    Usual,
    /// Every segment.
    Quick,
    /// Every second segment, or after 40 ms.
    Delayed,
}

fn parse_acks(text: &str) -> Result<Acks, UnitError> {
    match text.trim().to_lowercase().as_str() {
        "usual" => Ok(Acks::Usual),
        "quick" => Ok(Acks::Quick),
        "delayed" => Ok(Acks::Delayed),
        _ => Err(UnitError(format!("{text:?} is no policy; write usual, quick or delayed"))),
    }
}

typed_as_text! {
    Acks: parse_acks,
    Halts: parse_halts,
    Mtu: parse_mtu,
    QueueKind: parse_queue,
    RttChange: parse_rtt_change,
    Schedule: parse_schedule,
}
