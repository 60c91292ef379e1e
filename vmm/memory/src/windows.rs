//! Windows: ranges whose pages are prepared, that is, allocated ahead of their first touch.
//!
//! A prepared page holds a frame, but joins the counts only once it is seen touched. Closing its
//! window gives it back if it was not: at the next scan, or as soon as room is short.
//!
//! - Every prepared page lies in a window that is open or closing. So a thread that needs exact
//!   counts finds even the pages that another thread is closing, and waits for those.
//! - A prepared page is claimed while it is allocated, looked at or given back, and for nothing
//!   else. Such a claim lasts a few system calls, and its holder waits for no other page.
//! - The guest may touch a prepared page at any moment, claimed or not, without a fault.

use std::collections::{HashMap, VecDeque};

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_SIZE, Page, PageRange};

use crate::error::Result;
use crate::locks::{Locked, Walk};
use crate::pages::{State, chunk_around};
use crate::placement;
use crate::ram::Ram;
use crate::vm::Vm;

/// How many of the latest windows a touch may continue: one for each stream of first touches.
const STREAMS: usize = 32;
const MOST_WINDOWS: usize = 16_384;

#[derive(Default)]
pub(crate) struct Windows {
    /// Oldest first.
    open: VecDeque<PageRange>,
    closing: Vec<PageRange>,
    /// For each chunk, the first touches that came to the pager since it was last prepared whole.
    faults: HashMap<Page, u32>,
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

    fn take_ending_at(&mut self, page: Page) -> Option<PageRange> {
        let mut latest = self.open.iter().enumerate().rev().take(STREAMS);
        let (index, _) = latest.find(|(_, window)| window.end() == page)?;
        self.open.remove(index)
    }
}

/// Prepares the untouched pages of `window`, as far as there is room. If there are any, it
/// allocates `touched` along with them, which the caller has claimed, and returns true.
pub(crate) fn open(
    vm: &Vm,
    book: &mut Locked,
    window: PageRange,
    touched: Page,
    now: EmulatedInstant,
) -> Result<bool> {
    let mut prepared = Vec::new();
    for page in window.pages() {
        let entry = book.pages.get(page);
        let is_spoken_for = book.bindings.find(page).is_some() || vm.huge.is_offered(page);
        if entry.state != State::Untouched || entry.is_busy() || is_spoken_for {
            continue;
        }
        let place = placement::choose(vm, book, page.into(), now);
        if place == Place::Dram && book.pages.frames().free(place) == 0 {
            break;
        }
        book.pages.prepare(page, place);
        book.pages.claim(page);
        prepared.push(page);
    }
    book.windows.open.push_back(window);
    if prepared.is_empty() {
        return Ok(false);
    }
    let runs = PageRange::runs([touched].into_iter().chain(prepared.iter().copied()));
    let allocated =
        book.unlocked_briefly(|| runs.into_iter().try_for_each(|run| vm.ram.allocate(run)));
    book.settle(prepared);
    allocated.map(|()| true)
}

/// Makes way for a window at `page`. Closes and returns the one that ends there, if any, and
/// closes the oldest if there are too many.
pub(crate) fn close_before(vm: &Vm, book: &mut Locked, page: Page) -> Result<Option<PageRange>> {
    let continued = book.windows.take_ending_at(page);
    if let Some(window) = continued {
        close(vm, book, window)?;
    }
    if book.windows.open.len() > MOST_WINDOWS {
        close_oldest(vm, book)?;
    }
    Ok(continued)
}

/// Counts the prepared pages that were touched, and gives the others back. Windows that are opened
/// meanwhile may stay open.
pub(crate) fn close_all(vm: &Vm, book: &mut Locked) -> Result<()> {
    for _ in 0..book.windows.open.len() {
        close_oldest(vm, book)?;
        book.give_way();
    }
    let others = book.windows.closing.clone();
    (others.into_iter()).try_for_each(|window| close(vm, book, window))
}

/// Before pages are freed: the peak must not miss those touched but not yet counted.
pub(crate) fn note_peak(vm: &Vm, book: &mut Locked) -> Result<()> {
    let (counts, frames) = (book.pages.counts(), book.pages.frames());
    if counts.held + counts.prepared > counts.peak_held || frames.taken() > counts.peak_dram {
        close_all(vm, book)?;
    }
    Ok(())
}

/// Counts the prepared pages that were touched, and leaves the others prepared.
pub(crate) fn count_touched(vm: &Vm, book: &mut Locked) -> Result<()> {
    let Windows { open, closing, .. } = &book.windows;
    for window in open.iter().chain(closing).copied().collect::<Vec<_>>() {
        count_touched_in(vm, book, window)?;
        book.give_way();
    }
    Ok(())
}

/// The same within `range`, which is no longer than a chunk.
pub(crate) fn count_touched_in(vm: &Vm, book: &mut Locked, range: PageRange) -> Result<()> {
    inspect(book, range, |pages, findings| {
        findings.sort_by_mapping(&vm.ram, range, pages).map(drop)
    })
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
    let oldest = book.windows.open.pop_front();
    oldest.map_or(Ok(()), |window| close(vm, book, window))
}

fn close(vm: &Vm, book: &mut Locked, window: PageRange) -> Result<()> {
    book.windows.closing.push(window);
    let closed = inspect(book, window, |pages, findings| {
        let unmapped = findings.sort_by_mapping(&vm.ram, window, pages)?;
        (PageRange::runs(unmapped).into_iter()).try_for_each(|run| findings.give_back(&vm.ram, run))
    });
    // After an error the window stays, since it may still have prepared pages.
    let closing = &mut book.windows.closing;
    if let (Ok(()), Some(index)) = (&closed, closing.iter().position(|other| *other == window)) {
        closing.swap_remove(index);
    }
    closed
}

/// Claims the prepared pages of `window`, lets `look` at them with the book unlocked, and enters
/// what it has found, even if it then failed.
fn inspect(
    book: &mut Locked,
    window: PageRange,
    look: impl FnOnce(&[Page], &mut Findings) -> Result<()>,
) -> Result<()> {
    book.wait_for_prepared(window);
    let is_free_to_claim = |page: &Page| {
        let entry = book.pages.get(*page);
        entry.is_prepared() && !entry.is_busy()
    };
    let pages: Vec<Page> = window.pages().filter(is_free_to_claim).collect();
    if pages.is_empty() {
        return Ok(());
    }
    pages.iter().for_each(|page| book.pages.claim(*page));
    let mut findings = Findings::default();
    let looked = book.unlocked_briefly(|| look(&pages, &mut findings));
    book.settle(pages);
    for page in findings.touched {
        book.pages.note_touch(page);
    }
    for page in findings.punched {
        book.pages.update(page, |entry| {
            entry.state = State::Untouched;
            entry.word = 0;
        });
    }
    looked
}

/// What has become of claimed prepared pages. Those in neither list stay prepared.
#[derive(Default)]
struct Findings {
    touched: Vec<Page>,
    punched: Vec<Page>,
}

impl Findings {
    /// Of `pages`, which lie in `range`, takes the mapped ones as touched and returns the rest.
    fn sort_by_mapping(
        &mut self,
        ram: &Ram,
        range: PageRange,
        pages: &[Page],
    ) -> Result<Vec<Page>> {
        let bits = ram.mapped(range)?;
        let is_mapped = |page: &&Page| bits[page.index() - range.start.index()];
        let (mapped, unmapped): (Vec<Page>, _) = pages.iter().partition(is_mapped);
        self.touched.extend(mapped);
        Ok(unmapped)
    }

    /// A page may be written though unmapped: just now, or before a scan or the host's own reclaim
    /// unmapped it. Only its contents, with writes held off, prove it unused.
    fn give_back(&mut self, ram: &Ram, run: PageRange) -> Result<()> {
        ram.userfault.protect(run)?;
        let mut data = [0; PAGE_SIZE];
        let mut unused = Vec::new();
        for page in self.sort_by_mapping(ram, run, &Vec::from_iter(run.pages()))? {
            ram.read(page.address(), &mut data)?;
            if data == [0; PAGE_SIZE] {
                unused.push(page);
            } else {
                self.touched.push(page);
            }
        }
        for unused in PageRange::runs(unused) {
            ram.punch(unused)?;
            self.punched.extend(unused.pages());
        }
        ram.userfault.unprotect(run)
    }
}
