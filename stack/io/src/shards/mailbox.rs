//! Carries packets from the loop that they arrived at to the loop that owns their connection.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use headstart_core::{Arrival, Defragmenter, connection_of};

use super::Steering;

/// The most bytes that wait for one loop. Beyond it packets are dropped, as by a full ring.
const CAPACITY: usize = 8 << 20;

/// Packets end to end. Two batches change places, so steady passing allocates nothing.
#[derive(Debug, Default)]
struct Batch {
    bytes: Vec<u8>,
    packets: Vec<(usize, Arrival)>,
}

#[derive(Debug)]
struct Mailbox {
    /// Spares the owner the lock while there is nothing to collect.
    has_mail: AtomicBool,
    batch: Mutex<Batch>,
    owner: Waker,
}

impl Mailbox {
    fn lock(&self) -> MutexGuard<'_, Batch> {
        self.batch.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One loop's access to all the mailboxes.
#[derive(Debug)]
pub(crate) struct Mailboxes {
    index: usize,
    steering: Arc<Steering>,
    mailboxes: Arc<[Mailbox]>,
    /// Only a whole packet shows its owner, and its fragments may arrive at any loop.
    fragments: Arc<Mutex<Defragmenter>>,
    spare: Batch,
    passed_on: u64,
    dropped: u64,
}

impl Mailboxes {
    /// One for each of the loops that `owners` wake.
    pub(crate) fn between(
        steering: &Arc<Steering>,
        owners: impl Iterator<Item = Waker>,
    ) -> Vec<Self> {
        let mailbox = |owner| Mailbox { has_mail: false.into(), batch: Mutex::default(), owner };
        let mailboxes: Arc<[_]> = owners.map(mailbox).collect();
        let fragments = Arc::<Mutex<Defragmenter>>::default();
        let post = |index| Self {
            fragments: fragments.clone(),
            index,
            steering: steering.clone(),
            mailboxes: mailboxes.clone(),
            spare: Batch::default(),
            passed_on: 0,
            dropped: 0,
        };
        (0..mailboxes.len()).map(post).collect()
    }

    pub(crate) fn loops(&self) -> usize {
        self.mailboxes.len()
    }

    /// Takes `packet` if another loop owns it or it is a fragment, and says whether it did.
    pub(crate) fn pass_on(&mut self, packet: &[u8], mut arrival: Arrival) -> bool {
        match self.owner(packet) {
            Some(owner) if owner != self.index => self.post(owner, packet, arrival),
            None if Defragmenter::is_fragment(packet) => {
                let mut fragments = self.fragments.lock().unwrap_or_else(PoisonError::into_inner);
                let whole = fragments.push(arrival.time, packet);
                drop(fragments);
                arrival.checksum_verified = false;
                if let Some(whole) = whole {
                    self.post(self.owner(&whole).unwrap_or(self.index), &whole, arrival);
                }
            }
            _ => return false,
        }
        true
    }

    fn owner(&self, packet: &[u8]) -> Option<usize> {
        connection_of(packet).map(|(local, peer)| self.steering.owner(local, peer))
    }

    fn post(&mut self, owner: usize, packet: &[u8], arrival: Arrival) {
        let mailbox = &self.mailboxes[owner];
        let mut batch = mailbox.lock();
        if batch.bytes.len() + packet.len() > CAPACITY {
            self.dropped += 1;
            return;
        }
        batch.bytes.extend_from_slice(packet);
        batch.packets.push((packet.len(), arrival));
        self.passed_on += 1;
        let had_mail = mailbox.has_mail.swap(true, Ordering::AcqRel);
        drop(batch);
        if !had_mail {
            mailbox.owner.wake_by_ref();
        }
    }

    /// Gives `receive` the packets that other loops have passed on, in order.
    pub(crate) fn collect(&mut self, mut receive: impl FnMut(&[u8], Arrival)) {
        let mailbox = &self.mailboxes[self.index];
        if !mailbox.has_mail.load(Ordering::Acquire) {
            return;
        }
        let mut batch = mailbox.lock();
        std::mem::swap(&mut *batch, &mut self.spare);
        mailbox.has_mail.store(false, Ordering::Release);
        drop(batch);
        let mut start = 0;
        for (length, arrival) in self.spare.packets.drain(..) {
            receive(&self.spare.bytes[start..start + length], arrival);
            start += length;
        }
        self.spare.bytes.clear();
    }

    /// The packets that this loop has passed on, and those that found no room.
    pub(super) fn totals(&self) -> (u64, u64) {
        (self.passed_on, self.dropped)
    }
}

#[cfg(test)]
mod tests {
    use headstart_core::Time;

    use super::*;

    /// The posts of two loops, of which the second owns everything.
    fn posts() -> [Mailboxes; 2] {
        let steering = Arc::new(Steering::new(&[0; Steering::KEY_LEN], vec![1]));
        let owners = [Waker::noop(); 2].into_iter().cloned();
        Mailboxes::between(&steering, owners).try_into().unwrap()
    }

    /// An IPv6 segment of 1024 bytes.
    fn segment(mark: u8) -> Vec<u8> {
        let mut packet = vec![mark; 1024];
        packet[..8].copy_from_slice(&[0x60, 0, 0, 0, 0x03, 0xd8, 6, 64]);
        packet[40 + 12] = 5 << 4;
        packet
    }

    #[test]
    fn strays_reach_their_owner_in_order_with_their_arrival_times() {
        let [mut first, mut second] = posts();
        for mark in [1, 2] {
            assert!(first.pass_on(&segment(mark), Arrival::at(Time::from_nanos(mark.into()))));
        }
        assert!(!second.pass_on(&segment(3), Arrival::at(Time::ZERO)));
        assert!(!first.pass_on(b"no connection", Arrival::at(Time::ZERO)));
        let mut seen = Vec::new();
        for _ in 0..2 {
            second.collect(|packet, arrival| seen.push((packet.to_vec(), arrival.time.as_nanos())));
        }
        assert_eq!(seen, [(segment(1), 1), (segment(2), 2)]);
    }

    #[test]
    fn a_loop_that_falls_behind_costs_bounded_memory() {
        let [mut first, _second] = posts();
        let packet = segment(1);
        let room = CAPACITY as u64 / 1024;
        for _ in 0..room + 5 {
            first.pass_on(&packet, Arrival::at(Time::ZERO));
        }
        assert_eq!(first.totals(), (room, 5));
    }
}
