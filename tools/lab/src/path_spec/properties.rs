//! A path as flat values, which results keep and the CSV files give as columns.

use std::collections::BTreeMap;
use std::time::Duration;

use headstart_cc::Rate;
use headstart_sim::Path;
use headstart_sim::link::{Buffer, Capacity, Discipline, Settings};
use serde_json::{Value, json};

use crate::{Acks, Hosts};

/// Those of each direction follow. A scenario adds the last six, which a built path has forgotten.
pub(crate) const COLUMNS: &str = "path_rtt_s,mtu_bytes,acks,no_sack,host_noise,sender_pause_s,\
    sender_pause_period_s,\
    rate_bps,rate_kind,rate_spread,buffer_bytes,buffer_packets,queue,ecn,loss,loss_burst,duplicate,damage,\
    policer_bps,policer_burst_bytes,background_bps,outage_s,outage_period_s,jitter_s,swing_s,\
    swing_period_s,slot_s,reorder,reorder_delay_s,\
    up_rate_bps,up_rate_kind,up_buffer_bytes,up_buffer_packets,up_loss,up_background_bps,up_slot_s,\
    up_thin_acks,down_trace,up_trace,delay_trace,schedule,rtt_change,load";

/// What the path does not have is left out.
pub(crate) fn properties(path: &Path, hosts: &Hosts) -> BTreeMap<String, Value> {
    let acks = (hosts.acks != Acks::Usual).then(|| format!("{:?}", hosts.acks).to_lowercase());
    let shared = json!({
        "path_rtt_s": seconds(path.rtt()),
        "mtu_bytes": path.mtu,
        "acks": acks,
        "no_sack": hosts.no_sack.then_some(true),
        "host_noise": hosts.noise,
        "sender_pause_s": hosts.sender_pause.map(|pause| seconds(pause.length)),
        "sender_pause_period_s": hosts.sender_pause.map(|pause| seconds(pause.period)),
    });
    let parts = [("", shared), ("", direction(&path.down)), ("up_", direction(&path.up))];
    let named = parts.iter().flat_map(|(prefix, part)| {
        let fields = part.as_object().into_iter().flatten();
        fields.map(move |(key, value)| (format!("{prefix}{key}"), value.clone()))
    });
    let is_column = |key: &str| COLUMNS.split(',').any(|column| column == key);
    named.filter(|(key, value)| !value.is_null() && is_column(key)).collect()
}

fn seconds(time: Duration) -> f64 {
    time.as_secs_f64()
}

fn direction(link: &Settings) -> Value {
    let (kind, spread) = match link.capacity {
        Capacity::Trace(_) => ("trace", None),
        Capacity::Schedule(_) => ("schedule", None),
        Capacity::Varying { spread, .. } => ("varying", Some(spread)),
        _ => ("fixed", None),
    };
    let (bytes, packets) = match link.buffer {
        Buffer::Bytes(bytes) => (Some(bytes), None),
        Buffer::Packets(packets) => (None, Some(packets)),
        Buffer::Unlimited => (None, None),
    };
    let queue = match link.discipline {
        Discipline::Codel { .. } => "codel".into(),
        Discipline::FqCodel => "fq_codel".into(),
        Discipline::Cake => "cake".into(),
        Discipline::Pie => "pie".into(),
        Discipline::Pi2 => "dualpi2".into(),
        Discipline::Red { .. } => "red".into(),
        Discipline::Threshold { above, chance } => format!("{}% above {above}B", 100.0 * chance),
        _ => "drop-tail".into(),
    };
    json!({
        "rate_bps": link.capacity.mean().map(Rate::bits_per_second),
        "rate_kind": kind,
        "rate_spread": spread,
        "buffer_bytes": bytes,
        "buffer_packets": packets,
        "queue": queue,
        "ecn": link.ecn,
        "loss": link.loss,
        "loss_burst": link.loss_burst,
        "duplicate": link.duplicate,
        "damage": link.damage,
        "policer_bps": link.policer.map(|policer| policer.rate.bits_per_second()),
        "policer_burst_bytes": link.policer.map(|policer| policer.burst),
        "background_bps": link.background.map(Rate::bits_per_second),
        "outage_s": link.outage.map(|outage| seconds(outage.length)),
        "outage_period_s": link.outage.map(|outage| seconds(outage.period)),
        "jitter_s": seconds(link.jitter),
        "swing_s": link.swing.map(|swing| seconds(swing.extra)),
        "swing_period_s": link.swing.map(|swing| seconds(swing.period)),
        "slot_s": seconds(link.slot),
        "thin_acks": link.thin_acks,
        "reorder": link.reorder.map(|reorder| reorder.chance),
        "reorder_delay_s": link.reorder.map(|reorder| seconds(reorder.max)),
    })
}
