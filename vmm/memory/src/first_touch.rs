//! First touches of anonymous memory.
//!
//! A fault through userfaultfd costs ten times what the kernel takes to map a page that is already
//! in the memfd. So where touches run in sequence or thick in one chunk, the pages around them are
//! allocated ahead. Such a page holds a frame, but joins the counts only once it is seen touched;
//! it is given back at the next scan, or as soon as room is short.

use std::collections::VecDeque;

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageRange};

use crate::book::{Book, Locked};
use crate::error::Result;
use crate::memory::Memory;
use crate::table::{CHUNK_PAGES, State, chunk_around, flag};

/// How many of the latest windows a touch may continue: one for each stream of first touches.
const STREAMS: usize = 32;
const MOST_WINDOWS: usize = 16_384;
const GROWTH: u32 = 8;
/// Allocating a chunk in vain costs about as much as this many faults.
const THICK_TOUCHES: u32 = 16;

/// Ranges that may hold prepared pages, oldest first.
#[derive(Default)]
pub(crate) struct Windows(VecDeque<PageRange>);

impl Windows {
    fn take_ending_at(&mut self, page: Page) -> Option<PageRange> {
        let mut latest = self.0.iter().enumerate().rev().take(STREAMS);
        let (index, _) = latest.find(|(_, window)| window.end() == page)?;
        self.0.remove(index)
    }
}

impl Book {
    /// Records a touch that the tracker has shown, or will not show.
    pub(crate) fn note_touch(&mut self, page: Page) {
        let state = self.table.get(page).state;
        if let Some(place) = state.prepared_for() {
            self.update(page, |entry| entry.state = State::at(place));
        }
        if state != State::Untouched {
            self.table.get_mut(page).flags |= flag::REFERENCED | flag::YOUNG;
        }
    }

    fn is_unbound_and_untouched(&self, page: Page) -> bool {
        let entry = self.table.get(page);
        entry.state == State::Untouched
            && !entry.has(flag::BUSY)
            && self.bindings.find(page).is_none()
    }
}

impl Memory {
    /// Gives `page`, which the caller has made `BUSY`, its memory. Returns when the thread goes on.
    pub(crate) fn first_touch(
        &self,
        book: &mut Locked,
        page: Page,
        now: EmulatedInstant,
    ) -> Result<EmulatedInstant> {
        let continued = book.windows.take_ending_at(page);
        let overdue = (book.windows.0.len() > MOST_WINDOWS).then(|| book.windows.0.pop_front());
        for window in continued.into_iter().chain(overdue.flatten()) {
            self.close_window(book, window)?;
        }
        let (place, now) = self.admit(book, page, now)?;
        book.update(page, |entry| {
            entry.state = State::at(place);
            entry.flags |= flag::REFERENCED;
        });

        let room = book.free_pages(place).min(self.pages_under_limit(book));
        let chunk = book.table.chunk_mut(page);
        chunk.first_touches += 1;
        let thick = chunk.first_touches >= THICK_TOUCHES;
        let window = match continued {
            Some(last) => {
                let most = u32::try_from(room / 2 + 1).unwrap_or(u32::MAX);
                PageRange::new(page, (last.count * GROWTH).min(CHUNK_PAGES).min(most))
            }
            None if thick && book.prepared + u64::from(CHUNK_PAGES) <= room / 4 => {
                book.table.chunk_mut(page).first_touches = 0;
                chunk_around(page)
            }
            None => page.into(),
        };
        self.open_window(book, self.ram.clip(window), page, now)?;
        self.run_reclaim_cores(book, now)?;
        Ok(now)
    }

    /// Finds a place with room for one more page of the guest's, reclaiming if it must.
    pub(crate) fn admit(
        &self,
        book: &mut Locked,
        page: Page,
        now: EmulatedInstant,
    ) -> Result<(Place, EmulatedInstant)> {
        self.stay_under_limit(book)?;
        self.run_reclaim_cores(book, now)?;
        if book.free_pages(Place::Dram) == 0 && book.frames > book.status.dram_pages() {
            self.close_windows(book)?;
        }
        match self.choose_place(book, page, now) {
            Place::Dram => Ok((Place::Dram, self.make_room(book, now)?)),
            place => Ok((place, now)),
        }
    }

    /// A tier that has no room or holds no mapped pages is never chosen.
    fn choose_place(&self, book: &mut Book, page: Page, now: EmulatedInstant) -> Place {
        if let Some(tier) = book.fixed_tier(page) {
            return Place::Tier(tier);
        }
        match book.ask(now, |policy, status| policy.place(status)) {
            place @ Place::Tier(tier)
                if self.pool.store(tier).is_none() && book.free_pages(place) > 0 =>
            {
                place
            }
            _ => Place::Dram,
        }
    }

    pub(crate) fn pages_under_limit(&self, book: &Book) -> u64 {
        (self.config.limit / PAGE_BYTES).saturating_sub(book.held + book.prepared)
    }

    fn open_window(
        &self,
        book: &mut Book,
        window: PageRange,
        touched: Page,
        now: EmulatedInstant,
    ) -> Result<()> {
        let mut pages = vec![touched];
        for page in window.pages() {
            if book.is_unbound_and_untouched(page) {
                let state = match self.choose_place(book, page, now) {
                    Place::Dram if book.free_pages(Place::Dram) == 0 => break,
                    Place::Dram => State::Prepared,
                    Place::Tier(tier) => State::PreparedOn(tier),
                };
                book.update(page, |entry| entry.state = state);
                pages.push(page);
            }
        }
        book.windows.0.push_back(window);
        let runs = PageRange::runs(pages);
        runs.into_iter().try_for_each(|run| self.ram.allocate(run))
    }

    /// Counts the prepared pages that were touched, and gives the others back.
    pub(crate) fn close_windows(&self, book: &mut Book) -> Result<()> {
        while let Some(window) = book.windows.0.pop_front() {
            self.close_window(book, window)?;
        }
        Ok(())
    }

    /// Before pages are freed: the peak must not miss those touched but not yet counted.
    pub(crate) fn note_peak(&self, book: &mut Book) -> Result<()> {
        if book.held + book.prepared > book.peak_held || book.frames > book.peak_dram {
            self.close_windows(book)?;
        }
        Ok(())
    }

    /// Counts the prepared pages that were touched, and leaves the others prepared.
    pub(crate) fn count_touched_windows(&self, book: &mut Book) -> Result<()> {
        let windows = book.windows.0.clone();
        (windows.into_iter()).try_for_each(|window| self.count_touched(book, window).map(drop))
    }

    /// Returns the pages of `window` that stay prepared.
    fn count_touched(&self, book: &mut Book, window: PageRange) -> Result<Vec<Page>> {
        let is_prepared = |book: &Book, page| book.table.get(page).state.prepared_for().is_some();
        if !window.pages().any(|page| is_prepared(book, page)) {
            return Ok(Vec::new());
        }
        for (page, mapped) in window.pages().zip(self.ram.mapped(window)?) {
            if mapped && is_prepared(book, page) {
                book.note_touch(page);
            }
        }
        let pages = window.pages();
        Ok(pages.filter(|page| is_prepared(book, *page)).collect())
    }

    fn close_window(&self, book: &mut Book, window: PageRange) -> Result<()> {
        for run in PageRange::runs(self.count_touched(book, window)?) {
            // A page may be written though unmapped: just now, or before a scan or the host's own
            // reclaim unmapped it. Only its contents, with writes held off, prove it unused.
            self.ram.userfault.protect(run)?;
            let mut data = [0; PAGE_SIZE];
            let mut unused = Vec::new();
            for page in self.count_touched(book, run)? {
                self.ram.read(page.address(), &mut data)?;
                if data == [0; PAGE_SIZE] {
                    book.update(page, |entry| entry.state = State::Untouched);
                    unused.push(page);
                } else {
                    book.note_touch(page);
                }
            }
            for unused in PageRange::runs(unused) {
                self.ram.punch(unused)?;
            }
            self.ram.userfault.unprotect(run)?;
        }
        Ok(())
    }
}
