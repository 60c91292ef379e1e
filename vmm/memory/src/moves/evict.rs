//! Moving pages away from the guest while it runs.
//!
//! A batch is claimed, write-protected, copied out, and punched from the memfd, in that order. A
//! write that comes after the protection waits in a fault until the page is settled, and then
//! brings it back.

use std::time::Duration;

use tiervm_devices::{Direction, Slot, StoreError};
use tiervm_policies::{Demotion, Place, TierSet};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange, TierId};

use crate::book::Book;
use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::files::{Backing, stores};
use crate::locks::{Locked, Walk};
use crate::moves::victims;
use crate::pages::{EVERY_PAGE, Entry, State, flag};
use crate::pool::{Freed, Pool};
use crate::vm::Vm;

/// The most pages that are claimed for one eviction, and so the longest that a fault waits.
pub(crate) const BATCH_PAGES: u64 = 128;

/// Few enough to stay in the cache until they are stored.
const PAGES_A_READ: usize = 16;

/// What a demotion did, and the device traffic that it stands for.
#[derive(Default)]
pub(crate) struct Moved {
    pages: u64,
    /// Pages that were compressed and turned away.
    refused: u64,
    /// Of `pages`, those that went along with the first of their huge page.
    tails: u64,
    /// Of `pages`, those that went to a byte-addressable tier.
    still_mapped: u64,
    /// A page's worth each. No tier means the storage under the files.
    traffic: Vec<(Option<TierId>, Direction)>,
}

impl Moved {
    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// The pages that cost work, whether they went or not.
    pub fn handled(&self) -> u64 {
        self.pages - self.tails + self.refused
    }

    /// Puts the traffic on the devices at `at`, and returns when both it and the core's own `work`
    /// are done. Devices work side by side, but the core compresses page after page.
    pub fn issue(&self, pool: &Pool, at: EmulatedInstant, work: Duration) -> EmulatedInstant {
        let (awaited, submitted) = self.submit(pool, at, work);
        awaited.max(submitted)
    }

    /// The same, with the end of the writes to block devices apart, since Linux does not wait for those.
    pub fn submit(
        &self,
        pool: &Pool,
        at: EmulatedInstant,
        work: Duration,
    ) -> (EmulatedInstant, EmulatedInstant) {
        let (mut core, mut devices, mut submitted) = (at + work, at, at);
        for &(tier, direction) in &self.traffic {
            let timing = tier.map_or(pool.storage(), |tier| &pool.tier(tier).timing);
            match tier {
                Some(tier) if pool.compresses(tier) => {
                    core = timing.request(direction, core, PAGE_BYTES)
                }
                Some(tier) if pool.store(tier).is_none() => {
                    devices = devices.max(timing.transfer(direction, at, PAGE_BYTES));
                }
                Some(tier)
                    if direction == Direction::Write && pool.tier(tier).is_block_device() =>
                {
                    submitted = submitted.max(timing.request(direction, at, PAGE_BYTES));
                }
                _ => devices = devices.max(timing.request(direction, at, PAGE_BYTES)),
            }
        }
        (core.max(devices), submitted)
    }

    /// A page is read from the tier that it is on, if any, and written to `to` or to its file.
    fn record_traffic(&mut self, book: &mut Book, page: Page, to: Option<TierId>) {
        if let Some(Place::Tier(from)) = book.pages.get(page).state.place() {
            book.ledgers.count_bytes(from, Direction::Read, PAGE_BYTES);
            self.traffic.push((Some(from), Direction::Read));
        }
        match to {
            Some(tier) => book.ledgers.count_write(tier),
            None => book.files.count_write(),
        }
        self.traffic.push((to, Direction::Write));
    }

    fn record_move(&mut self, book: &mut Book, page: Page, state: State, slot: Slot) {
        match state.place() {
            Some(Place::Tier(tier)) => book.ledgers.count_demotion(tier),
            _ => book.files.count_drop(),
        }
        book.pages.update(page, |entry| {
            entry.enter_with(state, slot);
            entry.flags &= !flag::YOUNG;
        });
        self.pages += 1;
        self.still_mapped += u64::from(state.is_resident());
    }
}

/// Carries out a demotion, batch by batch, as far as there are pages and room for them. The book
/// stays locked from the last batch's end, so its frames are the caller's to take.
pub(crate) fn demote(
    vm: &Vm,
    book: &mut Locked,
    demotion: &Demotion,
    by: Reclaimer,
) -> Result<Moved> {
    let mut moved = Moved::default();
    while moved.pages < demotion.pages && !vm.is_halted() {
        let before = moved.handled();
        let want = (demotion.pages - moved.pages).min(BATCH_PAGES);
        trade_copies_for_room(&vm.pool, book, demotion.to, want);
        let victims = victims::claim(vm, book, demotion, want.try_into().unwrap_or(1))?;
        let evicted = Batch::new(vm, demotion.to).evict(book, &victims, &mut moved);
        book.settle(victims);
        book.announce_progress();
        evicted?;
        if moved.handled() == before {
            break;
        }
    }
    (book.pages.activity).count_reclaim(by, moved.pages, moved.still_mapped);
    Ok(moved)
}

/// Evicts at most [`BATCH_PAGES`] pages that the guest has named. None may be claimed.
pub(crate) fn evict_named(
    vm: &Vm,
    book: &mut Locked,
    pages: Vec<Page>,
    to: TierSet,
) -> Result<Moved> {
    let mut moved = Moved::default();
    pages.iter().for_each(|page| book.pages.claim(*page));
    let evicted = Batch::new(vm, to).evict(book, &pages, &mut moved);
    book.settle(pages);
    book.announce_progress();
    evicted.map(|()| moved)
}

/// Copies of pages that are in DRAM must not be what fills a tier.
fn trade_copies_for_room(pool: &Pool, book: &mut Locked, to: TierSet, pages: u64) {
    let short = |tier: &TierId| pool.free_pages(Place::Tier(*tier)) < pages;
    for tier in to.iter().filter(short) {
        book.unlocked(|| {
            for vm in pool.running_vms() {
                drop_copies(&mut vm.book.lock(), tier);
            }
        });
    }
}

fn drop_copies(book: &mut Locked, tier: TierId) {
    let mut walk = Walk::over(EVERY_PAGE);
    while book.pages.counts().tier(tier).copies > 0
        && let Some(part) = walk.next(book)
    {
        for page in part.pages() {
            let entry = book.pages.get(page);
            if entry.state == State::DramWithCopy(tier) && !entry.is_busy() {
                book.drop_copy(page);
            }
        }
    }
}

enum Plan {
    /// The tier has the page already.
    UseCopy(TierId),
    Store,
    DropClean,
    WriteAndDrop,
}

/// A page whose data must move, and what became of it.
struct Job {
    page: Page,
    entry: Entry,
    plan: Plan,
    /// Where to write a dirty file page. It is taken then, since dropping it may close the file.
    backing: Option<Backing>,
    stored: Option<(TierId, Slot)>,
    refused_by: Option<TierId>,
    full: Vec<TierId>,
}

impl Job {
    fn reads_ram(&self) -> bool {
        self.entry.state.is_resident() && matches!(self.plan, Plan::Store | Plan::WriteAndDrop)
    }

    fn leaves(&self) -> bool {
        !matches!(self.plan, Plan::Store) || self.stored.is_some()
    }

    fn store(&mut self, pool: &Pool, data: &PageData, to: TierSet) -> Result<()> {
        for tier in to.iter() {
            let incompressible = self.entry.has(flag::INCOMPRESSIBLE) || self.refused_by.is_some();
            if self.entry.state.place() == Some(Place::Tier(tier))
                || incompressible && pool.compresses(tier)
            {
                continue;
            }
            match pool.store(tier).map(|store| store.store(data)) {
                Some(Ok(slot)) => {
                    self.stored = Some((tier, slot));
                    break;
                }
                Some(Err(StoreError::Incompressible)) => self.refused_by = Some(tier),
                Some(Err(StoreError::Full)) => self.full.push(tier),
                Some(Err(error)) => return Err(pool.store_failed(tier, error)),
                None if self.entry.state.is_resident() => self.full.push(tier),
                None => {}
            }
        }
        Ok(())
    }

    fn commit(&self, book: &mut Book, moved: &mut Moved) {
        let page = self.page;
        if let Some(tier) = self.refused_by {
            book.pages.set_flags(page, flag::INCOMPRESSIBLE);
            book.ledgers.count_refusal(tier);
            moved.traffic.push((Some(tier), Direction::Write));
            moved.refused += u64::from(self.stored.is_none());
        }
        for &tier in &self.full {
            book.ledgers.set_full(tier, true);
        }
        match (&self.plan, self.stored) {
            (Plan::Store, None) => {}
            (Plan::Store, Some((tier, slot))) => {
                book.ledgers.adopt_slot(tier, slot);
                book.ledgers.set_full(tier, false);
                moved.record_traffic(book, page, Some(tier));
                moved.record_move(book, page, State::Stored(tier), slot);
            }
            (Plan::UseCopy(tier), _) => {
                moved.record_move(book, page, State::Stored(*tier), self.entry.slot());
            }
            (Plan::DropClean, _) => {
                book.reads.take_read_ahead(page);
                moved.record_move(book, page, State::Dropped, Slot(0));
            }
            (Plan::WriteAndDrop, _) => {
                moved.record_traffic(book, page, None);
                moved.record_move(book, page, State::Dropped, Slot(0));
            }
        }
    }
}

/// The eviction of up to [`BATCH_PAGES`] claimed pages.
struct Batch<'a> {
    vm: &'a Vm,
    to: TierSet,
    jobs: Vec<Job>,
    /// The huge pages that have gone.
    gone: Vec<PageRange>,
}

impl<'a> Batch<'a> {
    fn new(vm: &'a Vm, to: TierSet) -> Self {
        Self {
            vm,
            to,
            jobs: Vec::new(),
            gone: Vec::new(),
        }
    }

    fn evict(mut self, book: &mut Locked, victims: &[Page], moved: &mut Moved) -> Result<()> {
        for &page in victims {
            if !self.moves_whole(book, page, victims, moved) {
                let job = self.plan(book, page, moved);
                self.jobs.extend(job);
            }
        }
        let has_stores = self.jobs.iter().any(|job| job.backing.is_some());
        let work = || {
            self.move_data()?;
            self.warn_if_full();
            Ok(self.free_old_slots())
        };
        let freed = match has_stores {
            true => book.unlocked_briefly(work),
            false => book.unlocked(work),
        }?;
        for slot in freed {
            book.ledgers.forget_slot(slot);
        }
        for job in &self.jobs {
            job.commit(book, moved);
        }
        Ok(())
    }

    /// Takes a victim's huge page along if the first tier with room keeps pages mapped. Otherwise
    /// that is split. Returns whether the victim has gone.
    fn moves_whole(
        &mut self,
        book: &mut Book,
        page: Page,
        victims: &[Page],
        moved: &mut Moved,
    ) -> bool {
        let (Vm { pool, huge, .. }, pages) = (self.vm, self.vm.huge.unit_of(page));
        if pages.count == 1 || self.gone.contains(&pages) {
            return pages.count > 1;
        }
        let state = book.pages.get(page).state;
        let room = |tier: TierId| pool.free_pages(Place::Tier(tier));
        let tier = (self.to.iter()).find(|it| state != State::Mapped(*it) && room(*it) > 0);
        let may_go = |page| {
            book.placement.may_move(page)
                && (!book.pages.get(page).is_busy() || victims.contains(&page))
        };
        let takes_it =
            |tier: &TierId| pool.store(*tier).is_none() && room(*tier) >= pages.count.into();
        let Some(tier) = tier.filter(|it| takes_it(it) && pages.pages().all(may_go)) else {
            huge.split(page);
            return false;
        };
        for page in pages.pages() {
            moved.record_traffic(book, page, Some(tier));
            moved.record_move(book, page, State::Mapped(tier), Slot(0));
        }
        moved.tails += u64::from(pages.count - 1);
        self.gone.push(pages);

        true
    }

    /// Makes the moves that are only an entry in the book, and returns a job for any other.
    fn plan(&mut self, book: &mut Book, page: Page, moved: &mut Moved) -> Option<Job> {
        let (pool, entry) = (&self.vm.pool, book.pages.get(page));
        if let State::ReadAhead(tier) = entry.state {
            book.reads.take_read_ahead(page);
            moved.record_move(book, page, State::Stored(tier), entry.slot());
            return None;
        }
        let takes_it = |tier: &TierId| {
            let has_room = || pool.free_pages(Place::Tier(*tier)) > 0;
            entry.state != State::Mapped(*tier)
                && match pool.store(*tier) {
                    None => has_room(),
                    Some(_) if pool.compresses(*tier) => {
                        !entry.has(flag::INCOMPRESSIBLE) && has_room()
                    }
                    Some(_) => entry.state.store() == Some(*tier) || has_room(),
                }
        };
        if let Some(tier) = self.to.iter().find(takes_it)
            && pool.store(tier).is_none()
            && entry.state.is_resident()
        {
            book.drop_copy(page);
            moved.record_traffic(book, page, Some(tier));
            moved.record_move(book, page, State::Mapped(tier), Slot(0));

            return None;
        }
        let (plan, backing) = match entry.state {
            _ if entry.has(flag::CLEAN) => (Plan::DropClean, None),
            _ if entry.has(flag::FILE) => (Plan::WriteAndDrop, Some(book.bindings.find(page)?)),
            State::DramWithCopy(tier) if self.to.contains(tier) => (Plan::UseCopy(tier), None),
            _ => (Plan::Store, None),
        };
        Some(Job {
            page,
            entry,
            plan,
            backing,
            stored: None,
            refused_by: None,
            full: Vec::new(),
        })
    }

    fn runs(&self, test: fn(&Job) -> bool) -> Vec<PageRange> {
        PageRange::runs((self.jobs.iter().filter(|job| test(job))).map(|job| job.page))
    }

    fn move_data(&mut self) -> Result<()> {
        let vm @ Vm { ram, pool, .. } = self.vm;
        for run in self.runs(Job::reads_ram) {
            ram.userfault.protect(run)?;
        }
        let mut buffer = [[0; PAGE_SIZE]; PAGES_A_READ];
        let in_one_read =
            |a: &Job, b: &Job| a.reads_ram() && b.reads_ram() && a.page.0 + 1 == b.page.0;
        let runs = self.jobs.chunk_by_mut(in_one_read);
        for run in runs.flat_map(|run| run.chunks_mut(PAGES_A_READ)) {
            let (first, data) = (&run[0], &mut buffer[..run.len()]);
            if first.reads_ram() {
                ram.read(first.page.address(), data.as_flattened_mut())?;
            } else if let State::Stored(tier) = first.entry.state {
                pool.load(tier, first.entry.slot(), &mut data[0])?;
            }
            for (job, data) in run.iter_mut().zip(data) {
                if let Some(backing) = job.backing.take() {
                    stores::write(vm, job.page, &backing, data)?;
                } else if let Plan::Store = job.plan {
                    job.store(pool, data, self.to)?;
                }
            }
        }
        for run in self.runs(|job| job.entry.state.is_resident() && job.leaves()) {
            ram.punch(run)?;
        }
        for run in self.runs(|job| job.reads_ram() && !job.leaves()) {
            self.vm.tracker.overlook_read(run)?;
        }
        Ok(())
    }

    fn warn_if_full(&self) {
        let stays_out_of = |tier, job: &Job| job.stored.is_none() && job.full.contains(&tier);
        if let Some(last) = self.to.iter().last()
            && self.jobs.iter().any(|job| stays_out_of(last, job))
        {
            self.vm.warn(format!(
                "tier {:?} is full, so pages that the policy would move there stay where they \
                 are; raise its capacity or add a tier after it",
                self.vm.pool.tier(last).name
            ));
        }
    }

    /// Of the pages that have a new slot. Nothing can fail after this, so none is freed twice.
    fn free_old_slots(&self) -> Vec<Freed> {
        let stored = self.jobs.iter().filter(|job| job.stored.is_some());
        let free =
            |job: &Job| Some((self.vm.pool).free_slot(job.entry.state.store()?, job.entry.slot()));
        stored.filter_map(free).collect()
    }
}
