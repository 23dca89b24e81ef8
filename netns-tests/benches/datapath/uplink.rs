//! The queue that downloads build in the server's own link, beside nginx's.

use std::net::SocketAddr;
use std::time::Duration;

use headstart_netns_tests::uplink::Uplink;
use headstart_netns_tests::{Process, nginx};

use crate::{Settings, summary};

/// The link's Mb/s, and the downloads.
const LOADS: [(u32, usize); 3] = [(20, 4), (20, 50), (500, 4)];
const PERIOD: Duration = Duration::from_secs(3);

pub(crate) fn against_nginx(settings: &Settings) -> Result<(), String> {
    for (mbit, flows) in LOADS {
        let uplink = Uplink::new(mbit)?;
        let network = &uplink.network;
        network.tune_kernel(0, "cubic", None).map_err(|error| error.to_string())?;
        let _nginx = nginx(&network.server, uplink.folder.path(), "")?;
        let ours = SocketAddr::new(network.addresses.stack(), 80);
        let line = format!("serve {} --listen {ours}", uplink.folder.path().display());
        let mut server = Process::spawn(&network.server, &settings.binary, line.split(' '));
        server.wait_for("http://");
        let servers = [ours, SocketAddr::new(network.addresses.server(), 80)];
        let load = |server| uplink.load(server, flows, PERIOD).expect("downloads that go on");
        let pairs: Vec<_> = (0..settings.runs).map(|_| servers.map(load)).collect();
        settings.title(&format!("{flows} downloads through the server's own {mbit} Mb/s link"));
        for (side, name) in ["headstart", "nginx"].into_iter().enumerate() {
            let loads = || pairs.iter().map(|pair| &pair[side]);
            println!(
                "  {name:<10} queue {} ms, at most {} ms; {}% of the rate; slowest {} of the mean",
                summary(loads().map(|load| load.median_queue.as_secs_f64() * 1e3)),
                summary(loads().map(|load| load.longest_queue.as_secs_f64() * 1e3)),
                summary(loads().map(|load| 100.0 * load.utilisation)),
                summary(loads().map(|load| load.least_share)),
            );
        }
    }
    Ok(())
}
