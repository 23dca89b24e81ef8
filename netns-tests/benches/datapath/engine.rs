//! The engine alone, beside the least that any sender without offloads must do.

use std::hint::black_box;
use std::time::{Duration, Instant};

use bytes::Bytes;
use headstart_netns_tests::engine_bench::{EngineBench, FRAME, FRAMES, Load, SEGMENT};
use headstart_netns_tests::random_bytes;

use crate::{Settings, summary};

/// Far more than the caches hold.
const MEMORY: usize = 512 << 20;
const SEGMENTS: usize = 1_000_000;
const LOADS: [(&str, Load); 3] = [
    ("one flow", Load { flows: 1, window: 1000, loss: 0.0 }),
    ("10,000 flows", Load { flows: 10_000, window: 10, loss: 0.0 }),
    ("100,000, 1% lost", Load { flows: 1, window: 100_000, loss: 0.01 }),
];

pub(crate) fn alone(settings: &Settings) -> Result<(), String> {
    let runs = settings.runs;
    let memory = Bytes::from(random_bytes(1, MEMORY));
    let mut benches = LOADS.map(|(_, load)| EngineBench::new(load, memory.clone()));
    let measure = |_| (bare(&memory), benches.each_mut().map(engine));
    let results: Vec<_> = (0..runs).map(measure).collect();
    println!(
        "The engine alone, per segment with its ACKs, median (range) of {runs} interleaved runs"
    );
    println!("  {:<17} {} ns", "copy and checksum", summary(results.iter().map(|run| run.0)));
    for (row, (name, _)) in LOADS.into_iter().enumerate() {
        let cost = summary(results.iter().map(|(_, costs)| costs[row]));
        let ratio = summary(results.iter().map(|(bare, costs)| costs[row] / bare));
        println!("  {name:<17} {cost} ns, ratio {ratio}");
    }
    Ok(())
}

/// Nanoseconds per segment that was of use, so that needless retransmissions cost.
fn engine(engine_bench: &mut EngineBench) -> f64 {
    let before = engine_bench.delivered();
    let mut spent = Duration::ZERO;
    engine_bench.run(SEGMENTS, |work| {
        let start = Instant::now();
        work();
        spent += start.elapsed();
    });
    spent.as_nanos() as f64 * SEGMENT as f64 / (engine_bench.delivered() - before) as f64
}

/// Nanoseconds per segment.
fn bare(memory: &[u8]) -> f64 {
    let mut frames = vec![1; FRAME * FRAMES];
    let start = Instant::now();
    for (index, segment) in memory.chunks_exact(SEGMENT).cycle().take(SEGMENTS).enumerate() {
        let frame = &mut frames[index % FRAMES * FRAME..][..SEGMENT];
        frame.copy_from_slice(segment);
        black_box(sum(black_box(frame)));
    }
    start.elapsed().as_nanos() as f64 / SEGMENTS as f64
}

#[multiversion::multiversion(targets("x86_64+avx2"))]
fn sum(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().map(|&word| u64::from(u32::from_ne_bytes(word))).sum()
}
