//! The sending half of a connection, in stream offsets.
//!
//! [`Sender`] is the state. Its behaviour is in five files: `credit` asks the application for data,
//! `depart` chooses what leaves, `ack` takes in acknowledgements, `recovery` runs episodes of
//! congestion, and `timers` acts on silence. The other files are the parts, each of which stands
//! alone.

mod ack;
mod credit;
mod delivery;
mod depart;
mod dupacks;
mod host;
mod pacer;
mod path_mtu;
mod queue;
mod rack;
mod rate_cap;
mod recovery;
mod rtt;
mod scoreboard;
mod tally;
mod timers;
mod undo;

use std::time::Duration;

use bytes::Bytes;
use headstart_cc::{Controller, Event, Flow, Plan, Rate, Time};

pub(crate) use self::ack::Acknowledgement;
use self::credit::Credit;
use self::delivery::Delivery;
pub(crate) use self::depart::Departure;
use self::dupacks::DuplicateAcks;
pub(crate) use self::host::Host;
use self::pacer::Pacer;
pub(crate) use self::path_mtu::PathMtu;
use self::queue::SendQueue;
use self::rack::Rack;
use self::rate_cap::RateCap;
use self::recovery::Recovery;
use self::rtt::Rtt;
pub(crate) use self::rtt::{INITIAL_RTO, MAX_RTO};
use self::scoreboard::Scoreboard;
use self::tally::Tally;
pub(crate) use self::timers::Expiry;
use self::timers::Timers;
use crate::{Options, Stats};

/// What the handshake settled for this half.
pub(crate) struct Setup {
    pub controller: Box<dyn Controller>,
    pub path: PathMtu,
    pub peer_window: u64,
    pub rtt: Option<Duration>,
    /// Doublings of the timeout to start with.
    pub backoff: u32,
    pub sack: bool,
    pub timestamps: bool,
    pub ecn: bool,
}

pub(crate) struct Sender {
    queue: SendQueue,
    credit: Credit,
    board: Scoreboard,
    rack: Rack,
    /// Used only without SACK.
    duplicates: DuplicateAcks,
    recovery: Recovery,
    timers: Timers,
    rtt: Rtt,
    delivery: Delivery,
    path: PathMtu,
    tally: Tally,

    /// `None` once the connection can send no more.
    controller: Option<Box<dyn Controller>>,
    flow: Flow,
    plan: Plan,
    pacer: Pacer,
    rate_cap: Option<Box<RateCap>>,

    /// The right edge of the peer's window.
    window_end: u64,
    max_peer_window: u64,
    max_send_window: u64,
    /// The peer has yet to acknowledge our SYN.
    is_unconfirmed: bool,
    sack: bool,
    timestamps: bool,
    ecn: bool,
    no_delay: bool,
    /// The end of the last short segment, for Nagle's algorithm.
    short_end: u64,
    /// Where the application has said that its reply ends.
    announced_end: u64,
    /// When data last left, unless the controller has since been told of a restart.
    last_sent_at: Option<Time>,
    /// How many bytes left then.
    last_burst: u32,
}

impl Sender {
    pub(crate) fn new(now: Time, setup: Setup, options: &Options) -> Self {
        let mut rtt = Rtt::default();
        if let Some(sample) = setup.rtt {
            rtt.measure(sample, 0, 0);
        }
        let mut sender = Self {
            queue: SendQueue::default(),
            credit: Credit::new(),
            board: Scoreboard::default(),
            rack: Rack::default(),
            duplicates: DuplicateAcks::default(),
            recovery: Recovery::default(),
            is_unconfirmed: false,
            timers: Timers::new(setup.backoff, options.give_up_after),
            rtt,
            delivery: Delivery::default(),
            tally: Tally::default(),
            controller: Some(setup.controller),
            flow: Flow::default(),
            plan: Plan::new(setup.path.mss()),
            pacer: Pacer::default(),
            rate_cap: options.max_rate.map(|rate| Box::new(RateCap::new(rate))),
            window_end: setup.peer_window,
            max_peer_window: setup.peer_window,
            max_send_window: u64::from(options.max_send_window).max(setup.path.mss()),
            sack: setup.sack,
            timestamps: setup.timestamps,
            ecn: setup.ecn,
            no_delay: options.no_delay,
            path: setup.path,
            short_end: 0,
            announced_end: 0,
            last_sent_at: None,
            last_burst: 0,
        };
        sender.notify(now, &Event::Established);
        sender
    }

    pub(crate) fn mss(&self) -> u64 {
        self.path.mss()
    }

    /// SND.UNA.
    pub(crate) fn acknowledged(&self) -> u64 {
        self.board.acknowledged()
    }

    /// SND.NXT.
    pub(crate) fn next(&self) -> u64 {
        self.board.next()
    }

    /// The offset for a segment without data: SND.NXT, unless a shrunken window excludes it.
    pub(crate) fn acceptable_offset(&self) -> u64 {
        self.next().min(self.window_end.max(self.acknowledged()))
    }

    /// After Fast Open, the handshake ends later than this half begins.
    pub(crate) fn await_handshake(&mut self) {
        self.is_unconfirmed = true;
    }

    pub(crate) fn on_handshake_end(&mut self, rtt: Option<Duration>) {
        self.is_unconfirmed = false;
        rtt.into_iter().for_each(|rtt| self.rtt.measure(rtt, 0, 0));
    }

    pub(crate) fn srtt(&self) -> Option<Duration> {
        self.rtt.smoothed()
    }

    pub(crate) fn max_peer_window(&self) -> u64 {
        self.max_peer_window
    }

    pub(crate) fn queue(&self) -> &SendQueue {
        &self.queue
    }

    pub(crate) fn write(&mut self, data: Bytes) {
        self.queue.push(data);
    }

    pub(crate) fn announce(&mut self, bytes: u64) {
        self.announced_end = self.queue.end().saturating_add(bytes);
    }

    pub(crate) fn finish(&mut self) {
        self.queue.finish();
    }

    pub(crate) fn retract_unsent(&mut self) -> u64 {
        let unsent = if self.queue.is_finished() { 0 } else { self.unsent() };
        self.queue.truncate(self.queue.end() - unsent);
        unsent
    }

    pub(crate) fn set_max_rate(&mut self, rate: Option<Rate>) {
        match (&mut self.rate_cap, rate) {
            (Some(cap), Some(rate)) => cap.rate = rate,
            (cap, _) => *cap = rate.map(|rate| Box::new(RateCap::new(rate))),
        }
    }

    pub(crate) fn set_no_delay(&mut self, on: bool) {
        self.no_delay = on;
    }

    pub(crate) fn replace_controller(&mut self, now: Time, controller: Box<dyn Controller>) {
        self.notify(now, &Event::Closed);
        self.controller = Some(controller);
        self.plan = Plan::new(self.mss());
        self.notify(now, &Event::Established);
    }

    pub(crate) fn is_fin_acknowledged(&self) -> bool {
        self.acknowledged() > self.queue.end()
    }

    /// Whether nothing is left to send or to be acknowledged, a FIN included.
    pub(crate) fn is_drained(&self) -> bool {
        self.acknowledged() == self.queue.end() + u64::from(self.queue.is_finished())
    }

    pub(crate) fn unacknowledged(&self) -> u64 {
        self.queue.end().saturating_sub(self.acknowledged())
    }

    /// Tells the controller that nothing more will be sent, and frees the buffers.
    pub(crate) fn close(&mut self, now: Time) {
        if self.controller.is_none() {
            return;
        }
        self.notify(now, &Event::Closed);
        self.controller = None;
        self.queue.discard();
        self.board.discard();
        self.recovery = Recovery::default();
    }

    pub(crate) fn stats(&self, now: Time) -> Stats {
        let pacers = || self.rate_cap.iter().map(|cap| &cap.pacer).chain([&self.pacer]);
        let until = if self.controller.is_some() { now } else { self.flow.now };
        Stats {
            mss: self.mss(),
            bytes_acknowledged: self.acknowledged().min(self.queue.end()),
            min_rtt: self.rtt.min(),
            srtt: self.rtt.smoothed(),
            rtt_variance: self.rtt.variance(),
            latest_rtt: self.rtt.latest(),
            rto: self.rtt.timeout(self.timers.backoff),
            path_mtu: self.path.mtu(),
            cwnd: self.plan.cwnd,
            ssthresh: Some(self.plan.ssthresh).filter(|&bytes| bytes < u64::MAX),
            in_flight: self.in_flight(),
            peer_window: self.peer_window(),
            pacing: self.plan.pacing,
            phase: self.plan.phase,
            exit: self.plan.exit,
            pacing_waits: pacers().map(|pacer| pacer.waits).sum(),
            total_pacing_lateness: pacers().map(|pacer| pacer.total_lateness).sum(),
            max_pacing_lateness: pacers().map(|pacer| pacer.max_lateness).max().unwrap_or_default(),
            pacing_forfeited: pacers().map(|pacer| pacer.forfeited).sum(),
            ..self.tally.report(until, self.flow.limit)
        }
    }

    fn unsent(&self) -> u64 {
        self.queue.end().saturating_sub(self.next())
    }

    fn remaining(&self) -> Option<u64> {
        if self.queue.is_finished() {
            return Some(self.unsent());
        }
        let unwritten = self.announced_end.checked_sub(self.queue.end())?;
        Some(self.unsent() + unwritten).filter(|_| self.announced_end > 0)
    }

    fn in_flight(&self) -> u64 {
        self.board.in_flight().saturating_sub(self.duplicates.presumed())
    }

    fn peer_window(&self) -> u64 {
        self.window_end.saturating_sub(self.acknowledged())
    }

    /// The first offset that may not be sent.
    fn send_limit(&self) -> u64 {
        let limit = self.window_end.min(self.acknowledged() + self.max_send_window);
        // RFC 7413 4.2.2: the address may be forged, so it gets no more than the standard window.
        if self.is_unconfirmed { limit.min(Plan::INITIAL_SEGMENTS * self.mss()) } else { limit }
    }

    fn notify(&mut self, now: Time, event: &Event) {
        self.flow.now = now;
        self.flow.mss = self.mss();
        self.flow.in_flight = self.in_flight();
        self.flow.acknowledged = self.acknowledged();
        self.flow.next_offset = self.next();
        self.flow.peer_window_end = self.send_limit();
        self.flow.unsent = self.backlog();
        self.flow.remaining = self.remaining();
        self.flow.delivered = self.delivery.delivered;
        self.flow.lost = self.delivery.lost;
        self.flow.min_rtt = self.rtt.min();
        self.flow.srtt = self.rtt.smoothed();
        if let Some(controller) = &mut self.controller {
            controller.on_event(&self.flow, event, &mut self.plan);
        }
    }
}
