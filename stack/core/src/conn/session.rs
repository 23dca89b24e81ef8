//! A synchronised connection: its state, and what the application can do to it.

use std::time::Duration;

use bytes::Bytes;
use headstart_cc::{Factory, Open, Rate, Time};

use super::timers::Timers;
use super::timestamps::Timestamps;
use super::{Handshake, State, TcpState};
use crate::memory::{Held, Holding, ReceiveMemory, SendShare};
use crate::outbox::Outbox;
use crate::recv::Receiver;
use crate::send::Sender;
use crate::wire::{Envelope, Segment, SeqSpace, Tuple};
use crate::{Read, Stats, StreamError, StreamId};

/// What the handshake fixed for good.
pub(super) struct Negotiated {
    pub envelope: Envelope,
    pub outgoing: SeqSpace,
    pub incoming: SeqSpace,
    pub peer_scale: u8,
    pub sack: bool,
    pub ecn: bool,
    pub handshake_lost: bool,
    pub opened_at: Time,
}

pub(crate) struct Session {
    pub(super) state: State,
    /// After Fast Open, until the peer acknowledges our SYN.
    pub(super) opening: Option<Box<Handshake>>,
    pub(super) negotiated: Negotiated,
    pub(super) timestamps: Option<Timestamps>,
    pub(super) sender: Sender,
    pub(super) receiver: Receiver,
    pub(super) timers: Timers,
    /// SND.WL1: where the segment that last set the peer's window began.
    pub(super) window_set_at: i64,
    /// SND.UP.
    pub(super) urgent_end: u64,
    /// The application has given up its handle.
    pub(super) abandoned: bool,
    /// The application has something new to look at.
    pub(super) news: bool,
    had_credit: bool,
}

impl Session {
    pub(super) fn new(
        now: Time,
        negotiated: Negotiated,
        timestamps: Option<Timestamps>,
        sender: Sender,
        receiver: Receiver,
        keep_alive: Option<Duration>,
    ) -> Self {
        Self {
            state: State::Established,
            opening: None,
            negotiated,
            timestamps,
            sender,
            receiver,
            timers: Timers::new(now, keep_alive),
            window_set_at: 0,
            urgent_end: 0,
            abandoned: false,
            news: true,
            had_credit: true,
        }
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn is_opening(&self) -> bool {
        self.opening.is_some()
    }

    pub(crate) fn tuple(&self) -> Tuple {
        self.negotiated.envelope.tuple
    }

    pub(crate) fn held(&self) -> Held {
        Held { send: self.sender.queue().memory(), receive: self.receiver.memory() }
    }

    pub(crate) fn holding(&self, stream: StreamId) -> Holding {
        let Held { send, receive } = self.held();
        let send_progress_at = self.sender.progress_at();
        let heard_at = self.timers.quiet_since.max(send_progress_at);
        Holding {
            stream,
            send,
            send_progress_at,
            silent_since: self.sender.has_timed_out_twice().then_some(heard_at),
            receive,
            receive_progress_at: self.receiver.progress_at(),
        }
    }

    /// Takes note of its shares of memory, after any change to the connection.
    pub(crate) fn review_memory(&mut self, now: Time, send: SendShare, receive: ReceiveMemory) {
        self.sender.review_memory(now, send);
        self.receiver.review_memory(now, receive.window());
    }

    /// Whether `segment` fits. What would only pile up, behind a hole or unread data, must be
    /// within the connection's share.
    pub(crate) fn has_room_for(&self, segment: &Segment<'_>, memory: ReceiveMemory) -> bool {
        let len = segment.payload.len();
        let is_awaited = || {
            let next = self.receiver.next();
            self.negotiated.incoming.offset(segment.header.seq, next) <= next as i64
                && !self.receiver.has_unread()
        };
        len == 0
            || memory.may_pile_up(self.receiver.memory(), len)
            || memory.has_room(len) && is_awaited()
    }

    /// Whether the application should be woken. Asking clears it.
    pub(crate) fn take_news(&mut self) -> bool {
        let had_credit = self.had_credit;
        self.had_credit = self.write_credit() > 0;
        std::mem::take(&mut self.news) || self.had_credit && !had_credit
    }

    /// Whether there is nothing to read, and more may come.
    pub(crate) fn awaits_data(&self) -> bool {
        !(self.receiver.has_unread() || self.receiver.has_ended() || self.state.is_closed())
    }

    /// Data that arrived before a failure is still read, and then the failure.
    pub(crate) fn read(&mut self, now: Time, most: usize) -> Result<Read, StreamError> {
        match (self.receiver.read(now, most), self.state) {
            (Read::Pending, State::Failed(error)) => Err(error),
            (read, _) => Ok(read),
        }
    }

    pub(crate) fn peek(&self) -> impl Iterator<Item = &[u8]> {
        self.receiver.peek()
    }

    pub(crate) fn write_credit(&self) -> u64 {
        match self.state {
            State::Established | State::CloseWait => self.sender.write_credit(),
            _ => 0,
        }
    }

    pub(crate) fn write(&mut self, data: Bytes) -> Result<(), StreamError> {
        match self.state {
            State::Established | State::CloseWait => {
                self.sender.write(data);
                Ok(())
            }
            State::Failed(error) => Err(error),
            _ => Err(StreamError::Finished),
        }
    }

    pub(crate) fn limit_unsent(&mut self) {
        self.sender.limit_unsent();
    }

    pub(crate) fn announce(&mut self, bytes: u64) {
        self.sender.announce(bytes);
    }

    pub(crate) fn finish(&mut self) {
        self.sender.finish();
        self.state = self.state.after_finish();
    }

    pub(crate) fn set_max_rate(&mut self, rate: Option<Rate>) {
        self.sender.set_max_rate(rate);
    }

    pub(crate) fn set_no_delay(&mut self, on: bool) {
        self.sender.set_no_delay(on);
    }

    pub(crate) fn set_congestion(&mut self, now: Time, factory: &dyn Factory, seed: u64) -> bool {
        let is_unused = self.state.is_sending() && self.sender.next() == 0;
        if is_unused {
            let mut open = Open::new(self.tuple().local, self.tuple().peer, seed);
            open.sack = self.negotiated.sack;
            open.ecn = self.negotiated.ecn;
            open.handshake_lost = self.negotiated.handshake_lost;
            self.sender.replace_controller(now, factory.controller(&open));
        }
        is_unused
    }

    pub(crate) fn retract_unsent(&mut self) -> u64 {
        let retracted = self.sender.retract_unsent();
        self.urgent_end = self.urgent_end.min(self.sender.queue().end());
        retracted
    }

    pub(crate) fn mark_urgent(&mut self) {
        self.urgent_end = self.sender.queue().end();
    }

    pub(crate) fn urgent_unread(&self) -> u64 {
        self.receiver.urgent_unread()
    }

    pub(crate) fn unacknowledged(&self) -> u64 {
        self.sender.unacknowledged()
    }

    /// Ends the connection with `error`, and tells the peer.
    pub(crate) fn abort(&mut self, now: Time, error: StreamError, outbox: &mut Outbox) {
        if !self.state.is_closed() && self.state != State::TimeWait {
            outbox.push(self.negotiated.envelope, self.reset(now));
            self.enter(now, State::Failed(error));
        }
    }

    /// RFC 9293 3.6.1: data that nobody will read is lost, and the peer must be told.
    pub(crate) fn abandon(&mut self, now: Time, outbox: &mut Outbox) {
        self.abandoned = true;
        self.sender.abandon();
        if self.receiver.has_unread() {
            self.abort(now, StreamError::Closed, outbox);
        }
        self.finish();
        self.timers.on_state(now, self.state, self.abandoned);
    }

    /// The device has taken nothing for a while, so what waits may never leave.
    pub(crate) fn on_device_stall(&mut self, since: Time) {
        self.sender.on_device_stall(since);
    }

    /// Skips the rest of TIME-WAIT.
    pub(crate) fn expel(&mut self, now: Time) {
        self.enter(now, State::Closed);
    }

    pub(crate) fn stats(&self, now: Time) -> Stats {
        let is_opening = self.is_opening() && !self.state.is_closed();
        Stats {
            state: if is_opening { TcpState::SynReceived } else { self.state.into() },
            opened_at: self.negotiated.opened_at,
            bytes_received: self.receiver.bytes_received(),
            ..self.sender.stats(now)
        }
    }

    pub(super) fn enter(&mut self, now: Time, state: State) {
        if state == self.state {
            return;
        }
        self.state = state;
        self.news = true;
        if !state.is_sending() {
            self.sender.close(now);
        }
        if state.is_closed() {
            self.receiver.close();
        }
        self.timers.on_state(now, state, self.abandoned);
    }
}
