//! Small requests under wrk, beside nginx.

use headstart_netns_tests::{Process, program};

use crate::testbed::{Side, Testbed};
use crate::{Settings, summary};

pub(crate) fn against_nginx(settings: &Settings) -> Result<(), String> {
    program("wrk")?;
    let testbed = Testbed::new(1000)?;
    let (_nginx, url) = testbed.nginx()?;
    for (name, connection) in [("with", "keep-alive"), ("without", "close")] {
        let ours = |binary: &String| {
            let (_server, url) = testbed.headstart(binary, &[]);
            wrk(&testbed, &url, connection)
        };
        let round = |_| {
            let pair = [ours(&settings.binary), wrk(&testbed, &url, connection)];
            pair.into_iter().chain(settings.beside.as_ref().map(ours)).collect()
        };
        let rounds: Vec<Vec<_>> = (0..settings.runs).map(round).collect();
        settings.title(&format!("1 KB to wrk {name} keep-alive"));
        let names = ["headstart", "nginx", "the other build"];
        for (side, name) in names.into_iter().enumerate().take(rounds[0].len()) {
            let rate = summary(rounds.iter().map(|round| round[side].per_second / 1e3));
            let p99 = summary(rounds.iter().map(|round| round[side].p99_milliseconds));
            println!("  {name:<15} {rate} thousand/s, p99 {p99} ms");
            if side > 0 {
                let ratio = |round: &Vec<Requests>| round[0].per_second / round[side].per_second;
                println!("  {:>15} {}", "our ratio", summary(rounds.iter().map(ratio)));
            }
        }
    }
    Ok(())
}

struct Requests {
    per_second: f64,
    p99_milliseconds: f64,
}

fn wrk(testbed: &Testbed, url: &str, connection: &str) -> Requests {
    let header = format!("Connection: {connection}");
    let arguments = ["-t1", "-c64", "-d1s", "--latency", "-H", &header, url];
    let ended =
        testbed.on_core(Side::Client, || Process::spawn(&testbed.client, "wrk", arguments)).wait();
    let printed = String::from_utf8_lossy(&ended.stdout);
    let after = |label| printed.lines().find_map(|line| line.trim().strip_prefix(label));
    let read = || {
        let p99 = after("99%")?.trim();
        let units = [("us", 1e-3), ("ms", 1.0), ("s", 1e3)];
        let scaled = |(unit, scale)| Some(p99.strip_suffix(unit)?.parse::<f64>().ok()? * scale);
        let p99_milliseconds = units.into_iter().find_map(scaled)?;
        let per_second = after("Requests/sec:")?.trim().parse().ok()?;
        let is_clean = after("Socket errors").or(after("Non-2xx")).is_none();
        is_clean.then_some(Requests { per_second, p99_milliseconds })
    };
    read().unwrap_or_else(|| panic!("requests to {url} failed:\n{printed}"))
}
