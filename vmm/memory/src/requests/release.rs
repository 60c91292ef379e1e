//! Giving pages back that the guest has freed.
//!
//! They leave the counts at once, so that no fault finds DRAM full of pages that it cannot evict.
//! They stay claimed until they are punched, so that no first touch lands under the punch.

use tiervm_units::{Page, PageRange};

use crate::advice::use_sample;
use crate::error::Result;
use crate::figures::touches;
use crate::locks::{Locked, Walk};
use crate::pages::State;
use crate::vm::Vm;
use crate::{files, prepared};

pub(crate) fn release(vm: &Vm, range: PageRange) -> Result<()> {
    let range = vm.ram.clip(range);
    // A halted VM has reported what it could not write, and others may be waiting for its frames.
    (files::write_back(vm, range)).or_else(|error| vm.is_halted().then_some(()).ok_or(error))?;
    let now = vm.clock.now();
    let mut book = vm.book.lock();
    prepared::note_peak(vm, &mut book)?;
    if vm.config.keeps_journal {
        use_sample::see_off(vm, &mut book, range, now)?;
    }
    vm.huge.forget(range);
    let unbound = book.bindings.remove(range);
    let released = release_parts(vm, &mut book, range);
    touches::count(vm, &mut book);
    drop((book, unbound));
    released
}

fn release_parts(vm: &Vm, book: &mut Locked, range: PageRange) -> Result<()> {
    let mut walk = Walk::over(range);
    while let Some(part) = walk.next(book) {
        release_part(vm, book, part)?;
    }
    Ok(())
}

fn release_part(vm: &Vm, book: &mut Locked, part: PageRange) -> Result<()> {
    // A page that was touched and freed unseen would never be paid for.
    prepared::count_touched_in(vm, book, part)?;
    book.batches.note_release(part);
    book.sampled_scan.forget(part);
    book.wait_until_settled(part);
    // Only after a halt can a page still be busy, and it is then left to its claimant.
    let is_settled = |page: &Page| !book.pages.get(*page).is_busy();
    let pages: Vec<Page> = part.pages().filter(is_settled).collect();
    if (pages.iter()).all(|page| book.pages.get(*page).state == State::Untouched) {
        return Ok(());
    }
    let mut slots = Vec::new();
    // The untouched pages are claimed too, so that one call can punch the whole part.
    for &page in &pages {
        let entry = book.pages.get(page);
        book.pages.claim(page);
        if entry.state != State::Untouched {
            slots.extend(entry.state.store().map(|tier| (tier, entry.slot())));
            book.reads.take_read_ahead(page);
            book.pages.reset(page);
        }
    }
    let mut freed = Vec::new();
    let punched = book.unlocked(|| {
        freed.extend((slots.into_iter()).map(|(tier, slot)| vm.pool.free_slot(tier, slot)));
        for run in PageRange::runs(pages.iter().copied()) {
            vm.ram.punch(run)?;
            vm.ram.userfault.unprotect(run)?;
        }
        Ok(())
    });
    for slot in freed {
        book.ledgers.forget_slot(slot);
    }
    book.pages.begin_epoch();
    book.settle(pages);
    punched
}
