//! What a program may ask for the contents of its areas: to drop, touch, fetch or write them.

use std::ops::Range;

use rustix::io::{Errno, Result};
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};

use super::areas::Backing;
use super::chores::Chore;
use super::{EVERYTHING, Space};
use crate::files::CachedFile;
use crate::machine::{Protection, WINDOW};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Read,
    Write,
    /// A write where the memory is private and writable, as `mlock` and `MAP_POPULATE` make.
    Own,
}

impl Space {
    /// Drops the contents of `range`: it reads as zero, or as its file, from now on.
    pub fn discard(&self, range: &Range<u64>) -> Result<()> {
        let mut layout = self.layout.write();
        self.note_peak_before_losing(range);
        self.forget_code(&mut layout, range);
        for area in layout.areas.overlapping(range) {
            let part = area.within(range);
            let is_own =
                || !(self.runs(part.clone()).into_iter()).any(|run| self.frames.is_shared(run));
            // Allocators use small pieces again soon, so those keep their frames.
            if area.is_anonymous() && self.is_small(&part, WINDOW) && is_own() {
                self.note_unmapping(part.clone());
                for run in self.runs(part) {
                    self.frames.memory().release(run);
                }
            } else if area.is_dax() {
                let whole = part.start / WINDOW * WINDOW..part.end.next_multiple_of(WINDOW);
                self.depopulate(&layout, area, whole);
            } else {
                self.depopulate(&layout, area, part);
            }
        }
        layout.areas.covers(range).then_some(()).ok_or(Errno::NOMEM)
    }

    /// The file has shrunk to `size`. Its mappings lose the pages beyond that, private copies too.
    pub fn cut_off(&self, file: &CachedFile, size: u64) {
        self.forget_code_of(file);
        let (layout, end) = (self.layout.write(), size.next_multiple_of(PAGE_BYTES));
        for area in layout
            .areas
            .overlapping(&EVERYTHING)
            .filter(|area| area.maps(file))
        {
            let kept = end.saturating_sub(area.offset(area.range.start));
            let start = area.range.start.saturating_add(kept).min(area.range.end);
            self.depopulate(&layout, area, start..area.range.end);
        }
    }

    /// Touches every accessible page of `range`, up to the end of its file.
    pub fn prefault(&self, range: &Range<u64>, touch: Touch) -> Result<()> {
        for area in self.areas(range) {
            let is_own = !area.is_shared() && area.protection.allows(Protection::WRITE);
            let part = area.within(range);
            if touch == Touch::Write || touch == Touch::Own && is_own {
                let mut pages = part.step_by(PAGE_SIZE);
                let _ = pages.try_for_each(|page| self.update(page, |word| word).map(drop));
            } else {
                self.read_through(part);
            }
        }
        self.is_mapped(range).then_some(()).ok_or(Errno::NOMEM)
    }

    fn read_through(&self, Range { mut start, end }: Range<u64>) {
        while start < end && self.fault(start, Protection::READ).is_ok() {
            let part = start..end.min((start + 1).next_multiple_of(self.window()));
            let frames_stay = self.layout.read();
            for run in self.runs(part.clone()) {
                self.frames.memory().prefault(run, false);
            }
            let pages = Vec::from_iter(self.tables.entries(part.clone()).map(|it| it.0));
            drop(frames_stay);
            // Some were only read ahead, and count once they are seen touched.
            pages.into_iter().for_each(|page| _ = self.load(page));
            start = part.end;
            self.note_chore(Chore::Touched {
                range: part,
                writes: false,
            });
        }
    }

    /// Starts to bring back the pages of `range` that have left memory.
    pub fn prefetch(&self, range: &Range<u64>) {
        for area in self.areas(range) {
            let part = area.within(range);
            match (&area.backing, area.cached()) {
                (Backing::Segment(_, segment), _) => segment.prefetch(&area.offsets(&part)),
                (_, Some(cached)) => cached.prefetch(&area.offsets(&part)),
                _ => {}
            }
            if !area.is_shared() {
                let _frames_stay = self.layout.read();
                (self.runs(part).into_iter())
                    .for_each(|run| self.frames.memory().prefetch(run, false));
            }
        }
    }
}
