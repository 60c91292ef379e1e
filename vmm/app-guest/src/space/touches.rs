//! The space as the processor's model sees it, and the faults that Linux would have taken in it.
//!
//! The VMM maps pages long before they are used. So a leaf has a bit for whether the model has seen it
//! used, and the memory engine has one for whether a frame has been paid for.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tiervm_cpu::{Fault, Mapping, Pages};
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_units::{HUGE_PAGES, PAGE_BYTES, PAGE_SIZE, Page, PageRange, Place};

use super::chores::Chore;
use super::{EVERYTHING, Space};
use crate::machine::{Entry, Leaf};

/// Linux maps so much of a file's cached pages at one fault.
const FAULT_AROUND: u64 = 16 * PAGE_BYTES;

/// What stands for the one page that Linux maps for all unwritten ones.
const ZEROS: Mapping = Mapping {
    page: Page(u32::MAX),
    place: Place::Dram,
    is_huge: false,
    machine_frame: None,
    fault: None,
};

impl Space {
    pub fn unmappings(&self) -> u64 {
        self.unmappings.load(Relaxed)
    }

    /// The pages of `range` are about to lose their contents.
    pub fn note_unmapping(&self, range: Range<u64>) {
        self.unmappings.fetch_add(1, Relaxed);
        let seen = self
            .tables
            .entries(range)
            .filter(|(_, leaf, _)| leaf.set_seen(false));
        self.note_chore(Chore::Released(seen.count().try_into().unwrap_or(u32::MAX)));
    }

    /// The VMM has written to the page at `address`.
    pub fn note_write(&self, address: u64, entry: Entry) {
        let memory = self.frames.memory();
        let is_first = !memory.places().of(entry.frame()).is_filled && !entry.is_borrowed();
        if is_first {
            memory.note_first_writes(&[entry.frame()]);
        }
        if is_first || !entry.is_seen() {
            let page = crate::base::page_floor(address);
            self.note_chore(Chore::Touched {
                range: page..page + PAGE_BYTES,
                writes: true,
            });
        }
    }

    /// Takes the pages in use as seen. Nothing tells which leaves to zeros were read, so all are taken.
    pub fn see_used_pages(&self) {
        let leaves = Vec::from_iter(self.tables.entries(EVERYTHING));
        let runs = PageRange::runs(leaves.iter().map(|(.., entry)| entry.frame()));
        let used = (runs.into_iter()).flat_map(|run| self.frames.memory().used(run));
        let used = leaves.iter().zip(used).filter(|(_, is_used)| *is_used);
        used.for_each(|((_, leaf, _), _)| _ = leaf.set_seen(true));
        (self.tables.leaves(EVERYTHING))
            .filter(|(_, leaf)| leaf.zeros().is_some())
            .for_each(|(_, leaf)| _ = leaf.set_seen(true));
    }

    pub fn mapping_of(&self, page: Page) -> Mapping {
        let memory = self.frames.memory();
        Mapping {
            page,
            place: memory.places().of(page).place,
            is_huge: memory.holds_huge(page),
            machine_frame: memory.places().machine_frame(page),
            fault: None,
        }
    }

    #[cold]
    fn fill(&self, mapping: Mapping) -> Option<Fault> {
        let count = if mapping.is_huge { HUGE_PAGES } else { 1 };
        let pages = PageRange::new(Page(mapping.page.0 / count * count), count).pages();
        let filled = pages.filter(|page| self.frames.memory().places().fill(*page));
        (filled.count() > 0).then_some(Fault::FirstTouch)
    }

    #[cold]
    fn map_around(&self, address: u64) {
        let start = address / FAULT_AROUND * FAULT_AROUND;
        let leaves = (start..start + FAULT_AROUND)
            .step_by(PAGE_SIZE)
            .filter_map(|it| self.tables.leaf(it));
        (leaves.filter(|leaf| leaf.get().is_some_and(Entry::is_borrowed)))
            .for_each(|leaf| _ = leaf.set_seen(true));
    }
}

impl Pages for Space {
    fn id(&self) -> u64 {
        self.root()
    }

    fn touch(&self, address: u64, writes: bool) -> Option<Mapping> {
        let leaf = self
            .tables
            .leaf(address)
            .filter(|_| address < PROGRAM_END)?;
        if leaf.dax().is_some() {
            return self.dax_mapping(address, true);
        }
        let is_new = !leaf.set_seen(true);
        let minor = is_new.then_some(Fault::Minor);
        let Some(entry) = leaf.get() else {
            return leaf.zeros().map(|_| Mapping {
                fault: minor,
                ..ZEROS
            });
        };
        let (mapping, location) = (
            self.mapping_of(entry.frame()),
            self.frames.memory().places().of(entry.frame()),
        );
        let fault = if location.is_file {
            minor.inspect(|_| self.map_around(address))
        } else if location.is_filled {
            minor.filter(|_| !mapping.is_huge)
        } else if writes && entry.allows(true) || entry.is_borrowed() {
            self.fill(mapping)
        } else {
            return Some(Mapping {
                fault: minor,
                ..ZEROS
            });
        };
        Some(Mapping { fault, ..mapping })
    }

    fn may_be_dax(&self, address: u64) -> bool {
        self.dax_use.spans(address)
    }

    fn expect(&self, address: u64) {
        self.tables.leaf(address).inspect(Leaf::prefetch);
    }

    fn peek(&self, address: u64) -> Option<Mapping> {
        let Some(entry) = self.tables.get(address).filter(|_| address < PROGRAM_END) else {
            return self.dax_mapping(address, false);
        };
        let (mapping, location) = (
            self.mapping_of(entry.frame()),
            self.frames.memory().places().of(entry.frame()),
        );
        ((location.is_file || location.is_filled) && (entry.is_seen() || mapping.is_huge))
            .then_some(mapping)
    }
}
