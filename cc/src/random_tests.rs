//! Seeded random events into every controller, with random settings.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use fastrand::Rng;

use crate::testing::{MSS, Sender, algorithm, ms, open};
use crate::{
    Ack, Algorithm, Controller, Event, Factory, Flow, Need, Open, Plan, Role, Signal, catalogue,
};

/// Some parameters at either end of their ranges.
fn extreme_settings(rng: &mut Rng) -> String {
    let mut settings = String::new();
    for entry in catalogue() {
        for parameter in entry.parameters {
            let domain = parameter.domain;
            if rng.u8(..4) == 0 {
                let value = domain.show(if rng.bool() { domain.min } else { domain.max });
                settings += &format!(" {}.{}={value}", entry.name, parameter.name);
            }
        }
    }
    settings
}

fn step(sender: &mut Sender, rng: &mut Rng, calm: bool) {
    let millis =
        [0.0, 0.000_001, 0.24, 1.0, 50.0, 60.0, 700.0, 1e8][rng.usize(..if calm { 6 } else { 8 })];
    let segments = sender.flight.len().min(1 << rng.u32(..6));
    match rng.u8(..if calm { 70 } else { 86 }) {
        0..30 if segments > 0 => sender.deliver(segments, if calm { 50.0 } else { millis }),
        30..55 => {
            // Enough to fill most windows, without spending the test's time on the largest.
            sender.flow.unsent = rng.u64(..100 * MSS);
            sender.fill();
            sender.flow.unsent += rng.u64(..2) << 30;
        }
        55..65 => sender.wait(millis),
        65..70 => sender.fire_timer(),
        70..73 => sender.lose(segments),
        73..75 => sender.tell(Event::Congestion([Signal::Loss, Signal::Ecn][rng.usize(..2)])),
        75 => sender.time_out(),
        76..79 => sender.tell(Event::Recovered),
        79 => sender.tell(Event::Spurious),
        80 => sender.tell(Event::Restart { idle: ms(millis), timeout: ms(200.0) }),
        81 => {
            let old = core::mem::replace(&mut sender.flow.mss, rng.u64(48..9000));
            sender.tell(Event::MssChanged { old });
        }
        82 => sender.flow.peer_window_end = sender.flow.next_offset + (1 << rng.u32(..30)),
        83 => sender.flow.srtt = rng.bool().then(|| ms(millis)),
        84 => sender.tell(Event::Ack(Ack::default())),
        85 => sender.tell(Event::Timer { due: sender.flow.now }),
        _ => {}
    }
}

/// Names the case if the test panics, wherever that happens.
struct Case(String);

impl Drop for Case {
    fn drop(&mut self) {
        extern crate std;
        if std::thread::panicking() {
            std::eprintln!("failing case: {}", self.0);
        }
    }
}

fn check(start: &str, choice: &str, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let extremes = if seed.is_multiple_of(2) { String::new() } else { extreme_settings(&mut rng) };
    let _case = Case(format!("{start} {choice}, seed {seed}"));
    let algorithm = algorithm(start, &format!("{choice} {extremes}"));
    // The second connection finds what the first saved.
    let mut now = crate::Time::ZERO;
    for _ in 0..2 {
        let open = Open { sack: rng.u8(..4) > 0, handshake_lost: rng.u8(..8) == 0, seed, ..open() };
        let mut sender = Sender::idle(&algorithm, &open, 50.0);
        sender.flow.now = now;
        let calm_steps = rng.u32(..400);
        for index in 0..500 {
            step(&mut sender, &mut rng, index < calm_steps);
            let plan = &sender.plan;
            let flow = &sender.flow;
            assert!((flow.mss..=1 << 40).contains(&plan.cwnd), "window {}", plan.cwnd);
            assert!(plan.max_burst != Some(0));
            assert!(
                plan.hold_until
                    .is_none_or(|until| until <= flow.now + flow.min_rtt.unwrap().max(ms(50.0)))
            );
        }
        now = sender.flow.now;
        if extremes.is_empty() {
            recovers_on_a_clean_path(&mut sender);
        }
        sender.tell(Event::Closed);
    }
}

/// Whatever went before, the window reopens and the pacer lets it be used.
fn recovers_on_a_clean_path(sender: &mut Sender) {
    sender.flow.srtt = Some(ms(50.0));
    sender.flow.peer_window_end = u64::MAX;
    sender.tell(Event::Recovered);
    let recovered = (0..400).any(|_| {
        sender.fire_timer();
        sender.flow.unsent = 50 * sender.flow.mss;
        sender.fill();
        sender.round(1, 50.0);
        let paced = sender.plan.pacing.map_or(u64::MAX, |rate| rate.bytes_in(ms(50.0)));
        sender.plan.cwnd.min(paced) >= 3 * sender.flow.mss
    });
    assert!(recovered, "stalled at {:?}", sender.plan);
}

#[test]
fn no_sequence_of_events_panics_closes_the_window_or_stalls() {
    for entry in catalogue() {
        for seed in 0..200 {
            match entry.role() {
                Role::SlowStart => {
                    check(entry.name, ["cc=cubic", "cc=reno", "resume=on"][seed as usize % 3], seed)
                }
                Role::Controller => check("", &format!("cc={}", entry.name), seed),
                _ => {}
            }
        }
    }
}

/// Shows a controller no more of the send queue than one segment.
struct Blinkered(Box<dyn Controller>);

impl Controller for Blinkered {
    fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan) {
        self.0.on_event(&Flow { unsent: flow.unsent.min(flow.mss), ..flow.clone() }, event, plan);
    }
}

/// The needs that a scripted sender can see. Tests across a path show the need for bursts.
const VISIBLE: [Need; 4] = [Need::Pacing, Need::Hold, Need::Timer, Need::Backlog];

/// Which of [`VISIBLE`] a run makes use of.
fn uses(algorithm: &Algorithm, rng: &mut Rng) -> [bool; 4] {
    let blinkered =
        |open: &Open| -> Box<dyn Controller> { Box::new(Blinkered(algorithm.controller(open))) };
    let mut sender = Sender::idle(algorithm, &open(), 50.0);
    let mut twin = Sender::idle(&blinkered, &open(), 50.0);
    let mut used = [false; 4];
    for index in 0..300 {
        step(&mut twin, &mut rng.clone(), index < 200);
        step(&mut sender, rng, index < 200);
        let plan = &sender.plan;
        used[0] |= plan.pacing.is_some() || plan.max_burst.is_some();
        used[1] |= plan.hold_until.is_some();
        used[2] |= plan.wake_at.is_some();
        used[3] |= plan.cwnd != twin.plan.cwnd;
    }
    used
}

#[test]
fn each_algorithm_declares_what_it_uses_and_no_more() {
    for entry in catalogue() {
        let (start, choice) = match entry.role() {
            Role::SlowStart => (entry.name, String::new()),
            Role::Avoidance | Role::Controller => ("", format!("cc={}", entry.name)),
            Role::Settings => continue,
        };
        let mut unused: Vec<_> = algorithm(start, &choice).needs().into();
        for seed in 0..200 {
            let mut rng = Rng::with_seed(seed);
            let extremes = if seed < 150 { String::new() } else { extreme_settings(&mut rng) };
            let algorithm = algorithm(start, &format!("{choice} {extremes} window.pacing=off"));
            for (need, used) in VISIBLE.iter().zip(uses(&algorithm, &mut rng)) {
                let declared = algorithm.needs().contains(need);
                assert!(declared || !used, "{} needs {need}: seed {seed}", entry.name);
                unused.retain(|other| other != need || !used);
            }
        }
        assert!(!unused.iter().any(|need| VISIBLE.contains(need)), "{}: {unused:?}", entry.name);
    }
}
