//! Which pages are in far memory, known from histograms alone.
//!
//! They are exactly those at or past some age: a demotion lowers that boundary to the threshold,
//! and each scan raises it by one, because a raised threshold brings nothing back. Ages stop at
//! their highest value, so a boundary past it leaves only a part of the oldest pages far.

use tiervm_units::Age;

use super::trace::{Record, Trace};

const OLDEST: usize = Age::MAX.0 as usize;

pub struct FarMemory {
    boundary: usize,
    /// As if every page compressed.
    pub pages: f64,
    /// The share of the oldest pages that are far, once the boundary is past them.
    oldest_share: f64,
}

impl FarMemory {
    pub const EMPTY: Self = Self {
        boundary: usize::MAX,
        pages: 0.0,
        oldest_share: 0.0,
    };

    /// Takes out the far pages among those touched, given by age, and counts them.
    pub fn promote(&mut self, touched: &[u64]) -> f64 {
        let promoted = match self.boundary {
            ..=OLDEST => touched.iter().skip(self.boundary).sum::<u64>() as f64,
            _ => touched
                .get(OLDEST)
                .map_or(0.0, |&pages| pages as f64 * self.oldest_share),
        };
        self.pages = (self.pages - promoted).max(0.0);
        promoted
    }

    /// Ages the pages, then moves out all that have reached the threshold.
    pub fn demote(&mut self, trace: &Trace, record: &Record, threshold: Option<Age>) {
        let aged = self.boundary.saturating_add(record.scans as usize);
        self.boundary = threshold.map_or(aged, |age| aged.min(age.0.into()));
        let young: u64 = trace
            .ages(record)
            .take(self.boundary.min(OLDEST))
            .skip(1)
            .sum();
        let old = (record.cold_pages - young) as f64;
        self.pages = if self.boundary <= OLDEST {
            old
        } else {
            self.pages.min(old)
        };
        self.oldest_share = self.pages / old.max(1.0);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn with_no_threshold_pages_that_reach_the_highest_age_stay_in_dram() {
        let oldest = |pages| [&[0; OLDEST][..], &[pages]].concat();
        let (mut trace, mut far) = (Trace::default(), FarMemory::EMPTY);
        trace.push(Duration::ZERO, 1, 0, &oldest(100), &[]);
        trace.push(Duration::ZERO, 1, 0, &oldest(400), &[]);
        far.demote(&trace, &trace.records[0], Some(Age::MAX));
        far.demote(&trace, &trace.records[1], None);
        assert_eq!(far.pages, 100.0);
        assert_eq!(far.promote(&oldest(40)), 10.0);
    }
}
