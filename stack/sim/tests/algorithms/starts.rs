//! What each slow start does that classic slow start does not.

use headstart_sim::{Path, World};

use crate::capture::{Capture, MSS, assert_shows, download, ms, reference_path, start, with_both};

fn on_reference_path(name: &str, size: u64, behaviour: impl Fn(&Capture) -> bool) {
    assert_shows(&with_both(name), &reference_path(), size, behaviour);
}

#[test]
fn classic_doubles_with_a_full_window() {
    let capture = Capture::of(&start("classic"), &reference_path(), 2_000_000);
    assert_eq!(capture.sizes()[..7], [10, 20, 40, 80, 160, 320, 640]);
}

#[test]
fn limited_adds_fifty_segments_a_round() {
    on_reference_path("limited", 2_000_000, |run| {
        run.begins_with(&[10, 20, 40, 80, 130, 180, 230])
    });
}

#[test]
fn both_hystarts_stop_doubling_in_the_round_that_fills_the_path() {
    for name in ["hystart", "hystart-paper"] {
        on_reference_path(name, 2_000_000, |run| {
            run.begins_with(&[10, 20, 40, 80, 160]) && (265..275).contains(&run.sizes()[5])
        });
    }
}

#[test]
fn hystart_plus_plus_grows_by_a_quarter_for_five_rounds() {
    on_reference_path("hystart++", 15_000_000, |run| {
        run.begins_with(&[10, 20, 40, 80, 160, 320, 640, 806, 1007, 1259, 1574, 1968])
            && run.sizes()[12] < 2100
    });
}

#[test]
fn search2_stops_doubling_once_deliveries_are_flat() {
    on_reference_path("search2", 8_000_000, |run| (1390..1500).contains(&run.flight(0, 900).1));
}

#[test]
fn search_drains_the_queue_to_one_bdp() {
    on_reference_path("search", 8_000_000, |run| {
        (1170..1190).contains(&run.flight(0, 900).1)
            && (215..225).contains(&run.flight(800, 1000).0)
    });
}

#[test]
fn ess_jumps_to_the_bdp_in_its_third_round() {
    on_reference_path("ess", 2_000_000, |run| {
        run.begins_with(&[10, 20, 228]) && run.sizes()[3] < 250
    });
}

#[test]
fn packet_pair_stops_at_the_bdp() {
    on_reference_path("packet-pair", 2_000_000, |run| {
        run.begins_with(&[10, 20, 40, 80, 160]) && (208..220).contains(&run.sizes()[5])
    });
}

#[test]
fn vegas_doubles_every_second_round_and_falls_back_to_the_bdp() {
    on_reference_path("vegas", 6_000_000, |run| {
        run.begins_with(&[10, 20, 20, 40, 40, 80, 80])
            && (200..245).contains(&run.flight(700, 1000).0)
    });
}

#[test]
fn adaptive_turns_linear_near_the_bdp_without_leaving() {
    on_reference_path("adaptive", 6_000_000, |run| {
        let (least, most) = run.flight(600, 900);
        least >= 200 && most < 230 && run.finished.sender.exit.is_none()
    });
}

#[test]
fn bbr_startup_paces_up_to_two_bdps_then_drains() {
    on_reference_path("bbr-startup", 6_000_000, |run| {
        let paced = run.rounds[0][9] > ms(14);
        paced
            && (410..450).contains(&run.flight(0, 900).1)
            && (195..220).contains(&run.flight(700, 1000).0)
    });
}

#[test]
fn rapid_paces_twenty_segments_then_triples() {
    on_reference_path("rapid", 2_000_000, |run| {
        run.begins_with(&[20, 60, 180]) && run.rounds[0][19] > ms(44)
    });
}

#[test]
fn rapid_lands_on_beta_times_the_path_and_its_buffer() {
    let landing = |algorithm| {
        let mut world =
            World::with_downloads(&Path::mbit_ms(50, 50), 1, [download(&algorithm, 20_000_000)]);
        world.run_until(ms(5000), |world| {
            world.sender(0).is_some_and(|stats| stats.phase == "avoidance")
        });
        world.sender(0).unwrap().cwnd / MSS
    };
    // The path and its buffer hold 417 segments.
    for (cc, expected) in [("cubic", 292), ("reno", 208)] {
        let rapid = landing(start("rapid").cc(cc));
        let classic = landing(start("classic").cc(cc));
        assert!(
            rapid.abs_diff(expected) < 15 && classic > expected * 3 / 2,
            "{cc}: {rapid}, {classic}"
        );
    }
}

/// The figures are those of a segment-level model of each algorithm's published rules.
#[test]
fn each_start_reacts_where_its_rules_say() {
    for (name, pacing, millis, window) in [
        ("hystart-paper", "off", 275.2, 265),
        ("hystart-paper", "always", 175.6, 70),
        ("hystart", "off", 275.7, 267),
        ("hystart", "always", 351.1, 533),
        ("hystart++", "off", 378.5, 648),
        ("search2", "off", 557.5, 1393),
        ("search", "off", 505.2, 1175),
        ("suss", "off", 180.0, 269),
        ("ess", "off", 150.0, 228),
    ] {
        let algorithm = start(name).set("window.pacing", pacing);
        let mut world =
            World::with_downloads(&reference_path(), 1, [download(&algorithm, 20_000_000)]);
        world.run_until(ms(2000), |world| {
            world
                .sender(0)
                .is_some_and(|stats| stats.exit.is_some() || stats.phase == "conservative")
        });
        let stats = world.sender(0).unwrap();
        let at = (world.now() - stats.first_sent_at.unwrap()).as_secs_f64() * 1e3;
        let cwnd = stats.exit.map_or(stats.cwnd, |exit| exit.cwnd) / MSS;
        let close = (at / millis - 1.0).abs() < 0.01 && cwnd.abs_diff(window) <= 1 + window / 200;
        assert!(close, "{name}, pacing {pacing}: {cwnd} segments at {at} ms");
    }
}

#[test]
fn on_a_long_swinging_path_search_beats_hystart_and_loses_less_than_classic() {
    let path = Path::named("geo").unwrap();
    let [hystart, classic, search] = ["hystart", "classic", "search"]
        .map(|name| download(&start(name), 150_000_000).across(&path, 1).unwrap());
    assert!(
        search.time < hystart.time.mul_f64(0.75),
        "{:?} against {:?}",
        search.time,
        hystart.time
    );
    assert!(search.down.overflowed < classic.down.overflowed);
}

#[test]
fn under_jitter_hystart_leaves_early_hystart_plus_plus_can_return_and_search_holds_on() {
    const SEEDS: u64 = 30;
    let path = Path::mbit_ms(100, 100).with_buffer_bdp(4.0).with_down(|down| down.jitter = ms(20));
    let bdp = path.bdp().unwrap() as f64 * MSS as f64 / 1500.0;
    // For each seed: the exit's reason, its window in BDPs, and whether slow start ever resumed.
    let exits = |name| {
        let exit = |seed| {
            let mut world = World::with_downloads(&path, seed, [download(&start(name), 1 << 30)]);
            let mut phases = Vec::new();
            while world.sender(0).is_none_or(|stats| stats.exit.is_none()) {
                assert!(world.now().as_nanos() < 60_000_000_000, "{name}, seed {seed}: no exit");
                world.run_for(ms(5));
                phases.extend(world.sender(0).map(|stats| stats.phase));
            }
            let exit = world.sender(0).unwrap().exit.unwrap();
            println!("{name}, seed {seed}: {} at {:.2} BDP", exit.reason, exit.cwnd as f64 / bdp);
            let resumed = phases.windows(2).any(|pair| pair == ["conservative", "slow-start"]);
            (exit.reason, exit.cwnd as f64 / bdp, resumed)
        };
        (0..SEEDS).map(exit).collect::<Vec<_>>().into_iter()
    };
    assert!(exits("hystart").any(|(reason, bdps, _)| reason == "delay" && bdps < 0.5));
    assert!(exits("hystart++").any(|(_, _, resumed)| resumed));
    let in_time = exits("search").filter(|&(reason, bdps, _)| reason == "delivery" && bdps >= 1.0);
    assert!(in_time.count() as u64 > SEEDS / 2);
}
