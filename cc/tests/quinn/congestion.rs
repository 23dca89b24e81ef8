//! Loss, marks, outages and a change of port are each answered once, and in the right measure.

use crate::transfer::{Point, Scenario};
use crate::{carried, start};

/// The points of the first recovery, and the one after it.
fn first_recovery(points: &[Point]) -> (&[Point], &Point) {
    let began = points.iter().position(|point| point.plan.phase == "recovery").unwrap();
    let threshold = points[began].plan.ssthresh;
    let over = |point: &Point| point.plan.phase != "recovery" || point.plan.ssthresh != threshold;
    let ended = began + points[began..].iter().position(over).unwrap();
    (&points[began..ended], &points[ended])
}

#[test]
fn a_flight_with_many_losses_is_cut_once_by_the_chosen_avoidance() {
    let scenario = Scenario { buffer: 125_000, ..Scenario::default() };
    for (cc, beta) in [("cubic", 0.7), ("reno", 0.5)] {
        let points = scenario.run(&start("classic").cc(cc));
        let (recovery, after) = first_recovery(&points);
        let exit = after.plan.exit.unwrap();
        let threshold = recovery[0].plan.ssthresh;
        assert_eq!(exit.reason, "loss");
        assert!((threshold as f64 - beta * exit.cwnd as f64).abs() <= 1.0, "{cc}: {threshold}");
        assert!(after.lost_packets > 100 && after.ms - recovery[0].ms > 50, "{cc}: {after:?}");
        assert!(after.plan.cwnd <= threshold, "{cc}: {after:?}");
        assert!(points.last().unwrap().ms < 1500, "{cc} left the link idle");
    }
}

#[test]
fn every_start_answers_a_shallow_buffer() {
    let scenario = Scenario { buffer: 10_000, size: 2_000_000, ..Scenario::default() };
    for name in carried() {
        let last = scenario.run(&start(name)).pop().unwrap();
        assert!((1..150).contains(&last.lost_packets), "{name}: {last:?}");
        assert!(last.plan.ssthresh < 2 * scenario.bdp(), "{name}: {last:?}");
    }
}

#[test]
fn a_congestion_mark_cuts_the_window_with_nothing_lost() {
    let points = Scenario { mark_above: 60_000, ..Scenario::default() }.run(&start("classic"));
    let (recovery, after) = first_recovery(&points);
    let exit = after.plan.exit.unwrap();
    assert_eq!((exit.reason, points.last().unwrap().lost_packets), ("ecn", 0));
    assert!(recovery[0].plan.ssthresh.abs_diff(exit.cwnd * 7 / 10) <= 1);
}

#[test]
fn only_a_long_outage_collapses_the_window() {
    let least = |outage| {
        let points = Scenario { outage, ..Scenario::default() }.run(&start("packet-pair"));
        assert!(points.last().unwrap().window > 50_000);
        let restarted = |point: &&Point| point.ms > 600 && point.plan.phase == "slow-start";
        points.iter().filter(restarted).map(|point| point.window / point.mtu).min()
    };
    assert_eq!(least(600..620), None);
    assert!(matches!(least(600..2000), Some(2..=3)), "{:?}", least(600..2000));
}

#[test]
fn the_state_survives_a_nat_rebinding() {
    let points = Scenario { rebind_at: 600, ..Scenario::default() }.run(&start("packet-pair"));
    let before = points.iter().rfind(|point| point.ms < 600).unwrap();
    assert!(before.plan.exit.is_some());
    assert_ne!(before.peer_port, points.last().unwrap().peer_port);
    for point in points.iter().filter(|point| point.ms >= 600) {
        assert!(point.plan.exit == before.plan.exit && point.window > 50_000, "{point:?}");
    }
}
