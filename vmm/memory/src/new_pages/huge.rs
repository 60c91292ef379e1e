//! Transparent huge pages: chunks whose pages are placed, aged and moved together.
//!
//! The host's pages stay small. Each keeps its entry, and only this table says that they belong
//! together. It can be read without the book, and changes with the book locked.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, HUGE_BYTES, HUGE_PAGES, Page, PageRange};

use crate::error::Result;
use crate::fault::Resume;
use crate::figures::snapshot::HugeSnapshot;
use crate::figures::touches;
use crate::locks::Locked;
use crate::memory::Memory;
use crate::new_pages::placement;
use crate::pages::{Entry, State, chunk_around};
use crate::ram::userfault::PageFault;
use crate::vm::Vm;
use crate::{prepared, reclaim};

const SMALL: u8 = 0;
/// Untouched, and to be huge from its first touch.
const OFFERED: u8 = 1;
const HELD: u8 = 2;

#[derive(Default)]
pub(crate) struct HugePages {
    /// By chunk. Empty where the profile has none.
    states: Vec<AtomicU8>,
    held: AtomicU64,
    peak: AtomicU64,
    splits: AtomicU64,
}

impl HugePages {
    pub fn for_span(bytes: u64) -> Self {
        Self {
            states: (0..bytes / HUGE_BYTES).map(|_| SMALL.into()).collect(),
            ..Self::default()
        }
    }

    fn state(&self, page: Page) -> Option<&AtomicU8> {
        self.states.get((page.0 / HUGE_PAGES) as usize)
    }

    fn is(&self, page: Page, state: u8) -> bool {
        self.state(page).is_some_and(|it| it.load(Relaxed) == state)
    }

    pub fn is_offered(&self, page: Page) -> bool {
        self.is(page, OFFERED)
    }

    #[inline]
    pub fn is_held(&self, page: Page) -> bool {
        self.is(page, HELD)
    }

    /// All that moves with this page.
    pub fn unit_of(&self, page: Page) -> PageRange {
        match self.is_held(page) {
            true => chunk_around(page),
            false => page.into(),
        }
    }

    /// Returns whether it was held.
    fn dissolve(&self, page: Page) -> bool {
        let was_held = (self.state(page)).is_some_and(|it| it.swap(SMALL, Relaxed) == HELD);
        self.held.fetch_sub(was_held.into(), Relaxed);
        was_held
    }

    pub fn split(&self, page: Page) {
        self.splits.fetch_add(self.dissolve(page).into(), Relaxed);
    }

    /// The pages are being freed, which splits a huge one that they are only a part of.
    pub fn forget(&self, range: PageRange) {
        if self.states.is_empty() || range.count == 0 {
            return;
        }
        for end in [range.start, range.end()] {
            if !end.0.is_multiple_of(HUGE_PAGES) {
                self.split(end);
            }
        }
        let firsts = (range.start.0.next_multiple_of(HUGE_PAGES)..range.end().0)
            .step_by(HUGE_PAGES as usize);
        firsts.for_each(|first| _ = self.dissolve(Page(first)));
    }

    pub fn snapshot(&self) -> Option<HugeSnapshot> {
        (!self.states.is_empty()).then(|| HugeSnapshot {
            bytes: self.held.load(Relaxed) * HUGE_BYTES,
            peak_bytes: self.peak.load(Relaxed) * HUGE_BYTES,
            splits: self.splits.load(Relaxed),
        })
    }
}

impl Memory {
    pub fn has_huge_pages(&self) -> bool {
        self.vm.config.huge_pages
    }

    /// Makes the untouched, aligned frames from `first` on one huge page, if there is room for one
    /// at their first touch.
    pub fn offer_huge(&self, first: Page) {
        let book = &mut self.vm.book.lock();
        (self.vm.huge.state(first).iter()).for_each(|state| state.store(OFFERED, Relaxed));
        // A batch may have reached into them. If it cannot be closed, they stay small.
        if book.pages.any(chunk_around(first), Entry::is_prepared) {
            prepared::give_back_all(&self.vm, book).ok();
        }
    }

    /// Whether it is in a huge page, or is to be.
    pub fn is_huge(&self, page: Page) -> bool {
        self.vm.huge.is_held(page) || self.vm.huge.is_offered(page)
    }

    #[inline]
    pub fn holds_huge(&self, page: Page) -> bool {
        self.vm.huge.is_held(page)
    }

    /// Makes small pages of the huge one that this lies in, if any.
    pub fn split_huge(&self, page: Page) {
        let _book = self.vm.book.lock();
        self.vm.huge.split(page);
    }
}

/// Gives a claimed page a huge one, if it was offered that and there is room. Returns whether it did.
pub(crate) fn touch_first(
    vm: &Vm,
    book: &mut Locked,
    PageFault { page, thread, .. }: PageFault,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<bool> {
    if !vm.huge.is_offered(page) {
        return Ok(false);
    }
    reclaim::step_cores(vm, book, now)?;
    let (chunk, frames) = (chunk_around(page), u64::from(HUGE_PAGES));
    let others = || chunk.pages().filter(|other| *other != page);
    let is_untouched = |other| {
        let entry = book.pages.get(other);
        entry.state == State::Untouched && !entry.is_busy()
    };
    let is_possible = vm.huge.is_offered(page)
        && others().all(is_untouched)
        && book.pages.room_under_limit() >= frames;
    let place = is_possible.then(|| placement::choose(vm, book, chunk, now));
    let wish = book.placement.wish(page);
    let is_allowed = |place: &Place| !wish.is_strict || wish.place == Some(*place);
    let Some(place) = place.filter(|it| book.pages.frames().free(*it) >= frames && is_allowed(it))
    else {
        vm.huge.dissolve(page);
        return Ok(false);
    };
    (vm.huge.state(page).iter()).for_each(|state| state.store(HELD, Relaxed));
    let held = vm.huge.held.fetch_add(1, Relaxed) + 1;
    vm.huge.peak.fetch_max(held, Relaxed);
    others().for_each(|other| book.pages.claim(other));
    (chunk.pages()).for_each(|page| book.pages.touch_first(page, place));
    book.touches.note_batch(chunk, thread);
    let allocated = book.unlocked_briefly(|| vm.ram.allocate(chunk));
    if allocated.is_err() {
        vm.huge.dissolve(page);
        others().for_each(|other| book.pages.reset(other));
    }
    book.settle(others());
    allocated?;
    reclaim::step_cores(vm, book, now)?;
    touches::count(vm, book);
    book.unlocked(|| resume(now.into()));
    Ok(true)
}

/// Accessed bits, of which a huge page has one. Reclaim comes to its pages in order, so that bit is
/// cleared with the last of them.
pub(crate) fn bits(vm: &Vm, range: PageRange, clears: bool) -> Result<Vec<bool>> {
    let read = |range, clears| match clears {
        true => vm.tracker.take(range),
        false => vm.tracker.peek(range),
    };
    if !vm.config.huge_pages {
        return read(range, clears);
    }
    let mut bits = Vec::new();
    while bits.len() < range.count as usize {
        let start = Page(range.start.0 + u32::try_from(bits.len()).unwrap_or(range.count));
        let chunk = chunk_around(start);
        let part = PageRange::new(start, chunk.end().min(range.end()).0 - start.0);
        if vm.huge.is_held(start) {
            let is_touched = read(chunk, clears && part.end() == chunk.end())?.contains(&true);
            bits.extend(part.pages().map(|_| is_touched));
        } else {
            bits.extend(read(part, clears)?);
        }
    }
    Ok(bits)
}
