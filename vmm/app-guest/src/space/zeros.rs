//! Anonymous memory that is read and never written, which holds nothing.
//!
//! A read where no page has a frame yet maps the whole window to a page of zeros. The first write
//! there gives the window its frames, so it costs one exit for 2 MiB, as a first write does anywhere.
//! From then on the memory engine tells reads from writes, for which it needs the leaves' dirty bits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use tiervm_units::PAGE_SIZE;

use super::Space;
use super::areas::Area;
use crate::base::Error;
use crate::machine::{Entry, Leaf, WINDOW};

impl Space {
    /// Maps zeros wherever the area has no frame in the window of `address`.
    pub fn map_zeros(&self, area: &Area, address: u64) -> Result<(), Error> {
        let window = address / WINDOW;
        let zeros = self.frames.zeros.page_for(&self.tables.create(address)?)?;
        let entry = Entry::of_zeros(zeros, area.protection);
        self.has_zeros.store(true, SeqCst);
        for page in (area.within(&(window * WINDOW..(window + 1) * WINDOW))).step_by(PAGE_SIZE) {
            let leaf = self.tables.create(page)?;
            if leaf.get().is_none() {
                leaf.set(entry);
            }
        }
        Ok(())
    }

    /// Must come before a leaf of `range` gets a frame, or loses any right.
    pub fn unmap_zeros(&self, range: Range<u64>) {
        if self.has_zeros.load(SeqCst) {
            let take = |(_, leaf): (u64, Leaf)| leaf.zeros().inspect(|_| leaf.clear());
            let pages = BTreeSet::from_iter(self.tables.leaves(range).filter_map(take));
            pages
                .into_iter()
                .for_each(|page| self.frames.zeros.flush(page));
        }
    }

    /// Whether the program can read zeros there that take none of its memory.
    pub fn reads_as_zeros(&self, address: u64) -> bool {
        self.tables
            .leaf(address)
            .is_some_and(|leaf| match leaf.get() {
                Some(entry) => {
                    entry.allows(false) && self.frames.memory().reads_as_zeros(entry.frame())
                }
                None => leaf.zeros().is_some(),
            })
    }
}
