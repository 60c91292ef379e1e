//! Pages that are backed by a file: filled from it on a touch, and dropped rather than stored.

mod batches;
mod bindings;
mod host_file;
mod ledger;
pub(crate) mod stores;

use tiervm_devices::Direction;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange};

use crate::clock::{Stall, Wait};
use crate::error::{Result, failed_to};
use crate::fault::Resume;
use crate::locks::{Locked, Walk};
use crate::new_pages::placement;
use crate::pages::{Entry, State, flag};
use crate::ram::userfault::PageFault;
use crate::reclaim;
use crate::requests::release;
use crate::vm::Vm;
pub(crate) use batches::{count_as_read, fill_in, read_many};
pub(crate) use bindings::{Backing, Bindings};
pub use host_file::HostFile;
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

fn is_dirty(entry: Entry) -> bool {
    entry.state.is_resident() && !entry.has(flag::CLEAN)
}

pub(crate) fn write_back(vm: &Vm, range: PageRange) -> Result<()> {
    if !vm.twins.any_in(vm.ram.clip(range)) {
        return Ok(());
    }
    for_file_pages(vm, range, is_dirty, |book, page, backing| {
        clean(vm, book, page, backing)?;
        book.files.count_write();
        Ok(())
    })
}

/// Writes a claimed page's stores to its file.
fn clean(vm: &Vm, book: &mut Locked, page: Page, backing: Backing) -> Result<()> {
    book.unlocked_briefly(move || {
        let mut data = [0; PAGE_SIZE];
        vm.ram.userfault.protect(page.into())?;
        vm.ram.read(page.address(), &mut data)?;
        stores::write(vm, page, &backing, &data)
    })?;
    book.pages.set_flags(page, flag::CLEAN);
    Ok(())
}

/// Makes a claimed, clean page in the memfd equal its file, and returns what that holds.
fn read_again(vm: &Vm, page: Page, backing: &Backing) -> Result<PageData> {
    let data = backing.read().map_err(failed_to("read a mapped file"))?;
    vm.ram.overwrite(page, &data).map(|()| data)
}

/// Before the first store to a claimed, clean page. It is brought up to date, since a store of
/// the value that it held before another's write would look like none.
pub(crate) fn expect_stores(
    vm: &Vm,
    page: Page,
    backing: &Backing,
    now: EmulatedInstant,
) -> Result<()> {
    backing.host().note_store(now);
    read_again(vm, page, backing).map(|data| vm.twins.keep(page, &data))
}

/// Makes the file pages that pass `test` show what their file holds now, their own stores included.
pub(crate) fn refresh(vm: &Vm, range: PageRange, test: impl Fn(Entry) -> bool) -> Result<()> {
    // A page with no data that is claimed may be getting what the file held before.
    let test = |entry: Entry| (!entry.lacks_data() || entry.is_busy()) && test(entry);
    for_file_pages(vm, range, test, |book, page, backing| {
        if book.pages.get(page).state == State::Dropped {
            // A write leaves its data in the page cache, so the next read is no refault.
            book.pages.update(page, |entry| {
                entry.state = State::Untouched;
                entry.flags &= !(flag::FILE | flag::CLEAN | flag::NO_DATA);
            });
            return Ok(());
        }
        if is_dirty(book.pages.get(page)) {
            clean(vm, book, page, backing.clone())?;
        }
        book.unlocked(move || read_again(vm, page, &backing).map(drop))
    })
}

/// Runs `work` on the file pages that pass `test`, each claimed in its turn. After an error it goes
/// on, since the others may belong to a file that works.
fn for_file_pages(
    vm: &Vm,
    range: PageRange,
    test: impl Fn(Entry) -> bool,
    work: impl Fn(&mut Locked, Page, Backing) -> Result<()>,
) -> Result<()> {
    let (book, mut outcome) = (&mut vm.book.lock(), Ok(()));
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
                outcome = outcome.and(work(book, page, backing));
                book.settle([page]);
            }
        }
    }
    outcome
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
    let kind = match fault.write {
        false => flag::FILE | flag::CLEAN,
        true => flag::FILE,
    };
    book.pages.update(page, |entry| {
        entry.enter(State::at(place));
        entry.flags =
            entry.flags & !(flag::FILE | flag::CLEAN | flag::NO_DATA) | kind | flag::REFERENCED;
    });
    let stall = Stall::reading(admitted..done, book.pages.is_pressure(page), Wait::Sleeps);
    if !is_refault && !fault.write {
        batches::read_around(vm, book, page, admitted)?;
    }
    reclaim::step_cores(vm, book, admitted)?;
    book.unlocked(move || {
        let data = backing.read().map_err(failed_to("read a mapped file"))?;
        if fault.write {
            vm.twins.keep(page, &data);
            backing.host().note_store(now);
        }
        resume(stall);
        vm.ram.userfault.fill(page, &data, !fault.write)
    })
}
