//! Counts what a device takes.

use crate::{Egress, Transmit};

pub(super) struct Counted<'a, E> {
    pub egress: &'a mut E,
    pub packets: usize,
    pub bytes: usize,
}

impl<E: Egress> Egress for Counted<'_, E> {
    fn send(&mut self, transmit: &Transmit<'_>) -> usize {
        let taken = self.egress.send(transmit);
        self.packets += taken;
        if let Some(last) = taken.checked_sub(1) {
            self.bytes += last * transmit.packet_len(0) + transmit.packet_len(last);
        }
        taken
    }
}
