//! Puts received bytes in order, and holds them until they are read.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::{Bytes, BytesMut};

use crate::ranges::RangeSet;

/// Neighbouring segments are gathered into chunks of about this size.
const CHUNK: usize = 64 << 10;
/// Each piece beyond a hole costs about this much besides its bytes, so the window pays for it.
const PIECE_COST: u64 = 256;
/// Pieces that any window may hold.
const MIN_PIECES: u64 = 256;

#[derive(Default)]
pub(crate) struct Reassembly {
    /// The offset after the last byte in order.
    next: u64,
    /// The offset of the first byte not yet read.
    read: u64,
    /// The unread chunks before `newest`. A reader that keeps up never has any, nor their queue.
    older: VecDeque<BytesMut>,
    /// The last unread chunk. It is empty only if all has been read.
    newest: BytesMut,
    /// Pieces beyond a hole, by offset. They do not overlap.
    early: BTreeMap<u64, Vec<u8>>,
    held: RangeSet,
    /// The bytes in `early`.
    early_bytes: usize,
}

impl Reassembly {
    pub(crate) fn next(&self) -> u64 {
        self.next
    }

    pub(crate) fn read_offset(&self) -> u64 {
        self.read
    }

    /// The bytes held, with the cost of keeping track of those beyond a hole.
    pub(crate) fn memory(&self) -> usize {
        (self.next - self.read) as usize + self.early_bytes + self.early.len() * PIECE_COST as usize
    }

    /// The ranges held beyond a hole.
    pub(crate) fn held(&self) -> &RangeSet {
        &self.held
    }

    /// The lowest run of `range` that has been received before.
    pub(crate) fn first_duplicate(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.start < self.next {
            Some(range.start..range.end.min(self.next))
        } else {
            self.held.first_overlap(range)
        }
    }

    /// Keeps the bytes of `data` that are new. Where copies differ, the first stands.
    pub(crate) fn insert(&mut self, start: u64, data: &[u8], window: u64) {
        let end = start + data.len() as u64;
        let mut at = start;
        loop {
            at = at.max(self.next);
            if at >= end {
                return;
            }
            let known = self.held.first_overlap(at..end).unwrap_or(end..end);
            let fresh = &data[(at - start) as usize..(known.start - start) as usize];
            if at == self.next {
                self.append(fresh);
            } else if !fresh.is_empty() {
                self.hold(at, fresh, window);
            }
            at = known.end;
        }
    }

    pub(crate) fn unread(&self) -> impl Iterator<Item = &[u8]> {
        let chunks = self.older.iter().chain([&self.newest]);
        chunks.filter(|chunk| !chunk.is_empty()).map(|chunk| &chunk[..])
    }

    pub(crate) fn take(&mut self, most: usize) -> Option<Bytes> {
        let front = self.older.front_mut().unwrap_or(&mut self.newest);
        let chunk = if front.len() > most {
            front.split_to(most)
        } else {
            self.older.pop_front().unwrap_or_else(|| std::mem::take(&mut self.newest))
        };
        self.read += chunk.len() as u64;
        if self.older.is_empty() && self.older.capacity() > 0 {
            // An idle connection holds no buffer.
            self.older = VecDeque::new();
        }
        (!chunk.is_empty()).then(|| chunk.into())
    }

    /// Drops what can no longer be put in order.
    pub(crate) fn discard_early(&mut self) {
        self.early = BTreeMap::new();
        self.held = RangeSet::default();
        self.early_bytes = 0;
    }

    fn append(&mut self, data: &[u8]) {
        self.next += data.len() as u64;
        if self.newest.is_empty() || self.newest.len() + data.len() > CHUNK {
            self.push_chunk(data.into());
        } else {
            self.newest.extend_from_slice(data);
        }
        let Some(joined) = self.held.containing(self.next) else { return };
        while let Some(piece) = self.early.first_entry().filter(|piece| *piece.key() < joined.end) {
            let piece = piece.remove();
            if piece.len() < PIECE_COST as usize {
                self.newest.extend_from_slice(&piece);
            } else {
                self.push_chunk(Bytes::from(piece).into());
            }
        }
        self.early_bytes -= (joined.end - joined.start) as usize;
        self.next = joined.end;
        self.held.remove(joined);
    }

    fn push_chunk(&mut self, chunk: BytesMut) {
        let previous = std::mem::replace(&mut self.newest, chunk);
        if !previous.is_empty() {
            self.older.push_back(previous);
        }
    }

    fn hold(&mut self, start: u64, data: &[u8], window: u64) {
        let has_room = (self.early.len() as u64) < (window / PIECE_COST).max(MIN_PIECES);
        match self.early.range_mut(..start).next_back() {
            Some((&at, piece)) if at + piece.len() as u64 == start && piece.len() < CHUNK => {
                piece.extend_from_slice(data);
            }
            _ if has_room => drop(self.early.insert(start, data.to_vec())),
            // Only a peer that scatters tiny segments gets here. It has not been told of these.
            _ => return,
        }
        self.early_bytes += data.len();
        self.held.insert(start..start + data.len() as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_pieces_in_any_order_read_back_once() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let stream: Vec<u8> = (0..5000).map(|_| rng.u8(..)).collect();
            let mut buffer = Reassembly::default();
            let mut read = Vec::new();
            while read.len() < stream.len() {
                let start = rng.usize(read.len().saturating_sub(100)..stream.len());
                let end = stream.len().min(start + rng.usize(..400));
                buffer.insert(start as u64, &stream[start..end], 1 << 20);
                while let Some(chunk) = buffer.take(usize::MAX) {
                    assert!(!chunk.is_empty(), "seed {seed}");
                    read.extend(chunk);
                }
            }
            assert_eq!(read, stream, "seed {seed}");
            assert!(buffer.early.is_empty() && buffer.held.is_empty(), "seed {seed}");
        }
    }

    #[test]
    fn long_runs_behind_a_hole_are_peeked_and_read_in_any_sizes() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut stream = vec![0; 5 * CHUNK];
            rng.fill(&mut stream);
            let mut segments = Vec::from_iter(stream.chunks(1448).zip((0..).step_by(1448)));
            let late = segments.remove(rng.usize(..segments.len()));
            segments.push(late);
            let mut buffer = Reassembly::default();
            for (data, start) in segments {
                buffer.insert(start, data, 1 << 20);
            }
            while let unread @ [_, ..] = &stream[buffer.read_offset() as usize..] {
                assert!(Vec::from_iter(buffer.unread()).concat() == unread, "seed {seed}");
                let most = rng.usize(1..2 * CHUNK);
                let chunk = buffer.take(most).unwrap();
                assert!(chunk.len() <= most && unread.starts_with(&chunk), "seed {seed}");
            }
            assert_eq!((buffer.take(1), buffer.unread().next()), (None, None));
            assert_eq!((buffer.older.capacity(), buffer.newest.capacity()), (0, 0));
        }
    }

    #[test]
    fn scattered_single_bytes_cost_no_more_than_the_window() {
        let mut buffer = Reassembly::default();
        let window = 1 << 20;
        for offset in (1..window).step_by(2) {
            buffer.insert(offset, b"x", window);
        }
        assert_eq!(buffer.early.len() as u64, window / PIECE_COST);
        buffer.insert(0, b"y", window);
        assert_eq!(buffer.next(), 2);
    }
}
