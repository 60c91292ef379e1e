//! Private anonymous pages that have been read and never written. Linux maps them all to one page of
//! zeros, so here they take no frame and are in no count.
//!
//! The guest's kernel maps whole untouched ranges in that way itself. This is for the pages between
//! written ones, which have frames already. One that is read is in the memfd, write-protected, until
//! a write makes its first touch. A prepared page cannot be protected, so there the guest's own dirty
//! bit tells a write from a read.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange};

use crate::error::Result;
use crate::fault::Resume;
use crate::locks::Locked;
use crate::memory::Memory;
use crate::pages::State;
use crate::vm::Vm;

/// A read fills the aligned group of this many pages around it.
const GROUP_PAGES: u32 = 64;

/// The dirty bits in a guest's page tables, by frame. They decide only what is counted, so a wrong
/// one loses no data. These are called with the book locked, and must not wait.
pub trait DirtyBits: Send + Sync {
    /// Whether the frame is private anonymous memory. No other has a bit.
    fn covers(&self, page: Page) -> bool;

    fn is_clear(&self, page: Page) -> bool;

    /// Holds too if the frame gets its bit only later.
    fn set(&self, page: Page, is_dirty: bool);
}

/// Without a guest's bits, every touch counts as a write.
#[derive(Clone, Default)]
pub(crate) struct Writes(Arc<OnceLock<Arc<dyn DirtyBits>>>);

impl Writes {
    pub fn are_told_from_reads(&self, page: Page) -> bool {
        self.0.get().is_some_and(|bits| bits.covers(page))
    }

    /// For a prepared page that is not mapped ahead.
    pub fn have_missed(&self, page: Page) -> bool {
        self.0.get().is_some_and(|bits| bits.is_clear(page))
    }

    /// Shadow paging enters a page along with its neighbours only if its bit is set, so those that
    /// are mapped ahead are not watched.
    pub fn watch(&self, page: Page, watches: bool) {
        (self.0.get().iter()).for_each(|bits| bits.set(page, !watches));
    }
}

/// The runs that were filled with zeros, oldest first. Some have been written or freed since.
#[derive(Default)]
pub(crate) struct Filled {
    runs: VecDeque<PageRange>,
    pages: u64,
}

impl Memory {
    /// From now on the pages that `bits` covers are held only once they are written.
    pub fn follow_dirty_bits(&self, bits: Arc<dyn DirtyBits>) {
        let _ = self.vm.book.lock().pages.writes().0.set(bits);
    }

    /// Whether the page has been read and never written.
    pub fn reads_as_zeros(&self, page: Page) -> bool {
        self.vm.book.lock().pages.get(page).state == State::Zeros
    }
}

/// Whether a read of an untouched page that is bound to no file can leave it out of the counts.
pub(crate) fn may_serve(vm: &Vm, book: &Locked, page: Page) -> bool {
    book.pages.writes().are_told_from_reads(page) && !vm.huge.is_offered(page)
}

/// Serves a read of `page`, which the caller has claimed.
pub(crate) fn serve(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    if book.pages.get(page).state == State::Untouched {
        let group = PageRange::new(Page(page.0 - page.0 % GROUP_PAGES), GROUP_PAGES);
        let joins = |other: &Page| {
            let entry = book.pages.get(*other);
            (entry.state == State::Untouched && !entry.is_busy())
                && may_serve(vm, book, *other)
                && book.bindings.find(*other).is_none()
        };
        let pages = Vec::from_iter(group.pages().filter(|it| *it == page || joins(it)));
        let others = || pages.iter().copied().filter(|other| *other != page);
        others().for_each(|other| book.pages.claim(other));
        let runs = PageRange::runs(pages.iter().copied());
        let filled = book.unlocked_briefly(|| {
            runs.iter().try_for_each(|run| {
                vm.ram.userfault.protect(*run)?;
                vm.ram.allocate(*run)
            })
        });
        for page in &pages {
            book.pages.update(*page, |entry| entry.state = State::Zeros);
        }
        book.settle(others());
        filled?;
        book.zeros.pages += pages.len() as u64;
        book.zeros.runs.extend(runs);
        give_back_oldest(vm, book)?;
    }
    book.unlocked(|| resume(now.into()));
    Ok(())
}

/// They take the host's memory, so there may be no more of them than the guest may hold.
fn give_back_oldest(vm: &Vm, book: &mut Locked) -> Result<()> {
    while book.zeros.pages > vm.config.limit / PAGE_BYTES
        && let Some(run) = book.zeros.runs.pop_front()
    {
        book.zeros.pages -= u64::from(run.count);
        let is_unchanged = |page: &Page| {
            let entry = book.pages.get(*page);
            entry.state == State::Zeros && !entry.is_busy()
        };
        let pages = Vec::from_iter(run.pages().filter(is_unchanged));
        pages.iter().for_each(|page| book.pages.claim(*page));
        let punched = book.unlocked_briefly(|| {
            (PageRange::runs(pages.iter().copied()).into_iter()).try_for_each(|run| {
                vm.ram.punch(run)?;
                vm.ram.userfault.unprotect(run)
            })
        });
        pages.iter().for_each(|page| book.pages.reset(*page));
        book.pages.begin_epoch();
        book.settle(pages);
        punched?;
    }
    Ok(())
}
