//! Prints the tables of docs/algorithms.md.

use std::error::Error;
use std::time::Duration;

use headstart_cc::{Algorithm, Builder, Role, catalogue};
use headstart_sim::link::Buffer;
use headstart_sim::{Download, Finished, Path, World};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const SEGMENT: f64 = 1448.0;
const PACKET: f64 = 1500.0;

fn main() -> Result {
    exit_points()?;
    suss_savings()?;
    swinging_path()
}

fn start(name: &str) -> Builder {
    Algorithm::builder().slow_start(name)
}

fn reference_path() -> Path {
    Path::mbit_ms(50, 50).with_down(|down| down.buffer = Buffer::Unlimited)
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

fn exit_points() -> Result {
    println!("| Start | Reacts at (ms) | Window | In BDPs | Why | Lost with a 1-BDP buffer |");
    println!("|---|---|---|---|---|---|");
    for entry in catalogue().iter().filter(|entry| entry.role() == Role::SlowStart) {
        exit_point(&format!("`{}`", entry.name), start(entry.name))?;
        if ["hystart", "hystart-paper"].contains(&entry.name) {
            let paced = start(entry.name).set("window.pacing", "always");
            exit_point(&format!("`{}`, paced", entry.name), paced)?;
        }
    }
    Ok(())
}

fn exit_point(label: &str, builder: Builder) -> Result {
    let path = reference_path();
    let download = Download::new(5_000_000, builder.build()?).wide();
    let bdp = path.bdp().unwrap_or_default() as f64 / PACKET;
    let lost = download.clone().across(&Path::mbit_ms(50, 50), 1)?.down.overflowed;

    let mut world = World::with_downloads(&path, 1, [download]);
    let reacted = world.run_until(Duration::from_secs(2), |world| {
        world.sender(0).is_some_and(|stats| stats.exit.is_some() || stats.phase == "conservative")
    });
    match world.sender(0).filter(|_| reacted) {
        Some(stats) => {
            let at = millis(world.now() - stats.first_sent_at.unwrap_or_default());
            let (cwnd, why) =
                stats.exit.map_or((stats.cwnd, "slows"), |exit| (exit.cwnd, exit.reason));
            let window = cwnd as f64 / SEGMENT;
            println!("| {label} | {at:.1} | {window:.0} | {:.2} | {why} | {lost} |", window / bdp);
        }
        None => println!("| {label} | never | | | | {lost} |"),
    }
    Ok(())
}

fn suss_savings() -> Result {
    println!("\n| Size (kB) | `hystart` (ms) | `suss` (ms) | Saved (ms) |\n|---|---|---|---|");
    for kilobytes in [50, 100, 500, 1000, 2000, 16_000] {
        let time = |name| -> Result<f64> {
            let download = Download::new(kilobytes * 1000, start(name).build()?).wide();
            Ok(millis(download.across(&reference_path(), 1)?.time))
        };
        let hystart = time("hystart")?;
        let suss = time("suss")?;
        println!("| {kilobytes} | {hystart:.1} | {suss:.1} | {:.1} |", hystart - suss);
    }
    Ok(())
}

fn swinging_path() -> Result {
    const SEEDS: u64 = 5;
    let path = Path::named("geo")?;
    println!("\n| Start | Time (s) | Exit, in BDPs | Packets lost |\n|---|---|---|---|");
    for name in ["hystart", "classic", "search"] {
        let download = Download::new(150_000_000, start(name).build()?).wide();
        let runs = (1..=SEEDS).map(|seed| Ok(download.clone().across(&path, seed)?));
        let runs: Vec<Finished> = runs.collect::<Result<_>>()?;
        let median = |of: &dyn Fn(&Finished) -> f64| {
            let mut values: Vec<f64> = runs.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        let bdp = path.bdp().unwrap_or_default() as f64 * SEGMENT / PACKET;
        println!(
            "| `{name}` | {:.1} | {:.3} | {} |",
            median(&|run| run.time.as_secs_f64()),
            median(&|run| run.sender.exit.map_or(f64::NAN, |exit| exit.cwnd as f64 / bdp)),
            median(&|run| run.down.overflowed as f64),
        );
    }
    Ok(())
}
