//! One loop for each queue, with nothing shared but the packets that arrive at the wrong one.

mod mailbox;
mod steering;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, panic, thread};

use headstart_core::{App, Config, Endpoint, Progress};
use rustix::rand::{GetRandomFlags, getrandom};
use rustix::thread::{CpuSet, sched_setaffinity};
use tracing::{debug, warn};

pub(crate) use self::mailbox::Mailboxes;
pub(crate) use self::steering::Steering;
use crate::setup::{Opened, because};
use crate::uplink::{Uplink, Watcher};
use crate::{Device, Reactor, Remote, Setup, now};

/// Starts the stack's helper threads. The first loop to run takes it.
type Start = Arc<Mutex<Option<Box<dyn FnOnce() -> io::Result<()> + Send>>>>;

/// An open device with a [`Shard`] for each loop, from [`Setup::open`].
#[derive(Debug)]
pub struct Stack {
    name: String,
    description: String,
    addresses: Vec<SocketAddr>,
    shards: Vec<Shard>,
}

/// One loop. An incoming connection may belong to any shard, so all must listen alike. An outgoing
/// one from port 0 gets a port whose packets come to the shard that made it.
pub struct Shard {
    /// The connections of this loop.
    pub endpoint: Endpoint,
    /// Its queue.
    pub device: Box<dyn Device + Send>,
    /// Its event loop, for wakers and watched descriptors.
    pub reactor: Reactor,
    index: usize,
    cpu: Option<usize>,
    start: Start,
}

impl fmt::Debug for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shard")
            .field("index", &self.index)
            .field("cpu", &self.cpu)
            .field("endpoint", &self.endpoint)
            .finish_non_exhaustive()
    }
}

/// Stops all the loops of a [`Stack`], from any thread.
#[derive(Clone, Debug)]
pub struct Stopper(Arc<[Remote]>);

impl Stopper {
    /// Makes each loop return, even if it has not begun yet.
    pub fn stop(&self) {
        self.0.iter().for_each(Remote::stop);
    }
}

impl Stack {
    pub(crate) fn new(setup: &Setup, opened: Opened) -> io::Result<Self> {
        let Opened {
            name,
            description,
            addresses,
            mtu,
            queues,
            enters_qdiscs,
            steering,
            lent,
            start,
        } = opened;
        let loops = queues.len();
        let steering = Arc::new(steering.unwrap_or(Steering::even(&random()?, loops)));
        let reactors = (0..loops).map(|_| Reactor::new()).collect::<io::Result<Vec<_>>>()?;
        let posts = Mailboxes::between(&steering, reactors.iter().map(|r| r.remote().waker()));
        // One for all, since a Fast Open cookie from one loop may come back to another.
        let secret = random()?;
        let (uplink, watcher) = enters_qdiscs.then(Uplink::open).transpose()?.unzip();
        let start = || start().and_then(|()| watcher.map_or(Ok(()), Watcher::spawn));
        let start: Start = Arc::new(Mutex::new(Some(Box::new(start))));
        let mut shards = Vec::new();
        for (index, ((device, mut reactor), post)) in
            queues.into_iter().zip(reactors).zip(posts).enumerate()
        {
            let mut config = Config::new(secret);
            config.mtu = mtu;
            config.coalesce_pacing = true;
            let mut endpoint = Endpoint::new(config);
            let steering = steering.clone();
            let lent = lent.clone();
            endpoint.restrict_connections(move |local, peer| {
                lent.iter().all(|(ip, ports)| *ip != local.ip() || ports.contains(&local.port()))
                    && steering.owner(local, peer) == index
            });
            reactor.set_busy_poll(setup.busy_poll);
            reactor.post = (loops > 1).then_some(post);
            reactor.uplink = uplink.clone();
            let cpu = setup.cpus.get(index).copied();
            shards.push(Shard { endpoint, device, reactor, index, cpu, start: start.clone() });
        }
        Ok(Self { name, description, addresses, shards })
    }

    /// The name of the network interface.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The interface and the modes that it runs in, for people to read.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// The addresses that reach the stack: those of [`Setup::listen`], or those chosen instead.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The address from which to connect to `peer`, if the stack has one of that IP version.
    pub fn source_for(&self, peer: IpAddr) -> Option<SocketAddr> {
        let ours = self.addresses.iter().find(|address| address.is_ipv6() == peer.is_ipv6())?;
        Some(SocketAddr::new(ours.ip(), 0))
    }

    /// The shards, to prepare before a run and to look at after it.
    pub fn shards_mut(&mut self) -> &mut [Shard] {
        &mut self.shards
    }

    /// The shards, to run on threads of the caller's. All must run, or some connections hang.
    pub fn into_shards(self) -> Vec<Shard> {
        self.shards
    }

    /// Replaces each shard's device by a wrapper, such as one that captures packets.
    #[must_use]
    pub fn map_devices(
        self,
        mut wrap: impl FnMut(Box<dyn Device + Send>) -> Box<dyn Device + Send>,
    ) -> Self {
        let wrapped = |shard: Shard| Shard { device: wrap(shard.device), ..shard };
        Self { shards: self.shards.into_iter().map(wrapped).collect(), ..self }
    }

    /// A handle that stops every loop.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.shards.iter().map(|shard| shard.reactor.remote()).collect())
    }

    /// Runs each shard with its application on a thread of its own. When one stops, fails or
    /// panics, all stop.
    ///
    /// # Panics
    ///
    /// Unless there is one application for each shard.
    pub fn run(&mut self, apps: &mut [impl App + Send]) -> io::Result<()> {
        struct StopOnExit(Stopper);
        impl Drop for StopOnExit {
            fn drop(&mut self) {
                self.0.stop();
            }
        }

        assert_eq!(apps.len(), self.shards.len(), "each shard needs one application");
        let stopper = self.stopper();
        let outcome = thread::scope(|scope| {
            let mut threads = Vec::new();
            for (shard, app) in self.shards.iter_mut().zip(apps) {
                let guard = StopOnExit(stopper.clone());
                let thread = thread::Builder::new().name(format!("queue-{}", shard.index));
                threads.push(thread.spawn_scoped(scope, move || {
                    let _guard = guard;
                    shard.run(app)
                })?);
            }
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|p| panic::resume_unwind(p)))
        });
        // The loops' stops for each other must not end a later run.
        for remote in stopper.0.iter() {
            remote.take_stop();
        }
        outcome
    }
}

impl Shard {
    /// Its place among the stack's shards, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Pins the calling thread if the setup names a CPU, and runs the loop until it is stopped.
    pub fn run(&mut self, app: &mut impl App) -> io::Result<()> {
        // First, since a new thread inherits the pinning.
        let start = self.start.lock().unwrap_or_else(PoisonError::into_inner).take();
        start.map_or(Ok(()), |start| start())?;
        if let Some(cpu) = self.cpu {
            let mut only = CpuSet::new();
            only.set(cpu);
            sched_setaffinity(None, &only).map_err(because(format!("cannot run on CPU {cpu}")))?;
        }
        self.reactor.run(&mut self.device, &mut self.endpoint, app)
    }

    /// After a run: sends what can leave at once, such as resets, and logs the counters.
    pub fn drain(&mut self) {
        while self.endpoint.transmit(now(), &mut self.device) == Progress::Sent {}
        // A device that is gone has nobody to tell.
        let _ = self.device.flush();
        let queue = self.index;
        let device = self.device.counters();
        let (passed_on, lost) = self.reactor.post.as_ref().map_or((0, 0), Mailboxes::totals);
        debug!(queue, passed_on, "stopped with {:?} and {device:?}", self.endpoint.counters());
        if device.dropped > 0 {
            warn!(
                "the kernel dropped {} packets for queue {queue}, for want of a frame or for their size; \
                 raise --xdp-frames or --queues, and see that nothing merges or sends larger packets",
                device.dropped
            );
        }
        if lost > 0 {
            warn!("queue {queue} dropped {lost} packets for other queues that had fallen behind");
        }
    }
}

fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))?;
    Ok(bytes)
}
