//! Pages that are backed by a file: filled from it on a touch, and dropped rather than stored.

mod batches;
mod bindings;
mod ledger;

use std::io;

use tiervm_devices::Direction;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageRange};

use crate::clock::Stall;
use crate::error::{Result, failed_to};
use crate::fault::Resume;
use crate::locks::{Locked, Walk};
use crate::pages::{Entry, State, flag};
use crate::userfault::PageFault;
use crate::vm::Vm;
use crate::{placement, reclaim, release};
pub(crate) use batches::{count_as_read, fill_hollow, read_many};
pub use bindings::Sharing;
pub(crate) use bindings::{Backing, Bindings};
pub(crate) use ledger::FileLedger;

/// Binds a chunk at a time, each in the same hold of the lock that finds it untouched: until then,
/// a neighbour's first touch may prepare its pages again.
pub(crate) fn bind(vm: &Vm, range: PageRange, backing: &Backing) -> Result<()> {
    let range = vm.ram.clip(range);
    let in_use = |entry: Entry| entry.state != State::Untouched || entry.is_busy();
    let mut rest = range;
    while rest.count > 0 && !vm.is_halted() {
        let mut book = vm.book.lock();
        let part = book.pages.first_known(rest);
        if part.is_some_and(|part| book.pages.any(part, in_use)) {
            drop(book);
            release::release(vm, rest)?;
            continue;
        }
        let end = part.unwrap_or(rest).end();
        let bound = PageRange::new(range.start, end.0 - range.start.0);
        let replaced = book.bindings.insert(bound, backing.clone());
        drop((book, replaced));
        rest = PageRange::new(end, range.count - bound.count);
    }
    Ok(())
}

pub(crate) fn write_back(vm: &Vm, range: PageRange) -> io::Result<()> {
    let dirty = |entry: Entry| entry.state.is_resident() && !entry.has(flag::CLEAN);
    for_file_pages(vm, range, dirty, |book, page, backing| {
        book.unlocked(move || {
            let mut data = [0; PAGE_SIZE];
            (vm.ram.userfault.protect(page.into()))
                .and_then(|()| vm.ram.read(page.address(), &mut data))
                .map_err(io::Error::other)?;
            backing.write(&data)
        })?;
        book.pages.set_flags(page, flag::CLEAN);
        book.files.count_write();
        Ok(())
    })
}

/// Makes the file pages that pass `test` show what their file holds now.
pub(crate) fn refresh(vm: &Vm, range: PageRange, test: impl Fn(Entry) -> bool) -> Result<()> {
    // A hollow page that is claimed may be getting what the file held before.
    let test = |entry: Entry| (!entry.is_hollow() || entry.is_busy()) && test(entry);
    let refreshed = for_file_pages(vm, range, test, |book, page, backing| {
        if book.pages.get(page).state == State::Dropped {
            // A write leaves its data in the page cache, so the next read is no refault.
            book.pages.update(page, |entry| {
                entry.state = State::Untouched;
                entry.flags &= !(flag::FILE | flag::CLEAN | flag::HOLLOW);
            });
            return Ok(());
        }
        book.unlocked(move || (vm.ram.overwrite(page, &backing.read()?)).map_err(io::Error::other))
    });
    refreshed.map_err(failed_to("read a mapped file"))
}

/// Runs `work` on the file pages that pass `test`, each claimed in its turn.
fn for_file_pages(
    vm: &Vm,
    range: PageRange,
    test: impl Fn(Entry) -> bool,
    work: impl Fn(&mut Locked, Page, Backing) -> io::Result<()>,
) -> io::Result<()> {
    let book = &mut vm.book.lock();
    let chosen = |entry: Entry| entry.has(flag::FILE) && test(entry);
    let mut walk = Walk::over(vm.ram.clip(range));
    while let Some(part) = walk.next(book) {
        for page in part.pages() {
            if !chosen(book.pages.get(page)) {
                continue;
            }
            book.wait_until_settled(page.into());
            if let Some(backing) = book.bindings.find(page)
                && let entry = book.pages.get(page)
                && chosen(entry)
                && !entry.is_busy()
            {
                book.pages.claim(page);
                let worked = work(book, page, backing);
                book.settle([page]);
                worked?;
            }
        }
    }
    Ok(())
}

/// Fills a bound page, which the caller has claimed. The first read is free, as from a warm page
/// cache; reading a dropped page back costs the storage's latency.
pub(crate) fn read_in(
    vm: &Vm,
    book: &mut Locked,
    fault: PageFault,
    backing: Backing,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    let page = fault.page;
    let (place, admitted) = placement::admit(vm, book, page, now)?;
    let (mut done, is_refault) = (admitted, book.pages.get(page).state == State::Dropped);
    if is_refault {
        done = (vm.pool.storage()).request(Direction::Read, admitted, PAGE_BYTES);
        book.files.count_refault(fault.thread, admitted, done);
    }
    let kind = match (fault.write, backing.sharing()) {
        (false, _) => flag::FILE | flag::CLEAN,
        (true, Sharing::Shared) => flag::FILE,
        (true, Sharing::Private) => 0,
    };
    book.pages.update(page, |entry| {
        entry.state = State::at(place);
        entry.word = 0;
        entry.flags =
            entry.flags & !(flag::FILE | flag::CLEAN | flag::HOLLOW) | kind | flag::REFERENCED;
    });
    let stall = Stall::reading(admitted..done, book.pages.is_pressure(page), true);
    if !is_refault && !fault.write {
        batches::read_around(vm, book, page, admitted)?;
    }
    reclaim::step_cores(vm, book, admitted)?;
    book.unlocked(move || {
        let data = backing.read().map_err(failed_to("read a mapped file"))?;
        resume(stall);
        vm.ram.userfault.fill(page, &data, !fault.write)
    })
}
