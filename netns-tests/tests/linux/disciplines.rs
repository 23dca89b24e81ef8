//! The kernel's own queue disciplines check the link model's: both get the same packets at the same
//! times, from flows that ignore congestion, so that only the queue decides what happens.

use std::collections::BTreeMap;
use std::time::Duration;

use headstart_cc::{Rate, Time};
use headstart_io::{Device, PlainTun, now};
use headstart_netns_tests::{NetemKernel, namespace, require, run};
use headstart_sim::link::{Buffer, Capacity, Discipline, Link, Settings};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket};

const RATE: Rate = Rate::from_bits_per_second(10_000_000);
const PACKET: usize = 1500;
/// Each flow's share of the rate: above its fair share, below it, and sparse.
const LOADS: [f64; 3] = [0.75, 0.32, 0.02];
/// Together a fifth too much, and each a little different, so that their phases drift.
const CROWD: [f64; 12] =
    [0.089, 0.091, 0.093, 0.095, 0.097, 0.099, 0.101, 0.103, 0.105, 0.107, 0.109, 0.111];
/// Each is judged alone: the first shows how the queue answers, and the last where it settles.
const PERIODS: u32 = 3;
const PERIOD: Duration = Duration::from_secs(4);
const HTB: &str = "tc qdisc replace dev out root handle 1: htb default 1; \
    tc class add dev out parent 1: classid 1:1 htb rate 10mbit burst 1600 cburst 1600 quantum 1500; \
    tc qdisc add dev out parent 1:1";

#[derive(Clone, Copy)]
struct Departure {
    at: Duration,
    flow: usize,
}

/// The wait of each packet that came out, by its place in the schedule.
type Waits = BTreeMap<usize, Duration>;

fn schedule(loads: &[f64]) -> Vec<Departure> {
    let of_flow = |(flow, load): (usize, f64)| {
        let gap = RATE.scaled(load).time_for(PACKET as u64);
        let times = (0..).map(move |count| gap * count).take_while(|&at| at < PERIODS * PERIOD);
        times.map(move |at| Departure { at, flow })
    };
    let mut all: Vec<_> = loads.iter().copied().enumerate().flat_map(of_flow).collect();
    all.sort_by_key(|departure| departure.at);
    all
}

fn packet(place: usize, flow: usize) -> Vec<u8> {
    let mut bytes = vec![0; PACKET];
    let mut ip = Ipv4Packet::new_unchecked(&mut bytes[..]);
    ip.set_version(4);
    ip.set_header_len(20);
    ip.set_total_len(PACKET as u16);
    ip.set_ident(place as u16);
    ip.set_hop_limit(64);
    ip.set_next_header(IpProtocol::Tcp);
    ip.set_src_addr([192, 0, 2, 2].into());
    ip.set_dst_addr([198, 51, 100, 2].into());
    ip.fill_checksum();
    let mut tcp = TcpPacket::new_unchecked(ip.payload_mut());
    tcp.set_src_port(80);
    tcp.set_dst_port(1000 + flow as u16);
    tcp.set_header_len(20);
    bytes
}

fn place_of(packet: &[u8]) -> Option<usize> {
    (packet.len() == PACKET).then(|| Ipv4Packet::new_unchecked(packet).ident().into())
}

fn through_the_model(discipline: Discipline, schedule: &[Departure]) -> Waits {
    let mut settings = Settings::default();
    settings.capacity = Capacity::Fixed(RATE);
    settings.buffer = Buffer::Packets(1000);
    settings.discipline = discipline;
    let mut link = Link::new(settings, 1);
    for (place, departure) in schedule.iter().enumerate() {
        link.send(Time::ZERO + departure.at, &packet(place, departure.flow));
    }
    let mut waits = Waits::new();
    while let Some(delivery) = link.deliver(Time::ZERO + 2 * PERIODS * PERIOD) {
        let place = place_of(delivery.packet).unwrap();
        // A shaper lets a packet go when its turn begins, and the model when it ends.
        let began = delivery.due - RATE.time_for(PACKET as u64);
        waits.insert(place, began - (Time::ZERO + schedule[place].at));
    }
    waits
}

fn through_the_kernel(commands: &str, schedule: &[Departure]) -> Waits {
    let netns = namespace().unwrap();
    netns.set_sysctl("ipv4.ip_forward", "1").unwrap();
    let [into, mut out] =
        [("into", [192, 0, 2, 1]), ("out", [198, 51, 100, 1])].map(|(name, ip)| {
            let tun = netns.run(|| PlainTun::open(name).map_err(std::io::Error::from)).unwrap();
            let mut netlink = netns.netlink().unwrap();
            netlink.add_address(name, ip.into(), 24).and_then(|()| netlink.set_up(name)).unwrap();
            tun
        });
    run(&netns, commands);
    let start = now();
    let mut waits = Waits::new();
    let mut listen_until = |end: Time| {
        while now() < end {
            let timeout = Timespec::try_from(end - now()).unwrap();
            poll(&mut [PollFd::new(&out, PollFlags::IN)], Some(&timeout)).unwrap();
            while let Some(received) = out.receive().unwrap() {
                let place = place_of(received.packet);
                waits.extend(place.map(|place| (place, now() - (start + schedule[place].at))));
            }
        }
    };
    for (place, departure) in schedule.iter().enumerate() {
        listen_until(start + departure.at);
        into.write(&packet(place, departure.flow)).unwrap();
    }
    listen_until(now() + Duration::from_secs(1));
    waits
}

/// The percentage lost and the mean wait in milliseconds, of the packets that `counts` picks.
fn figures(schedule: &[Departure], waits: &Waits, counts: impl Fn(&Departure) -> bool) -> [f64; 2] {
    let places = Vec::from_iter((0..schedule.len()).filter(|&place| counts(&schedule[place])));
    let arrived = Vec::from_iter(places.iter().filter_map(|place| waits.get(place)));
    let total: Duration = arrived.iter().copied().sum();
    let lost = 1.0 - arrived.len() as f64 / places.len() as f64;
    [100.0 * lost, 1e3 * total.as_secs_f64() / arrived.len() as f64]
}

#[test]
#[ignore = "the next test runs it, on a kernel that has these queues and a steady clock"]
fn compare_here() {
    let cake = "tc qdisc replace dev out root cake bandwidth 10mbit besteffort flows raw";
    let mut differences = Vec::new();
    for (discipline, commands, loads) in [
        (Discipline::CODEL, format!("{HTB} codel"), &LOADS[..]),
        (Discipline::FqCodel, format!("{HTB} fq_codel quantum 1500"), &LOADS),
        // The guest's timers round up to 4 ms ticks and add one, so this comes nearest to 15 ms.
        (Discipline::Pie, format!("{HTB} pie tupdate 12ms"), &LOADS),
        (Discipline::Cake, cake.into(), &LOADS),
        (Discipline::Cake, cake.into(), &CROWD),
    ] {
        let schedule = schedule(loads);
        let model = through_the_model(discipline, &schedule);
        let kernel = through_the_kernel(&commands, &schedule);
        for period in 0..PERIODS {
            let span = period * PERIOD..(period + 1) * PERIOD;
            let of = |waits, flow: Option<usize>| {
                let is_chosen = |it: &Departure| flow.is_none_or(|flow| flow == it.flow);
                figures(&schedule, waits, |it| span.contains(&it.at) && is_chosen(it))
            };
            // In a single queue chance decides which flow loses a packet.
            let keeps_apart = matches!(discipline, Discipline::FqCodel | Discipline::Cake);
            let is_each_judged = keeps_apart && loads == LOADS;
            for flow in if is_each_judged { vec![Some(0), Some(1), Some(2)] } else { vec![None] } {
                let [ours, theirs] = [of(&model, flow), of(&kernel, flow)];
                let line = format!(
                    "{discipline:?}, {span:?}, flow {flow:?}: % lost and ms {ours:.1?}, in Linux {theirs:.1?}"
                );
                println!("{line}");
                let agree = (ours[0] - theirs[0]).abs() < 1.5
                    && (ours[1] - theirs[1]).abs() < 1.5 + 0.2 * theirs[1];
                differences.extend((!agree).then_some(line));
            }
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
}

#[test]
fn codel_fq_codel_pie_and_cake_lose_and_delay_as_the_kernels_do() {
    let kernel = require!(NetemKernel::guest(std::env::current_exe().unwrap()));
    let printed = kernel.run("headstart --exact disciplines::compare_here --ignored --nocapture");
    println!("{printed}");
    assert!(printed.contains("1 passed"), "{printed}");
}
