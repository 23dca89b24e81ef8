//! Distributions of download sizes: the built-in one, and tables from a user's file.

use fastrand::Rng;
use headstart_sim::draw::SIZE_CLASSES;
use headstart_units::parse_size;

use crate::Flow;

/// A distribution of download sizes, in classes. Within each, the logarithm is uniform.
#[derive(Clone, Debug, PartialEq)]
pub struct Sizes(Vec<Class>);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Class {
    low: f64,
    high: f64,
    /// The share of downloads in this class and those before it.
    cumulative: f64,
}

impl Sizes {
    fn new(classes: impl Iterator<Item = (u64, u64, f64)> + Clone) -> Self {
        let total: f64 = classes.clone().map(|class| class.2).sum();
        let classes = classes.scan(0.0, |sum, (low, high, weight)| {
            *sum += weight;
            Some(Class { low: low as f64, high: high as f64, cumulative: *sum / total })
        });
        Self(classes.collect())
    }

    pub(super) fn web() -> Self {
        Self::new(SIZE_CLASSES.iter().map(|&(low, high, weight)| (low, high, weight.into())))
    }

    /// A size on each line, and perhaps its weight, or else the share of downloads up to it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let lines = text.lines().map(str::trim).zip(1..);
        let is_blank = |line: &str| line.chars().all(|c| " \t,;\"".contains(c));
        let mut lines =
            lines.filter(|(line, _)| !is_blank(line) && !line.starts_with('#')).peekable();
        lines.next_if(|(line, _)| line.trim_start_matches('"').starts_with(char::is_alphabetic));
        let rows = lines.map(|(line, number)| {
            parse_row(line).ok_or_else(|| {
                let shown: String = line.chars().take(40).collect();
                format!("line {number}: {shown:?} is not a size and a weight; write the like of 15kB, 0.2")
            })
        });
        let mut rows = rows.collect::<Result<Vec<_>, _>>()?;
        rows.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        if is_cdf(&Vec::from_iter(rows.iter().map(|row| row.1))) {
            (1..rows.len()).rev().for_each(|index| rows[index].1 -= rows[index - 1].1);
        }
        rows.retain(|row| row.1 > 0.0);
        if !(f64::MIN_POSITIVE..f64::MAX).contains(&rows.iter().map(|row| row.1).sum()) {
            return Err("line 1: no size has a weight; write a size on each line".into());
        }
        Ok(Self::new(rows.iter().map(|&(size, weight)| (size, size, weight))))
    }

    /// The mean size in bytes.
    pub fn mean(&self) -> f64 {
        let shares_before = [0.0].into_iter().chain(self.0.iter().map(|class| class.cumulative));
        let part = |(&Class { low, high, cumulative }, before): (&Class, f64)| {
            (cumulative - before) * if low == high { low } else { (high - low) / (high / low).ln() }
        };
        self.0.iter().zip(shares_before).map(part).sum()
    }

    /// One size in bytes.
    pub fn draw(&self, rng: &mut Rng) -> u64 {
        let ticket = rng.f64();
        let index = self.0.partition_point(|class| class.cumulative <= ticket);
        let Class { low, high, .. } = self.0[index.min(self.0.len() - 1)];
        (low * (high / low).powf(rng.f64())) as u64
    }
}

/// Whether a second column, in order of size, holds cumulative shares and not weights.
fn is_cdf(column: &[f64]) -> bool {
    let &[first, .., last] = column else { return false };
    let whole = if last <= 1.0 { 1.0 } else { 100.0 };
    if !column.is_sorted() || first == last || last > whole {
        return false;
    }
    // A published one is often rounded, or cut off just short of its end.
    let is_whole = last >= 0.99 * whole;
    if is_whole {
        tracing::info!("the second column of the sizes rises to {last}, so it is read as a CDF");
    } else if column.iter().sum::<f64>() > 1.01 * whole {
        tracing::warn!(
            "the second column of the sizes is read as weights; if it is a CDF, end it with {whole}"
        );
    }
    is_whole
}

/// A bare size is bytes. Where a semicolon or a tab parts the columns, a comma is a decimal point.
fn parse_row(line: &str) -> Option<(u64, f64)> {
    let line = line.replace('"', "");
    let spaced =
        || line.rsplit_once(' ').filter(|(_, last)| !last.starts_with(char::is_alphabetic));
    let columns = line.split_once([';', '\t']).or(line.split_once(',')).or_else(spaced);
    let (size, weight) = columns.unwrap_or((&line, "1"));
    let size = size.trim().replace(',', ".");
    let bytes =
        size.parse().map(|bytes: f64| bytes.round() as u64).or_else(|_| parse_size(&size)).ok()?;
    let weight: f64 = weight.trim().trim_end_matches('%').trim().replace(',', ".").parse().ok()?;
    // A CDF may open with no downloads of no bytes.
    let is_size = (1..=Flow::ENDLESS).contains(&bytes) || bytes == 0 && weight == 0.0;
    (is_size && weight >= 0.0).then_some((bytes, weight))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_reads_alike_however_it_was_saved() {
        let clean = Sizes::parse("10000,1\n2000000,3").unwrap();
        for text in [
            "Size;Share\n;\n10 kB;0,25\n2 MB;0,75",
            "# measured\n\"10kB\"\t25%\n\"2mb\"\t75%",
            "1.0e+04 0.25\n2.0e+06 1",
            "bytes,cdf\n10000,25\n2000000,100",
            "2MB,1\n10kB,0.25",
            "0 0\n10kB 25\n2MB 100",
        ] {
            assert_eq!(Sizes::parse(text).as_ref(), Ok(&clean), "{text}");
        }
        assert_eq!(Sizes::parse("10 kB\n30kB").unwrap().mean(), 20_000.0);
        let rounded = Sizes::parse("10kB,0.5\n100kB,0.9\n1MB,0.999").unwrap();
        assert_eq!((rounded.mean() / 1000.0).round(), 144.0);
        for bad in ["", "size", "1,2,3,4", "5kB,-1", "0", "5kB,0", "1\nmany"] {
            assert!(Sizes::parse(bad).unwrap_err().starts_with("line "), "{bad}");
        }
    }
}
