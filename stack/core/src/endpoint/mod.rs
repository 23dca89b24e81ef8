//! Packets and time in, transmits and readiness out.

mod connect;
mod counted;
mod fast_open;
mod input;
mod listener;
mod sharing;
mod socket;
mod table;

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use headstart_cc::Time;

use self::counted::Counted;
use self::fast_open::FastOpens;
pub use self::input::Arrival;
use self::listener::Listener;
use self::sharing::Share;
pub use self::sharing::connection_of;
pub use self::socket::Socket;
use self::table::{Owner, Table};
use crate::conn::{Connection, State};
use crate::deadline::Deadline;
use crate::memory::{ReceiveMemory, SendShare};
use crate::outbox::Outbox;
use crate::secret::Secret;
use crate::send::Host;
use crate::wheel::Wheel;
use crate::{Config, Counters, Defragmenter, Egress, Event, Holding, OpenError, StreamId};

/// A device that takes nothing for this long is stalled, and the connections that wait for it
/// begin to time out.
const DEVICE_STALL: Duration = Duration::from_secs(1);

/// The outcome of [`Endpoint::transmit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// One burst left; call again.
    Sent,
    /// The device is full; call again when it has room.
    Blocked,
    /// Nothing may leave before the next packet, deadline or stream operation.
    Idle,
}

/// All the TCP of one device queue. It answers on the addresses that it listens on or connects from.
pub struct Endpoint {
    config: Config,
    secret: Secret,
    /// The latest time that the host has given us.
    now: Time,
    addresses: Vec<IpAddr>,
    listeners: Vec<Listener>,
    listeners_made: u32,
    ports_tried: u64,
    share: Option<Share>,
    table: Table,
    wheel: Wheel,
    /// Scratch space for the wheel.
    due: Vec<u32>,
    /// Connections that may have something to send. Each sends one burst and goes to the back.
    turns: VecDeque<StreamId>,
    /// When the device refused the last offer, if it did.
    blocked_at: Option<Time>,
    /// When it will have stalled, if it takes nothing meanwhile.
    stall: Deadline,
    host: Host,
    fragments: Defragmenter,
    fast_opens: FastOpens,
    outbox: Outbox,
    events: VecDeque<Event>,
    counters: Counters,
}

impl Endpoint {
    /// An endpoint with no listeners or connections.
    pub fn new(config: Config) -> Self {
        let secret = Secret(config.secret);
        Self {
            config,
            secret,
            now: Time::ZERO,
            addresses: Vec::new(),
            listeners: Vec::new(),
            listeners_made: 0,
            ports_tried: 0,
            share: None,
            table: Table::new(secret),
            wheel: Wheel::new(),
            due: Vec::new(),
            turns: VecDeque::new(),
            blocked_at: None,
            stall: Deadline::NEVER,
            host: Host::default(),
            fragments: Defragmenter::default(),
            fast_opens: FastOpens::default(),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Changes the settings, for connections yet to open; limits on memory apply to all. The secret
    /// stays as it was.
    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.config);
    }

    /// The next change for the application to look at.
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let event = self.events.pop_front()?;
            let announced = match event {
                Event::Incoming(id) => self.listener(id).map(|listener| &mut listener.announced),
                Event::Ready(id) => {
                    let entry = self.table.get_mut(id).filter(|e| e.owner == Owner::Application);
                    entry.map(|entry| &mut entry.announced)
                }
            };
            if let Some(announced) = announced {
                *announced = false;
                return Some(event);
            }
        }
    }

    /// Whether [`Self::next_event`] may have something.
    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Runs the timers that are due. Feed in waiting packets first, lest a late host look like loss.
    pub fn expire(&mut self, now: Time) {
        let now = self.advance(now);
        let mut due = std::mem::take(&mut self.due);
        self.wheel.expire(now, &mut due);
        for index in due.drain(..) {
            let connection = &mut self.table[index].connection;
            match connection {
                Connection::Opening(handshake) => {
                    if let Some(error) = handshake.expire(now) {
                        *connection = Connection::Failed(error);
                    }
                }
                Connection::Open(session) => session.expire(now, &mut self.outbox),
                Connection::Failed(_) => {}
            }
            self.touch(index);
        }
        self.due = due;
        if let Some(due) = self.stall.time().filter(|_| self.stall.fire(now)) {
            self.on_device_stall(due - DEVICE_STALL);
        }
    }

    fn on_device_stall(&mut self, since: Time) {
        for id in Vec::from_iter(self.turns.iter().copied()) {
            if let Some(Connection::Open(session)) =
                self.table.get_mut(id).map(|it| &mut it.connection)
            {
                session.on_device_stall(since);
                self.settle(id.index);
            }
        }
    }

    /// Offers `egress` one burst, stamped as leaving at `now`. Connections take turns. Poll the
    /// application between calls whenever it has events, so that its queues do not run dry.
    pub fn transmit(&mut self, now: Time, egress: &mut impl Egress) -> Progress {
        let now = self.advance(now);
        let mut egress = Counted { egress, packets: 0, bytes: 0 };
        let mut progress = self.outbox.transmit(&mut egress);
        while progress == Progress::Idle
            && let Some(id) = self.turns.pop_front()
        {
            let Some(entry) = self.table.get_mut(id) else { continue };
            progress = match &mut entry.connection {
                Connection::Opening(handshake) => handshake.transmit(now, &mut egress),
                Connection::Open(session) => {
                    let progress = session.transmit(now, self.host, &mut egress);
                    let counts = self.config.coalesce_pacing && session.is_backlogged();
                    self.host.backlogged += usize::from(counts);
                    self.host.backlogged -=
                        usize::from(std::mem::replace(&mut entry.backlogged, counts));
                    progress
                }
                Connection::Failed(_) => Progress::Idle,
            };
            match progress {
                Progress::Idle => entry.scheduled = false,
                Progress::Blocked if egress.packets == 0 => self.turns.push_front(id),
                Progress::Blocked | Progress::Sent => self.turns.push_back(id),
            }
            self.settle(id.index);
        }
        self.counters.packets_sent += egress.packets as u64;
        self.counters.bytes_sent += egress.bytes as u64;
        if progress != Progress::Blocked {
            self.stall = Deadline::NEVER;
        } else if egress.packets > 0 || self.blocked_at.is_none() {
            self.stall = Deadline::at(now + DEVICE_STALL);
        }
        if let Some(since) = self.blocked_at.take() {
            self.counters.device_blocked += now - since;
        }
        if progress == Progress::Blocked {
            self.counters.device_refusals += 1;
            self.blocked_at = Some(now);
        }
        progress
    }

    /// Says that packets queue up in the host after the device has taken them, and when that queue
    /// will be short again if nothing is added. Until then each connection keeps only a few segments
    /// in it, as under Linux's TCP Small Queues.
    pub fn set_host_queue(&mut self, drains_at: Time) {
        self.host.queue_drains_at = drains_at;
    }

    /// When to call [`Self::expire`] next, once [`Self::transmit`] is idle or blocked.
    pub fn deadline(&self) -> Option<Time> {
        self.stall.min(self.wheel.next_deadline().into()).time()
    }

    /// Totals and current holdings.
    #[inline]
    pub fn counters(&self) -> Counters {
        Counters {
            connections: self.table.len(),
            half_open: self.listeners.iter().map(|listener| listener.half_open).sum(),
            timers: self.wheel.len(),
            send_memory: self.table.held().send,
            receive_memory: self.table.held().receive,
            ..self.counters.clone()
        }
    }

    /// The bytes in all send queues. Writes are never refused, so applications bound this, by
    /// keeping to their credit.
    pub fn send_memory(&self) -> usize {
        self.table.held().send
    }

    /// The bytes in all receive buffers.
    pub fn receive_memory(&self) -> usize {
        self.table.held().receive
    }

    /// What each of the application's connections holds, for choosing whom to reset when memory is
    /// short. It visits every connection.
    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        let holding = |index| match &self.table[index].connection {
            Connection::Open(session) => Some(session.holding(self.table.id(index))),
            Connection::Opening(_) | Connection::Failed(_) => None,
        };
        self.table.owned_by(Owner::Application).filter_map(holding)
    }

    fn check_mtu(&self) -> Result<(), OpenError> {
        match self.config.mtu {
            Config::MIN_MTU.. => Ok(()),
            mtu => Err(OpenError::MtuTooSmall(mtu)),
        }
    }

    fn advance(&mut self, now: Time) -> Time {
        self.now = self.now.max(now);
        self.now
    }

    fn is_at_limit(&self) -> bool {
        let half_open: usize = self.listeners.iter().map(|listener| listener.half_open).sum();
        self.table.len() - half_open - self.counters.time_wait >= self.config.max_connections
    }

    fn claim(&mut self, address: IpAddr) {
        if !self.addresses.contains(&address) {
            self.addresses.push(address);
        }
    }

    /// Gives a connection that has changed a turn to send, and settles it.
    fn touch(&mut self, index: u32) {
        if self.blocked_at.is_some() && !self.stall.is_set() {
            self.stall = Deadline::at(self.now + DEVICE_STALL);
        }
        if !std::mem::replace(&mut self.table[index].scheduled, true) {
            self.turns.push_back(self.table.id(index));
        }
        self.settle(index);
    }

    /// Brings the event queue, the wheel and the table in line with a connection's state.
    fn settle(&mut self, index: u32) {
        let id = self.table.id(index);
        let held = self.table.held();
        if let Connection::Open(session) = &mut self.table[index].connection {
            let send = SendShare::of(&self.config, held);
            session.review_memory(self.now, send, ReceiveMemory::of(&self.config, held));
        }
        self.table.recount(index);
        let entry = &mut self.table[index];
        let (news, deadline) = match &mut entry.connection {
            Connection::Opening(handshake) => (false, Some(handshake.deadline())),
            Connection::Open(session) => {
                if session.state() == State::TimeWait && !entry.lingering {
                    entry.lingering = true;
                    self.counters.time_wait += 1;
                    if self.counters.time_wait > self.config.max_time_wait {
                        session.ack_alone(self.now, &mut self.outbox);
                        session.expel(self.now);
                    }
                }
                (session.take_news(), (!session.state().is_closed()).then(|| session.deadline()))
            }
            Connection::Failed(_) => (entry.has_tuple(), None),
        };
        if news && entry.owner == Owner::Application && !entry.announced {
            entry.announced = true;
            self.events.push_back(Event::Ready(id));
        }
        match deadline.map(|deadline| deadline.time()) {
            Some(Some(time)) => self.wheel.schedule(index, time),
            Some(None) => self.wheel.cancel(index),
            None => self.retire(index),
        }
    }

    /// Lets go of a closed connection, except for what its owner can still ask about.
    fn retire(&mut self, index: u32) {
        self.wheel.cancel(index);
        let entry = &mut self.table[index];
        self.counters.time_wait -= usize::from(std::mem::take(&mut entry.lingering));
        self.host.backlogged -= usize::from(std::mem::take(&mut entry.backlogged));
        match entry.owner {
            Owner::Application | Owner::AcceptQueue => self.table.release_tuple(index),
            Owner::Nobody => self.table.remove(index),
            Owner::HalfOpen(id) => {
                self.table.remove(index);
                if let Some(listener) = self.listener(id) {
                    listener.half_open -= 1;
                }
            }
        }
        self.sweep();
    }

    /// A removed connection leaves a queue when it reaches the front. That never happens while the
    /// device is blocked or events go unread, so a queue that is mostly such is swept.
    fn sweep(&mut self) {
        let most = 2 * (self.table.len() + self.listeners.len()) + 64;
        let mut exists = |id| self.table.get_mut(id).is_some();
        if self.turns.len() > most {
            self.turns.retain(|&id| exists(id));
        }
        if self.events.len() > most {
            self.events.retain(|event| match *event {
                Event::Incoming(id) => self.listeners.iter().any(|listener| listener.id == id),
                Event::Ready(id) => exists(id),
            });
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Endpoint");
        fields.field("addresses", &self.addresses).field("counters", &self.counters());
        fields.finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use headstart_cc::Algorithm;

    use super::*;
    use crate::Options;

    #[test]
    fn queues_that_nobody_drains_do_not_keep_dead_connections() {
        let mut endpoint = Endpoint::new(Config::new([7; 16]));
        let options = Options::new(Arc::new(Algorithm::default()));
        let local = "192.0.2.1:0".parse().unwrap();
        let peer = "192.0.2.2:80".parse().unwrap();
        for _ in 0..1000 {
            let id = endpoint.connect(endpoint.now, local, peer, options.clone()).unwrap();
            endpoint.expire(endpoint.now + Duration::from_secs(1000));
            endpoint.close(id);
        }
        assert!(endpoint.turns.len() < 100 && endpoint.events.len() < 100);
    }
}
