//! AF_XDP on a veth, beside a Linux that may not merge or split segments either.

use headstart_netns_tests::{program, run};

use crate::iperf::{client, our_server, stock_server};
use crate::testbed::{HEADSTART, LINK, SERVER, Testbed};
use crate::{GIGABYTE, Settings, race, summary};

pub(crate) fn against_linux(settings: &Settings) -> Result<(), String> {
    if !cfg!(feature = "xdp") {
        println!("AF_XDP was not measured; add `--features xdp`");
        return Ok(());
    }
    program("ethtool").and(program("iperf3"))?;
    let testbed = Testbed::new(GIGABYTE)?;
    run(&testbed.server, &format!("ethtool -K {LINK} tso off gso off gro off"));
    run(&testbed.client, &format!("ethtool -K {LINK} tx off gro off"));
    let (nginx, url) = testbed.nginx()?;
    // Attached only for its own run, since the filter would slow Linux's ACKs.
    let download = |binary: &str, flags: &[&str]| {
        let (server, url) = testbed.headstart(binary, &[&["--xdp", LINK], flags].concat());
        testbed.download(&url, server.id())
    };
    println!("AF_XDP in copy mode:");
    let theirs = || testbed.download(&url, nginx.id());
    let rings = || download(&settings.binary, &["--no-offload"]);
    let peers = vec![("nginx, no TSO", &theirs as _), ("--no-offload", &rings as _)];
    race(settings, &|binary| download(binary, &[]), peers);

    let _stock = stock_server(&testbed);
    let measure = |_| {
        let server = our_server(&testbed, &settings.binary, &format!("--xdp {LINK}"));
        let ours = client(&testbed, HEADSTART, "-R");
        drop(server);
        [ours / 1e9, client(&testbed, SERVER, "-R") / 1e9]
    };
    let pairs: Vec<_> = (0..settings.runs).map(measure).collect();
    settings.title("Sending to iperf3");
    for (side, name) in ["headstart perf", "Linux, no TSO"].into_iter().enumerate() {
        println!("  {name:<15} {} Gb/s", summary(pairs.iter().map(|pair| pair[side])));
    }
    println!("  {:<15} {}", "ratio", summary(pairs.iter().map(|[ours, theirs]| ours / theirs)));
    Ok(())
}
