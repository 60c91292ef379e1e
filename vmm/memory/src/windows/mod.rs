//! Windows: ranges whose pages are prepared, that is, allocated ahead of their first touch.
//!
//! A prepared page holds a frame, but joins the counts only once it is seen touched. Closing its
//! window gives it back if it was not: at the next scan, or as soon as room is short.
//!
//! - Every prepared page lies in a window that is open, passed or closing. So a thread that needs exact
//!   counts finds even the pages that another thread is closing, and waits for those.
//! - A prepared page is claimed while it is allocated, looked at or given back, and for nothing
//!   else. Such a claim lasts a few system calls, and its holder waits for no other page.
//! - The guest may touch a prepared page at any moment, claimed or not, without a fault.

mod ahead;
mod findings;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, Page, PageRange};

use crate::error::Result;
use crate::first_touch::Neighbour;
use crate::locks::{Locked, Walk};
use crate::pages::{CHUNK_PAGES, State, chunk_around};
use crate::placement;
use crate::vm::Vm;
pub(crate) use ahead::{Mapping, Stream};
use findings::{Look, inspect};

/// How many of the latest windows a touch may continue: one for each stream of first touches.
const STREAMS: usize = 32;
/// A stream may skip one such part of its last window.
const GAPS: u32 = 8;
const MOST_WINDOWS: usize = 16_384;
/// With more pages prepared, looking at all of them before each release would cost more than
/// giving them back.
const MOST_KEPT_OVER_A_RELEASE: u64 = 8 * CHUNK_PAGES as u64;

#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub pages: PageRange,
    /// The first touches that led up to it.
    pub stream: Stream,
    pub mapping: Mapping,
}

impl Window {
    pub fn unmapped(pages: PageRange) -> Self {
        Self {
            pages,
            stream: Stream::default(),
            mapping: Mapping::None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Windows {
    /// Oldest first.
    open: VecDeque<Window>,
    /// Those whose touches may not have been told yet, each with the page at which its stream went on.
    passed: VecDeque<(PageRange, Page)>,
    closing: Vec<PageRange>,
    /// For each chunk, the first touches that came to the pager since it was last prepared whole.
    faults: FxHashMap<Page, u32>,
    mapped: ahead::Mapped,
}

impl Windows {
    /// Counts a first touch that faulted, and returns the count of its chunk.
    pub fn count_fault(&mut self, page: Page) -> u32 {
        let count = self.faults.entry(chunk_around(page).start).or_default();
        *count += 1;
        *count
    }

    pub fn forget_faults(&mut self, page: Page) {
        self.faults.remove(&chunk_around(page).start);
    }

    /// Lists a window whose pages the caller prepares.
    pub fn add(&mut self, window: Window) {
        self.mapped.add(window);
        self.open.push_back(window);
    }

    /// What follows in these frames has nothing to do with their neighbours.
    pub fn note_release(&mut self, range: PageRange) {
        self.mapped.stop_inferring(range);
    }

    fn count(&self) -> usize {
        self.open.len() + self.passed.len()
    }

    fn take_latest(&mut self, test: impl Fn(PageRange) -> bool) -> Option<Window> {
        let mut latest = self.open.iter().enumerate().rev().take(STREAMS);
        let (index, _) = latest.find(|(_, window)| test(window.pages))?;
        self.open.remove(index)
    }
}

/// Prepares the untouched pages of `window`, as far as there is room. If there are any, it
/// allocates `touched` along with them, which the caller has claimed, and returns true.
pub(crate) fn open(
    vm: &Vm,
    book: &mut Locked,
    window: Window,
    touched: Page,
    now: EmulatedInstant,
) -> Result<bool> {
    let (mut prepared, mut protected) = (Vec::new(), Vec::new());
    for page in window.pages.pages() {
        let entry = book.pages.get(page);
        let is_spoken_for = book.bindings.find(page).is_some() || vm.huge.is_offered(page);
        if !entry.state.is_unwritten() || entry.is_busy() || is_spoken_for {
            continue;
        }
        let place = placement::choose(vm, book, page.into(), now);
        if place == Place::Dram && book.pages.frames().free(place) == 0 {
            break;
        }
        book.pages.prepare(page, place, window.maps(page));
        book.pages.claim(page);
        prepared.push(page);
        protected.extend((entry.state == State::Zeros).then_some(page));
    }
    book.windows.add(window);
    if prepared.is_empty() {
        return Ok(false);
    }
    let pages = [touched].into_iter().chain(prepared.iter().copied());
    let (mapped, unmapped): (Vec<Page>, Vec<Page>) = pages.partition(|page| window.maps(*page));
    let allocated = book.unlocked_briefly(|| {
        for run in PageRange::runs(protected) {
            // An earlier read is no touch.
            vm.ram.unmap(run)?;
            vm.ram.userfault.unprotect(run)?;
        }
        (PageRange::runs(unmapped).into_iter()).try_for_each(|run| vm.ram.allocate(run))?;
        (PageRange::runs(mapped).into_iter()).try_for_each(|run| vm.ram.allocate_mapped(run))
    });
    book.settle(prepared);
    allocated.map(|()| true)
}

/// Makes way for a window at `page`: closes the one that it continues, if any, and the oldest if
/// there are too many. Returns the length of the first, and the stream up to its end.
///
/// A window continues the one that ends at its start or shortly before, unless a `neighbour` is named.
pub(crate) fn close_before(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    neighbour: Option<Neighbour>,
) -> Result<Option<(u32, Stream)>> {
    let last = book.windows.take_latest(|window| match neighbour {
        Some(Neighbour::Below(frame) | Neighbour::Above(frame)) => window.contains(frame),
        None => page
            .0
            .checked_sub(window.end().0)
            .is_some_and(|gap| gap <= window.count / GAPS),
    });
    let mut continued = None;
    if let Some(last) = last.filter(|_| ahead::is_told(vm)) {
        book.windows.passed.push_back((last.pages, page));
        continued = Some((last.pages.count, Stream::default()));
    } else if let Some(last) = last {
        let has_inferred = close(vm, book, last.pages)?;
        let (start, end) = match neighbour {
            Some(Neighbour::Below(frame)) => (last.pages.start, Page(frame.0 + 1)),
            Some(Neighbour::Above(frame)) => (frame, last.pages.end()),
            None => (last.pages.start, page),
        };
        let passed = PageRange::new(start, end.0 - start.0);
        let stream = ahead::judge(vm, book, last, passed, has_inferred)?;
        continued = Some((last.pages.count, stream));
    }
    if book.windows.count() > MOST_WINDOWS {
        close_oldest(vm, book)?;
    }
    Ok(continued)
}

/// Closes the windows whose touches have all been told.
pub(crate) fn close_passed(vm: &Vm, book: &mut Locked) -> Result<()> {
    let is_told = |it: &mut (_, Page)| vm.places.of(it.1).is_filled;
    while let Some((window, _)) = book.windows.passed.pop_front_if(is_told) {
        close(vm, book, window)?;
    }
    Ok(())
}

/// Counts the prepared pages that were touched, and gives the others back. Windows that are opened
/// meanwhile may stay open.
pub(crate) fn close_all(vm: &Vm, book: &mut Locked) -> Result<()> {
    for _ in 0..book.windows.count() {
        close_oldest(vm, book)?;
        book.give_way();
    }
    let others = book.windows.closing.clone();
    (others.into_iter()).try_for_each(|window| close(vm, book, window).map(drop))
}

/// Before pages are freed: the peak must not miss those touched but not yet counted.
pub(crate) fn note_peak(vm: &Vm, book: &mut Locked) -> Result<()> {
    let (counts, frames) = (book.pages.counts(), book.pages.frames());
    let most_held = counts.held + counts.dax + counts.prepared;
    if most_held <= counts.peak_held && frames.taken() <= counts.peak_dram {
        Ok(())
    } else if counts.prepared <= MOST_KEPT_OVER_A_RELEASE && book.windows.count() <= STREAMS {
        count_touched(vm, book)
    } else {
        close_all(vm, book)
    }
}

/// Counts the prepared pages that were touched, and leaves the others prepared.
pub(crate) fn count_touched(vm: &Vm, book: &mut Locked) -> Result<()> {
    let Windows {
        open,
        passed,
        closing,
        ..
    } = &book.windows;
    let open = (passed.iter().map(|it| it.0)).chain(open.iter().map(|it| it.pages));
    for window in Vec::from_iter(open.chain(closing.iter().copied())) {
        count_touched_in(vm, book, window)?;
        ahead::unmap_if_abandoned(vm, book, window)?;
        book.give_way();
    }
    Ok(())
}

/// The same within `range`, which is no longer than a chunk.
pub(crate) fn count_touched_in(vm: &Vm, book: &mut Locked, range: PageRange) -> Result<()> {
    inspect(vm, book, range, Look::Count)?;
    ahead::infer(vm, book, range)
}

/// The same within any range.
pub(crate) fn count_touched_among(vm: &Vm, range: PageRange) -> Result<()> {
    let (book, mut walk) = (&mut vm.book.lock(), Walk::over(vm.ram.clip(range)));
    while let Some(part) = walk.next(book) {
        count_touched_in(vm, book, part)?;
    }
    Ok(())
}

fn close_oldest(vm: &Vm, book: &mut Locked) -> Result<()> {
    let Windows { open, passed, .. } = &mut book.windows;
    let oldest = (passed.pop_front().map(|it| it.0)).or_else(|| Some(open.pop_front()?.pages));
    oldest.map_or(Ok(()), |window| close(vm, book, window).map(drop))
}

/// Returns whether any of its touches was inferred.
fn close(vm: &Vm, book: &mut Locked, window: PageRange) -> Result<bool> {
    book.windows.closing.push(window);
    if book.windows.mapped.infers_in(window) {
        count_touched_in(vm, book, window)?;
    }
    let has_inferred = book.windows.mapped.remove(window);
    // After an error the window stays, since it may still have prepared pages.
    inspect(vm, book, window, Look::GiveBack)?;
    let closing = &mut book.windows.closing;
    if let Some(index) = closing.iter().position(|other| *other == window) {
        closing.swap_remove(index);
    }
    Ok(has_inferred)
}
