//! A flow's events as qlog 0.3, the last version that qvis opens.
//!
//! qlog's model is QUIC's, so each transmission of a segment gets a packet number of its own, and
//! ACKs are translated into those numbers.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::ops::Range;
use std::time::Duration;

use headstart_cc::{Ack, Event, Limit, Open, Sent};
use serde_json::{Value, json};

use super::csv::event_name;
use super::flows::Step;

/// Closes what [`header`] opens.
pub(super) const TRAILER: &str = "\n]}]}\n";

/// All that precedes the events of a flow that began `since_1970`.
pub(super) fn header(label: &str, open: &Open, since_1970: Duration) -> String {
    let title = json!(format!("{label}: {} to {}", open.local, open.peer));
    let common = json!({
        "time_format": "relative",
        "reference_time": milliseconds(since_1970),
    });
    let started = json!({"time": 0, "name": "connectivity:connection_started", "data": {
        "ip_version": if open.local.is_ipv4() { "v4" } else { "v6" },
        "protocol": "TCP",
        "src_ip": open.local.ip(), "src_port": open.local.port(),
        "dst_ip": open.peer.ip(), "dst_port": open.peer.port(),
    }});
    format!(
        "{{\"qlog_version\":\"0.3\",\"qlog_format\":\"JSON\",\"title\":{title},\"traces\":[{{\
         \"title\":{title},\"vantage_point\":{{\"name\":\"headstart\",\"type\":\"server\"}},\
         \"common_fields\":{common},\"events\":[\n{started}"
    )
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1e6
}

/// What has been said of a flow so far.
#[derive(Default)]
pub(super) struct Qlog {
    /// The latest transmission of each undelivered segment: its start, to its end and number.
    outstanding: BTreeMap<u64, (u64, u64)>,
    packets_sent: u64,
    acks: u64,
    metrics: Metrics,
    phase: Option<&'static str>,
    limit: Option<Limit>,
    exited: bool,
}

#[derive(Clone, Copy, Default, PartialEq, serde::Serialize)]
struct Metrics {
    congestion_window: u64,
    bytes_in_flight: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    ssthresh: Option<u64>,
    /// Bits per second; 0 when unpaced.
    pacing_rate: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    min_rtt: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    smoothed_rtt: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latest_rtt: Option<f64>,
}

/// Appends events that share a time.
struct Events<'a>(&'a mut String, f64);

impl Events<'_> {
    fn add(&mut self, name: &str, data: impl fmt::Display) {
        let _ = write!(self.0, ",\n{{\"time\":{:?},\"name\":\"{name}\",\"data\":{data}}}", self.1);
    }
}

/// The `header` member of a packet's event.
struct Header(u64);

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, r#""header":{{"packet_type":"1RTT","packet_number":{}}}"#, self.0)
    }
}

impl Qlog {
    /// Appends the events of `step`, which came `time` into the flow.
    pub(super) fn write(&mut self, out: &mut String, time: Duration, step: &Step) {
        let Step { flow, event, plan } = step;
        let events = &mut Events(out, milliseconds(time));
        let mut latest_rtt = self.metrics.latest_rtt;
        match event {
            Event::Sent(sent) => self.sent(events, sent, flow.mss),
            Event::Ack(ack) => {
                self.acknowledged(events, ack, flow.acknowledged);
                latest_rtt = ack.rtt.map(milliseconds).or(latest_rtt);
            }
            Event::Lost(loss) if !loss.range.is_empty() => {
                for (_, &(_, number)) in self.outstanding.range(loss.range.clone()) {
                    events.add("recovery:packet_lost", format_args!("{{{}}}", Header(number)));
                }
            }
            Event::Closed => events.add("connectivity:connection_closed", "{}"),
            _ => {}
        }
        let metrics = Metrics {
            congestion_window: plan.cwnd,
            bytes_in_flight: flow.in_flight,
            ssthresh: Some(plan.ssthresh).filter(|&threshold| threshold != u64::MAX),
            pacing_rate: plan.pacing.map_or(0, |rate| rate.bits_per_second()),
            min_rtt: flow.min_rtt.map(milliseconds),
            smoothed_rtt: flow.srtt.map(milliseconds),
            latest_rtt,
        };
        if std::mem::replace(&mut self.metrics, metrics) != metrics
            && let Ok(data) = serde_json::to_string(&metrics)
        {
            events.add("recovery:metrics_updated", data);
        }
        if self.phase.replace(plan.phase) != Some(plan.phase) {
            let data = json!({"new": plan.phase, "trigger": event_name(event)});
            events.add("recovery:congestion_state_updated", data);
        }
        if self.limit.replace(flow.limit) != Some(flow.limit) {
            events.add("headstart:limit_updated", json!({"limit": flow.limit.name()}));
        }
        // An exit is taken back if the congestion that caused it proves needless.
        let had_exited = std::mem::replace(&mut self.exited, plan.exit.is_some());
        if let Some(exit) = plan.exit.filter(|_| !had_exited) {
            let data = json!({"reason": exit.reason, "congestion_window": exit.cwnd});
            events.add("headstart:slow_start_exit", data);
        }
    }

    fn sent(&mut self, events: &mut Events<'_>, sent: &Sent, mss: u64) {
        let mss = mss.max(1);
        for offset in sent.range.clone().step_by(mss as usize) {
            let length = mss.min(sent.range.end - offset);
            let header = Header(self.packets_sent);
            self.outstanding.insert(offset, (offset + length, self.packets_sent));
            self.packets_sent += 1;
            let frame = format_args!(
                r#"{{"frame_type":"stream","stream_id":0,"offset":{offset},"length":{length}}}"#
            );
            let data =
                format_args!(r#"{{{header},"raw":{{"length":{length}}},"frames":[{frame}]}}"#);
            events.add("transport:packet_sent", data);
        }
    }

    fn acknowledged(&mut self, events: &mut Events<'_>, ack: &Ack, cumulative: u64) {
        let mut numbers = Vec::new();
        let blocks = ack.blocks.iter().cloned().chain(std::iter::once(0..cumulative));
        for block @ Range { end: edge, .. } in blocks.filter(|block| !block.is_empty()) {
            let covered = self.outstanding.extract_if(block, |_, &mut (end, _)| end <= edge);
            numbers.extend(covered.map(|(_, (_, number))| number));
        }
        numbers.sort_unstable();
        let runs = numbers.chunk_by(|a, b| a + 1 == *b);
        let ranges: Value = runs.map(|run| json!([run[0], run[run.len() - 1]])).collect();
        let header = Header(self.acks);
        self.acks += 1;
        let frame = format_args!(r#"{{"frame_type":"ack","acked_ranges":{ranges}}}"#);
        // qvis complains of a packet without a length, so an ACK gets that of a bare TCP header.
        let data = format_args!(r#"{{{header},"raw":{{"length":20}},"frames":[{frame}]}}"#);
        events.add("transport:packet_received", data);
    }
}

#[cfg(test)]
mod tests {
    use headstart_cc::{Exit, Flow, Plan, Time};

    use super::*;

    #[test]
    fn an_exit_that_follows_an_undone_one_is_recorded() {
        let mut qlog = Qlog::default();
        let mut out = String::new();
        for reason in [Some("loss"), Some("loss"), None, Some("ack-train")] {
            let mut plan = Plan::new(100);
            plan.exit = reason.map(|reason| Exit::new(Time::ZERO, plan.cwnd, reason));
            let step = Step { flow: Flow::default(), event: Event::Limited, plan };
            qlog.write(&mut out, Duration::ZERO, &step);
        }
        let exits: Vec<_> = out.lines().filter(|line| line.contains("slow_start_exit")).collect();
        assert!(exits.len() == 2 && exits[1].contains("ack-train"), "{exits:?}");
    }
}
