//! What follows slow start, whichever one it was.

use headstart_sim::{Download, Path, World};

use crate::capture::{MSS, download, every_start, ms, reference_path, start, with_both};

#[test]
fn every_start_delivers_the_right_bytes_through_loss_with_either_avoidance() {
    let path = Path::mbit_ms(20, 30).with_both(|link| link.loss = 0.02);
    for (seed, algorithm) in (0..).zip(every_start().flat_map(with_both)) {
        let done = Download::new(500_000, algorithm.build().unwrap()).across(&path, seed).unwrap();
        assert!(done.sender.segments_retransmitted > 0, "{algorithm:?}");
    }
}

#[test]
fn the_window_never_dips_after_an_exit_without_loss() {
    let leave_by_themselves =
        |name: &&str| !["classic", "limited", "adaptive", "rapid", "auto"].contains(name);
    for name in every_start().filter(leave_by_themselves) {
        let mut world =
            World::with_downloads(&reference_path(), 1, [download(&start(name), 1 << 30)]);
        let left = world.run_until(ms(3000), |world| {
            world.sender(0).is_some_and(|stats| stats.phase == "avoidance")
        });
        assert!(left, "{name}");
        let first = world.sender(0).unwrap();
        let mut window = first.cwnd;
        world.run_until(first.srtt.unwrap() * 10, |world| {
            let before = std::mem::replace(&mut window, world.sender(0).unwrap().cwnd);
            assert!((before..before + MSS).contains(&window), "{name}: {before} to {window}");
            false
        });
        assert!(window > first.cwnd, "{name}");
    }
}

#[test]
fn an_overshoot_costs_one_cut_a_round_and_no_timeout() {
    for (name, buffer) in
        every_start().flat_map(|name| [0.25, 1.0, 4.0].map(|buffer| (name, buffer)))
    {
        let path = Path::mbit_ms(50, 100).with_buffer_bdp(buffer);
        let algorithm = start(name).cc("cubic");
        let mut world = World::with_downloads(&path, 1, [download(&algorithm, 1 << 30)]);
        let mut cuts = Vec::new();
        for step in 0..800 {
            world.run_for(ms(5));
            cuts.resize(world.sender(0).map_or(0, |stats| stats.recoveries as usize), ms(5 * step));
        }
        let stats = world.sender(0).unwrap();
        let exit = stats.exit.map(|exit| exit.cwnd / MSS);
        let lost = stats.bytes_retransmitted;
        println!(
            "{name}, {buffer} BDP: left at {exit:?} segments, {lost} bytes lost, cuts at {cuts:?}"
        );
        assert!(cuts.windows(2).all(|pair| pair[1] - pair[0] >= ms(95)), "{name}, {buffer} BDP");
        assert!(cuts.len() <= 4 && stats.timeouts == 0, "{name}, {buffer} BDP: {stats:?}");
    }
}

#[test]
fn the_window_climbs_off_its_floor_after_heavy_loss() {
    let mut world =
        World::with_downloads(&Path::mbit_ms(20, 20), 1, [download(&start("suss"), 1 << 30)]);
    world.run_for(ms(200));
    let mut rng = fastrand::Rng::with_seed(1);
    world.drop_if(move |segment| segment.len > 0 && rng.f64() < 0.3);
    world.run_for(ms(2000));
    assert!(world.sender(0).unwrap().cwnd <= 4 * MSS);
    world.drop_if(|_| false);
    world.run_for(ms(3000));
    let before = world.received(0);
    world.run_for(ms(1000));
    assert!(world.received(0) - before > 2_300_000, "the link is full again");
}
