//! Applies a description's settings to its named path.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use headstart_cc::Rate;
use headstart_sim::Path;
use headstart_sim::link::{
    Buffer, Capacity, DelayTrace, Discipline, Policer, Reorder, Settings, Swing,
};
use headstart_units::{BitRate, BufferSize, Share, Size, Span};

use super::{PathSpec, QueueKind, RttChange, Schedule, Traces};
use crate::Hosts;

impl PathSpec {
    /// The path described, with any traces read from their files.
    pub fn build(&self) -> Result<Path> {
        self.build_with(&mut Traces::default())
    }

    /// The hosts described.
    pub fn hosts(&self) -> Hosts {
        Hosts {
            noise: !self.ideal_hosts,
            sender_pause: self.sender_pause.map(|halts| halts.0),
            acks: self.acks.unwrap_or_default(),
            no_sack: self.no_sack,
        }
    }

    pub(crate) fn build_with(&self, traces: &mut Traces) -> Result<Path> {
        self.check()?;
        let base = Path::named(&self.base.as_deref().unwrap_or("wired").trim().to_lowercase())?;
        let mut path = base.clone();
        path.mtu = self.mtu.map_or(path.mtu, |mtu| mtu.0);
        self.set_capacities(&mut path, traces)?;
        path.trace_start = self.trace_start.map(|start| start.0);
        if let Some(file) = &self.delay_trace {
            path = path.with_delay_trace(&traces.of_delay(file)?);
        }
        if let Some(Span(rtt)) = self.rtt {
            path = path.with_both(|direction| direction.delay = rtt / 2);
        }
        self.set_impairments(&mut path)?;
        self.set_queues(&base, &mut path);
        // After the queues, so that a BDP counts the first RTT.
        if let Some(RttChange { rtt, start, length }) = self.rtt_change {
            let ramp = DelayTrace::ramp(path.rtt() / 2, rtt / 2, start, length);
            path = path.with_delay_trace(&ramp);
        }
        for direction in [&path.down, &path.up] {
            let overloaded = direction.background > direction.capacity.mean();
            ensure!(!overloaded, "the background traffic exceeds the link's rate; lower it");
        }
        Ok(path)
    }

    fn set_capacities(&self, path: &mut Path, traces: &mut Traces) -> Result<()> {
        if let Some(BitRate(rate)) = self.rate {
            path.down.capacity = Capacity::Fixed(rate);
        }
        if let Some(BitRate(rate)) = self.up_rate.or(self.rate) {
            path.up.capacity = Capacity::Fixed(rate);
        }
        let mean = rate_of(&path.down);
        if let Some(Schedule(steps)) = &self.schedule {
            let first = steps
                .first()
                .is_some_and(|step| !step.0.is_zero())
                .then_some((Duration::ZERO, mean));
            path.down.capacity =
                Capacity::Schedule(first.into_iter().chain(steps.clone()).collect());
        }
        if let Some(Share(spread)) = self.vary {
            let interval = self.vary_every.map_or(Duration::from_millis(100), |every| every.0);
            path.down.capacity = Capacity::Varying { mean, spread, interval };
        }
        for (file, direction) in
            [(&self.down_trace, &mut path.down), (&self.up_trace, &mut path.up)]
        {
            if let Some(file) = file {
                direction.capacity = Capacity::Trace(traces.of_rate(file)?);
            }
        }
        Ok(())
    }

    fn set_impairments(&self, Path { down, up, .. }: &mut Path) -> Result<()> {
        let share = |share: Option<Share>| share.map_or(0.0, |share| share.0);
        down.loss = share(self.loss);
        down.loss_burst = self.loss_burst;
        up.loss = share(self.up_loss);
        down.duplicate = share(self.duplicate);
        down.damage = share(self.damage);
        down.reorder = self.reorder.map(|Share(chance)| {
            let max = self.reorder_delay.map_or(Duration::from_millis(10), |delay| delay.0);
            Reorder::new(chance, max / 2, max)
        });
        down.outage = self.outage.map(|halts| halts.0);
        down.jitter = self.jitter.map_or(down.jitter, |jitter| jitter.0);
        down.slot = self.slot.map_or(down.slot, |slot| slot.0);
        up.slot = self.ack_slot.unwrap_or_default().0;
        up.thin_acks = self.thin_acks;
        down.background = self.background.map(|rate| rate.0);
        up.background = self.up_background.map(|rate| rate.0);

        if let Some(Span(extra)) = self.swing {
            let period = down.swing.map_or(Duration::from_secs(1), |swing| swing.period);
            down.swing = (!extra.is_zero()).then_some(Swing::new(extra, period));
        }
        if let Some(Span(period)) = self.swing_period {
            let swing = down.swing.as_mut();
            swing.context("swing-period does nothing by itself; set swing too")?.period = period;
        }
        if let Some(BitRate(rate)) = self.policer {
            let burst = rate.bytes_in(Duration::from_millis(100)).max(15_000);
            down.policer = Some(Policer::new(rate, burst));
        }
        if let Some(Size(burst)) = self.policer_burst {
            ensure!(burst >= 1500, "a policer-burst below 1500B passes no full packet; raise it");
            let policer = down.policer.as_mut();
            policer.context("policer-burst does nothing by itself; set policer too")?.burst = burst;
        }
        Ok(())
    }

    fn set_queues(&self, base: &Path, path: &mut Path) {
        let rtt = path.rtt();
        let bdp = |direction: &Settings, rtt| rate_of(direction).bytes_in(rtt);
        for (size, base_direction, direction) in
            [(self.buffer, &base.down, &mut path.down), (self.up_buffer, &base.up, &mut path.up)]
        {
            let now = bdp(direction, rtt) as f64;
            direction.buffer = match (size, base_direction.buffer) {
                (Some(BufferSize::Bdp(multiple)), _) => Buffer::Bytes((now * multiple) as u64),
                (Some(BufferSize::Packets(count)), _) => Buffer::Packets(count),
                (Some(BufferSize::Bytes(bytes)), _) => Buffer::Bytes(bytes),
                (Some(BufferSize::Time(time)), _) => Buffer::Bytes(bdp(direction, time)),
                // A named path keeps its depth in BDPs when its rate or RTT is changed.
                (None, Buffer::Bytes(bytes)) => {
                    let scale = now / bdp(base_direction, base.rtt()) as f64;
                    Buffer::Bytes(((bytes as f64 * scale) as u64).max(15_000))
                }
                (None, kept) => kept,
            };
        }
        let room = match path.down.buffer {
            Buffer::Bytes(bytes) => bytes,
            Buffer::Packets(count) => count.saturating_mul(1500),
            Buffer::Unlimited => u64::MAX,
        };
        path.down.ecn = self.ecn;
        path.down.discipline = match self.queue.unwrap_or(QueueKind::DropTail) {
            QueueKind::DropTail => Discipline::DropTail,
            QueueKind::Codel => Discipline::CODEL,
            QueueKind::FqCodel => Discipline::FqCodel,
            QueueKind::Cake => Discipline::Cake,
            QueueKind::Pie => Discipline::Pie,
            QueueKind::DualPi2 => Discipline::Pi2,
            QueueKind::Red => Discipline::Red { min: room / 4, max: room / 4 * 3, chance: 0.1 },
            QueueKind::Threshold(Share(chance), Size(above)) => {
                Discipline::Threshold { above, chance }
            }
        };
    }
}

/// Every named path has a rate.
fn rate_of(direction: &Settings) -> Rate {
    direction.capacity.mean().unwrap_or(Rate::from_bytes_per_second(u64::MAX))
}

#[cfg(all(test, feature = "clap"))]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    fn path(flags: &str) -> Result<Path> {
        let command = PathSpec::augment_args(clap::Command::new("lab").no_binary_name(true));
        let words = flags.split_whitespace().map(|word| word.replace('~', " "));
        PathSpec::from_arg_matches(&command.try_get_matches_from(words)?)?.build()
    }

    #[test]
    fn a_named_path_is_unchanged_by_no_flags() {
        for name in Path::NAMES {
            assert_eq!(path(&format!("--path {name}")).unwrap(), Path::named(name).unwrap());
        }
    }

    #[test]
    fn the_buffer_follows_the_rate_and_rtt_in_every_unit() {
        for buffer in ["", "--buffer 1bdp", "--buffer 50ms", "--buffer 312.5kB"] {
            let built = path(&format!("--rate 50mbit --rtt 50ms {buffer}")).unwrap();
            assert_eq!(built, Path::mbit_ms(50, 50), "{buffer}");
        }
        assert_eq!(path("--path shallow --rtt 200ms").unwrap().down.buffer, Buffer::Bytes(250_000));
    }

    #[test]
    fn an_mtu_needs_no_unit() {
        assert_eq!(["--mtu 9000", "--mtu 9kB"].map(|flags| path(flags).unwrap().mtu), [9000; 2]);
    }

    #[test]
    fn a_schedule_starts_from_the_rate() {
        let mbit = |megabits: u64| Rate::from_bits_per_second(megabits * 1_000_000);
        let steps = [(Duration::ZERO, mbit(100)), (Duration::from_secs(2), mbit(20))];
        let built = path("--schedule 20mbit~at~2s").unwrap();
        assert_eq!(built.down.capacity, Capacity::Schedule(steps.into()));
    }

    #[test]
    fn an_rtt_may_step_or_drift_either_way_and_the_buffer_counts_the_first() {
        let ms = Duration::from_millis;
        for (change, least, ramp) in [
            ("100ms~at~2s", 40, DelayTrace::ramp(ms(0), ms(30), ms(2000), ms(0))),
            ("10ms~FROM~1s~to~5s", 10, DelayTrace::ramp(ms(15), ms(0), ms(1000), ms(4000))),
        ] {
            let built = path(&format!("--rtt 40ms --rtt-change {change}")).unwrap();
            assert_eq!((built.rtt(), built.down.buffer), (ms(least), Buffer::Bytes(500_000)));
            assert_eq!(
                [built.down.delay_trace, built.up.delay_trace],
                [Some(ramp.clone()), Some(ramp)]
            );
        }
    }

    #[test]
    fn a_setting_that_cannot_take_effect_is_refused() {
        for (flags, advice) in [
            ("--thin-acks", "set ack-slot too"),
            ("--ecn", "set queue"),
            ("--swing-period 1s", "set swing too"),
            ("--vary 10% --schedule 1mbit~at~1s", "keep one"),
            ("--loss 1% --loss-burst NaN", "1 or more"),
            ("--background 1gbit", "exceeds"),
            ("--mtu 65792", "from 256 to 9000"),
            ("--trace-start 1s", "set down-trace"),
            ("--outage 1s", "has no period"),
            ("--sender-pause 1s~every~1s", "never ends"),
            ("--rtt-change 1s~from~2s~to~1s", "ends before it starts"),
            ("--rtt-change 2h~at~1s", "limit of 60s"),
            ("--rtt-change 1s~at~1s --delay-trace x", "keep one"),
            ("--rtt 2h", "limit of 60s"),
            ("--schedule 1mbit~at~2s,2mbit~at~1s", "order of time"),
        ] {
            assert!(path(flags).unwrap_err().to_string().contains(advice), "{flags}");
        }
    }
}
