//! Carrying accessed bits into the book. A scan makes ages of them, and histograms of the ages.

use tiervm_policies::{Place, Scan};
use tiervm_units::{Age, EmulatedInstant, PAGE_BYTES, Page, PageRange};

use crate::error::Result;
use crate::figures::snapshot::Heat;
use crate::locks::{Locked, Walk};
use crate::pages::{Entry, Epoch, State, flag};
use crate::prepared;
use crate::tracking::sampled_scan;
use crate::vm::Vm;

const HEAT_ROWS: u32 = 128;

/// It is replaced whole, so nobody sees half a scan.
#[derive(Default)]
pub(crate) struct LastScan {
    count: u64,
    at: EmulatedInstant,
    scan: Scan,
    heat: Heat,
    inferred_pages: u64,
}

impl LastScan {
    pub fn begin_first_period(&mut self, now: EmulatedInstant) {
        self.at = now;
    }

    /// How many scans there have been.
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn at(&self) -> EmulatedInstant {
        self.at
    }

    pub fn result(&self) -> &Scan {
        &self.scan
    }

    /// The pages whose bits were taken from a sample.
    pub fn inferred_pages(&self) -> u64 {
        self.inferred_pages
    }

    pub fn heat(&self) -> &Heat {
        &self.heat
    }

    /// An empty result for the next scan, of the pages before `end`.
    fn next(&self, now: EmulatedInstant, end: Page) -> Self {
        let row_pages = end.0.div_ceil(HEAT_ROWS).next_power_of_two();
        let rows = vec![0; end.0.div_ceil(row_pages) as usize];
        Self {
            count: self.count + 1,
            at: now,
            inferred_pages: 0,
            scan: Scan {
                covers: now - self.at,
                ..Scan::default()
            },
            heat: Heat {
                bucket_bytes: u64::from(row_pages) * PAGE_BYTES,
                held: rows.clone(),
                touched: rows.clone(),
                far: rows,
            },
        }
    }

    fn age_and_count(&mut self, page: Page, entry: &mut Entry, has_lists: bool) {
        let place = entry.state.place();
        if place.is_none() && entry.state != State::Dropped {
            return;
        }
        let touched = entry.has(flag::REFERENCED);
        if touched {
            self.scan.working_set_pages += 1;
            let was_cold = entry.age >= Age::COLD;
            self.scan.promotions.add(entry.age, was_cold.into());
            entry.age = Age::HOT;
            entry.flags &= !flag::REFERENCED;
        } else {
            entry.age = entry.age.older();
            // Under Linux's lists a touch counts until reclaim next looks, however long that is.
            if !has_lists {
                entry.flags &= !flag::YOUNG;
            }
        }
        if let State::Mapped(_) = entry.state {
            entry.count_scan(touched);
        }
        if let Some(place) = place {
            self.scan.count(place, entry.contents(), entry.age);
            let row = page.index() >> (self.heat.bucket_bytes / PAGE_BYTES).trailing_zeros();
            self.heat.held[row] += 1;
            self.heat.touched[row] += u32::from(touched);
            self.heat.far[row] += u32::from(place != Place::Dram);
        }
    }
}

pub(crate) fn scan(vm: &Vm, now: EmulatedInstant) -> Result<()> {
    let book = &mut vm.book.lock();
    prepared::give_back_all(vm, book)?;
    let last_working_set = book.last_scan.scan.working_set_pages;
    sampled_scan::weigh(vm, book, last_working_set, true);
    age_pages(book, now, |book, chunk, working_set| {
        let mut inferred = 0;
        if book.pages.any(chunk, |entry| entry.state.is_resident()) {
            sampled_scan::weigh(vm, book, working_set, false);
            inferred = sampled_scan::take_bits(vm, book, chunk)?;
        }
        // One small page's touch is the whole huge page's.
        if vm.huge.is_held(chunk.start) && book.pages.any(chunk, |it| it.has(flag::REFERENCED)) {
            let touched = flag::REFERENCED | flag::YOUNG;
            (chunk.pages()).for_each(|page| book.pages.set_flags(page, touched));
        }
        Ok(inferred)
    })
}

/// `note_touches` enters a chunk's accessed bits, given the working set so far, and returns how many of
/// them it has inferred.
pub(crate) fn age_pages(
    book: &mut Locked,
    now: EmulatedInstant,
    mut note_touches: impl FnMut(&mut Locked, PageRange, u64) -> Result<u64>,
) -> Result<()> {
    let end = book.pages.end();
    let mut result = book.last_scan.next(now, end);
    let mut walk = Walk::over(PageRange::new(Page(0), end.0));
    while let Some(chunk) = walk.next(book) {
        result.inferred_pages += note_touches(book, chunk, result.scan.working_set_pages)?;
        let has_lists = book.pages.lists().is_some();
        (book.pages).age_chunk(chunk, |page, entry| {
            result.age_and_count(page, entry, has_lists)
        });
    }
    book.victims.ages_changed();
    book.last_scan = result;
    Ok(())
}

/// Clears a chunk's accessed bits, and enters them in the book.
pub(crate) fn take_bits(vm: &Vm, book: &mut Locked, chunk: PageRange) -> Result<()> {
    let epoch = book.pages.epoch();
    let bits = book.unlocked(|| vm.tracker.take(vm.ram.clip(chunk)))?;
    enter_bits(book, chunk, &bits, epoch);
    Ok(())
}

pub(crate) fn enter_bits(book: &mut Locked, chunk: PageRange, bits: &[bool], epoch: Epoch) {
    // Touches that another thread has found and not yet entered belong to this period.
    book.wait_while(|book| {
        book.pages.has_claim_on_prepared(chunk) || book.victims.is_clearing_bits(chunk)
    });
    book.pages.note_bits(chunk, bits, epoch);
}

/// Unmaps `range`. That clears its accessed bits, so they go into the book first.
pub(crate) fn flush(vm: &Vm, range: PageRange) -> Result<()> {
    let book = &mut vm.book.lock();
    let mut walk = Walk::over(vm.ram.clip(range));
    while let Some(part) = walk.next(book) {
        let epoch = book.pages.epoch();
        let mut bits = book.unlocked(|| vm.tracker.peek(part))?;
        book.wait_for_prepared(part);
        book.sampled_scan.hide_followers(part, &mut bits);
        book.pages.note_bits(part, &bits, epoch);
        book.unlocked(|| vm.ram.unmap(part))?;
    }
    Ok(())
}
