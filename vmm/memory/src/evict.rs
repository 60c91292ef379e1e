//! Moving pages away from the guest while it runs.
//!
//! A batch is write-protected, copied out, and punched from the memfd, in that order. A write that
//! comes after the protection waits in a fault until the page is settled, and then brings it back.

use std::time::Duration;

use tiervm_devices::{Direction, Slot, StoreError};
use tiervm_policies::{Demotion, Place, TierSet};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange, TierId};

use crate::book::{Book, Locked};
use crate::error::{Result, failed_to};
use crate::files::Backing;
use crate::memory::Memory;
use crate::table::{Entry, State, flag};

/// The most pages that are `BUSY` for one eviction, and so the longest that a fault waits.
pub(crate) const BATCH_PAGES: u64 = 128;

/// Few enough to stay in the cache until they are stored.
const PAGES_A_READ: usize = 16;

/// What a demotion did, and the device traffic that it stands for.
#[derive(Default)]
pub(crate) struct Moved {
    pub pages: u64,
    /// Pages that were compressed and turned away.
    pub refused: u64,
    /// A page's worth each. No tier means the storage under the files.
    traffic: Vec<(Option<TierId>, Direction)>,
}

enum Plan {
    /// The tier has the page already.
    UseCopy(TierId),
    Store,
    DropClean,
    WriteAndDrop(Backing),
}

struct Job {
    page: Page,
    entry: Entry,
    plan: Plan,
    stored: Option<(TierId, Slot)>,
    refused_by: Option<TierId>,
    full: Vec<TierId>,
}

impl Job {
    fn reads_ram(&self) -> bool {
        self.entry.state.is_resident() && matches!(self.plan, Plan::Store | Plan::WriteAndDrop(_))
    }

    fn leaves(&self) -> bool {
        !matches!(self.plan, Plan::Store) || self.stored.is_some()
    }
}

impl Memory {
    /// Carries out a demotion, batch by batch, as far as there are pages and room for them.
    pub(crate) fn demote(&self, book: &mut Locked, demotion: &Demotion) -> Result<Moved> {
        let mut moved = Moved::default();
        while moved.pages < demotion.pages && !self.is_halted() {
            let before = moved.pages + moved.refused;
            let want = (demotion.pages - moved.pages).min(BATCH_PAGES);
            self.trade_copies_for_room(book, demotion.to, want);
            let victims = self.choose_victims(book, demotion, want.try_into().unwrap_or(1))?;
            let evicted = self.evict(book, &victims, demotion.to, &mut moved);
            self.settle(book, victims);
            evicted?;
            if moved.pages + moved.refused == before {
                break;
            }
        }
        Ok(moved)
    }

    /// Puts a demotion's traffic on the devices at `at`, and returns when both it and the core's
    /// own `work` are done. Devices work side by side, but the core compresses page after page.
    pub(crate) fn issue(
        &self,
        moved: &Moved,
        at: EmulatedInstant,
        work: Duration,
    ) -> EmulatedInstant {
        let (mut core, mut devices) = (at + work, at);
        for &(tier, direction) in &moved.traffic {
            let timing = tier.map_or(&self.pool.config.storage, |tier| {
                &self.pool.tier(tier).timing
            });
            match tier {
                Some(tier) if self.pool.compresses(tier) => {
                    core = timing.request(direction, core, PAGE_BYTES)
                }
                Some(tier) if self.pool.store(tier).is_none() => {
                    devices = devices.max(timing.transfer(direction, at, PAGE_BYTES));
                }
                _ => devices = devices.max(timing.request(direction, at, PAGE_BYTES)),
            }
        }
        core.max(devices)
    }

    /// Copies of pages that are in DRAM must not be what fills a tier.
    fn trade_copies_for_room(&self, book: &mut Locked, to: TierSet, pages: u64) {
        let short = |tier: &TierId| self.pool.free_pages(Place::Tier(*tier)) < pages;
        for tier in to.iter().filter(short) {
            Locked::unlocked(book, || {
                for vm in self.pool.running_vms() {
                    vm.book.lock().drop_copies(tier);
                }
            });
        }
    }

    fn evict(
        &self,
        book: &mut Locked,
        victims: &[Page],
        to: TierSet,
        moved: &mut Moved,
    ) -> Result<()> {
        let plan = |page: &Page| self.plan(book, *page, to, moved);
        let mut jobs: Vec<Job> = victims.iter().filter_map(plan).collect();
        Locked::unlocked(book, || self.move_data(&mut jobs, to))?;
        for job in jobs {
            self.commit(book, &job, to, moved);
        }
        Ok(())
    }

    /// Makes the moves that are only an entry in the books, and returns a job for any other.
    fn plan(&self, book: &mut Book, page: Page, to: TierSet, moved: &mut Moved) -> Option<Job> {
        let entry = book.table.get(page);
        if let State::ReadAhead(tier) = entry.state {
            book.reads.forget(page);
            book.record_move(page, State::Stored(tier), entry.word, moved);
            return None;
        }
        let takes_it = |tier: &TierId| {
            let has_room = || book.free_pages(Place::Tier(*tier)) > 0;
            entry.state != State::Mapped(*tier)
                && match self.pool.store(*tier) {
                    None => has_room(),
                    Some(_) if self.pool.compresses(*tier) => {
                        !entry.has(flag::INCOMPRESSIBLE) && has_room()
                    }
                    Some(_) => entry.state.store() == Some(*tier) || has_room(),
                }
        };
        let nearest = to.iter().find(takes_it);
        if let Some(tier) = nearest
            && self.pool.store(tier).is_none()
            && entry.state.is_resident()
        {
            book.drop_copy(page);
            book.record_traffic(page, Some(tier), moved);
            book.record_move(page, State::Mapped(tier), 0, moved);
            self.clock.costs_changed();
            return None;
        }
        let plan = match entry.state {
            _ if entry.has(flag::CLEAN) => Plan::DropClean,
            _ if entry.has(flag::FILE) => Plan::WriteAndDrop(book.bindings.find(page)?),
            State::DramWithCopy(tier) if to.contains(tier) => Plan::UseCopy(tier),
            _ => Plan::Store,
        };
        Some(Job {
            page,
            entry,
            plan,
            stored: None,
            refused_by: None,
            full: Vec::new(),
        })
    }

    /// The part that runs with the books unlocked.
    fn move_data(&self, jobs: &mut [Job], to: TierSet) -> Result<()> {
        let runs_of = |jobs: &[Job], test: fn(&Job) -> bool| {
            PageRange::runs(jobs.iter().filter(|job| test(job)).map(|job| job.page))
        };
        for run in runs_of(jobs, Job::reads_ram) {
            self.ram.userfault.protect(run)?;
        }
        let mut buffer = [[0; PAGE_SIZE]; PAGES_A_READ];
        let in_one_read =
            |a: &Job, b: &Job| a.reads_ram() && b.reads_ram() && a.page.0 + 1 == b.page.0;
        for run in (jobs.chunk_by_mut(in_one_read)).flat_map(|run| run.chunks_mut(PAGES_A_READ)) {
            let (first, data) = (&run[0], &mut buffer[..run.len()]);
            if first.reads_ram() {
                self.ram
                    .read(first.page.address(), data.as_flattened_mut())?;
            } else if let State::Stored(tier) = first.entry.state {
                self.load(tier, first.entry, &mut data[0])?;
            }
            for (job, data) in run.iter_mut().zip(data) {
                match &job.plan {
                    Plan::Store => self.store(job, data, to)?,
                    Plan::WriteAndDrop(backing) => {
                        (backing.write(data)).map_err(failed_to("write a mapped file back"))?;
                    }
                    Plan::UseCopy(_) | Plan::DropClean => {}
                }
            }
        }
        for run in runs_of(jobs, |job| job.entry.state.is_resident() && job.leaves()) {
            self.ram.punch(run)?;
        }
        for run in runs_of(jobs, |job| job.reads_ram() && !job.leaves()) {
            self.tracker.overlook_read(run)?;
        }
        Ok(())
    }

    fn store(&self, job: &mut Job, data: &PageData, to: TierSet) -> Result<()> {
        for tier in to.iter() {
            let incompressible = job.entry.has(flag::INCOMPRESSIBLE) || job.refused_by.is_some();
            if job.entry.state.place() == Some(Place::Tier(tier))
                || incompressible && self.pool.compresses(tier)
            {
                continue;
            }
            match self.pool.store(tier).map(|store| store.store(data)) {
                Some(Ok(slot)) => {
                    job.stored = Some((tier, slot));
                    break;
                }
                Some(Err(StoreError::Incompressible)) => job.refused_by = Some(tier),
                Some(Err(StoreError::Full)) => job.full.push(tier),
                Some(Err(error)) => return Err(self.store_failed(tier, error)),
                None if job.entry.state.is_resident() => job.full.push(tier),
                None => {}
            }
        }
        Ok(())
    }

    fn commit(&self, book: &mut Book, job: &Job, to: TierSet, moved: &mut Moved) {
        let Job { page, entry, .. } = *job;
        if let Some(tier) = job.refused_by {
            book.table.get_mut(page).flags |= flag::INCOMPRESSIBLE;
            book.tier(tier).1.refused += 1;
            moved.traffic.push((Some(tier), Direction::Write));
            moved.refused += u64::from(job.stored.is_none());
        }
        for &tier in &job.full {
            book.tier(tier).1.full = true;
            if job.stored.is_none() && to.iter().last() == Some(tier) {
                self.warn(format!(
                    "tier {:?} is full, so pages that the policy would move there stay where \
                     they are; raise its capacity or add a tier after it",
                    self.pool.tier(tier).name
                ));
            }
        }
        match (&job.plan, job.stored) {
            (Plan::Store, None) => {}
            (Plan::Store, Some((tier, slot))) => {
                if let Some(old) = entry.state.store() {
                    book.free_slot(old, entry.slot());
                }
                book.adopt_slot(tier, slot);
                book.tier(tier).1.full = false;
                book.record_traffic(page, Some(tier), moved);
                book.record_move(page, State::Stored(tier), slot.0, moved);
            }
            (Plan::UseCopy(tier), _) => {
                book.record_move(page, State::Stored(*tier), entry.word, moved);
            }
            (Plan::DropClean, _) => book.record_move(page, State::Dropped, 0, moved),
            (Plan::WriteAndDrop(_), _) => {
                book.record_traffic(page, None, moved);
                book.record_move(page, State::Dropped, 0, moved);
            }
        }
    }
}

impl Book {
    /// A page is read from the tier that it is on, if any, and written to `to`.
    fn record_traffic(&mut self, page: Page, to: Option<TierId>, moved: &mut Moved) {
        let entry = self.table.get(page);
        if let Some(Place::Tier(from)) = entry.state.place() {
            self.count_bytes(from, Direction::Read, PAGE_BYTES);
            moved.traffic.push((Some(from), Direction::Read));
        }
        if let Some(tier) = to {
            self.count_bytes(tier, Direction::Write, PAGE_BYTES);
            self.tier(tier).0.pages_written += 1;
        }
        if to.is_none_or(|tier| self.pool.store(tier).is_some()) {
            self.kind_status(entry).pages_written += 1;
        }
        moved.traffic.push((to, Direction::Write));
    }

    fn record_move(&mut self, page: Page, state: State, word: u32, moved: &mut Moved) {
        match state.place() {
            Some(Place::Tier(tier)) => self.tier(tier).0.demotions += 1,
            _ => self.files_dropped += 1,
        }
        self.update(page, |entry| {
            entry.state = state;
            entry.word = word;
            entry.flags &= !flag::YOUNG;
        });
        moved.pages += 1;
    }

    fn drop_copies(&mut self, tier: TierId) {
        if self.tier(tier).1.copies > 0 {
            let is_copy = |e: Entry| e.state == State::DramWithCopy(tier) && !e.has(flag::BUSY);
            for page in self.table.select(is_copy) {
                self.drop_copy(page);
            }
        }
    }
}
