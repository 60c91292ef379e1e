//! Counts first touches as they are seen, each as a fault of the thread that is taken to have made it.

use rustc_hash::FxHashMap;
use tiervm_units::{Page, PageRange};

use crate::clock::HostThread;
use crate::figures::activity;
use crate::locks::{Locked, Walk};
use crate::memory::Memory;
use crate::pages::{EVERY_PAGE, State, chunk_around};
use crate::prepared;
use crate::vm::Vm;

#[derive(Default)]
pub(crate) struct TouchLedger {
    /// For each chunk, the thread that last opened a batch in it, which is taken for its toucher.
    touchers: FxHashMap<Page, HostThread>,
    pages: u64,
}

impl TouchLedger {
    pub fn note_batch(&mut self, batch: PageRange, thread: HostThread) {
        // No batch is longer than a chunk.
        for page in [batch.start, Page(batch.end().0 - 1)] {
            self.touchers.insert(chunk_around(page).start, thread);
        }
    }

    pub fn toucher(&self, page: Page) -> HostThread {
        let toucher = self.touchers.get(&chunk_around(page).start);
        toucher.copied().unwrap_or_default()
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }
}

/// Those that have been seen since the last call.
pub(crate) fn count(vm: &Vm, book: &mut Locked) {
    let touched = book.pages.take_first_touches();
    book.touches.pages += touched.len() as u64;
    activity::count_first_touches(vm, book, &touched);
}

impl Memory {
    /// Takes every page that the guest has written as [filled](crate::Location::is_filled).
    pub fn fill_written_pages(&self) {
        let (vm, mut walk) = (&self.vm, Walk::over(EVERY_PAGE));
        let mut book = vm.book.lock();
        let counted = prepared::count_touched(vm, &mut book);
        while let Some(chunk) = walk.next(&mut book) {
            let is_held = |page: &Page| book.pages.get(*page).state.place().is_some();
            (chunk.pages().filter(is_held)).for_each(|page| _ = vm.places.fill(page));
        }
        drop(book);
        vm.or_fail(counted);
    }

    /// The pages of `range` that the guest is known to have read or written since their release.
    pub fn used(&self, range: PageRange) -> Vec<bool> {
        self.look_at(range, |entry| {
            entry.state != State::Untouched && !entry.is_prepared()
        })
    }
}
