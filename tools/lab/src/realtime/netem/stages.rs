//! Turns one direction of a path into a row of netems, or names what they cannot do.
//!
//! One netem would not do: its limit counts packets that are only being delayed, and its jitter and
//! reordering would act on the same delay.

use std::time::Duration;

use anyhow::bail;
use headstart_cc::Rate;
use headstart_sim::link::{Buffer, Capacity, Discipline, Settings};

use super::options::Netem;

/// A rate that delays nothing, set only to keep packets in order.
const BOUNDLESS: Rate = Rate::from_bytes_per_second(1 << 50);

/// The netems that a packet meets, in order. They count packets, so a buffer of bytes is taken
/// to hold full ones.
pub(super) fn stages(settings: &Settings, mtu: u16) -> anyhow::Result<Vec<Netem>> {
    let missing = inexpressible(settings);
    if !missing.is_empty() {
        bail!("netem cannot express {}; use --link emu", missing.join(" or "));
    }
    let bursts = settings.loss_burst.filter(|_| settings.loss < 1.0).map(|mean| {
        let ends = mean.max(1.0).recip();
        (ends * settings.loss / (1.0 - settings.loss), ends)
    });
    let impairments = Netem {
        loss: if bursts.is_none() { settings.loss } else { 0.0 },
        bursts,
        duplicate: settings.duplicate,
        corrupt: settings.damage,
        ..Netem::default()
    };
    let waiting = match settings.buffer {
        Buffer::Unlimited => None,
        Buffer::Bytes(bytes) => Some(bytes / u64::from(mtu)),
        Buffer::Packets(packets) => Some(packets),
    };
    let bottleneck = settings.capacity.mean().map(|rate| Netem {
        rate: Some(rate),
        limit: waiting.and_then(|packets| u32::try_from(packets.saturating_add(1)).ok()),
        ..Netem::default()
    });
    let delay = Netem {
        shortest_delay: settings.delay,
        longest_delay: settings.delay + settings.jitter,
        rate: (settings.jitter > Duration::ZERO).then_some(BOUNDLESS),
        ..Netem::default()
    };
    let slots = Netem { slot: settings.slot, ..Netem::default() };
    // netem reorders by hurrying some packets, so all but those to be held are hurried.
    let reordering = settings.reorder.map(|reorder| Netem {
        shortest_delay: reorder.min,
        longest_delay: reorder.max.max(reorder.min),
        undelayed: 1.0 - reorder.chance,
        ..Netem::default()
    });
    let all = [Some(impairments), bottleneck, Some(delay), Some(slots), reordering];
    Ok(all.into_iter().flatten().filter(|stage| *stage != Netem::default()).collect())
}

fn inexpressible(settings: &Settings) -> Vec<&'static str> {
    let capacity = match settings.capacity {
        Capacity::Unlimited | Capacity::Fixed(_) => None,
        Capacity::Trace(_) => Some("a trace"),
        Capacity::Schedule(_) => Some("a rate schedule"),
        _ => Some("a varying rate"),
    };
    let discipline = match settings.discipline {
        Discipline::DropTail => None,
        Discipline::Codel { .. } | Discipline::FqCodel => Some("CoDel"),
        Discipline::Cake => Some("CAKE"),
        Discipline::Red { .. } => Some("RED"),
        _ => Some("early drops"),
    };
    let others = [
        settings.policer.map(|_| "a policer"),
        settings.background.map(|_| "background traffic"),
        settings.swing.map(|_| "an RTT swing"),
        settings.delay_trace.as_ref().map(|_| "an RTT that changes"),
        settings.outage.map(|_| "an outage"),
        settings.thin_acks.then_some("ACK thinning"),
    ];
    [capacity, discipline].into_iter().chain(others).flatten().collect()
}

#[cfg(test)]
mod tests {
    use headstart_sim::Path;

    use super::*;

    #[test]
    fn the_buffer_is_sized_apart_from_the_delay() {
        let row = stages(&Path::mbit_ms(50, 50).down, 1500).unwrap();
        let shape: Vec<_> = row.iter().map(|stage| (stage.limit, stage.longest_delay)).collect();
        assert_eq!(shape, [(Some(209), Duration::ZERO), (None, Duration::from_millis(25))]);
    }

    #[test]
    fn what_netem_cannot_do_is_refused_by_name() {
        let path =
            Path::named("geo").unwrap().with_down(|down| down.discipline = Discipline::CODEL);
        assert_eq!(
            stages(&path.down, 1500).unwrap_err().to_string(),
            "netem cannot express CoDel or an RTT swing; use --link emu"
        );
    }
}
