//! A server whose own link is the bottleneck: a shaper over a deep FIFO, and then 40 ms of path.

use std::fs::{File, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use headstart_lab::realtime::{Layout, Network};
use headstart_sim::Path;
use tempfile::TempDir;

use crate::{Readers, namespace, program, run};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// The network, and a folder with one large file.
pub struct Uplink {
    /// The shaper is on the servers' link to it.
    pub network: Network,
    /// It holds `file`.
    pub folder: TempDir,
    bits_per_second: f64,
}

/// What some downloads did to the shaper.
#[derive(Debug)]
pub struct Load {
    /// The median wait in its queue.
    pub median_queue: Duration,
    /// The longest.
    pub longest_queue: Duration,
    /// The share of its rate that left it.
    pub utilisation: f64,
    /// What the slowest download got, as a share of the mean.
    pub least_share: f64,
}

impl Uplink {
    /// With `tbf` at `mbit`, which holds a second of data.
    pub fn new(mbit: u32) -> Result<Self, String> {
        namespace().and(program("tc"))?;
        let path = Path::mbit_ms(10_000, 40);
        let network = Network::new(Layout::new(path, 1)).map_err(|error| error.to_string())?;
        let burst = (mbit * 250).max(65_536);
        let shaper = format!("tbf rate {mbit}mbit burst {burst} latency 1s");
        run(&network.server, &format!("tc qdisc replace dev down root {shaper}"));
        let folder = tempfile::tempdir().expect("a temporary folder");
        let everyone = Permissions::from_mode(0o755);
        std::fs::set_permissions(&folder, everyone).expect("our own folder");
        let file = File::create(folder.path().join("file")).expect("our own folder");
        file.set_len(4 << 30).expect("a sparse file");
        Ok(Self { network, folder, bits_per_second: f64::from(mbit) * 1e6 })
    }

    /// Runs `flows` downloads, and watches the shaper for `period` after as long a start.
    pub fn load(&self, server: SocketAddr, flows: usize, period: Duration) -> io::Result<Load> {
        let mut netlink = self.network.server.netlink()?;
        let mut shaper = move || {
            let found = netlink.qdiscs()?.into_iter().find(|qdisc| qdisc.kind == "tbf");
            found.ok_or(io::Error::other("the shaper is gone"))
        };
        self.network.client.run(|| {
            let mut readers = Readers::start(server, flows, Duration::from_millis(500))?;
            readers.read_until(Instant::now() + period)?;
            readers.received.fill(0);
            let before = shaper()?.departed;
            let start = Instant::now();
            let mut queues = Vec::new();
            while start.elapsed() < period {
                readers.read_until(Instant::now() + SAMPLE_INTERVAL)?;
                queues.push(self.time_for(shaper()?.backlog));
            }
            let busy = self.time_for(shaper()?.departed - before);
            queues.sort();
            let least = readers.received.iter().min().copied().unwrap_or(0) as f64;
            Ok(Load {
                median_queue: queues[queues.len() / 2],
                longest_queue: queues[queues.len() - 1],
                utilisation: busy.div_duration_f64(start.elapsed()),
                least_share: least * flows as f64 / readers.received.iter().sum::<u64>() as f64,
            })
        })
    }

    fn time_for(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(8.0 * bytes as f64 / self.bits_per_second)
    }
}
