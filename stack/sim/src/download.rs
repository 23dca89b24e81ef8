//! Downloads across a path in a few lines: a path in, an outcome out.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use headstart_cc::{Algorithm, Factory};
use headstart_core::{Options, Stats, Time};

use crate::link::Counters;
use crate::workload::{Exchange, Fault, Fetch, Sink, Source};
use crate::{CLIENT, Client, Path, SERVER, World};

/// One verified transfer from the server to the client. Start from [`Download::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Download {
    /// Its bytes.
    pub size: u64,
    /// What its connection carries first.
    pub earlier: Vec<Exchange>,
    /// When its SYN leaves.
    pub start: Duration,
    /// Its own base RTT, in place of the path's.
    pub rtt: Option<Duration>,
    /// Whether it runs over IPv6.
    pub ipv6: bool,
    /// The sender's settings.
    pub server: Options,
    /// The receiver's settings.
    pub client: Options,
}

/// A download whose every byte arrived intact.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finished {
    /// From the SYN to the last byte.
    pub time: Duration,
    /// From the last request to the last byte.
    pub reply_time: Duration,
    /// The sender, once all was acknowledged.
    pub sender: Stats,
    /// The receiver, at the last byte.
    pub receiver: Stats,
    /// The link to the client, which all downloads share.
    pub down: Counters,
    /// The link to the server.
    pub up: Counters,
}

/// A download that did not complete, with what is needed to find out why.
#[derive(Clone, Debug, thiserror::Error)]
#[error("download {index} failed after {received} bytes with seed {seed}: {fault}")]
#[non_exhaustive]
pub struct Unfinished {
    /// Which one.
    pub index: usize,
    /// What went wrong.
    pub fault: Fault,
    /// The bytes that arrived intact.
    pub received: u64,
    /// The seed that replays it.
    pub seed: u64,
    /// The sender, if it accepted the connection.
    pub sender: Option<Box<Stats>>,
}

impl Download {
    /// The server's port for the first download of a world; the others count up from it.
    pub const FIRST_PORT: u16 = 1000;

    /// The receive window of a wide client.
    pub const WIDE_WINDOW: u32 = 32 << 20;

    /// `size` bytes under `congestion`'s control, to a client like stock Linux, starting at once.
    pub fn new(size: u64, congestion: impl Factory + 'static) -> Self {
        let server = Options::new(Arc::new(congestion));
        let client = Options::new(Arc::new(Algorithm::default()));
        Self {
            size,
            earlier: Vec::new(),
            start: Duration::ZERO,
            rtt: None,
            ipv6: false,
            server,
            client,
        }
    }

    /// To a client whose receive window is no limit.
    #[must_use]
    pub fn wide(mut self) -> Self {
        self.client.initial_receive_window = Self::WIDE_WINDOW;
        self
    }

    /// To a model of `client`. `seed` picks among its kinds.
    #[must_use]
    pub fn to(mut self, client: Client, seed: u64) -> Self {
        client.configure(&mut self.client, seed);
        self
    }

    /// This download with any change.
    #[must_use]
    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Runs it alone across `path`.
    pub fn across(self, path: &Path, seed: u64) -> Result<Finished, Unfinished> {
        World::with_downloads(path, seed, [self]).finish().map(|mut all| all.swap_remove(0))
    }
}

impl World<Source, Sink> {
    /// The virtual time that [`World::finish`] allows.
    pub const TIME_LIMIT: Duration = Duration::from_secs(3600);

    /// A world ready to run these downloads, each from a port of its own.
    ///
    /// # Panics
    /// If there are more downloads than ports.
    pub fn with_downloads(
        path: &Path,
        seed: u64,
        downloads: impl IntoIterator<Item = Download>,
    ) -> Self {
        let mut world = Self::new(path, seed, Source::default(), Sink::new(Vec::new()));
        let mut fetches = Vec::new();
        for download in downloads {
            let port = port_of(fetches.len());
            let v6 = |host| IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host));
            let (server, client) = if download.ipv6 { (v6(1), v6(2)) } else { (SERVER, CLIENT) };
            let server = SocketAddr::new(server, port);
            let client = SocketAddr::new(client, 0);
            world.server.endpoint.listen(server, download.server).expect("each port is used once");
            if let Some(rtt) = download.rtt {
                world.set_rtt(port, rtt);
            }
            let mut fetch = Fetch::new(client, server, download.client, download.size);
            fetch.start = Time::ZERO + download.start;
            fetch.precede_with(download.earlier);
            fetches.push(fetch);
        }
        world.client.app = Sink::new(fetches);
        world
    }

    /// The sender of download `index` as it is now, once it has accepted the connection.
    pub fn sender(&mut self, index: usize) -> Option<Stats> {
        self.server.app.stats(port_of(index), &mut self.server.endpoint)
    }

    /// The bytes of download `index` that have arrived in order.
    pub fn received(&self, index: usize) -> u64 {
        self.client.app.fetches()[index].received
    }

    /// Runs until every download has ended at both hosts, and reports on each in order.
    pub fn finish(&mut self) -> Result<Vec<Finished>, Unfinished> {
        let count = self.client.app.fetches().len();
        self.run_until(Self::TIME_LIMIT, |world| {
            world.client.app.ended() == count && world.server.app.is_idle()
        });
        (0..count).map(|index| self.report(index)).collect()
    }

    pub(crate) fn report(&mut self, index: usize) -> Result<Finished, Unfinished> {
        let sender = self.sender(index);
        let Fetch { result, received, start, requested_at, ref stats, .. } =
            self.client.app.fetches()[index];
        match result.unwrap_or(Err(Fault::Unfinished)) {
            Ok(time) => Ok(Finished {
                time,
                reply_time: start + time - requested_at,
                sender: sender.unwrap_or_default(),
                receiver: stats.clone().unwrap_or_default(),
                down: self.down.counters().clone(),
                up: self.up.counters().clone(),
            }),
            Err(fault) => Err(Unfinished {
                index,
                fault,
                received,
                seed: self.seed(),
                sender: sender.map(Box::new),
            }),
        }
    }
}

fn port_of(index: usize) -> u16 {
    u16::try_from(usize::from(Download::FIRST_PORT) + index).expect("more downloads than ports")
}
