//! Hands out frames of guest RAM, in ascending runs where it can.
//!
//! A free frame is untouched: it reads as zero and is bound to no file. Holding a frame costs
//! nothing until it is touched, so the guest has several times more frames than it may fill.
//! Several may hold one frame, which is free once the last has let go: processes after a fork, or
//! the page cache or a segment, and each mapping of it.

mod segment;
mod zeros;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tiervm_memory::Memory;
use tiervm_units::{HUGE_PAGES, PAGE_BYTES, Page, PageRange, Site};

use crate::base::Error;
use crate::machine::Machine;
pub use segment::Segment;
use zeros::Zeros;

/// 128 MiB.
const SMALLEST_SLOT: u32 = 1 << 15;
/// 16 MiB.
const RESERVE: u32 = 1 << 12;
/// KVM's instruction emulator takes this frame for the local APIC, whatever is there.
const APIC_FRAME: u32 = 0xfee00;

pub struct Frames {
    machine: Arc<Machine>,
    total: u32,
    pub zeros: Arc<Zeros>,
    /// Locked before the two below.
    state: Mutex<State>,
    /// Locked before `state`.
    reserve: Mutex<PageRange>,
}

#[derive(Default)]
struct State {
    free: FreeRuns,
    /// Frames below this have a KVM slot.
    attached: u32,
    taken: u32,
    /// By frame, its holders beyond the first. It reaches only as far as frames have been shared.
    sharers: Vec<u32>,
}

impl State {
    fn sharers_of(&self, frame: Page) -> u32 {
        self.sharers.get(frame.index()).copied().unwrap_or(0)
    }

    /// Returns whether that was its last holder.
    fn let_go(&mut self, frame: Page) -> bool {
        let others = self
            .sharers
            .get_mut(frame.index())
            .filter(|others| **others > 0);
        others.map(|others| *others -= 1).is_none()
    }
}

impl Frames {
    pub fn new(machine: Arc<Machine>) -> Result<Self, Error> {
        let total = u32::try_from(machine.ram_bytes() / PAGE_BYTES).unwrap_or(u32::MAX);
        let tables = machine.take_tables()?;
        let zeros = Arc::new(Zeros::new(tables.memory().clone(), total)?);
        machine.return_tables(tables);
        machine.memory.follow_dirty_bits(zeros.clone());
        Ok(Self {
            total,
            zeros,
            machine,

            state: Mutex::default(),
            reserve: Mutex::new(PageRange::new(Page(0), 0)),
        })
    }

    pub fn memory(&self) -> &Memory {
        &self.machine.memory
    }

    pub fn total(&self) -> u32 {
        self.total
    }

    pub fn taken(&self) -> u32 {
        self.state.lock().taken
    }

    /// A run of `count` frames, or a shorter one when no such run is left.
    pub fn allocate(&self, count: u32) -> Result<PageRange, Error> {
        self.take(count, |free| free.take(count))
    }

    /// The same for the page cache, from a reserve: among a heap's frames, its own would break up
    /// the runs in which those are touched.
    pub fn allocate_apart(&self, count: u32) -> Result<PageRange, Error> {
        let mut reserve = self.reserve.lock();
        if reserve.count < count {
            let rest = std::mem::replace(&mut *reserve, self.allocate(count.max(RESERVE))?);
            self.make_free(rest);
        }
        let run = PageRange::new(reserve.start, count.min(reserve.count));
        *reserve = PageRange::new(run.end(), reserve.count - run.count);
        Ok(run)
    }

    /// A huge page, or else whatever [`Self::allocate`] gives for as many frames.
    pub fn allocate_huge(&self) -> Result<PageRange, Error> {
        match self.take(2 * HUGE_PAGES, FreeRuns::take_huge) {
            Ok(run) => {
                self.memory().offer_huge(run.start);
                Ok(run)
            }
            Err(_) => self.allocate(HUGE_PAGES),
        }
    }

    /// First gives the guest more frames, if it has no run of this `length`.
    fn take(
        &self,
        length: u32,
        choose: impl FnOnce(&mut FreeRuns) -> Option<PageRange>,
    ) -> Result<PageRange, Error> {
        let mut state = self.state.lock();
        if state.free.longest() < length && state.attached < self.total {
            let start = state.attached;
            let added = (start / 4).max(SMALLEST_SLOT).min(self.total - start);
            self.machine.attach(PageRange::new(Page(start), added))?;
            let end = start + added;
            state.free.insert(start, end.min(APIC_FRAME));
            state.free.insert(start.max(APIC_FRAME + 1), end);
            state.attached = end;
        }
        let run = choose(&mut state.free).ok_or(Error::Exhausted)?;
        state.taken += run.count;
        Ok(run)
    }

    /// Adds a holder. There are fewer areas in all processes than a count can hold.
    pub fn share(&self, run: PageRange) {
        let sharers = &mut self.state.lock().sharers;
        sharers.resize(sharers.len().max(run.end().index()), 0);
        run.pages().for_each(|frame| sharers[frame.index()] += 1);
    }

    /// For each frame, its holders beyond the first.
    pub fn sharers(&self, frames: impl Iterator<Item = Page>) -> Vec<u32> {
        let state = self.state.lock();
        frames.map(|frame| state.sharers_of(frame)).collect()
    }

    /// For a process's own frames, only a fork of one of their holders can make this true again.
    pub fn is_shared(&self, run: PageRange) -> bool {
        let state = self.state.lock();
        run.start.index() < state.sharers.len() && run.pages().any(|it| state.sharers_of(it) > 0)
    }

    /// Lets go of frames that the holder's page tables no longer name.
    pub fn free(&self, run: PageRange) {
        let unheld = match self.is_shared(run) {
            true => {
                // First, since another holder may write to a frame as soon as it is the only one.
                self.memory().flush(run);
                let mut state = self.state.lock();
                PageRange::runs(run.pages().filter(|frame| state.let_go(*frame)))
            }
            false => vec![run],
        };
        for run in unheld {
            self.memory().release(run);
            self.memory().forget_wishes(run);
            if self.memory().wants_sites() {
                self.memory().set_site(run, Site::default());
            }
            self.make_free(run);
        }
    }

    fn make_free(&self, run: PageRange) {
        self.zeros.forget(run);
        let mut state = self.state.lock();
        state.free.insert(run.start.0, run.end().0);
        state.taken -= run.count;
    }
}

#[derive(Default)]
struct FreeRuns {
    end_by_start: BTreeMap<u32, u32>,
    by_length: BTreeSet<(u32, u32)>,
}

impl FreeRuns {
    fn longest(&self) -> u32 {
        self.by_length.last().map_or(0, |&(length, _)| length)
    }

    fn insert(&mut self, mut start: u32, mut end: u32) {
        if start >= end {
            return;
        }
        if let Some((&before, &its_end)) = self.end_by_start.range(..start).next_back()
            && its_end == start
        {
            self.remove(before);
            start = before;
        }
        end = self.remove(end).unwrap_or(end);
        self.end_by_start.insert(start, end);
        self.by_length.insert((end - start, start));
    }

    fn remove(&mut self, start: u32) -> Option<u32> {
        let end = self.end_by_start.remove(&start)?;
        self.by_length.remove(&(end - start, start));
        Some(end)
    }

    fn take(&mut self, count: u32) -> Option<PageRange> {
        let count = count.min(self.longest());
        let &(_, start) = self.by_length.range((count, 0)..).next()?;
        let end = self.remove(start)?;
        self.insert(start + count, end);
        Some(PageRange::new(Page(start), count))
    }

    /// A run of twice the length is sure to hold an aligned one, and a few shorter are tried first.
    fn take_huge(&mut self) -> Option<PageRange> {
        let from = |length| self.by_length.range((length, 0)..);
        let holds_one = |(length, start): &&(u32, u32)| {
            start.next_multiple_of(HUGE_PAGES) - start + HUGE_PAGES <= *length
        };
        let &(_, start) = (from(HUGE_PAGES).take(8).chain(from(2 * HUGE_PAGES))).find(holds_one)?;
        let (first, end) = (start.next_multiple_of(HUGE_PAGES), self.remove(start)?);
        self.insert(start, first);
        self.insert(first + HUGE_PAGES, end);
        Some(PageRange::new(Page(first), HUGE_PAGES))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_come_from_the_best_fit_and_join_when_freed() {
        let mut free = FreeRuns::default();
        free.insert(0, 10);
        free.insert(20, 23);
        assert_eq!(free.take(2), Some(PageRange::new(Page(20), 2)));
        assert_eq!(free.take(16), Some(PageRange::new(Page(0), 10)));
        free.insert(0, 20);
        free.insert(20, 22);
        assert_eq!(free.take(99), Some(PageRange::new(Page(0), 23)));
        assert_eq!(free.take(1), None);
    }

    #[test]
    fn a_huge_page_is_aligned_and_leaves_what_lies_around_it() {
        let mut free = FreeRuns::default();
        free.insert(1, 600);
        free.insert(1000, 1600);
        assert_eq!(free.take_huge(), Some(PageRange::new(Page(1024), 512)));
        assert_eq!(free.take_huge(), None);
        assert_eq!(
            Vec::from_iter(free.end_by_start),
            [(1, 600), (1000, 1024), (1536, 1600)]
        );
    }
}
