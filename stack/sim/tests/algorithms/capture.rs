//! Runs a download, and reads its rounds and flight off the packets.

use std::time::Duration;

use headstart_cc::{Algorithm, Builder, Role, Time, catalogue};
use headstart_sim::link::Buffer;
use headstart_sim::tap::Segment;
use headstart_sim::workload::{Sink, Source};
use headstart_sim::{Direction, Download, Finished, Path, World};

pub(crate) const MSS: u64 = 1448;

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// 50 Mb/s and 50 ms, a BDP of 208 segments, with no limit on the queue.
pub(crate) fn reference_path() -> Path {
    Path::mbit_ms(50, 50).with_down(|down| down.buffer = Buffer::Unlimited)
}

pub(crate) fn start(name: &str) -> Builder {
    Algorithm::builder().slow_start(name)
}

pub(crate) fn every_start() -> impl Iterator<Item = &'static str> {
    catalogue().iter().filter(|entry| entry.role() == Role::SlowStart).map(|entry| entry.name)
}

/// A download to a client whose window is no limit.
pub(crate) fn download(algorithm: &Builder, size: u64) -> Download {
    Download::new(size, algorithm.build().unwrap()).wide()
}

/// One download's data, timed from its first segment.
pub(crate) struct Capture {
    /// When each new segment left, by round.
    pub(crate) rounds: Vec<Vec<Duration>>,
    /// The segments not acknowledged cumulatively, after each new one left.
    outstanding: Vec<(Duration, u64)>,
    pub(crate) finished: Finished,
}

impl Capture {
    pub(crate) fn of(algorithm: &Builder, path: &Path, size: u64) -> Self {
        Self::last_of(&mut World::with_downloads(path, 1, [download(algorithm, size)]))
    }

    /// Runs `world` to its end, and reads its last download.
    pub(crate) fn last_of(world: &mut World<Source, Sink>) -> Self {
        world.record();
        let mut all = world.finish().unwrap();
        let port = Download::FIRST_PORT + all.len() as u16 - 1;
        let mut segments = world.segments().iter().filter(|segment| segment.server_port == port);
        let is_data = |segment: &Segment| segment.direction == Direction::Down && segment.len > 0;
        let first = segments.clone().find(|segment| is_data(segment)).unwrap();
        let (origin, base): (Time, u32) = (first.at, first.seq);

        let mut rounds = vec![Vec::new()];
        let mut outstanding = Vec::new();
        let mut next = 0;
        let mut acknowledged = 0;
        let mut round_start = 0;
        for segment in &mut segments {
            if is_data(segment) && segment.seq.wrapping_sub(base) >= next {
                next = segment.seq.wrapping_sub(base) + segment.len as u32;
                rounds.last_mut().unwrap().push(segment.at - origin);
                outstanding.push((segment.at - origin, u64::from(next - acknowledged) / MSS));
            } else if let (Direction::Up, Some(ack)) = (segment.direction, segment.ack) {
                acknowledged = acknowledged.max(ack.wrapping_sub(base));
                if acknowledged > round_start {
                    round_start = next;
                    rounds.push(Vec::new());
                }
            }
        }
        Self { rounds, outstanding, finished: all.pop().unwrap() }
    }

    /// The segments of each round, from the first.
    pub(crate) fn sizes(&self) -> Vec<usize> {
        self.rounds.iter().map(Vec::len).collect()
    }

    /// Whether the rounds begin with `sizes`, to within a segment or 1%.
    pub(crate) fn begins_with(&self, sizes: &[usize]) -> bool {
        let close =
            |(seen, &size): (&Vec<_>, &usize)| seen.len().abs_diff(size) <= (size / 100).max(1);
        self.rounds.len() >= sizes.len() && self.rounds.iter().zip(sizes).all(close)
    }

    /// The least and the most outstanding between two times, in milliseconds.
    pub(crate) fn flight(&self, from: u64, to: u64) -> (u64, u64) {
        let within = self.outstanding.iter().filter(|(at, _)| (ms(from)..ms(to)).contains(at));
        within.fold((u64::MAX, 0), |(least, most), &(_, flight)| {
            (least.min(flight), most.max(flight))
        })
    }
}

/// Asserts that `behaviour` shows with each of `algorithms`, and not with classic slow start.
#[track_caller]
pub(crate) fn assert_shows(
    algorithms: &[Builder],
    path: &Path,
    size: u64,
    behaviour: impl Fn(&Capture) -> bool,
) {
    for algorithm in algorithms {
        let capture = Capture::of(algorithm, path, size);
        let flights: Vec<_> = (0..15).map(|at| capture.flight(100 * at, 100 * at + 100)).collect();
        let rounds = capture.sizes();
        assert!(behaviour(&capture), "{algorithm:?}: rounds {rounds:?}, flights {flights:?}");
    }
    assert!(
        !behaviour(&Capture::of(&start("classic"), path, size)),
        "classic passes this test too"
    );
}

/// The start `name` before CUBIC, and before Reno.
pub(crate) fn with_both(name: &str) -> [Builder; 2] {
    ["cubic", "reno"].map(|cc| start(name).cc(cc))
}
