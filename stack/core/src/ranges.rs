//! A set of stream offsets, kept as disjoint ranges.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Debug, Default)]
pub(crate) struct RangeSet {
    /// Ends by start. No two ranges touch.
    ranges: BTreeMap<u64, u64>,
}

impl RangeSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.ranges.len()
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.ranges.iter().map(|(&start, &end)| start..end)
    }

    #[inline]
    pub(crate) fn containing(&self, offset: u64) -> Option<Range<u64>> {
        if self.is_empty() {
            return None;
        }
        // Most questions are about the highest range, which takes no search.
        let highest = self.ranges.last_key_value().filter(|(start, _)| **start <= offset);
        let (&start, &end) = highest.or_else(|| self.ranges.range(..=offset).next_back())?;
        (offset < end).then_some(start..end)
    }

    /// The lowest run of `range` that is in the set.
    #[inline]
    pub(crate) fn first_overlap(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() || *self.ranges.last_key_value()?.1 <= range.start {
            return None;
        }
        let held = self
            .containing(range.start)
            .or_else(|| self.ranges.range(range.clone()).next().map(|(&start, &end)| start..end))?;
        Some(held.start.max(range.start)..held.end.min(range.end))
    }

    pub(crate) fn insert(&mut self, range: Range<u64>) {
        let Range { mut start, mut end } = range;
        if let Some(mut highest) = self.ranges.last_entry()
            && (*highest.key()..=*highest.get()).contains(&start)
        {
            highest.insert(end.max(*highest.get()));
            return;
        }
        while let Some((&other_start, &other_end)) = self.ranges.range(..=end).next_back()
            && other_end >= start
        {
            self.ranges.remove(&other_start);
            start = start.min(other_start);
            end = end.max(other_end);
        }
        if start < end {
            self.ranges.insert(start, end);
        }
    }

    pub(crate) fn remove(&mut self, range: Range<u64>) {
        while let Some(overlap) = self.first_overlap(range.clone())
            && let Some(held) = self.containing(overlap.start)
        {
            self.ranges.remove(&held.start);
            for rest in [held.start..overlap.start, overlap.end..held.end] {
                if !rest.is_empty() {
                    self.ranges.insert(rest.start, rest.end);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_bitmap() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut set = RangeSet::default();
            let mut bits = [false; 128];
            for _ in 0..60 {
                let start = rng.u64(..100);
                let range = start..start + rng.u64(..12);
                let first_held = range.clone().find(|&offset| bits[offset as usize]);
                let overlap = set.first_overlap(range.clone());
                assert_eq!(overlap.map(|run| run.start), first_held, "seed {seed}");

                let insert = rng.u8(..3) > 0;
                bits[range.start as usize..range.end as usize].fill(insert);
                if insert {
                    set.insert(range)
                } else {
                    set.remove(range)
                }
                for (offset, &bit) in bits.iter().enumerate() {
                    assert_eq!(set.containing(offset as u64).is_some(), bit, "seed {seed}");
                }
                let runs = bits.windows(2).filter(|pair| pair[0] && !pair[1]).count();
                assert_eq!(set.len(), runs, "seed {seed}");
            }
        }
    }
}
