//! The window grows when the path is the limit, and only then.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use headstart_cc::{Builder, Time};
use headstart_core::{App, Endpoint, Event, Options, Stats, Stream, StreamId};
use headstart_sim::workload::{Fetch, Sink, pattern};
use headstart_sim::{CLIENT, Direction, Path, SERVER, World};

use crate::capture::{Capture, MSS, download, every_start, ms, start};

/// A server that writes on a schedule.
pub(crate) struct Writer {
    /// Each time, with the total to have been written by then.
    schedule: VecDeque<(Time, u64)>,
    stream: Option<StreamId>,
    allowed: u64,
    written: u64,
}

impl App for Writer {
    fn poll(&mut self, now: Time, endpoint: &mut Endpoint) {
        while let Some(event) = endpoint.next_event() {
            if let Event::Incoming(listener) = event {
                self.stream = endpoint.accept(listener);
            }
        }
        while let Some(&(_, total)) = self.schedule.front().filter(|(at, _)| *at <= now) {
            self.allowed = total;
            self.schedule.pop_front();
        }
        let Some(mut stream) = self.stream.and_then(|id| endpoint.stream(id).ok()) else { return };
        while self.written < self.allowed && stream.write_credit() > 0 {
            let chunk = pattern(self.written, self.allowed - self.written);
            self.written += chunk.len() as u64;
            stream.write(chunk).unwrap();
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.schedule.front().map(|&(at, _)| at)
    }
}

/// A world whose server makes `writes`, each a time in milliseconds and a size.
pub(crate) fn writing(
    algorithm: &Builder,
    path: &Path,
    writes: impl IntoIterator<Item = (u64, u64)>,
) -> World<Writer, Sink> {
    let mut total = 0;
    let schedule = writes.into_iter().map(|(at, size)| {
        total += size;
        (Time::ZERO + ms(at), total)
    });
    let writer = Writer { schedule: schedule.collect(), stream: None, allowed: 0, written: 0 };
    let server = SocketAddr::new(SERVER, 80);
    let client = SocketAddr::new(CLIENT, 0);
    let sink = Sink::new(vec![Fetch::new(client, server, download(algorithm, 0).client, total)]);
    let mut world = World::new(path, 1, writer, sink);
    world
        .server
        .endpoint
        .listen(server, Options::new(Arc::new(algorithm.build().unwrap())))
        .unwrap();
    world
}

pub(crate) fn stats(world: &mut World<Writer, Sink>) -> Stats {
    world.server.endpoint.stream(world.server.app.stream.unwrap()).unwrap().stats()
}

#[test]
fn a_trickle_neither_inflates_the_window_nor_ends_slow_start() {
    // Some writes overlap at the longer RTT, and each finds an idle path at the shorter.
    for (name, rtt) in every_start().flat_map(|name| [(name, 30), (name, 120)]) {
        let writes = (0..600).map(|index| (300 + 50 * index, 10_000)).chain([(30_300, 10_000_000)]);
        let mut world = writing(&start(name), &Path::mbit_ms(100, rtt), writes);
        world.run_for(ms(299));
        let mut largest_flight = 0;
        world.run_until(ms(29_990), |world| {
            largest_flight = stats(world).in_flight.max(largest_flight);
            false
        });
        assert!(largest_flight < 60_000, "{name}, {rtt} ms");
        let lull = stats(&mut world);
        // Rapid Start may triple, and BBR adds an allowance for bunched ACKs.
        let factor = if ["rapid", "bbr-startup"].contains(&name) { 4 } else { 2 };
        let bound = factor * largest_flight.max(10 * MSS) + 2 * MSS;
        // `auto` is allowed its first flight at any time.
        let bound = bound + if name == "auto" { 100 * MSS } else { 0 };
        assert!(lull.cwnd <= bound && lull.exit.is_none(), "{name}, {rtt} ms: {} bytes", lull.cwnd);
        assert!(
            world.run_until(ms(30_000), |world| world.client.app.ended() == 1),
            "{name}, {rtt} ms"
        );
    }
}

#[test]
fn a_paced_sender_doubles_each_round() {
    let paced = start("classic").set("window.pacing", "always");
    let capture = Capture::of(&paced, &Path::mbit_ms(1000, 100), 10_000_000);
    let doubled = [10, 20, 40, 80, 160, 320, 640, 1280, 2560];
    assert!(capture.begins_with(&doubled), "{:?}", capture.sizes());
}

#[test]
fn a_small_receive_window_holds_the_window_near_twice_itself() {
    for (name, pacing) in
        [("classic", "always"), ("classic", "off"), ("hystart", "off"), ("suss", "off")]
    {
        let download = download(&start(name).set("window.pacing", pacing), 5_000_000).with(|d| {
            d.client.initial_receive_window = 65_535;
            d.client.max_receive_window = 65_535;
        });
        let cwnd = download.across(&Path::mbit_ms(1000, 100), 1).unwrap().sender.cwnd;
        assert!((100_000..140_000).contains(&cwnd), "{name}, pacing {pacing}: {cwnd}");
    }
}

#[test]
fn after_idleness_the_window_neither_jumps_nor_bursts() {
    for idle_restart in ["on", "off"] {
        let algorithm = start("suss").set("window.idle_restart", idle_restart);
        let mut world =
            writing(&algorithm, &Path::mbit_ms(50, 50), [(0, 2_000_000), (11_000, 2_000_000)]);
        world.run_for(ms(10_999));
        let before = stats(&mut world).cwnd;
        world.record();
        world.run_for(ms(3));
        let sent = world.segments().iter().filter(|segment| segment.direction == Direction::Down);
        assert!((1..=20).contains(&sent.count()), "restart {idle_restart}");
        world.run_for(ms(100));
        let limit = if idle_restart == "on" { 40 * MSS } else { before * 11 / 10 };
        assert!(stats(&mut world).cwnd <= limit, "restart {idle_restart}");
    }
}
