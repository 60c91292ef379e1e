//! What a guest's kernel may ask for named pages: their nodes, and that they stay or go.

use std::time::Duration;

use tiervm_devices::Expose;
use tiervm_policies::{MoveCost, TierSet};
use tiervm_units::{Age, PAGE_BYTES, Page, PageRange, Place};

use crate::clock::HostThread;
use crate::error::Result;
use crate::figures::activity;
use crate::locks::Walk;
use crate::memory::Memory;
use crate::moves::evict::{self, BATCH_PAGES};
use crate::moves::migrate::{self, Migration};
use crate::new_pages::placement::Wish;
use crate::pages::{CHUNK_PAGES, flag};
use crate::prepared;
use crate::vm::Vm;

/// The kernel's work for each page of a batch, beside the copy.
const WORK_A_PAGE: Duration = MoveCost::USUAL.work;

impl Memory {
    /// From now on a new page goes to a tier that the guest sees as a node when DRAM is full.
    pub fn spill_to_nodes(&self) {
        self.vm.book.lock().placement.spill_to_nodes();
    }

    /// The bytes that this guest may have in a place, and those of them that are free.
    pub fn room_at(&self, place: Place) -> (u64, u64) {
        let total = match place {
            Place::Dram => self.vm.config.dram_limit,
            Place::Tier(tier) => self.vm.pool.tier(tier).capacity,
        };
        let free = self
            .vm
            .book
            .lock()
            .pages
            .frames()
            .free(place)
            .saturating_mul(PAGE_BYTES);
        (total, free.min(total))
    }

    /// A wish stands until the next for that page, whatever becomes of its contents.
    pub fn direct(&self, wishes: &[(Page, Wish)]) {
        self.vm.or_fail(direct(&self.vm, wishes));
    }

    pub fn forget_wishes(&self, range: PageRange) {
        if self.vm.book.lock().placement.has_wishes() {
            self.direct(&Vec::from_iter(
                range.pages().map(|page| (page, Wish::default())),
            ));
        }
    }

    /// Moves pages between DRAM and byte-addressable tiers, and delays the calling thread by what
    /// that takes. Returns how many found no room, or were not in memory.
    pub fn migrate(&self, moves: &[(Page, Place)]) -> usize {
        let vm = &self.vm;
        for run in PageRange::runs(moves.iter().map(|(page, _)| *page)) {
            vm.or_fail(prepared::count_touched_among(vm, run));
        }
        moves
            .chunks(CHUNK_PAGES as usize)
            .map(|part| migrate(vm, part))
            .sum()
    }

    /// Makes pages the oldest there are, and takes them out of DRAM `now` if a tier will have them.
    pub fn cool(&self, range: PageRange, now: bool) {
        self.vm.or_fail(cool(&self.vm, range, now));
    }
}

fn direct(vm: &Vm, wishes: &[(Page, Wish)]) -> Result<()> {
    for part in wishes.chunks(CHUNK_PAGES as usize) {
        let (book, mut is_stale) = (&mut vm.book.lock(), false);
        activity::count_arrivals(book);
        for &(page, wish) in part {
            is_stale |= book.placement.set_wish(page, wish) && book.pages.get(page).is_prepared();
        }
        // A prepared page has its place already.
        if is_stale {
            prepared::give_back_all(vm, book)?;
        }
    }
    Ok(())
}

fn migrate(vm: &Vm, moves: &[(Page, Place)]) -> usize {
    let (thread, mut left) = (HostThread::current(), 0);
    let began = vm.clock.fault_begins(thread);
    let (mut book, mut now) = (vm.book.lock(), began);
    for &(page, to) in moves {
        book.wait_until_settled(page.into());
        match migrate::move_page(vm, &mut book, page, to, now + WORK_A_PAGE) {
            Some(Migration { tier, ends }) => {
                book.ledgers.add_delay(tier, ends - now);
                now = ends;
            }
            None => {
                let state = book.pages.get(page).state;
                left += usize::from(!state.is_resident() || state.place() != Some(to));
            }
        }
    }
    book.pages.activity.not_migrated += left as u64;
    drop(book);
    vm.clock.fault_ends(thread, began, now.into());
    left
}

fn cool(vm: &Vm, range: PageRange, pages_out: bool) -> Result<()> {
    let to: TierSet = (vm
        .pool
        .tier_ids()
        .filter(|it| vm.pool.tier(*it).expose == Expose::Hidden))
    .collect();
    let thread = HostThread::current();
    let began = vm.clock.fault_begins(thread);
    let (mut book, mut walk, mut now) = (vm.book.lock(), Walk::over(vm.ram.clip(range)), began);
    while let Some(part) = walk.next(&mut book) {
        prepared::count_touched_in(vm, &mut book, part)?;
        let is_held = |book: &crate::locks::Locked, page: Page| {
            let entry = book.pages.get(page);
            entry.state.place() == Some(Place::Dram)
                && !entry.is_busy()
                && book.placement.may_move(page)
        };
        let held = Vec::from_iter(part.pages().filter(|page| is_held(&book, *page)));
        let runs = PageRange::runs(held.iter().copied());
        book.unlocked(|| {
            runs.into_iter()
                .try_for_each(|run| vm.tracker.take(run).map(drop))
        })?;
        for batch in held.chunks(BATCH_PAGES.try_into().unwrap_or(1)) {
            let victims =
                Vec::from_iter(batch.iter().copied().filter(|page| is_held(&book, *page)));
            for &page in &victims {
                book.pages.update(page, |entry| {
                    entry.age = Age::MAX;
                    entry.flags &= !(flag::REFERENCED | flag::YOUNG);
                });
                if let Some(lists) = book.pages.lists_mut() {
                    lists.make_oldest(page);
                }
            }
            if pages_out {
                let moved = evict::evict_named(vm, &mut book, victims, to)?;
                now = moved.issue(
                    &vm.pool,
                    now,
                    WORK_A_PAGE * u32::try_from(moved.handled()).unwrap_or(0),
                );
            }
        }
    }
    book.victims.ages_changed();
    drop(book);
    vm.clock.fault_ends(thread, began, now.into());
    Ok(())
}
