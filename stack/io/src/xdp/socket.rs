//! One AF_XDP socket with its own UMEM: the four rings, and who owns each frame.
//!
//! The frames are split once, and each half goes round a cycle of its own:
//!
//! ```text
//! receiving:  fill ring -> kernel -> RX ring -> `arrived` -> fill ring
//! sending:    `free` -> `written` -> TX ring -> kernel -> completion ring -> `free`
//! ```
//!
//! A frame's descriptor is in one of those places at a time, and we touch a frame only while it is
//! in one of the three lists. Each ring has a slot for every frame of its cycle, so none can be
//! full, and sending can never use up the frames that its ACKs need.

#![allow(unsafe_code)]

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::net::{RecvFlags, SendFlags, recv, send};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::socket::Fd;
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use crate::DeviceCounters;

/// The descriptors to take from a ring at once.
const BATCH: usize = 32;
/// The most frames that one call sends in copy mode (`TX_BATCH_SIZE` in net/xdp/xsk.c).
const KERNEL_BATCH: u32 = 32;

/// The UMEM of a socket.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) frame_size: u32,
    /// A power of two.
    pub(super) receiving: u32,
    /// A power of two, or 0 for a socket that never sends.
    pub(super) sending: u32,
}

impl Layout {
    /// The kernel keeps the start of each frame for itself (`XDP_PACKET_HEADROOM`).
    pub(super) const HEADROOM: u32 = 256;

    pub(super) fn bytes(self) -> u64 {
        u64::from(self.frame_size) * u64::from(self.receiving + self.sending)
    }
}

pub(super) struct Socket {
    umem: Umem,
    fill: FillQueue,
    rx: RxQueue,
    tx: TxQueue,
    completions: CompQueue,
    layout: Layout,
    zero_copy: bool,
    arrived: Vec<FrameDesc>,
    /// How many of `arrived` have been read.
    read: usize,
    /// Frames went to the fill ring since [`Self::keep_receiving`] last looked.
    refilled: bool,
    /// A stack, so that the frames in use stay few and in the cache.
    free: Vec<FrameDesc>,
    written: Vec<FrameDesc>,
}

impl Socket {
    /// Binds in exactly the mode asked for. Nothing arrives until the filter's map has the socket.
    pub(super) fn bind(
        interface: &str,
        queue: u32,
        layout: Layout,
        zero_copy: bool,
    ) -> io::Result<Self> {
        let ring = |slots: u32| QueueSize::new(slots.max(1)).map_err(io::Error::other);
        let receiving = ring(layout.receiving)?;
        let sending = ring(layout.sending)?;
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(layout.frame_size).map_err(io::Error::other)?)
            .fill_queue_size(receiving)
            .comp_queue_size(sending)
            .build()
            .map_err(io::Error::other)?;
        let frames = NonZeroU32::new(layout.receiving + layout.sending).ok_or(Errno::INVAL)?;
        let (umem, mut free) = Umem::new(config, frames, false).map_err(os_error)?;

        let mode = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let bind = |receiving| {
            let config = SocketConfig::builder()
                .rx_queue_size(receiving)
                .tx_queue_size(sending)
                .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
                .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
                .build();
            // SAFETY: libxdp loads no program that sockets of one UMEM might free twice.
            let bound = unsafe { xsk_rs::Socket::new(config, &umem, &interface.parse()?, queue) };
            let (tx, rx, rings) = bound.map_err(os_error)?;
            // A child that inherited the socket would keep the queue busy after we are gone.
            fcntl_setfd(borrow(tx.fd()), FdFlags::CLOEXEC)?;
            io::Result::Ok((tx, rx, rings))
        };
        let (mut tx, rx, rings) = bind(receiving)?;
        let (fill, completions) = rings.ok_or(Errno::INVAL)?;
        if !zero_copy && layout.sending > 0 {
            // In copy mode each frame sent wakes whoever waits on its socket, under a lock that
            // arrivals take too. Nobody waits on this one, and the filter gives it nothing.
            tx = bind(ring(0)?)?.0;
        }

        let arrived = free.split_off(layout.sending as usize);
        let read = arrived.len();
        let written = Vec::new();
        let mut socket = Self {
            umem,
            fill,
            rx,
            tx,
            completions,
            layout,
            zero_copy,
            arrived,
            read,
            refilled: false,
            free,
            written,
        };
        socket.refill();
        Ok(socket)
    }

    pub(super) fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// Whether the batch that [`Self::fetch`] took has frames left to read.
    #[inline]
    pub(super) fn has_unread(&self) -> bool {
        self.read < self.arrived.len()
    }

    /// Hands back a batch that has been read and takes the next. Says whether there is one.
    pub(super) fn fetch(&mut self) -> bool {
        self.refill();
        let waiting = self.rx.nb_avail(BATCH as u32) as usize;
        self.arrived.resize(waiting, FrameDesc::default());
        // SAFETY: the descriptors are only written, and those that are not are cut off.
        let taken = unsafe { self.rx.consume(&mut self.arrived) };
        self.arrived.truncate(taken);
        taken > 0
    }

    fn refill(&mut self) {
        // SAFETY: the frames are of this UMEM and ours, `&mut self` ends every borrow of them, and
        // they leave the list.
        let given = unsafe { self.fill.produce(&self.arrived) };
        debug_assert_eq!(given, self.arrived.len(), "the fill ring has a slot for every frame");
        self.refilled |= given > 0;
        self.arrived.clear();
        self.read = 0;
    }

    /// The next frame of the batch. Panics unless [`Self::has_unread`].
    #[inline]
    pub(super) fn read(&mut self) -> &[u8] {
        self.read += 1;
        // SAFETY: the frame is in `arrived`, which it cannot leave while `self` is borrowed.
        unsafe { self.umem.data(&self.arrived[self.read - 1]) }.contents()
    }

    /// Restarts a zero-copy driver that ran out of frames. Says whether to call again soon, since
    /// the driver may have found the ring empty just before our refill and not yet have said so.
    pub(super) fn keep_receiving(&mut self) -> bool {
        if self.zero_copy && self.fill.needs_wakeup() {
            // Only the wake-up matters. Sending reports a device that has gone.
            let _ = recv(&*self, &mut [0_u8; 0], RecvFlags::DONTWAIT);
        }
        self.zero_copy && std::mem::take(&mut self.refilled)
    }

    /// Lets `fill` write a frame of `length` bytes, and keeps it to be sent if `fill` says so.
    /// Returns false if no frame is free.
    #[inline]
    pub(super) fn write(&mut self, length: usize, fill: impl FnOnce(&mut [u8]) -> bool) -> bool {
        if self.free.is_empty() {
            self.reclaim();
        }
        let Some(mut frame) = self.free.pop() else { return false };
        // SAFETY: the frame was in `free`, so neither the kernel nor any borrow has it.
        let mut data = unsafe { self.umem.data_mut(&mut frame) };
        data.cursor().set_pos(length);
        let list = if fill(data.contents_mut()) { &mut self.written } else { &mut self.free };
        list.push(frame);
        true
    }

    /// The frames that wait for [`Self::transmit`].
    pub(super) fn unsubmitted(&self) -> usize {
        self.written.len()
    }

    /// Submits what was written and wakes the kernel. Returns how many frames it has yet to take;
    /// while there are any, this must be called again.
    pub(super) fn transmit(&mut self) -> io::Result<u32> {
        // SAFETY: the frames are of this UMEM and ours, and they leave the list.
        let given = unsafe { self.tx.produce(&self.written) };
        debug_assert_eq!(given, self.written.len(), "the TX ring has a slot for every frame");
        self.written.clear();

        let mut waiting = self.waiting();
        if self.zero_copy {
            // A driver also reports completions only while it is awake.
            if (waiting > 0 || self.free.is_empty()) && self.tx.needs_wakeup() {
                self.kick()?;
            }
        } else {
            waiting = copy_out(waiting, || Ok((self.kick()?, self.waiting())))?;
        }
        self.reclaim();
        Ok(waiting)
    }

    fn waiting(&mut self) -> u32 {
        self.layout.sending - self.tx.nb_free_exact()
    }

    /// Says whether the kernel stopped short, so that another call may send more.
    fn kick(&self) -> io::Result<bool> {
        match send(borrow(self.tx.fd()), &[], SendFlags::DONTWAIT) {
            // A frame is then either still in the ring or completed; none needs submitting again.
            Err(Errno::AGAIN | Errno::BUSY) => Ok(true),
            Ok(_) | Err(Errno::NOBUFS | Errno::NOMEM) => Ok(false),
            // A driver says ENXIO or EINVAL too while it resets its queues. The neighbours' thread
            // tells that from a device that is gone for good.
            Err(Errno::NETDOWN | Errno::NXIO | Errno::INVAL | Errno::INTR) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn reclaim(&mut self) {
        loop {
            let start = self.free.len();
            let done = self.completions.nb_avail(self.layout.sending);
            if done == 0 {
                return;
            }
            self.free.resize(start + done as usize, FrameDesc::default());
            // SAFETY: the descriptors are only written, and those that are not are cut off.
            let taken = unsafe { self.completions.consume(&mut self.free[start..]) };
            self.free.truncate(start + taken);
        }
    }

    pub(super) fn add_counters(&self, totals: &mut DeviceCounters) {
        if let Ok(kernel) = self.rx.fd().xdp_statistics() {
            totals.dropped += kernel.rx_dropped() + kernel.rx_ring_full();
            totals.invalid += kernel.rx_invalid_descs();
        }
        if let Ok(kernel) = self.tx.fd().xdp_statistics() {
            totals.invalid += kernel.tx_invalid_descs();
        }
        totals.frames_in_use += self.arrived.len() + self.layout.sending as usize - self.free.len();
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        borrow(self.rx.fd())
    }
}

fn borrow(socket: &Fd) -> BorrowedFd<'_> {
    // SAFETY: xsk-rs lends an `Fd` only from a queue, which keeps its socket open.
    unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) }
}

/// Sends `waiting` frames in copy mode, and returns how many are left. `kick` makes one call, and
/// says whether it stopped short (after a batch, a dropped frame or a full NIC) and what is left.
///
/// Older kernels move the ring's consumer only once they have taken every frame that they last saw
/// in it. A ring that stands still therefore means a full NIC only after enough calls to empty it.
fn copy_out(
    mut waiting: u32,
    mut kick: impl FnMut() -> io::Result<(bool, u32)>,
) -> io::Result<u32> {
    let mut unseen_batches = 0;
    while unseen_batches * KERNEL_BATCH < waiting {
        let (stopped_short, left) = kick()?;
        if left < waiting {
            waiting = left;
            unseen_batches = 0;
        } else if stopped_short {
            unseen_batches += 1;
        } else {
            break;
        }
    }
    Ok(waiting)
}

/// The system's error behind one of xsk-rs, whose own message says only that there was one.
fn os_error(error: impl Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_that_shows_progress_only_at_the_end_is_given_every_frame() {
        for frames in [1, 32, 33, 45, 64, 500] {
            let mut unsent = frames;
            let kick = || {
                unsent -= KERNEL_BATCH.min(unsent);
                Ok((unsent > 0, if unsent > 0 { frames } else { 0 }))
            };
            assert_eq!(copy_out(frames, kick).unwrap(), 0, "{frames} frames");
        }
    }

    #[test]
    fn a_full_nic_or_a_link_that_is_down_costs_few_calls() {
        for (is_full, expected) in [(true, 16), (false, 1)] {
            let mut calls = 0;
            let kick = || {
                calls += 1;
                Ok((is_full, 500))
            };
            assert_eq!(copy_out(500, kick).unwrap(), 500);
            assert_eq!(calls, expected);
        }
    }
}
