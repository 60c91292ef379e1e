//! Linux's `fvaddr` watches the addresses that it is given. Here they are the largest allocation's.

use std::collections::BTreeMap;
use std::ops::Range;

use tiervm_units::Site;

use crate::Resident;

#[derive(Default)]
pub struct LargestAllocation {
    census: BTreeMap<Site, Vec<Range<u32>>>,
    watched_pages: usize,
}

impl LargestAllocation {
    pub fn begin_census(&mut self) {
        self.census.clear();
    }

    pub fn count(&mut self, residents: &[Resident]) {
        for Resident { pages, site, .. } in residents {
            let runs = self.census.entry(*site).or_default();
            match runs.last_mut() {
                Some(run) if run.end == pages.start.0 => run.end = pages.end().0,
                _ => runs.push(pages.start.0..pages.end().0),
            }
        }
    }

    /// Ends a census. Returns an allocation's addresses if it is larger than any has been.
    pub fn take_larger(&mut self) -> Option<Vec<Range<u32>>> {
        let pages = |runs: &Vec<Range<u32>>| runs.iter().map(Range::len).sum::<usize>();
        let largest = (std::mem::take(&mut self.census).into_values()).max_by_key(pages);
        let larger = largest.filter(|runs| pages(runs) > self.watched_pages)?;
        self.watched_pages = pages(&larger);
        Some(larger)
    }
}
