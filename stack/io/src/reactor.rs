//! Drives one endpoint and one application on one device queue.

#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use headstart_core::{App, Arrival, Endpoint, Progress, Time};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::shards::Mailboxes;
use crate::timer::Timer;
use crate::uplink::Uplink;
use crate::{Device, Remote, now};

/// The device, the timer and the remote, which every turn looks at anyway.
const OWN: Token = Token(0);
/// A descriptor of the application's.
const WATCHED: Token = Token(1);

/// Few enough that a train of ACKs is answered while it is still arriving.
const RECEIVE_BATCH: usize = 16;
/// The application reads a packet this large before the next is taken in. Its buffer is then reused
/// while it is in the cache, whereas a batch of them would go back to the kernel and fault in again.
const LARGE_PACKET: usize = 16 << 10;
/// How long to send before looking for ACKs, whose arrival times are only as good as this.
const TRANSMIT_SLICE: Duration = Duration::from_micros(50);
/// A timer this overdue means that the host stalled, and that what would cancel it may be waiting.
const STALL: Duration = Duration::from_millis(1);
/// The most packets to take in after a stall before its timers run.
const STALL_BATCH: usize = 1 << 14;
/// When to try a full device again.
const BLOCKED_RETRY: Duration = Duration::from_micros(100);
/// How often a loop that is too busy to sleep looks at watched descriptors.
const WATCH_INTERVAL: Duration = Duration::from_micros(250);

/// The event loop. It sleeps until a packet, a deadline or a wake-up, and takes no locks.
#[derive(Debug)]
pub struct Reactor {
    poll: Poll,
    events: Events,
    timer: Timer,
    remote: Remote,
    /// The application must be polled though the endpoint has no events for it.
    app_due: bool,
    /// The last batch left packets in the device.
    backlogged: bool,
    /// How many packets the last turn sent, each of which may bring an ACK.
    last_sent: usize,
    last_wait: Time,
    /// When the last turn ended. The endpoint takes nothing as earlier than that.
    last_turn: Time,
    busy_poll: bool,
    /// The way to the other loops of the same device, if there are any.
    pub(crate) post: Option<Mailboxes>,
    pub(crate) uplink: Option<Uplink>,
}

impl Reactor {
    /// A reactor with nothing to drive yet.
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let reactor = Self {
            remote: Remote::new(mio::Waker::new(poll.registry(), OWN)?),
            poll,
            events: Events::with_capacity(16),
            timer: Timer::new()?,
            app_due: false,
            backlogged: false,
            last_sent: 0,
            last_wait: Time::ZERO,
            last_turn: Time::ZERO,
            busy_poll: false,
            post: None,
            uplink: None,
        };
        reactor.register(reactor.timer.as_fd(), OWN)?;
        Ok(reactor)
    }

    /// A handle with which other threads wake or stop this reactor.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Spins instead of sleeping, which takes a whole core and meets deadlines more closely.
    pub fn set_busy_poll(&mut self, spin: bool) {
        self.busy_poll = spin;
    }

    /// Polls the application whenever `descriptor` becomes readable, until it is closed.
    ///
    /// An application with many descriptors keeps an epoll of its own, and has that one watched.
    pub fn watch(&self, descriptor: impl AsFd) -> io::Result<()> {
        self.register(descriptor.as_fd(), WATCHED)
    }

    fn register(&self, descriptor: BorrowedFd<'_>, token: Token) -> io::Result<()> {
        let mut source = SourceFd(&descriptor.as_raw_fd());
        self.poll.registry().register(&mut source, token, Interest::READABLE)
    }

    /// Runs until [`Remote::stop`] is called or the device fails. It may then be run again.
    ///
    /// The last turn starts after the stop, so the application sees whatever came before it.
    pub fn run(
        &mut self,
        device: &mut impl Device,
        endpoint: &mut Endpoint,
        app: &mut impl App,
    ) -> io::Result<()> {
        self.register(device.as_fd(), OWN)?;
        let outcome = self.turn_until_stopped(device, endpoint, app);
        let removed = self.poll.registry().deregister(&mut SourceFd(&device.as_fd().as_raw_fd()));
        outcome.and(removed)
    }

    fn turn_until_stopped(
        &mut self,
        device: &mut impl Device,
        endpoint: &mut Endpoint,
        app: &mut impl App,
    ) -> io::Result<()> {
        self.app_due = true;
        loop {
            let began = now();
            let received_before = endpoint.counters().packets_received;
            let stopping = self.remote.take_stop();
            self.app_due |= stopping | self.remote.take_wake();
            self.receive(began, device, endpoint, app)?;
            endpoint.expire(now());
            let progress = self.transmit(device, endpoint, app)?;
            if stopping {
                return Ok(());
            }
            let now = now();
            self.last_turn = now;
            let has_received = endpoint.counters().packets_received != received_before;
            if has_received || self.last_sent > 0 {
                self.remote.add_time_busy(now - began);
            }
            let deadline = match progress {
                _ if self.busy_poll || self.backlogged || endpoint.has_events() => Some(now),
                Progress::Sent => Some(now),
                Progress::Blocked => Some(now + BLOCKED_RETRY),
                // More has often come meanwhile, and a read that finds none costs less than `epoll`.
                Progress::Idle if has_received && self.last_sent > 0 => Some(now),
                Progress::Idle => endpoint.deadline().into_iter().chain(app.deadline()).min(),
            };
            self.wait(now, deadline)?;
        }
    }

    fn receive(
        &mut self,
        began: Time,
        device: &mut impl Device,
        endpoint: &mut Endpoint,
        app: &mut impl App,
    ) -> io::Result<()> {
        let stalled = endpoint.deadline().is_some_and(|due| began - due > STALL);
        if let Some(post) = &mut self.post {
            post.collect(|packet, mut arrival| {
                arrival.backlogged |= arrival.time < self.last_turn;
                endpoint.receive(packet, arrival);
            });
        }
        // With fewer, a sender that the CPU limits would queue its own ACKs until they overflow.
        let mut wanted = if stalled { STALL_BATCH } else { RECEIVE_BATCH + self.last_sent };
        // Ours may lie among as many for each other loop.
        for _ in 0..wanted * self.post.as_ref().map_or(1, Mailboxes::loops) {
            let Some(received) = device.receive()? else {
                self.backlogged = false;
                break;
            };
            let mut arrival = Arrival::at(now());
            arrival.backlogged = std::mem::replace(&mut self.backlogged, true);
            arrival.checksum_verified = received.checksum_verified;
            if !self.post.as_mut().is_some_and(|post| post.pass_on(received.packet, arrival)) {
                endpoint.receive(received.packet, arrival);
                wanted -= 1;
            }
            if received.packet.len() >= LARGE_PACKET && endpoint.has_events() {
                app.poll(arrival.time, endpoint);
            }
            if wanted == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Sends for one slice, polling the application between bursts so that its queues stay full.
    fn transmit(
        &mut self,
        device: &mut impl Device,
        endpoint: &mut Endpoint,
        app: &mut impl App,
    ) -> io::Result<Progress> {
        let mut time = now();
        let sent_before = endpoint.counters().packets_sent;
        let end = time + TRANSMIT_SLICE;
        let progress = loop {
            self.app_due |= app.deadline().is_some_and(|due| due <= time);
            if std::mem::take(&mut self.app_due) || endpoint.has_events() {
                app.poll(time, endpoint);
                time = now();
            }
            let progress = self.send_burst(time, device, endpoint);
            if progress != Progress::Sent {
                break progress;
            }
            time = now();
            if time >= end {
                break progress;
            }
        };
        self.last_sent = (endpoint.counters().packets_sent - sent_before) as usize;
        device.flush()?;
        Ok(progress)
    }

    fn send_burst(&self, now: Time, device: &mut impl Device, endpoint: &mut Endpoint) -> Progress {
        let Some(uplink) = &self.uplink else { return endpoint.transmit(now, device) };
        endpoint.set_host_queue(uplink.drains_at());
        let before = endpoint.counters().bytes_sent;
        let progress = endpoint.transmit(now, device);
        if let sent @ 1.. = endpoint.counters().bytes_sent - before {
            uplink.on_sent(now, sent);
        }
        progress
    }

    fn wait(&mut self, now: Time, deadline: Option<Time>) -> io::Result<()> {
        let timeout = match deadline {
            Some(due) if due > now => self.timer.fire_by(now, due).map(|()| None)?,
            Some(_) if now - self.last_wait < WATCH_INTERVAL => return Ok(()),
            Some(_) => Some(Duration::ZERO),
            None => None,
        };
        self.last_wait = now;
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => self.app_due |= self.events.iter().any(|event| event.token() == WATCHED),
        }
        Ok(())
    }
}
