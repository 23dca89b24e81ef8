use alloc::vec::Vec;

use crate::testing::{MSS, Sender};
use crate::{Event, Signal};

/// Delivers a segment every half millisecond for `millis`: a BDP of 100 at 50 ms. The sender keeps
/// to its pacing rate. Returns the phases passed through.
fn run(sender: &mut Sender, millis: u64) -> Vec<&'static str> {
    let mut phases = Vec::new();
    let mut credit = sender.pacing_credit;
    for _ in 0..2 * millis {
        sender.wait(0.5);
        let rtt = sender
            .flight
            .front()
            .map(|(_, sent)| (sender.flow.now - sent.time).as_secs_f64() * 1e3);
        if let Some(rtt) = rtt.filter(|&rtt| rtt >= 50.0) {
            sender.deliver(1, rtt);
        }
        credit = credit.min(MSS) + sender.plan.pacing.unwrap().bytes_per_second() / 2000;
        let open = |sender: &Sender| sender.flow.in_flight + MSS <= sender.plan.cwnd;
        while credit >= MSS && open(sender) {
            sender.send(MSS);
            credit -= MSS;
        }
        sender.flow.limit = if open(sender) { crate::Limit::Pacer } else { crate::Limit::Window };
        phases.push(sender.plan.phase);
    }
    sender.pacing_credit = credit;
    phases.dedup();
    phases
}

fn run_until(sender: &mut Sender, phase: &str) {
    assert!((0..20_000).any(|_| run(sender, 1).last() == Some(&phase)), "never reached {phase}");
}

fn lose_heavily(sender: &mut Sender, segments: usize) {
    sender.lose(segments);
    sender.tell(Event::Congestion(Signal::Loss));
}

#[test]
fn the_draft_cycles_through_its_phases() {
    let mut sender = Sender::new("", "cc=bbr", 50.0);
    let phases = run(&mut sender, 4500);
    assert_eq!(
        phases[..7],
        ["startup", "drain", "cruise", "refill", "probe-up", "probe-down", "cruise"]
    );
    assert_eq!(sender.exit_reason(), Some("plateau"));
}

#[test]
fn probe_rtt_dips_after_ten_seconds_and_restores_the_window() {
    for (cc, dip) in [("cc=bbr", 45..=55), ("cc=bbr1", 4..=4)] {
        let mut sender = Sender::new("", cc, 50.0);
        assert!(!run(&mut sender, 9900).contains(&"probe-rtt"));
        run_until(&mut sender, "probe-rtt");
        assert!(dip.contains(&sender.window()), "{cc}: {}", sender.window());
        assert_eq!(run(&mut sender, 199), ["probe-rtt"]);
        run(&mut sender, 200);
        assert!(sender.window() >= 200, "{cc}: {}", sender.window());
    }
}

#[test]
fn startup_survives_five_losses_in_a_round_but_not_six_unless_they_were_needless() {
    for (losses, reason) in [(5, None), (6, Some("loss"))] {
        let mut sender = Sender::new("", "cc=bbr", 50.0);
        run(&mut sender, 120);
        lose_heavily(&mut sender, losses);
        run(&mut sender, 70);
        assert_eq!(sender.exit_reason(), reason);
        sender.tell(Event::Spurious);
        assert_eq!((sender.plan.phase, sender.exit_reason()), ("startup", None));
    }
}

#[test]
fn loss_in_a_probe_bounds_the_flight_until_later_probes_raise_it() {
    let mut sender = Sender::new("", "cc=bbr", 50.0);
    run_until(&mut sender, "probe-up");
    run(&mut sender, 120);
    let flight = sender.flight[4].1.in_flight / MSS;
    lose_heavily(&mut sender, 5);
    assert_eq!(sender.plan.phase, "probe-down");
    sender.tell(Event::Recovered);
    run_until(&mut sender, "cruise");
    assert!(sender.window().abs_diff(flight * 85 / 100) <= 3, "{} of {flight}", sender.window());

    // A precautionary probe comes first, and the real one straight after.
    run_until(&mut sender, "probe-up");
    let phases = run(&mut sender, 800);
    assert!(phases.iter().filter(|&&phase| phase == "probe-up").count() >= 2, "{phases:?}");
    assert!(sender.window() > flight);
}

#[test]
fn an_ecn_echo_cuts_the_drafts_flight() {
    let mut sender = Sender::new("", "cc=bbr", 50.0);
    run_until(&mut sender, "cruise");
    sender.tell(Event::Congestion(Signal::Ecn));
    sender.tell(Event::Recovered);
    assert!((68..=72).contains(&sender.window()), "{}", sender.window());
}

#[test]
fn a_timeout_allows_one_segment_and_recovery_restores_the_window() {
    for cc in ["cc=bbr", "cc=bbr1"] {
        let mut sender = Sender::new("", cc, 50.0);
        run_until(&mut sender, "cruise");
        let before = sender.window();
        sender.time_out();
        assert_eq!(sender.window(), 1);
        sender.tell(Event::Recovered);
        assert_eq!(sender.window(), before);
    }
}
