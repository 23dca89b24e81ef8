//! Watches the queues that our packets enter after the device.
//!
//! The kernel's TCP stops when its own qdisc holds a little of its data (TCP Small Queues). A write
//! to a TUN succeeds whatever waits beyond it, since IP input disowns the packet. So a thread reads
//! the qdiscs' counters while the loops send, and tells them how long a queue of theirs is and how fast
//! it drains. Between its samples the loops add what they send. It is a thread because a dump may wait
//! for the kernel's RTNL lock.

mod estimate;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread;

use headstart_core::{Rate, Time};
use headstart_linux::netlink::Netlink;

use self::estimate::{Estimator, TARGET};
use crate::now;

/// The thread sleeps at least this many times as long as a dump took, for hosts with many links.
const REST_PER_DUMP: u32 = 20;

/// A loop's handle. The thread ends with the last of them.
#[derive(Clone, Debug)]
pub(crate) struct Uplink {
    shared: Arc<Shared>,
    wake: SyncSender<()>,
}

#[derive(Debug, Default)]
struct Shared {
    bytes_sent: AtomicU64,
    /// The bytes per second of a link that has lately been full, or else 0.
    rate: AtomicU64,
    empty_at: AtomicU64,
    /// The thread waits for the next send.
    is_parked: AtomicBool,
}

#[derive(Debug)]
pub(crate) struct Watcher {
    netlink: Netlink,
    shared: Arc<Shared>,
    woken: Receiver<()>,
}

impl Uplink {
    /// For the calling thread's network namespace.
    pub(crate) fn open() -> io::Result<(Self, Watcher)> {
        let shared = Arc::<Shared>::default();
        let (wake, woken) = sync_channel(1);
        let watcher = Watcher { netlink: Netlink::open()?, shared: shared.clone(), woken };
        Ok((Self { shared, wake }, watcher))
    }

    pub(crate) fn on_sent(&self, now: Time, bytes: u64) {
        self.shared.bytes_sent.fetch_add(bytes, Relaxed);
        if let rate @ 1.. = self.shared.rate.load(Relaxed) {
            let added = Rate::from_bytes_per_second(rate).time_for(bytes);
            let later = |empty_at| Some((Time::from_nanos(empty_at).max(now) + added).as_nanos());
            let _ = self.shared.empty_at.fetch_update(Relaxed, Relaxed, later);
        }
        if self.shared.is_parked.load(Relaxed) {
            // If the channel is full, the thread is about to wake anyway.
            let _ = self.wake.try_send(());
        }
    }

    /// When the queue will be short again if nothing is added.
    pub(crate) fn drains_at(&self) -> Time {
        Time::from_nanos(self.shared.empty_at.load(Relaxed)) - TARGET
    }
}

impl Watcher {
    pub(crate) fn spawn(self) -> io::Result<()> {
        thread::Builder::new().name("uplink".into()).spawn(|| self.run()).map(drop)
    }

    fn run(mut self) {
        let mut estimator = Estimator::default();
        loop {
            let began = now();
            // After a failure nobody is held back, as on a host without queues.
            let qdiscs = self.netlink.qdiscs().unwrap_or_default();
            let sampled_at = now();
            let sent = self.shared.bytes_sent.load(Relaxed);
            let queue = estimator.observe(sampled_at, sent, &qdiscs);
            let empty_at = queue.map_or(Time::ZERO, |queue| sampled_at + queue.wait());
            self.shared.rate.store(queue.map_or(0, |queue| queue.rate.bytes_per_second()), Relaxed);
            self.shared.empty_at.store(empty_at.as_nanos(), Relaxed);

            let rest = estimator.interval().max(REST_PER_DUMP * (sampled_at - began));
            if self.woken.recv_timeout(rest) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            if queue.is_none() && self.shared.bytes_sent.load(Relaxed) == sent {
                self.shared.is_parked.store(true, Relaxed);
                let Ok(()) = self.woken.recv() else { return };
                self.shared.is_parked.store(false, Relaxed);
            }
        }
    }
}
