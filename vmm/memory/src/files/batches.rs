//! Reading many pages of a file at once, while there is room for that to change nothing else.
//!
//! Only pages that were never read are taken. Their first read is free, so it has no time.

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_SIZE, Page, PageRange};

use super::Backing;
use crate::book::Book;
use crate::error::{Result, failed_to};
use crate::locks::Locked;
use crate::new_pages::placement;
use crate::pages::{Entry, State, flag};
use crate::ram::userfault::PageFault;
use crate::reclaim;
use crate::vm::Vm;

/// After a fault so many pages are prepared, or the most where a row of them has been read.
const FEWEST_PAGES: u32 = 8;
const MOST_PAGES: u32 = 128;

fn is_roomy(book: &Book, place: Place) -> bool {
    book.pages.can_spare(MOST_PAGES, place)
}

/// Enters a page that the guest reads now.
fn enter_read(book: &mut Book, page: Page, place: Place, flags: u8) {
    book.pages.update(page, |entry| {
        entry.enter(State::at(place));
        entry.flags |= flag::FILE | flag::CLEAN | flag::REFERENCED | flags;
    });
}

/// Claims the unread pages at the start of `range`, and has `enter` put each in the book.
fn claim(
    vm: &Vm,
    book: &mut Book,
    range: PageRange,
    now: EmulatedInstant,
    enter: impl Fn(&mut Book, Page, Place),
) -> Option<(PageRange, Backing)> {
    let tiers = vm.pool.tier_ids().filter(|it| vm.pool.store(*it).is_none());
    let mut places = tiers.map(Place::Tier).chain([Place::Dram]);
    let (bound, backing) = book.bindings.run_from(range.start)?;
    let mut claimed = PageRange::new(range.start, 0);
    while claimed.count < range.count.min(bound.count).min(MOST_PAGES) {
        let (page, entry) = (claimed.end(), book.pages.get(claimed.end()));
        if entry.state != State::Untouched || entry.is_busy() || book.placement.wish(page).is_strict
        {
            break;
        }
        if claimed.count == 0 && !places.any(|place| is_roomy(book, place)) {
            break;
        }
        let place = placement::choose(vm, book, page.into(), now);
        if book.pages.frames().free(place) == 0 {
            break;
        }
        enter(book, page, place);
        book.pages.claim(page);
        claimed.count += 1;
        // Only now, since the policy may count the pages that it has placed.
        if !is_roomy(book, place) {
            break;
        }
    }
    (claimed.count > 0).then_some((claimed, backing))
}

/// Reads claimed pages, lets `put` place the data, and settles them.
fn load(
    book: &mut Locked,
    (pages, backing): (PageRange, Backing),
    put: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<()> {
    let loaded = book.unlocked_briefly(move || {
        let mut data = vec![0; pages.count as usize * PAGE_SIZE];
        (backing.read_into(&mut data)).map_err(failed_to("read a mapped file"))?;
        put(&data)
    });
    if loaded.is_err() {
        pages.pages().for_each(|page| book.pages.reset(page));
    }
    book.settle(pages.pages());
    loaded
}

/// Reads in what it can at the start of `range`, all of which the guest is about to touch.
pub(crate) fn read_many(vm: &Vm, range: PageRange, now: EmulatedInstant) -> Result<()> {
    let enter = |book: &mut Book, page, place| enter_read(book, page, place, 0);
    let book = &mut vm.book.lock();
    if !vm.is_halted()
        && let Some(claimed) = claim(vm, book, range, now, enter)
    {
        load(book, claimed, |data| {
            vm.ram.userfault.fill(range.start, data, true)
        })?;
        reclaim::step_cores(vm, book, now)?;
    }
    Ok(())
}

/// Counts all of `range` as read, for a caller who takes the data from the file itself. Returns where
/// the pages are, or None if some must be read from RAM.
pub(crate) fn count_as_read(
    vm: &Vm,
    range: PageRange,
    now: EmulatedInstant,
) -> Result<Option<Vec<Place>>> {
    let enter =
        |book: &mut Book, page, place| enter_read(book, page, place, flag::NO_DATA | flag::YOUNG);
    let book = &mut vm.book.lock();
    // The last read may have ended within the first page.
    let first = book.pages.get(range.start);
    let is_begun = first.lacks_data() && !first.is_busy() && range.count > 1;
    let rest = PageRange::new(
        Page(range.start.0 + u32::from(is_begun)),
        range.count - u32::from(is_begun),
    );
    let is_read = |entry: Entry| entry.state != State::Untouched || entry.is_busy();
    if vm.is_halted() || book.pages.any(rest, is_read) {
        return Ok(None);
    }
    let Some((claimed, _)) = claim(vm, book, rest, now, enter) else {
        return Ok(None);
    };
    book.settle(claimed.pages());
    if is_begun {
        book.pages.note_touch(range.start);
    }
    let places = range
        .pages()
        .map(|page| book.pages.get(page).state.place())
        .collect();
    reclaim::step_cores(vm, book, now)?;
    Ok(if claimed == rest { places } else { None })
}

/// Gives a page the data that it lacks, and those after it that lack theirs. They stay untouched, and so unmapped.
/// Returns when the last has come from the storage, if they were prefetched.
pub(crate) fn fill_in(
    vm: &Vm,
    book: &mut Locked,
    PageFault { page, thread, .. }: PageFault,
    now: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let Some((bound, backing)) = book.bindings.run_from(page) else {
        return Ok(now);
    };
    let is_due =
        |page: &Page| book.pages.get(*page).lacks_data() && !book.pages.get(*page).is_busy();
    let due = bound.pages().take(FEWEST_PAGES as usize).take_while(is_due);
    let pages = PageRange::new(page, due.fold(0, |count, _| count + 1));
    pages.pages().for_each(|page| book.pages.claim(page));
    load(book, (pages, backing), |data| put_unmapped(vm, pages, data))?;
    (pages.pages()).for_each(|page| book.pages.clear_flags(page, flag::NO_DATA));
    let arrivals = pages
        .pages()
        .filter_map(|page| book.reads.take_read_ahead(page));
    let done = arrivals.fold(now, Ord::max);
    book.files.count_wait(thread, now, done);
    Ok(done)
}

fn put_unmapped(vm: &Vm, pages: PageRange, data: &[u8]) -> Result<()> {
    vm.ram.userfault.protect(pages)?;
    vm.ram.put(pages.start, data)
}

/// Prepares the file pages after one that has faulted. Each counts once it is seen touched.
pub(super) fn read_around(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    now: EmulatedInstant,
) -> Result<()> {
    let is_read = |back| {
        let before = page.0.checked_sub(back).map(|it| book.pages.get(Page(it)));
        before.is_some_and(|entry| entry.has(flag::FILE))
    };
    let count = match (1..=2 * FEWEST_PAGES).all(is_read) {
        true => MOST_PAGES,
        false => FEWEST_PAGES,
    };
    let after = vm.ram.clip(PageRange::new(Page(page.0 + 1), count));
    let enter = |book: &mut Book, page, place| {
        book.pages.prepare(page, place, false);
        (book.pages).update(page, |entry| entry.flags |= flag::FILE | flag::CLEAN);
    };
    let Some(claimed) = claim(vm, book, after, now, enter) else {
        return Ok(());
    };
    let pages = claimed.0;
    book.batches.add_unmapped(pages);
    load(book, claimed, |data| put_unmapped(vm, pages, data))
}
