//! Where Linux would use a transparent huge page, with its setting at `always`.
//!
//! The guest's page tables keep small leaves. A huge page is an aligned run of frames that the
//! memory engine is told to treat as one.

use std::ops::Range;

use rustix::io::Result;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_units::{HUGE_BYTES, HUGE_PAGES, PAGE_BYTES};

use super::areas::Area;
use super::{Layout, Space};

impl Space {
    pub fn has_huge_pages(&self) -> bool {
        self.frames.memory().has_huge_pages()
    }

    /// Whether so many empty pages from `address` on are to be a huge one. The stack is mapped
    /// whole here, where Linux's grows by small pages.
    pub fn takes_huge(&self, layout: &Layout, area: &Area, address: u64, count: u32) -> bool {
        let is_shunned = layout.shuns_huge_pages || area.wishes.shuns_huge_pages;
        self.has_huge_pages()
            && (count, address % HUGE_BYTES) == (HUGE_PAGES, 0)
            && area.is_anonymous()
            && area.range.end != PROGRAM_END
            && !is_shunned
    }

    /// A mapping of whole huge pages is aligned like them.
    pub fn alignment_for(&self, bytes: u64) -> u64 {
        match self.has_huge_pages() && bytes.is_multiple_of(HUGE_BYTES) {
            true => HUGE_BYTES,
            false => PAGE_BYTES,
        }
    }

    pub fn split_huge_at(&self, address: u64) {
        if let Some(entry) = self.tables.get(address).filter(|_| self.has_huge_pages()) {
            self.frames.memory().split_huge(entry.frame());
        }
    }

    /// `range` is about to differ from what lies around it.
    pub fn split_huge_at_ends(&self, range: &Range<u64>) {
        let within = [range.start, range.end]
            .into_iter()
            .filter(|it| it % HUGE_BYTES != 0);
        within.for_each(|address| self.split_huge_at(address));
    }

    pub fn shun_huge_pages_in(&self, range: &Range<u64>, shuns: bool) -> Result<()> {
        match self.has_huge_pages() {
            true => self.change_wishes(range, |it| it.shuns_huge_pages = shuns, |_, _| {}),
            false => Ok(()),
        }
    }

    pub fn shun_huge_pages(&self, shuns: bool) {
        self.layout.write().shuns_huge_pages = shuns;
    }

    pub fn shuns_huge_pages(&self) -> bool {
        self.layout.read().shuns_huge_pages || !self.has_huge_pages()
    }

    pub fn huge_bytes(&self, area: &Area) -> u64 {
        let memory = self.frames.memory();
        let firsts = (self.runs(area.range.clone()).into_iter()).flat_map(|run| run.pages());
        let is_held = |frame: &tiervm_units::Page| {
            frame.0.is_multiple_of(HUGE_PAGES) && memory.holds_huge(*frame)
        };
        firsts.filter(is_held).count() as u64 * HUGE_BYTES
    }
}
