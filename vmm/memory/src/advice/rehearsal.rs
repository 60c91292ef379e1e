//! The pager with no RAM under it, for advice: a book, the policy, the ageing and the choice of victims.
//!
//! It has only a sample's members, numbered by their blocks, and DRAM and batches to the same scale. A
//! page leaves and comes back by its entry alone.

use std::cell::RefCell;
use std::sync::Arc;

use tiervm_devices::{DramSpec, Slot, Storage, TierSpec};
use tiervm_policies::{Place, Policy};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange, Shortcuts, TierId, TrackerKind};

use crate::PageSample;
use crate::book::Book;
use crate::error::Result;
use crate::locks::{BookLock, Locked};
use crate::moves::victims::{self, Sight};
use crate::pages::places::Places;
use crate::pages::{Kind, State, flag};
use crate::pool::{Pool, PoolConfig};
use crate::tracking::scan;
use crate::vm::VmConfig;

const TIER: TierId = TierId(0);

/// The machine that a rehearsal is of.
pub struct Stage<'a> {
    pub sample: PageSample,
    /// In members.
    pub dram_pages: u64,
    pub dram: &'a DramSpec,
    pub storage: &'a Storage,
    /// A page tier.
    pub tier: &'a TierSpec,
    /// One that evicts only at the limit, and reads nothing ahead.
    pub policy: Box<dyn Policy>,
}

/// Where a touch has had to get its page from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refault {
    Tier,
    Storage,
}

struct Bits {
    pool: Arc<Pool>,
    touched: RefCell<Vec<bool>>,
}

impl Sight for Bits {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    fn bits(&self, range: PageRange, clears: bool) -> Result<Vec<bool>> {
        let mut touched = self.touched.borrow_mut();
        let take = |page: Page| {
            let bit = touched.get_mut(page.index());
            bit.is_some_and(|bit| std::mem::replace(bit, *bit && !clears))
        };
        Ok(range.pages().map(take).collect())
    }
}

/// Its methods give none where a run would end, since DRAM is full and no page can leave it.
pub struct Rehearsal<'a> {
    book: Locked<'a>,
    bits: Bits,
    level: u32,
    /// What each page would take in a tier that compresses; none if that refuses it.
    sizes: Vec<Option<u16>>,
    capacity: u64,
    stored_bytes: u64,
    peak_stored_bytes: u64,
}

impl Stage<'_> {
    pub fn rehearse<T>(self, play: impl FnOnce(&mut Rehearsal) -> T) -> T {
        let config = PoolConfig {
            dram_capacity: self.dram_pages * PAGE_BYTES,
            dram: self.dram.clone(),
            holds_compressed: false,
            storage: self.storage.open(),
        };
        let pool = Pool::new(config, vec![self.tier.open_for_no_data()]);
        let config = VmConfig {
            name: String::new(),
            limit: u64::MAX,
            span: 0,
            dram_limit: u64::MAX,
            priority: 0,
            tracker: TrackerKind::Software,
            shortcuts: Shortcuts::None,
            scan_period: std::time::Duration::MAX,
            huge_pages: false,
            keeps_journal: false,
        };
        let places = Arc::new(Places::for_span(0, None));
        let book = Book::new(&pool, &config, Arc::default(), places, self.policy);
        play(&mut Rehearsal {
            book: BookLock::new(book).lock(),
            bits: Bits {
                pool,
                touched: RefCell::default(),
            },
            level: self.sample.level,
            sizes: Vec::new(),
            capacity: self.tier.capacity() >> self.sample.level,
            stored_bytes: 0,
            peak_stored_bytes: 0,
        })
    }
}

impl Rehearsal<'_> {
    /// A first touch.
    pub fn take(&mut self, page: Page, is_file: bool) -> Option<()> {
        self.free(page);
        let length = self.sizes.len().max(page.index() + 1);
        self.sizes.resize(length, None);
        self.bits.touched.get_mut().resize(length, false);
        self.bring_in(page, if is_file { flag::FILE } else { 0 })
    }

    pub fn touch(&mut self, page: Page) -> Option<Option<Refault>> {
        let entry = self.book.pages.get(page);
        let refault = match entry.state {
            State::Stored(_) => Refault::Tier,
            State::Dropped => Refault::Storage,
            State::Untouched => return Some(None),
            _ => {
                self.bits.touched.get_mut()[page.index()] = true;
                return Some(None);
            }
        };
        self.bring_in(page, 0)?;
        self.stored_bytes -= u64::from(entry.slot().0);
        Some(Some(refault))
    }

    /// The page has been written, and would now take so many bytes in a tier that compresses.
    pub fn change(&mut self, page: Page, bytes: Option<u16>) {
        if let Some(size) = self.sizes.get_mut(page.index()) {
            *size = bytes;
            self.book.pages.clear_flags(page, flag::INCOMPRESSIBLE);
        }
    }

    pub fn free(&mut self, page: Page) {
        self.stored_bytes -= u64::from(self.book.pages.get(page).slot().0);
        self.book.pages.reset(page);
        self.bits.bits(page.into(), true).ok();
    }

    pub fn scan(&mut self, now: EmulatedInstant) {
        let aged = scan::age_pages(&mut self.book, now, |book, chunk, _| {
            let epoch = book.pages.epoch();
            (book.pages).note_bits(chunk, &self.bits.bits(chunk, true)?, epoch);
            Ok(0)
        });
        aged.expect("these bits can always be read");
    }

    /// Of all pages, and not of the members alone.
    pub fn peak_stored_bytes(&self) -> u64 {
        self.peak_stored_bytes << self.level
    }

    fn bring_in(&mut self, page: Page, flags: u8) -> Option<()> {
        while self.book.pages.frames().free(Place::Dram) == 0 {
            self.reclaim()?;
        }
        self.book.pages.update(page, |entry| {
            entry.enter(State::Dram);
            entry.flags |= flags | flag::REFERENCED;
        });
        self.bits.touched.get_mut()[page.index()] = true;
        Some(())
    }

    fn reclaim(&mut self) -> Option<()> {
        let now = self.book.last_scan.at();
        let batch = (self.book).ask(now, |policy, status| policy.at_limit(status))?;
        let want = usize::try_from(batch.demotion.pages >> self.level).ok()?;
        let victims = victims::claim(&self.bits, &mut self.book, &batch.demotion, want.max(1));
        let victims = victims.ok().filter(|it| !it.is_empty())?;
        victims.iter().try_for_each(|page| self.evict(*page))?;
        self.book.settle(victims);
        Some(())
    }

    fn evict(&mut self, page: Page) -> Option<()> {
        let (state, bytes) = match self.book.pages.get(page).kind() {
            Kind::File => (State::Dropped, Some(0)),
            Kind::Anon if self.bits.pool.compresses(TIER) => {
                (State::Stored(TIER), self.sizes[page.index()])
            }
            Kind::Anon => (State::Stored(TIER), u16::try_from(PAGE_BYTES).ok()),
        };
        let Some(bytes) = bytes else {
            self.book.pages.set_flags(page, flag::INCOMPRESSIBLE);
            return Some(());
        };
        self.book.pages.update(page, |entry| {
            // With no store, a page's slot is its size.
            entry.enter_with(state, Slot(bytes.into()));
            entry.flags &= !flag::YOUNG;
        });
        self.bits.touched.get_mut()[page.index()] = false;
        self.stored_bytes += u64::from(bytes);
        self.peak_stored_bytes = self.peak_stored_bytes.max(self.stored_bytes);
        (self.stored_bytes <= self.capacity).then_some(())
    }
}
