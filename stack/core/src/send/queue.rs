//! The bytes written and not yet acknowledged, as shared chunks addressed by stream offset.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use crate::Transmit;

/// Writes shorter than this are joined by copying, so that a few slices always fill a segment.
const SMALL_WRITE: usize = 256;
const MAX_JOINED: usize = 2048;
/// The most that is copied to free the acknowledged part of a chunk.
const MAX_COMPACTED: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct SendQueue {
    chunks: VecDeque<Chunk>,
    /// A guess for the next search, since segments leave in order.
    last_found: Cell<usize>,
    end: u64,
    finished: bool,
}

struct Chunk {
    start: u64,
    bytes: Bytes,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

pub(crate) type Slices<'a> = [&'a [u8]; Transmit::MAX_SLICES];

impl SendQueue {
    /// The offset after the last byte written, which the FIN takes.
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// The bytes held, which include the acknowledged part of the first chunk.
    pub(crate) fn memory(&self) -> usize {
        self.chunks.front().map_or(0, |first| (self.end - first.start) as usize)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.finished
    }

    pub(crate) fn finish(&mut self) {
        self.finished = true;
    }

    pub(crate) fn push(&mut self, bytes: Bytes) {
        let start = self.end;
        self.end += bytes.len() as u64;
        match self.chunks.back_mut() {
            _ if bytes.is_empty() => {}
            Some(last) if bytes.len() < SMALL_WRITE && last.bytes.len() < MAX_JOINED => {
                last.bytes = [&last.bytes[..], &bytes[..]].concat().into();
            }
            _ => self.chunks.push_back(Chunk { start, bytes }),
        }
    }

    /// Drops the chunks that lie wholly before `offset`.
    pub(crate) fn release(&mut self, offset: u64) {
        while self.chunks.front().is_some_and(|chunk| chunk.end() <= offset) {
            self.chunks.pop_front();
        }
        if self.chunks.is_empty() {
            self.discard();
        }
    }

    /// Frees the first chunk's bytes before `offset`, if they are most of it.
    pub(crate) fn compact(&mut self, offset: u64) {
        let Some(first) = self.chunks.front_mut() else { return };
        let (spent, rest) = first.bytes.split_at((offset - first.start) as usize);
        if rest.len() <= spent.len().min(MAX_COMPACTED) {
            *first = Chunk { start: offset, bytes: Bytes::copy_from_slice(rest) };
        }
    }

    /// Drops the bytes from `end` on.
    pub(crate) fn truncate(&mut self, end: u64) {
        self.chunks.truncate(self.chunks.partition_point(|chunk| chunk.start < end));
        if let Some(last) = self.chunks.back_mut() {
            last.bytes.truncate((end - last.start) as usize);
        }
        self.end = end;
    }

    pub(crate) fn discard(&mut self) {
        self.chunks = VecDeque::new();
    }

    /// The furthest offset that one transmit starting at `start` can reach, the FIN aside.
    pub(crate) fn reach(&self, start: u64) -> u64 {
        if self.chunks.len() <= Transmit::MAX_SLICES {
            return self.end;
        }
        self.chunks.get(self.find(start) + Transmit::MAX_SLICES).map_or(self.end, |next| next.start)
    }

    /// The bytes of `range`, which is within [`Self::reach`], and the number of slices used.
    pub(crate) fn slices(&self, range: Range<u64>) -> (Slices<'_>, usize) {
        let mut slices = Slices::default();
        let mut count = 0;
        let chunks = self.chunks.range(self.find(range.start)..);
        for (slice, chunk) in slices.iter_mut().zip(chunks.take_while(|c| c.start < range.end)) {
            let from = range.start.saturating_sub(chunk.start) as usize;
            let to = (range.end.min(chunk.end()) - chunk.start) as usize;
            *slice = &chunk.bytes[from..to];
            count += 1;
        }
        (slices, count)
    }

    fn find(&self, offset: u64) -> usize {
        let holds = |chunk: &Chunk| (chunk.start..chunk.end()).contains(&offset);
        if !self.chunks.get(self.last_found.get()).is_some_and(holds) {
            self.last_found.set(self.chunks.partition_point(|chunk| chunk.end() <= offset));
        }
        self.last_found.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_within_reach_reads_back_and_reach_fills_a_segment() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let stream: Vec<u8> = (0..60_000).map(|_| rng.u8(..)).collect();
            let mut queue = SendQueue::default();
            let largest = [2, 300, 5000][seed as usize % 3];
            while let Some(rest) = stream.get(queue.end() as usize..).filter(|r| !r.is_empty()) {
                let len = rng.usize(..largest).min(rest.len());
                queue.push(Bytes::copy_from_slice(&rest[..len]));
            }
            let mut start = 0;
            while start < queue.end() {
                queue.release(start);
                let reach = queue.reach(start);
                assert!(reach >= queue.end().min(start + 1460), "seed {seed}");
                let end = rng.u64(start + 1..=reach);
                let (slices, count) = queue.slices(start..end);
                assert_eq!(slices[..count].concat(), stream[start as usize..end as usize]);
                start = end;
            }
        }
    }
}
