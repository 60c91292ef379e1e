//! What a guest's kernel may ask ahead of a touch: that pages be read in, or leave the page cache.

use std::time::Duration;

use tiervm_devices::Direction;
use tiervm_policies::TierSet;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange, TierId};

use crate::clock::{HostThread, Stall, Wait};
use crate::error::Result;
use crate::locks::Locked;
use crate::memory::Memory;
use crate::moves::evict::{self, BATCH_PAGES};
use crate::new_pages::placement;
use crate::pages::{State, flag};
use crate::vm::Vm;
use crate::{prepared, reclaim};

/// Twice Linux's default of 128 KiB, as it reads for a file that is advised to be sequential.
const READ_AHEAD_PAGES: u32 = 64;

impl Memory {
    /// Starts to read the pages that are in a page tier or only in their file. The caller waits for
    /// room and for decompression, but for no device. File pages that were never read are left out
    /// unless it `takes_unread`.
    pub fn prefetch(&self, range: PageRange, takes_unread: bool) {
        let (vm, thread) = (&self.vm, HostThread::current());
        let began = vm.clock.fault_begins(thread);
        let mut now = began;
        let started = vm.ram.clip(range).pages().try_for_each(|page| {
            let book = &mut vm.book.lock();
            if takes_unread || book.pages.get(page).state != State::Untouched {
                now = prefetch(vm, book, page, now)?;
            }
            Ok(())
        });
        vm.clock.fault_ends(thread, began, now.into());
        vm.or_fail(started);
    }

    /// Takes file pages out of the page cache, so that the next read of each goes to the storage.
    pub fn drop_file_pages(&self, range: PageRange) {
        let mut batches =
            (range.start.0..range.end().0).step_by(BATCH_PAGES.try_into().unwrap_or(1));
        self.vm.or_fail(batches.try_for_each(|start| {
            let count = (range.end().0 - start).min(BATCH_PAGES.try_into().unwrap_or(1));
            drop_file_pages(&self.vm, PageRange::new(Page(start), count))
        }));
    }

    /// Delays the calling thread by a transfer that bypasses the page cache.
    pub fn wait_for_storage(&self, writes: bool, bytes: u64) {
        if bytes == 0 {
            return;
        }
        let (vm, thread) = (&self.vm, HostThread::current());
        let began = vm.clock.fault_begins(thread);
        let direction = [Direction::Read, Direction::Write][usize::from(writes)];
        let done = vm.pool.storage().request(direction, began, bytes);
        (vm.clock).fault_ends(
            thread,
            began,
            Stall::reading(began..done, false, Wait::Sleeps),
        );
    }
}

/// Before a fault on a dropped page: starts to read the dropped ones after it, if its file is read in
/// order. Returns when the thread goes on.
pub(crate) fn read_ahead(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    mut now: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let is_dropped = |book: &Locked, page| book.pages.get(page).state == State::Dropped;
    let bound = is_dropped(book, page).then(|| book.bindings.run_from(page));
    let Some((run, backing)) = bound.flatten() else {
        return Ok(now);
    };
    let after = PageRange::new(Page(page.0 + 1), run.count.min(READ_AHEAD_PAGES) - 1);
    let reads_ahead = backing.host().reads_ahead(backing.offset(), after.bytes());
    drop(backing);
    for page in after.pages().filter(|_| reads_ahead) {
        if is_dropped(book, page) {
            now = prefetch(vm, book, page, now)?;
        }
    }
    Ok(now)
}

/// Returns when the caller goes on.
fn prefetch(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    now: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let entry = book.pages.get(page);
    let is_in_file = entry.state == State::Dropped
        || entry.state == State::Untouched && book.bindings.find(page).is_some();
    if vm.is_halted() || entry.is_busy() || !(is_in_file || matches!(entry.state, State::Stored(_)))
    {
        return Ok(now);
    }
    book.pages.claim(page);
    let started = match entry.state {
        State::Stored(tier) => swap_in(vm, book, page, tier, now),
        _ => read_from_file(vm, book, page, now),
    };
    book.settle([page]);
    book.announce_progress();
    started
}

fn swap_in(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    tier: TierId,
    asked: EmulatedInstant,
) -> Result<EmulatedInstant> {
    reclaim::step_cores(vm, book, asked)?;
    let now = reclaim::make_room(vm, book, asked)?;
    let arrives = crate::fault::start_read_ahead(book, page, tier, now);
    let waits = match vm.pool.compresses(tier) {
        true => arrives - now,
        false => Duration::ZERO,
    };
    book.ledgers.add_delay(tier, waits);
    Ok(now + waits)
}

/// The page gets no data yet, so that a touch before its arrival is seen, and waits.
fn read_from_file(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    asked: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let (place, now) = placement::admit(vm, book, page, asked)?;
    if book.pages.get(page).state == State::Dropped {
        let arrives = vm.pool.storage().request(Direction::Read, now, PAGE_BYTES);
        book.reads.record_read_ahead(page, arrives);
        book.files.count_prefetch();
    }
    book.pages.update(page, |entry| {
        entry.enter(State::at(place));
        entry.flags |= flag::FILE | flag::CLEAN | flag::NO_DATA;
    });
    Ok(now)
}

fn drop_file_pages(vm: &Vm, range: PageRange) -> Result<()> {
    let book = &mut vm.book.lock();
    if book.pages.any(range, |entry| entry.is_prepared()) {
        prepared::give_back_all(vm, book)?;
    }
    let mut held = Vec::new();
    for page in vm.ram.clip(range).pages() {
        let entry = book.pages.get(page);
        if entry.is_busy() || book.bindings.find(page).is_none() {
            continue;
        }
        match entry.state.place() {
            Some(_) if entry.has(flag::FILE) => held.push(page),
            // It would be read for free, as from a warm cache.
            _ if entry.state == State::Untouched => book.pages.update(page, |entry| {
                entry.state = State::Dropped;
                entry.flags |= flag::FILE | flag::CLEAN;
            }),
            _ => {}
        }
    }
    evict::evict_named(vm, book, held, TierSet::default()).map(drop)
}
