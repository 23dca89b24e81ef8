//! The [`Device`] of one loop: Ethernet framing over the sockets of its receive queues.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use headstart_core::{Egress, Time, Transmit};
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use smoltcp::wire::ETHERNET_HEADER_LEN;
use tracing::warn;

use super::neighbours::Addresser;
use super::offload::OffloadSocket;
use super::open::Attachment;
use super::partial_checksum::Segment;
use super::socket::Socket;
use crate::timer::Timer;
use crate::{Device, DeviceCounters, Received, now};

/// The shortest Ethernet frame, without its check sequence. Not every NIC pads for us.
const MIN_FRAME: usize = 60;
/// Frames wait for the flush until there are this many, so small ones share a system call.
const KICK_BATCH: usize = 16;
/// When to look again at rings that the kernel has not finished with.
const RECHECK: Duration = Duration::from_micros(100);
/// The same once the kernel has stopped taking frames, as it does while the link is down.
const SLOW_RECHECK: Duration = Duration::from_millis(1);

pub(super) struct Queue {
    /// Only the first sends.
    sockets: Vec<Socket>,
    offload: Option<OffloadSocket>,
    /// The socket being read.
    current: usize,
    addresser: Addresser,
    /// Holds the sockets, the timer and the attachment's alarm, for the reactor to wait on as one.
    epoll: OwnedFd,
    timer: Timer,
    /// The frames that the last flush left in the TX ring.
    left: u32,
    /// When a zero-copy driver will have said whether our last refill came too late.
    refill_settles: Option<Time>,
    /// From a send, which cannot fail, for the next flush to report.
    failure: Option<io::Error>,
    hinted: bool,
    attachment: Arc<Attachment>,
}

impl Queue {
    pub(super) fn new(
        sockets: Vec<Socket>,
        offload: Option<OffloadSocket>,
        addresser: Addresser,
        attachment: Arc<Attachment>,
    ) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let timer = Timer::new()?;
        for source in sockets.iter().map(AsFd::as_fd).chain([timer.as_fd(), addresser.alarm()]) {
            epoll::add(&epoll, source, EventData::new_u64(0), EventFlags::IN)?;
        }
        Ok(Self {
            sockets,
            offload,
            current: 0,
            addresser,
            epoll,
            timer,
            left: 0,
            refill_settles: None,
            failure: None,
            hinted: false,
            attachment,
        })
    }

    /// Moves to the next socket that has frames, so that each gets a batch in turn.
    fn fetch(&mut self) -> bool {
        (0..self.sockets.len()).any(|_| {
            self.current = (self.current + 1) % self.sockets.len();
            self.sockets[self.current].fetch()
        })
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

impl Egress for Queue {
    fn send(&mut self, transmit: &Transmit<'_>) -> usize {
        if let Some(offload) = &mut self.offload
            && let Some(taken) = offload.send(transmit, &mut self.addresser)
        {
            return taken;
        }
        let socket = &mut self.sockets[0];
        let write = |&index: &usize| {
            let length = ETHERNET_HEADER_LEN + transmit.packet_len(index);
            socket.write(length.max(MIN_FRAME), |frame| {
                transmit.write_packet(index, &mut frame[ETHERNET_HEADER_LEN..]);
                frame[length..].fill(0);
                self.addresser.address(frame)
            })
        };
        let sent = (0..transmit.packets()).take_while(write).count();
        if socket.unsubmitted() >= KICK_BATCH
            && let Err(error) = socket.transmit()
        {
            self.failure = Some(error);
        }
        sent
    }
}

impl Device for Queue {
    fn receive(&mut self) -> io::Result<Option<Received<'_>>> {
        if !self.sockets[self.current].has_unread() && !self.fetch() {
            return Ok(None);
        }
        // The filter lets nothing through but IP in untagged frames.
        let packet =
            self.sockets[self.current].read().get(ETHERNET_HEADER_LEN..).unwrap_or_default();
        let mut received = Received::new(packet);
        if self.attachment.is_native_veth {
            // As likely to be damage as a damaged packet is to have the right checksum.
            received.checksum_verified =
                Segment::of(packet).is_some_and(|it| it.has_partial_checksum());
        } else if !self.hinted && Segment::of(packet).is_some_and(|it| it.is_unfinished()) {
            self.hinted = true;
            warn!(
                "dropping packets on {} whose sender left their checksums to a NIC that they never \
                 crossed; run `ethtool -K DEVICE tx off` on the other end of the virtual link",
                self.attachment.name
            );
        }
        Ok(Some(received))
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.addresser.link_is_gone() {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "the interface was deleted"));
        }
        self.failure.take().map_or(Ok(()), Err)?;
        let left = self.sockets[0].transmit()?;
        let refilled =
            self.sockets.iter_mut().fold(false, |any, socket| socket.keep_receiving() | any);
        let moved = std::mem::replace(&mut self.left, left) != left;
        if left > 0 || refilled || self.refill_settles.is_some() {
            let now = now();
            let retry = (left > 0).then(|| now + if moved { RECHECK } else { SLOW_RECHECK });
            self.refill_settles = if refilled {
                Some(now + SLOW_RECHECK)
            } else {
                self.refill_settles.filter(|&time| time > now)
            };
            if let Some(deadline) = retry.or(self.refill_settles) {
                self.timer.fire_by(now, deadline)?;
            }
        }
        Ok(())
    }

    fn counters(&self) -> DeviceCounters {
        let mut totals = DeviceCounters::default();
        self.sockets.iter().for_each(|socket| socket.add_counters(&mut totals));
        totals
    }
}
