//! What a policy, or advice, wants to know beyond ages: samples, sites and a census of the pages.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use tiervm_devices::PageStore;
use tiervm_policies::{Access, Occasion, Resident, Watch};
use tiervm_units::{EmulatedInstant, Page, PageRange, Site};

use crate::advice::use_sample::{self, Use};
use crate::error::Result;
use crate::locks::{Locked, Walk};
use crate::memory::Memory;
use crate::pages::{EVERY_PAGE, PageEvent};
use crate::prepared;
use crate::vm::Vm;

/// The policy's [`Watch`], to be read without the book.
#[derive(Default)]
pub(crate) struct Watching {
    /// Zero for none.
    sample_period: AtomicU32,
    store_period: AtomicU32,
    sites: AtomicBool,
    /// Advice's own, in which the sample's members are weighed.
    pub scales: OnceLock<Vec<Box<dyn PageStore>>>,
}

impl Watching {
    /// Sites go on being told once they have been, or a frame's next page would keep the last one's.
    pub fn follow(&self, watch: Watch) {
        (self.sample_period).store(watch.sample_period.unwrap_or(0), Relaxed);
        (self.store_period).store(watch.store_period.unwrap_or(0), Relaxed);
        self.sites.fetch_or(watch.sites, Relaxed);
    }

    pub fn wants_sites(&self) -> bool {
        self.sites.load(Relaxed)
    }
}

impl Memory {
    /// The policy wants one cache miss in this many.
    pub fn sample_period(&self) -> Option<u32> {
        Some(self.vm.watching.sample_period.load(Relaxed)).filter(|period| *period > 0)
    }

    /// It wants one store in this many, in place of those that miss.
    pub fn store_period(&self) -> Option<u32> {
        Some(self.vm.watching.store_period.load(Relaxed)).filter(|period| *period > 0)
    }

    /// Hands samples to the policy, and fills in their sites for that.
    pub fn report_samples(&self, accesses: &mut [Access]) {
        let mut book = self.vm.book.lock();
        (accesses.iter_mut()).for_each(|access| access.site = book.pages.site(access.page));
        book.advisor.policy().on_samples(accesses);
    }

    pub fn report_dram_lookups(&self, [hits, misses]: [u64; 2]) {
        let mut book = self.vm.book.lock();
        book.advisor.policy().on_dram_lookups(hits, misses);
    }

    pub fn wants_sites(&self) -> bool {
        self.vm.config.keeps_journal || self.vm.watching.wants_sites()
    }

    /// It stands until the next for these pages, whatever becomes of their contents.
    pub fn set_site(&self, range: PageRange, site: Site) {
        let mut book = self.vm.book.lock();
        for page in self.vm.ram.clip(range).pages() {
            book.pages.set_site(page, site);
            if page.0.is_multiple_of(crate::pages::CHUNK_PAGES) {
                book.give_way();
            }
        }
    }

    /// Has the journal say what the sample's members would take in these compressed stores.
    pub fn weigh_in(&self, stores: Vec<Box<dyn PageStore>>) {
        self.vm.watching.scales.get_or_init(|| stores);
    }

    /// Enters in the journal what a thread has been counted to use, in that order.
    pub fn note_uses(&self, uses: &[(Page, Use)], now: EmulatedInstant) {
        use_sample::note_uses(&mut self.vm.book.lock(), uses, now);
    }

    /// Brings the journal up to date, at the end of a run.
    pub fn poll_sample(&self, now: EmulatedInstant) -> Result<()> {
        let book = &mut self.vm.book.lock();
        prepared::count_touched(&self.vm, book)?;
        use_sample::see_off(&self.vm, book, EVERY_PAGE, now)
    }

    /// What has happened since the last call, under [`crate::VmConfig::keeps_journal`].
    pub fn take_page_events(&self) -> Vec<PageEvent> {
        self.vm.book.lock().pages.take_events()
    }
}

/// Shows the policy every page that it may move, if it asks for that.
pub(crate) fn census(vm: &Vm, book: &mut Locked, occasion: Occasion, now: EmulatedInstant) {
    if !book.ask(now, |policy, status| policy.begins_census(occasion, status)) {
        return;
    }
    let (asked, mut walk) = (book.advisor.generation(), Walk::over(EVERY_PAGE));
    let mut residents = Vec::new();
    while let Some(chunk) = walk.next(book)
        && book.advisor.generation() == asked
    {
        let size = vm.huge.unit_of(chunk.start).count;
        let resident = |page| {
            let state = book.pages.get(page).state;
            let may_move = state.is_resident() && book.placement.may_move(page);
            Some(Resident {
                pages: PageRange::new(page, size),
                place: state.place().filter(|_| may_move)?,
                site: book.pages.site(page),
            })
        };
        residents.clear();
        residents.extend(chunk.pages().step_by(size as usize).filter_map(resident));
        book.advisor.policy().on_census(chunk, &residents);
    }
}
