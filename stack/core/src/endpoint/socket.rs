//! The application's hold on a connection.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use headstart_cc::{Factory, Rate};

use super::Endpoint;
use super::table::Owner;
use crate::conn::{Connection, Session, State};
use crate::{Read, Stats, Stream, StreamError, StreamId};

/// One connection, borrowed from its endpoint.
pub struct Socket<'a> {
    endpoint: &'a mut Endpoint,
    index: u32,
}

impl fmt::Debug for Socket<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket")
            .field("local", &self.local_addr())
            .field("peer", &self.peer_addr())
            .finish_non_exhaustive()
    }
}

impl Endpoint {
    /// The stream of a connection whose handshake has succeeded, even if it has failed since.
    pub fn stream(&mut self, id: StreamId) -> Result<Socket<'_>, StreamError> {
        let entry = self.table.get_mut(id).filter(|entry| entry.owner == Owner::Application);
        match entry.ok_or(StreamError::Closed)?.connection {
            Connection::Opening(_) => Err(StreamError::Connecting),
            Connection::Open(_) => Ok(Socket { endpoint: self, index: id.index }),
            Connection::Failed(error) => Err(error),
        }
    }

    /// Gives up the handle; every handle must end here. Queued data and a FIN are still delivered,
    /// unless received data goes unread, which resets the connection (RFC 9293 3.6.1).
    pub fn close(&mut self, id: StreamId) {
        let Some(entry) = self.table.get_mut(id).filter(|entry| entry.owner == Owner::Application)
        else {
            return;
        };
        entry.owner = Owner::Nobody;
        if let Connection::Open(session) = &mut entry.connection {
            session.abandon(self.now, &mut self.outbox);
            self.touch(id.index);
        } else {
            self.abort(id.index, StreamError::Closed);
        }
    }

    /// Whether every byte and every FIN has been acknowledged, or its connection has failed. Closed
    /// handles count too, so a host that stops now loses nothing. It may visit every connection.
    pub fn is_drained(&self) -> bool {
        let owes = |index| match &self.table[index].connection {
            Connection::Open(session) => match session.state() {
                State::Established | State::CloseWait => session.unacknowledged() > 0,
                state => matches!(state, State::FinWait1 | State::Closing | State::LastAck),
            },
            Connection::Opening(_) | Connection::Failed(_) => false,
        };
        !self.table.owned_by(Owner::Application).chain(self.table.owned_by(Owner::Nobody)).any(owes)
    }

    pub(super) fn abort(&mut self, index: u32, error: StreamError) {
        self.outbox.make_room_for(self.table.len());
        let connection = &mut self.table[index].connection;
        match connection {
            Connection::Opening(handshake) => {
                if let Some(reset) = handshake.reset() {
                    self.outbox.push(*handshake.envelope(), reset);
                }
                *connection = Connection::Failed(error);
            }
            Connection::Open(session) => session.abort(self.now, error, &mut self.outbox),
            Connection::Failed(_) => {}
        }
        self.settle(index);
    }
}

impl Socket<'_> {
    /// Our end.
    pub fn local_addr(&self) -> SocketAddr {
        self.session().tuple().local
    }

    /// The other end.
    pub fn peer_addr(&self) -> SocketAddr {
        self.session().tuple().peer
    }

    /// Why the connection failed, if it has. Data that arrived before may still be unread.
    pub fn failure(&self) -> Option<StreamError> {
        match self.session().state() {
            State::Failed(error) => Some(error),
            _ => None,
        }
    }

    /// What has been received and not read, in pieces. It stays unread, so the window does not
    /// reopen. An [`Event::Ready`](crate::Event::Ready) follows whenever more arrives.
    pub fn peek(&self) -> impl Iterator<Item = &[u8]> {
        self.session().peek()
    }

    /// Like [`Stream::read`], but takes no more than `bytes`, or one if that is 0.
    pub fn read_at_most(&mut self, bytes: usize) -> Result<Read, StreamError> {
        // Every run of reads ends in one that finds nothing, and so changes nothing.
        if self.session().awaits_data() {
            return Ok(Read::Pending);
        }
        let now = self.endpoint.now;
        self.change(|session| session.read(now, bytes.max(1)))
    }

    /// Replaces [`Options::max_rate`](crate::Options::max_rate) from the next burst on.
    pub fn set_max_rate(&mut self, rate: Option<Rate>) {
        self.change(|session| session.set_max_rate(rate));
    }

    /// Replaces [`Options::no_delay`](crate::Options::no_delay).
    pub fn set_no_delay(&mut self, on: bool) {
        self.change(|session| session.set_no_delay(on));
    }

    /// Replaces the congestion controller, which must see a flow from its start. Once anything has
    /// been sent, this changes nothing and returns `false`.
    #[must_use]
    pub fn set_congestion(&mut self, congestion: &dyn Factory) -> bool {
        let now = self.endpoint.now;
        let seed = self.endpoint.secret.identity(now, &self.session().tuple()).seed;
        self.change(|session| session.set_congestion(now, congestion, seed))
    }

    /// Takes back what was written and has not left yet, unless the stream is finished. Returns the
    /// number of bytes.
    pub fn retract_unsent(&mut self) -> u64 {
        self.change(Session::retract_unsent)
    }

    /// Marks all that has been written as urgent (RFC 9293 3.8.5). It stays in line.
    ///
    /// This is for old protocols only: RFC 6093 advises new ones against it.
    pub fn mark_urgent(&mut self) {
        self.change(Session::mark_urgent);
    }

    /// How many bytes must be read to pass the peer's urgent mark.
    pub fn urgent_unread(&self) -> u64 {
        self.session().urgent_unread()
    }

    fn session(&self) -> &Session {
        match &self.endpoint.table[self.index].connection {
            Connection::Open(session) => session,
            _ => unreachable!("a socket is made only for a session, which it keeps borrowed"),
        }
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut Session) -> T) -> T {
        let result = match &mut self.endpoint.table[self.index].connection {
            Connection::Open(session) => change(session),
            _ => unreachable!("a socket is made only for a session, which it keeps borrowed"),
        };
        self.endpoint.touch(self.index);
        result
    }
}

impl Stream for Socket<'_> {
    fn read(&mut self) -> Result<Read, StreamError> {
        self.read_at_most(usize::MAX)
    }

    fn write_credit(&self) -> usize {
        self.session().write_credit() as usize
    }

    fn write(&mut self, data: Bytes) -> Result<(), StreamError> {
        self.change(|session| session.write(data))
    }

    fn limit_unsent(&mut self) {
        self.change(Session::limit_unsent);
    }

    fn announce(&mut self, bytes: u64) {
        self.change(|session| session.announce(bytes));
    }

    fn finish(&mut self) {
        self.change(Session::finish);
    }

    fn abort(&mut self) {
        self.endpoint.abort(self.index, StreamError::Closed);
    }

    fn unacknowledged(&self) -> u64 {
        self.session().unacknowledged()
    }

    fn stats(&self) -> Stats {
        self.session().stats(self.endpoint.now)
    }
}
