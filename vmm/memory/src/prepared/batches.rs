//! The open batches, and how they are opened, counted and closed.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, Page, PageRange};

use super::ahead::{self, History, Mapping};
use super::first_touch::Neighbour;
use super::inspect::{Purpose, inspect};
use crate::error::Result;
use crate::locks::{Locked, Walk};
use crate::new_pages::placement;
use crate::pages::{CHUNK_PAGES, State, chunk_around};
use crate::vm::Vm;

/// How many of the latest batches a touch may continue: one for each stream of first touches.
const STREAMS: usize = 32;
/// A stream may skip one such part of its last batch.
const GAPS: u32 = 8;
const MOST_BATCHES: usize = 16_384;
/// With more pages prepared, looking at all of them before each release would cost more than
/// giving them back.
const MOST_KEPT_OVER_A_RELEASE: u64 = 8 * CHUNK_PAGES as u64;

#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub pages: PageRange,
    /// The first touches that led up to it.
    pub stream: History,
    pub mapping: Mapping,
}

impl Batch {
    pub fn unmapped(pages: PageRange) -> Self {
        Self {
            pages,
            stream: History::default(),
            mapping: Mapping::None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Batches {
    /// Oldest first.
    open: VecDeque<Batch>,
    /// Those whose touches may not have been told yet, each with the page at which its stream went on.
    passed: VecDeque<(PageRange, Page)>,
    closing: Vec<PageRange>,
    /// For each chunk, the first touches that came to the pager since it was last prepared whole.
    faults: FxHashMap<Page, u32>,
    pub(super) mapped: ahead::Mapped,
}

impl Batches {
    /// Counts a first touch that faulted, and returns the count of its chunk.
    pub(super) fn count_fault(&mut self, page: Page) -> u32 {
        let count = self.faults.entry(chunk_around(page).start).or_default();
        *count += 1;
        *count
    }

    pub(super) fn forget_faults(&mut self, page: Page) {
        self.faults.remove(&chunk_around(page).start);
    }

    /// Lists pages that the caller prepares.
    pub fn add_unmapped(&mut self, pages: PageRange) {
        self.add(Batch::unmapped(pages));
    }

    fn add(&mut self, batch: Batch) {
        self.mapped.add(batch);
        self.open.push_back(batch);
    }

    /// What follows in these frames has nothing to do with their neighbours.
    pub fn note_release(&mut self, range: PageRange) {
        self.mapped.stop_inferring(range);
    }

    fn count(&self) -> usize {
        self.open.len() + self.passed.len()
    }

    fn take_latest(&mut self, test: impl Fn(PageRange) -> bool) -> Option<Batch> {
        let mut latest = self.open.iter().enumerate().rev().take(STREAMS);
        let (index, _) = latest.find(|(_, batch)| test(batch.pages))?;
        self.open.remove(index)
    }
}

/// Prepares the untouched pages of `batch`, as far as there is room. If there are any, it
/// allocates `touched` along with them, which the caller has claimed, and returns true.
pub(super) fn open(
    vm: &Vm,
    book: &mut Locked,
    batch: Batch,
    touched: Page,
    now: EmulatedInstant,
) -> Result<bool> {
    let (mut prepared, mut protected) = (Vec::new(), Vec::new());
    for page in batch.pages.pages() {
        let entry = book.pages.get(page);
        let is_spoken_for = book.bindings.find(page).is_some() || vm.huge.is_offered(page);
        if !entry.state.is_unwritten() || entry.is_busy() || is_spoken_for {
            continue;
        }
        let place = placement::choose(vm, book, page.into(), now);
        if place == Place::Dram && book.pages.frames().free(place) == 0 {
            break;
        }
        book.pages.prepare(page, place, batch.maps(page));
        book.pages.claim(page);
        prepared.push(page);
        protected.extend((entry.state == State::Zeros).then_some(page));
    }
    book.batches.add(batch);
    if prepared.is_empty() {
        return Ok(false);
    }
    let pages = [touched].into_iter().chain(prepared.iter().copied());
    let (mapped, unmapped): (Vec<Page>, Vec<Page>) = pages.partition(|page| batch.maps(*page));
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

/// Makes way for a batch at `page`: closes the one that it continues, if any, and the oldest if
/// there are too many. Returns the length of the first, and the stream up to its end.
///
/// A batch continues the one that ends at its start or shortly before, unless a `neighbour` is named.
pub(super) fn close_before(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    neighbour: Option<Neighbour>,
) -> Result<Option<(u32, History)>> {
    let last = book.batches.take_latest(|batch| match neighbour {
        Some(Neighbour::Below(frame) | Neighbour::Above(frame)) => batch.contains(frame),
        None => page
            .0
            .checked_sub(batch.end().0)
            .is_some_and(|gap| gap <= batch.count / GAPS),
    });
    let mut continued = None;
    if let Some(last) = last.filter(|_| ahead::is_told(vm)) {
        book.batches.passed.push_back((last.pages, page));
        continued = Some((last.pages.count, History::default()));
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
    if book.batches.count() > MOST_BATCHES {
        close_oldest(vm, book)?;
    }
    Ok(continued)
}

/// Closes the batches whose touches have all been told.
pub(super) fn close_passed(vm: &Vm, book: &mut Locked) -> Result<()> {
    let is_told = |it: &mut (_, Page)| vm.places.of(it.1).is_filled;
    while let Some((batch, _)) = book.batches.passed.pop_front_if(is_told) {
        close(vm, book, batch)?;
    }
    Ok(())
}

/// Counts the prepared pages that were touched, and gives the others back. Batches that are opened
/// meanwhile may stay open.
pub(crate) fn give_back_all(vm: &Vm, book: &mut Locked) -> Result<()> {
    for _ in 0..book.batches.count() {
        close_oldest(vm, book)?;
        book.give_way();
    }
    let others = book.batches.closing.clone();
    (others.into_iter()).try_for_each(|batch| close(vm, book, batch).map(drop))
}

/// Before pages are freed: the peak must not miss those touched but not yet counted.
pub(crate) fn note_peak(vm: &Vm, book: &mut Locked) -> Result<()> {
    let (counts, frames) = (book.pages.counts(), book.pages.frames());
    let most_held = counts.held + counts.dax + counts.prepared;
    if most_held <= counts.peak_held && frames.taken() <= counts.peak_dram {
        Ok(())
    } else if counts.prepared <= MOST_KEPT_OVER_A_RELEASE && book.batches.count() <= STREAMS {
        count_touched(vm, book)
    } else {
        give_back_all(vm, book)
    }
}

/// Counts the prepared pages that were touched, and leaves the others prepared.
pub(crate) fn count_touched(vm: &Vm, book: &mut Locked) -> Result<()> {
    let Batches {
        open,
        passed,
        closing,
        ..
    } = &book.batches;
    let open = (passed.iter().map(|it| it.0)).chain(open.iter().map(|it| it.pages));
    for batch in Vec::from_iter(open.chain(closing.iter().copied())) {
        count_touched_in(vm, book, batch)?;
        ahead::unmap_if_abandoned(vm, book, batch)?;
        book.give_way();
    }
    Ok(())
}

/// The same within `range`, which is no longer than a chunk.
pub(crate) fn count_touched_in(vm: &Vm, book: &mut Locked, range: PageRange) -> Result<()> {
    inspect(vm, book, range, Purpose::Count)?;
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
    let Batches { open, passed, .. } = &mut book.batches;
    let oldest = (passed.pop_front().map(|it| it.0)).or_else(|| Some(open.pop_front()?.pages));
    oldest.map_or(Ok(()), |batch| close(vm, book, batch).map(drop))
}

/// Returns whether any of its touches was inferred.
fn close(vm: &Vm, book: &mut Locked, batch: PageRange) -> Result<bool> {
    book.batches.closing.push(batch);
    if book.batches.mapped.infers_in(batch) {
        count_touched_in(vm, book, batch)?;
    }
    let has_inferred = book.batches.mapped.remove(batch);
    // After an error the batch stays, since it may still have prepared pages.
    inspect(vm, book, batch, Purpose::GiveBack)?;
    let closing = &mut book.batches.closing;
    if let Some(index) = closing.iter().position(|other| *other == batch) {
        closing.swap_remove(index);
    }
    Ok(has_inferred)
}
