//! Reusable read buffers, and a count of the memory that they hold.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

const SMALLEST: usize = 1 << 10;
/// The most that one read returns.
pub(super) const LARGEST: usize = 1 << 18;
/// Buffers come in every power of two between those.
const SIZES: usize = (LARGEST / SMALLEST).ilog2() as usize + 1;
/// The kernel's copy runs several times slower on AMD processors when its destination lies just
/// past a page boundary, which is where the allocator puts large blocks.
const ALIGNMENT: usize = 64;
/// The most kept for reuse, which is what an idle server holds.
const MAX_SPARE: usize = 8 << 20;

#[derive(Clone, Default)]
pub(super) struct Pool(Arc<Shared>);

#[derive(Default)]
struct Shared {
    lent: AtomicUsize,
    spare: Mutex<Spare>,
}

#[derive(Default)]
struct Spare {
    /// Stacks, so that the next buffer is the likeliest to be in the CPU's cache.
    by_size: [Vec<Box<[u8]>>; SIZES],
    bytes: usize,
}

fn size_index(size: usize) -> Option<usize> {
    let pooled = size.is_power_of_two() && (SMALLEST..=LARGEST).contains(&size);
    pooled.then(|| (size / SMALLEST).ilog2() as usize)
}

impl Pool {
    /// A buffer of `length` bytes, or of [`LARGEST`] if that is less, with arbitrary contents.
    pub(super) fn take(&self, length: usize) -> Buffer {
        let length = length.min(LARGEST);
        let size = length.next_power_of_two().max(SMALLEST);
        let reused = self.0.spare.lock().ok().and_then(|mut spare| {
            let memory = spare.by_size[size_index(size)?].pop()?;
            spare.bytes -= size;
            Some(memory)
        });
        let memory = reused.unwrap_or_else(|| vec![0; size + ALIGNMENT].into());
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        self.lend(memory, size, start..start + length)
    }

    /// Counts `bytes` as lent until the result is dropped.
    pub(super) fn adopt(&self, bytes: Vec<u8>) -> Bytes {
        let length = bytes.len();
        self.lend(bytes.into(), length, 0..length).freeze(length)
    }

    fn lend(&self, memory: Box<[u8]>, size: usize, used: Range<usize>) -> Buffer {
        self.0.lent.fetch_add(size, Relaxed);
        Buffer { memory, size, used, pool: self.clone() }
    }

    /// The size of all buffers now in use.
    pub(super) fn lent(&self) -> usize {
        self.0.lent.load(Relaxed)
    }
}

/// Memory that returns to its pool when dropped.
pub(super) struct Buffer {
    memory: Box<[u8]>,
    /// What it counts for, without the padding that aligns it.
    size: usize,
    used: Range<usize>,
    pool: Pool,
}

impl Buffer {
    /// Shares the first `filled` bytes.
    pub(super) fn freeze(mut self, filled: usize) -> Bytes {
        self.used.end = self.used.start + filled;
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[self.used.clone()]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.used.clone()]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let size = self.size;
        self.pool.0.lent.fetch_sub(size, Relaxed);
        if let Some(index) = size_index(size)
            && self.memory.len() == size + ALIGNMENT
            && let Ok(mut spare) = self.pool.0.spare.lock()
            && spare.bytes + size <= MAX_SPARE
        {
            spare.bytes += size;
            spare.by_size[index].push(std::mem::take(&mut self.memory));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_reused_once_its_last_slice_is_dropped() {
        let pool = Pool::default();
        let bytes = pool.take(3000).freeze(2000);
        let address = bytes.as_ptr();
        let tail = bytes.slice(1000..);
        assert!(address.addr().is_multiple_of(ALIGNMENT));
        drop(bytes);
        assert_eq!(pool.lent(), 4096);
        drop(tail);
        assert_eq!(pool.lent(), 0);
        assert_eq!(pool.take(4096).as_ref().as_ptr(), address);
    }

    #[test]
    fn a_peak_is_not_kept() {
        let pool = Pool::default();
        drop((0..200).map(|_| pool.take(usize::MAX)).collect::<Vec<_>>());
        assert_eq!(pool.0.spare.lock().unwrap().bytes, MAX_SPARE);
    }
}
