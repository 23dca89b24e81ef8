//! Numbered packets in, times and numbers out.

use headstart_cc::Rate;
use smoltcp::wire::Ipv4Packet;

use super::*;
use crate::Path;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn mbit(megabits: u64) -> Rate {
    Rate::from_bits_per_second(megabits * 1_000_000)
}

fn down(megabits: u64, rtt_millis: u64, change: impl FnOnce(&mut Settings)) -> Link {
    Link::new(Path::mbit_ms(megabits, rtt_millis).with_down(change).down, 7)
}

/// An ECN-capable IPv4 ACK of `len` bytes that acknowledges `number`.
fn segment(len: usize, number: u32) -> Vec<u8> {
    let mut bytes = vec![0; len];
    bytes[..4].copy_from_slice(&[0x45, 0b10, (len >> 8) as u8, len as u8]);
    bytes[9] = 6;
    bytes[28..32].copy_from_slice(&number.to_be_bytes());
    bytes[32..34].copy_from_slice(&[0x50, 0x10]);
    Ipv4Packet::new_unchecked(&mut bytes).fill_checksum();
    bytes
}

fn number(packet: &[u8]) -> u32 {
    u32::from_be_bytes(packet[28..32].try_into().unwrap())
}

fn collect(link: &mut Link, until: Time, arrivals: &mut Vec<(Duration, u32)>) {
    while let Some(now) = link.deadline().filter(|&deadline| deadline <= until) {
        while let Some(delivery) = link.deliver(now) {
            assert_eq!(delivery.due, now, "the deadline came after a packet was due");
            arrivals.push((now - Time::ZERO, number(delivery.packet)));
        }
    }
}

/// Offers `count` packets of `len` bytes at `rate`, and returns what arrived when.
fn offer(link: &mut Link, count: u32, len: usize, rate: Rate) -> Vec<(Duration, u32)> {
    let mut arrivals = Vec::new();
    for index in 0..count {
        let now = Time::ZERO + rate.time_for(u64::from(index) * len as u64);
        collect(link, now, &mut arrivals);
        link.send(now, &segment(len, index));
    }
    collect(link, Time::MAX, &mut arrivals);
    arrivals
}

fn burst(link: &mut Link, count: u32) -> Vec<(Duration, u32)> {
    offer(link, count, 1500, Rate::from_bytes_per_second(u64::MAX))
}

fn in_order(arrivals: &[(Duration, u32)]) -> bool {
    arrivals.is_sorted_by_key(|&(_, number)| number)
}

#[test]
fn a_packet_takes_its_ip_bytes_at_the_rate_and_then_the_delay() {
    assert_eq!(burst(&mut down(12, 100, |_| {}), 3), [(ms(51), 0), (ms(52), 1), (ms(53), 2)]);
}

#[test]
fn delayed_packets_take_no_room_in_the_buffer() {
    let mut link = down(200, 600, |down| down.buffer = Buffer::Packets(2));
    assert_eq!(offer(&mut link, 15_000, 1500, mbit(200)).len(), 15_000);
}

#[test]
fn a_full_buffer_drops_the_tail() {
    for buffer in [Buffer::Packets(8), Buffer::Bytes(12_000)] {
        let mut link = down(12, 100, |down| down.buffer = buffer);
        assert_eq!(burst(&mut link, 20).last(), Some(&(ms(59), 8)));
        assert_eq!((link.counters().overflowed, link.counters().queue_delay.max()), (11, ms(8)));
        let median = link.counters().queue_delay.quantile(0.5);
        assert!((0.98..=1.0).contains(&median.div_duration_f64(ms(4))), "{median:?}");
    }
}

#[test]
fn jitter_keeps_order_and_only_reordering_breaks_it() {
    let jittery = offer(&mut down(100, 100, |down| down.jitter = ms(1)), 10_000, 1500, mbit(40));
    assert!(jittery.len() == 10_000 && in_order(&jittery));
    let gaps = jittery.windows(2).map(|pair| pair[1].0 - pair[0].0);
    assert!(gaps.max().unwrap() > ms(1));

    let reorder = Some(Reorder { chance: 0.01, min: ms(30), max: ms(60) });
    let mut link = down(100, 100, |down| down.reorder = reorder);
    let shuffled = offer(&mut link, 10_000, 1500, mbit(40));
    assert!(shuffled.len() == 10_000 && !in_order(&shuffled));
    assert!((70..130).contains(&link.counters().reordered));
}

#[test]
fn a_swing_spans_its_range_in_order() {
    let swing = Some(Swing { extra: ms(30), period: ms(200) });
    let arrivals = offer(&mut down(12, 100, |down| down.swing = swing), 1000, 1500, mbit(12));
    let extra =
        || arrivals.iter().map(|&(at, number)| (at - ms(51 + u64::from(number))).as_millis());
    assert_eq!((extra().min(), extra().max(), in_order(&arrivals)), (Some(0), Some(29), true));
}

#[test]
fn loss_has_its_share_and_its_burst_length() {
    for (loss_burst, expected) in [(None, 1.02), (Some(5.0), 5.0)] {
        let mut link = down(100, 10, |down| (down.loss, down.loss_burst) = (0.02, loss_burst));
        let arrivals = offer(&mut link, 200_000, 40, mbit(50));
        let runs = arrivals.windows(2).filter(|pair| pair[1].1 > pair[0].1 + 1).count();
        let lost = link.counters().lost as f64;
        assert!((3500.0..4500.0).contains(&lost), "{lost}");
        assert!((lost / runs as f64 / expected - 1.0).abs() < 0.1, "{lost} in {runs} runs");
    }
}

#[test]
fn damage_flips_one_bit_and_a_duplicate_arrives_whole() {
    let mut link = down(100, 10, |down| (down.damage, down.duplicate) = (1.0, 1.0));
    let sent = segment(100, 1);
    link.send(Time::ZERO, &sent);
    let mut flips = || {
        let delivery = link.deliver(Time::MAX).unwrap();
        let bits = delivery.packet.iter().zip(&sent).map(|(a, b)| (a ^ b).count_ones());
        (bits.sum::<u32>(), delivery.damaged)
    };
    assert_eq!([flips(), flips()], [(0, false), (1, true)]);
}

#[test]
fn a_policer_passes_its_burst_and_then_its_rate() {
    let policer = Some(Policer { rate: mbit(12), burst: 150_000 });
    let passed = offer(&mut down(100, 10, |down| down.policer = policer), 4000, 1500, mbit(48));
    assert_eq!(passed.len(), 100 + 999);
}

#[test]
fn codel_waits_an_interval_and_then_drops_faster_and_faster() {
    let mut link = down(12, 1000, |down| down.discipline = Discipline::CODEL);
    let arrivals = burst(&mut link, 400);
    let gaps = arrivals.windows(2).filter(|pair| pair[1].1 > pair[0].1 + 1);
    let dropped_at: Vec<_> = gaps.map(|pair| (pair[0].0 - ms(500)).as_millis()).collect();
    assert_eq!(dropped_at, [105, 205, 276, 334, 384]);
}

#[test]
fn ecn_turns_early_drops_into_valid_marks() {
    let red = Discipline::Red { min: 15_000, max: 150_000, chance: 0.1 };
    let threshold = Discipline::Threshold { above: 15_000, chance: 0.25 };
    for discipline in [Discipline::CODEL, red, threshold] {
        let mut dropping = down(12, 2000, |down| down.discipline = discipline);
        assert!(burst(&mut dropping, 1000).len() < 1000, "{discipline:?}");

        let mut link = down(12, 2000, |down| (down.discipline, down.ecn) = (discipline, true));
        (0..1000).for_each(|index| link.send(Time::ZERO, &segment(1500, index)));
        let mut marks = 0;
        while let Some(delivery) = link.deliver(Time::MAX) {
            let ip = Ipv4Packet::new_checked(delivery.packet).unwrap();
            marks += u64::from(ip.ecn() == 0b11 && ip.verify_checksum());
        }
        assert!(marks > 0);
        assert_eq!((link.counters().marked, link.counters().delivered), (marks, 1000));
    }
}

#[test]
fn pie_and_dualpi2_mark_at_first_and_drop_once_marks_are_ignored() {
    for discipline in [Discipline::Pie, Discipline::Pi2] {
        let mut link = down(12, 10, |down| {
            down.discipline = discipline;
            down.buffer = Buffer::Unlimited;
            down.ecn = true;
        });
        offer(&mut link, 60_000, 1500, mbit(18));
        let Counters { marked, dropped_early, queue_delay, .. } = link.counters();
        assert!(*marked > 0 && *dropped_early > 19_000, "{discipline:?}: {:?}", link.counters());
        assert!(queue_delay.quantile(0.5) < ms(30), "{discipline:?}: {queue_delay:?}");
    }
}

#[test]
fn pie_sees_the_delay_of_a_burst_that_nothing_follows_at_once() {
    let mut link = down(12, 10, |down| {
        down.discipline = Discipline::Pie;
        down.buffer = Buffer::Unlimited;
    });
    // Each burst takes 400 ms to leave, and the next comes just after.
    for index in 0..4000 {
        link.send(Time::ZERO + ms(401) * (index / 400), &segment(1500, index));
    }
    assert!(link.counters().dropped_early > 0);
}

#[test]
fn red_holds_an_unresponsive_flow_between_its_thresholds() {
    let red = Discipline::Red { min: 30_000, max: 90_000, chance: 0.1 };
    let mut link = down(100, 1000, |down| down.discipline = red);
    offer(&mut link, 50_000, 1500, mbit(105));
    let standing = mbit(100).bytes_in(link.counters().queue_delay.quantile(0.5));
    assert!((30_000..90_000).contains(&standing), "{standing}");
}

#[test]
fn slots_gather_acks_and_thinning_keeps_the_last_of_each() {
    let mut gathered = offer(&mut down(100, 10, |down| down.slot = ms(4)), 1000, 40, mbit(1));
    assert_eq!(gathered.len(), 1000);
    gathered.reverse();
    gathered.dedup_by_key(|&mut (at, _)| at);
    gathered.reverse();
    assert!(gathered.windows(2).all(|pair| pair[1].0 - pair[0].0 == ms(4)));

    let thinning = || down(100, 10, |down| (down.slot, down.thin_acks) = (ms(4), true));
    assert_eq!(offer(&mut thinning(), 1000, 40, mbit(1)), gathered);
    assert_eq!(offer(&mut thinning(), 1000, 41, mbit(1)).len(), 1000, "data is never thinned");
}

#[test]
fn a_trace_delivers_at_its_mean_rate() {
    let last_of = |text, count, len| {
        let capacity = Capacity::Trace(Trace::parse(text).unwrap());
        let mut link = Link::new(Settings { capacity, ..Settings::default() }, 0);
        offer(&mut link, count, len, mbit(1000)).last().unwrap().0
    };
    assert_eq!(last_of("1", 1000, 1500), ms(1000));
    assert_eq!(last_of("0\n1", 1000, 1500), ms(500));
    assert_eq!(last_of("1", 1000, 748), ms(500), "small packets share a chance");
}

#[test]
fn a_trace_forfeits_the_chances_that_go_unused() {
    let capacity = Capacity::Trace(Trace::parse("2\n10").unwrap());
    let mut link = Link::new(Settings { capacity, ..Settings::default() }, 0);
    let times: Vec<_> =
        offer(&mut link, 4, 1500, Rate::of(1500, ms(15))).iter().map(|a| a.0).collect();
    assert_eq!(times, [ms(2), ms(20), ms(30), ms(50)]);
}

#[test]
fn a_packet_begun_in_an_outage_ends_soon_after_it() {
    let steps = [(ms(0), mbit(12)), (ms(2), mbit(0)), (ms(10), mbit(6))];
    let mut link = down(12, 0, |down| down.capacity = Capacity::Schedule(steps.into()));
    let micros: Vec<_> = burst(&mut link, 3).iter().map(|a| a.0.as_micros()).collect();
    assert_eq!(micros, [1000, 2000, 11_999]);
}

#[test]
fn a_varying_rate_keeps_its_mean() {
    let capacity = Capacity::Varying { mean: mbit(12), spread: 0.5, interval: ms(10) };
    let arrivals = burst(&mut Link::new(Settings { capacity, ..Settings::default() }, 3), 10_000);
    assert!((9700..10_300).contains(&arrivals[9999].0.as_millis()));
    assert!(arrivals.windows(2).any(|pair| pair[1].0 - pair[0].0 > Duration::from_micros(1800)));
}

#[test]
fn background_traffic_takes_its_share_of_the_bottleneck() {
    let mut link = down(12, 100_000, |down| down.background = Some(mbit(6)));
    let arrivals = offer(&mut link, 10_000, 1500, mbit(12));
    assert!((14_700..15_300).contains(&(arrivals[9999].0 - ms(50_000)).as_millis()));
}

#[test]
fn flows_share_the_queue_and_keep_their_own_delays() {
    let mut link = down(12, 100, |_| {});
    for (index, delay) in [(0, None), (1, Some(ms(5))), (2, Some(ms(80)))] {
        link.send_with(Time::ZERO, delay, 1500, |buffer| {
            buffer.copy_from_slice(&segment(1500, index))
        });
    }
    let mut arrivals = Vec::new();
    collect(&mut link, Time::MAX, &mut arrivals);
    assert_eq!(arrivals, [(ms(7), 1), (ms(51), 0), (ms(83), 2)]);
}

#[test]
fn asking_late_changes_nothing_and_the_seed_changes_much() {
    let path = Path::named("cellular").unwrap().with_down(|down| {
        down.loss = 0.01;
        down.duplicate = 0.01;
        down.jitter = ms(2);
        down.discipline = Discipline::CODEL;
        down.background = Some(mbit(10));
        down.reorder = Some(Reorder { chance: 0.01, min: ms(1), max: ms(9) });
    });
    let prompt = |seed| offer(&mut path.links(seed).0, 5000, 1500, mbit(60));
    let mut link = path.links(1).0;
    let mut late = Vec::new();
    for index in 0..5000 {
        link.send(Time::ZERO + mbit(60).time_for(1500 * u64::from(index)), &segment(1500, index));
    }
    while let Some(delivery) = link.deliver(Time::ZERO + ms(5000)) {
        late.push((delivery.due - Time::ZERO, number(delivery.packet)));
    }
    assert_eq!(late, prompt(1));
    assert_ne!(late, prompt(2));
}

#[test]
fn any_bytes_pass_through_marking_and_thinning() {
    let mut link = down(1, 10_000, |down| {
        down.discipline = Discipline::Threshold { above: 0, chance: 0.5 };
        down.ecn = true;
        down.slot = ms(4);
        down.thin_acks = true;
        down.damage = 1.0;
    });
    for index in 0..20_000 {
        let packet = segment(40, index);
        link.send(Time::ZERO, &packet[..(index as usize % 60).min(40)]);
    }
    while link.deliver(Time::MAX).is_some() {}
    let counters = link.counters();
    assert_eq!(counters.delivered + counters.thinned + counters.congestion_drops(), 20_000);
}
