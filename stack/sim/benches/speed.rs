//! How much faster than real time the simulator runs: `cargo bench -p headstart-sim`.

#![allow(clippy::disallowed_methods, reason = "this measures the simulator from outside")]

use std::time::Instant;

use headstart_cc::Algorithm;
use headstart_sim::{Download, Path};

const RUNS: usize = 9;

fn main() {
    let wired = Path::mbit_ms(100, 100);
    let cases = [
        ("100 Mb/s, 100 ms, cubic", wired.clone(), "cubic"),
        ("100 Mb/s, 100 ms, bbr", wired.clone(), "bbr"),
        ("bbr1 there with 1% loss", wired.with_down(|link| link.loss = 0.01), "bbr1"),
        ("1 Gb/s, 100 ms, cubic", Path::mbit_ms(1000, 100), "cubic"),
    ];
    println!(
        "250 MB, verified; the median of {RUNS} runs\n{:26} times real time  ns per segment  virtual time, to compare between builds",
        ""
    );
    for (name, path, cc) in cases {
        let algorithm = Algorithm::builder().cc(cc).build().expect("a known name");
        let mut runs = [(); RUNS].map(|()| {
            let began = Instant::now();
            let finished = Download::new(250_000_000, algorithm.clone()).across(&path, 1);
            (began.elapsed(), finished.expect("the download completes"))
        });
        runs.sort_by_key(|(took, _)| *took);
        let (took, finished) = &runs[RUNS / 2];
        let per_segment = took.as_nanos() / u128::from(finished.sender.segments_sent);
        let speed = finished.time.div_duration_f64(*took);
        println!("{name:26} {speed:15.0} {per_segment:15}  {:?}", finished.time);
    }
}
