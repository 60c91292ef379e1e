//! Serving page faults.

mod cost;
mod reads;

use std::sync::Arc;

use parking_lot::Mutex;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, PageRange, TierId};

use crate::clock::{Awaited, Clock, HostThread, Stall};
use crate::error::Result;
use crate::figures::activity::{self, FaultKind};
use crate::locks::Locked;
use crate::new_pages::zeros;
use crate::pages::{State, flag};
use crate::pool::Pool;
use crate::prepared::Sequel;
use crate::ram::userfault::PageFault;
use crate::requests::prefetch;
use crate::vm::Vm;
use crate::{files, prepared, reclaim};
pub(crate) use cost::start_read_ahead;
use reads::Read;
pub(crate) use reads::Reads;

/// On the real clock a handler sleeps through its fault's stall, so several must stand by.
const REAL_CLOCK_HANDLERS: usize = 8;

/// Told when the faulting thread goes on, before it is woken and with the book unlocked.
pub(crate) type Resume<'a> = &'a mut dyn FnMut(Stall);

/// One of the threads that serve a VM's faults.
#[derive(Clone, Default)]
pub(crate) struct Handler {
    /// Held by the handler whose turn it is to wait for a fault.
    listening: Arc<Mutex<()>>,
}

pub(crate) fn handlers(clock: &dyn Clock) -> Vec<Handler> {
    let count = if clock.is_real() {
        REAL_CLOCK_HANDLERS
    } else {
        1
    };
    vec![Handler::default(); count]
}

impl Handler {
    pub fn run(&self, vm: &Vm) -> Result<()> {
        vm.clock.handles_faults(HostThread::current());
        loop {
            let fault = {
                let _turn = self.listening.lock();
                vm.ram.userfault.next_fault()?
            };
            if vm.is_halted() {
                return Ok(());
            }
            let began = vm.clock.fault_begins(fault.thread);
            serve(vm, fault, Cause::Touch, began, &mut |resume| {
                vm.clock.fault_ends(fault.thread, began, resume);
            })?;
            vm.clock.fault_is_served(fault.thread);
            vm.ram.userfault.wake(fault.page)?;
        }
    }
}

pub(crate) fn prefault(
    vm: &Vm,
    range: PageRange,
    write: bool,
    sequel: Option<Sequel>,
) -> Result<()> {
    let range = vm.ram.clip(range);
    if (range.pages()).all(|page| vm.book.lock().resident_state(page).is_some()) {
        return Ok(());
    }
    let thread = HostThread::current();
    let began = vm.clock.fault_begins(thread);
    let mut latest = Stall::from(began);
    let served = range.pages().try_for_each(|page| {
        if !write {
            files::read_many(vm, PageRange::new(page, range.end().0 - page.0), began)?;
        }
        let entry = vm.book.lock().pages.get(page);
        if entry.state.is_resident() && !entry.lacks_data() || vm.is_halted() {
            return Ok(());
        }
        let now = if entry.state == State::Dropped {
            began
        } else {
            latest.until
        };
        let fault = PageFault {
            page,
            write,
            thread,
        };
        serve(vm, fault, Cause::Prefault(sequel), now, &mut |stall| {
            latest.extend(stall)
        })
    });
    vm.clock.fault_ends(thread, began, latest);
    served
}

#[derive(Clone, Copy)]
enum Cause {
    Touch,
    Prefault(Option<Sequel>),
}

fn serve(
    vm: &Vm,
    fault: PageFault,
    cause: Cause,
    mut now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    let page = fault.page;
    let book = &mut vm.book.lock();
    now = prefetch::read_ahead(vm, book, page, now)?;
    book.wait_until_settled(page.into());
    if vm.is_halted() {
        return Ok(());
    }
    if book.pages.get(page).lacks_data() {
        now = files::fill_in(vm, book, fault, now)?;
    }
    let state = book.pages.get(page).state;
    if state.is_resident() {
        return touch_resident(vm, book, fault, now, resume);
    }
    let (sequel, is_touch) = match cause {
        Cause::Touch => (None, true),
        Cause::Prefault(sequel) => (sequel, false),
    };
    // A first touch is counted as it is paid for, and `read` takes no fault on a file's page.
    if state.store().is_some() || is_touch && book.bindings.find(page).is_some() {
        let kind = match state {
            State::Stored(_) | State::Dropped => FaultKind::Major,
            _ => FaultKind::Minor,
        };
        activity::count_faults(vm, book, fault.thread, kind, 1);
    }
    book.pages.claim(page);
    let served = if let Some(tier) = state.store() {
        bring_back(vm, book, fault, tier, now, resume)
    } else {
        book.reads.record(fault, None);
        match book.bindings.find(page) {
            Some(backing) => files::read_in(vm, book, fault, backing, now, resume),
            None if !fault.write && zeros::may_serve(vm, book, page) => {
                zeros::serve(vm, book, page, now, resume)
            }
            None => prepared::serve_first_touch(vm, book, fault, sequel, now, resume),
        }
    };
    if served.is_err() {
        // The page was not filled, and its hole must not be taken for data and written back.
        book.pages.update(page, |entry| entry.state = state);
    }
    book.settle([page]);
    book.announce_progress();
    served
}

/// A write to a protected page, or a fault that another has served since.
fn touch_resident(
    vm: &Vm,
    book: &mut Locked,
    fault: PageFault,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    let page = fault.page;
    let entry = book.pages.get(page);
    if fault.write || !entry.is_prepared() || !book.pages.writes().are_told_from_reads(page) {
        book.pages.note_touch(page);
    }
    let turns_dirty = fault.write && entry.has(flag::CLEAN);
    let backing = turns_dirty.then(|| book.bindings.find(page)).flatten();
    if fault.write {
        book.drop_copy(page);
        book.pages.update(page, |entry| {
            entry.flags &= !(flag::CLEAN | flag::INCOMPRESSIBLE);
        });
    }
    let done = match book.reads.conflict(fault, now) {
        Some(read) => cost::conflict(vm, book, page, read, now),
        None => {
            if !book.reads.is_recent(page) {
                book.reads.record(fault, None);
            }
            now.into()
        }
    };
    if !fault.write {
        book.unlocked(|| resume(done));
        return Ok(());
    }
    // Without the claim, this could undo the protection of an eviction or a write-back.
    book.pages.claim(page);
    let served = book.unlocked_briefly(move || {
        backing.map_or(Ok(()), |backing| {
            files::expect_stores(vm, page, &backing, now)
        })?;
        vm.ram.userfault.unprotect(page.into())?;
        resume(done);
        Ok(())
    });
    book.settle([page]);
    served
}

/// Fills a page from a page tier. The caller has claimed it.
fn bring_back(
    vm: &Vm,
    book: &mut Locked,
    fault: PageFault,
    tier: TierId,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    let page = fault.page;
    let cost::Cost {
        done,
        in_reclaim,
        least,
    } = cost::swap_in(vm, book, page, tier, now)?;
    let read = Read {
        tier,
        began: now,
        arrives: done,
    };
    book.reads.record(fault, Some(read));
    let entry = book.pages.get(page);
    let keeps_copy = !fault.write && has_room_for_copies(&vm.pool, tier);
    let protected = keeps_copy || !fault.write && entry.has(flag::INCOMPRESSIBLE);
    book.pages.update(page, |entry| {
        entry.state = if keeps_copy {
            State::DramWithCopy(tier)
        } else {
            State::Dram
        };
        entry.flags |= flag::REFERENCED;
        if !protected {
            entry.flags &= !flag::INCOMPRESSIBLE;
        }
    });
    let stall = Stall {
        awaited: Some(Awaited::Read(page, tier, least)),
        ..Stall::reading(
            now + in_reclaim..done,
            book.pages.is_pressure(page),
            vm.pool.wait_on(tier),
        )
    };
    reclaim::step_cores(vm, book, now)?;
    let freed = book.unlocked(|| {
        let mut data = [0; PAGE_SIZE];
        vm.pool.load(tier, entry.slot(), &mut data)?;
        resume(stall);
        vm.ram.userfault.fill(page, &data, protected)?;
        Ok((!keeps_copy).then(|| vm.pool.free_slot(tier, entry.slot())))
    })?;
    if let Some(slot) = freed {
        book.ledgers.forget_slot(slot);
    }
    Ok(())
}

/// A copy saves a write, but not at the price of DRAM (`zswap_load`), of the second half of a swap
/// device (`vm_swap_full`), or of another tier's last eighth.
fn has_room_for_copies(pool: &Pool, tier: TierId) -> bool {
    let free = pool.free_pages(Place::Tier(tier)) * PAGE_BYTES;
    let spared_part = match pool.tier(tier).is_block_device() {
        true => 2,
        false => 8,
    };
    !pool.compresses(tier) && free > pool.tier(tier).capacity / spared_part
}
