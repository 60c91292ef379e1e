//! The lock on a VM's book, and the order of all locks that the pager takes.
//!
//! # Order
//!
//! 1. One VM's book. No thread holds two: it unlocks its own to reclaim from another VM or end it.
//! 2. With the book or without, and never two at once:
//!    - the pool's list of members;
//!    - a store's lock, or a timing model's;
//!    - the clock's lock. So nothing may call into a `Memory` while it holds that.
//!
//! Two locks are taken with no other held, and none is taken under them: `warned`, and
//! `listening`, which is the fault handlers' turn to read userfaultfd and so is held over that read.
//!
//! # What may run with the book locked
//!
//! No system call, and no more than a chunk of the table at a time. Work on a page is done under a
//! claim, as `pages` describes, inside [`Locked::unlocked`]; longer walks use [`Walk`]. Debug
//! builds check for system calls with [`assert_unlocked`].
//!
//! The allocator may enter the kernel, and so may any lock or wake-up when threads contend. Beyond
//! that, three things stay under the lock because they must see the book as it is:
//!
//! - The policy. It does no I/O: an external one only passes messages to a thread of its own.
//! - The timing models, a store's sizes, and freeing a copy's slot. A compressed store may unmap
//!   memory when it frees a slot, but it never keeps copies.
//! - `Clock::cpus` and `Clock::running_threads`, which only read. The clock's other methods may
//!   set timers, wake threads or stall, and are called with the book unlocked.
//!
//! # Waiting for pages
//!
//! A fault, a release and a write-back wait for any claim, and hold none meanwhile. A thread that
//! holds a claim waits only for claims on prepared pages, whose holders wait for no page at all.
//! Eviction passes over what is claimed. So no wait is circular. The one exception is a fault that
//! ends another VM and winds it up; but a halted VM gives up waiting for a claim.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tiervm_units::{Page, PageRange};

use crate::book::Book;
use crate::pages::{EVERY_PAGE, Entry, State};

thread_local! {
    /// Counted in debug builds only.
    static BOOKS_HELD: Cell<u32> = const { Cell::new(0) };
}

/// Stands before a system call, and before anything else that may take long.
#[track_caller]
pub(crate) fn assert_unlocked() {
    debug_assert_eq!(BOOKS_HELD.get(), 0, "this thread has a book locked");
}

/// Is in this thread's count of locked books for as long as it lives.
struct Held;

impl Held {
    #[track_caller]
    fn new() -> Self {
        assert_unlocked();
        if cfg!(debug_assertions) {
            BOOKS_HELD.set(BOOKS_HELD.get() + 1);
        }
        Self
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            BOOKS_HELD.set(BOOKS_HELD.get() - 1);
        }
    }
}

pub(crate) struct BookLock {
    book: Mutex<Book>,
    /// Signalled when work that was done with the book unlocked has been entered in it.
    settled: Condvar,
    /// Signalled when an eviction or a fault ends, after which reclaim may find more.
    progress: Condvar,
    /// The VM has halted. Written with the book locked, so that no waiter misses it.
    impatient: AtomicBool,
    /// Threads that are in [`Locked::unlocked_briefly`].
    brief_absences: AtomicU32,
}

impl BookLock {
    pub fn new(book: Book) -> Self {
        Self {
            book: Mutex::new(book),
            settled: Condvar::new(),
            progress: Condvar::new(),
            impatient: AtomicBool::new(false),
            brief_absences: AtomicU32::new(0),
        }
    }

    #[track_caller]
    pub fn lock(&self) -> Locked<'_> {
        Locked {
            held: Some(Held::new()),
            guard: self.book.lock(),
            lock: self,
        }
    }

    /// After a halt a claim may never be settled, so from now on every wait has an end.
    pub fn limit_waits(&self) {
        let _book = self.lock();
        self.impatient.store(true, Relaxed);
        self.settled.notify_all();
        self.progress.notify_all();
    }
}

/// A function that takes a `&mut Locked` may unlock the book for a while, so its caller must look
/// again at whatever it has not claimed. One that takes a `&mut Book` cannot.
pub(crate) struct Locked<'a> {
    guard: MutexGuard<'a, Book>,
    lock: &'a BookLock,
    held: Option<Held>,
}

impl Locked<'_> {
    pub fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.held = None;
        let result = MutexGuard::unlocked(&mut self.guard, work);
        self.held = Some(Held::new());
        result
    }

    /// For work that is sure to end soon. Even a halted VM waits for it, however slow the host, so
    /// that its last figures and its last write-back miss no page that is claimed for such work.
    pub fn unlocked_briefly<T>(&mut self, work: impl FnOnce() -> T) -> T {
        /// Ends on a panic too.
        struct Absence<'a>(&'a AtomicU32);
        impl Drop for Absence<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.lock.brief_absences.fetch_add(1, Relaxed);
        let _absence = Absence(&self.lock.brief_absences);
        self.unlocked(work)
    }

    /// Lets any thread that waits for the lock go first. With none, it costs one load.
    pub fn give_way(&mut self) {
        MutexGuard::bump(&mut self.guard);
    }

    /// Ends this thread's claims on `pages`.
    pub fn settle(&mut self, pages: impl IntoIterator<Item = Page>) {
        for page in pages {
            self.pages.end_claim(page);
        }
        self.wake_waiters();
    }

    /// Makes the threads in [`Self::wait_while`] look again.
    pub fn wake_waiters(&self) {
        self.lock.settled.notify_all();
    }

    /// After a halt this may return while `pending` still holds.
    pub fn wait_while(&mut self, pending: impl Fn(&Book) -> bool) {
        const AFTER_HALT: Duration = Duration::from_millis(100);
        let settled = &self.lock.settled;
        while pending(&self.guard) {
            if !self.lock.impatient.load(Relaxed) {
                settled.wait(&mut self.guard);
            } else if settled.wait_for(&mut self.guard, AFTER_HALT).timed_out()
                && self.lock.brief_absences.load(Relaxed) == 0
            {
                return;
            }
        }
    }

    /// The caller must hold no claim in this book.
    pub fn wait_until_settled(&mut self, range: PageRange) {
        self.wait_while(|book| book.pages.any(range, Entry::is_busy));
    }

    /// The caller must hold no claim on a prepared page.
    pub fn wait_for_prepared(&mut self, range: PageRange) {
        self.wait_while(|book| book.pages.has_claim_on_prepared(range));
    }

    /// The page's state, if a touch of it would go through without the pager.
    pub fn resident_state(&mut self, page: Page) -> Option<State> {
        // The pager looks at prepared pages often, and mostly leaves them where they are.
        self.wait_for_prepared(page.into());
        let entry = self.pages.get(page);
        (entry.state.is_resident() && !entry.is_busy() && !entry.lacks_data())
            .then_some(entry.state)
    }

    pub fn announce_progress(&self) {
        self.lock.progress.notify_all();
    }

    pub fn wait_for_progress(&mut self, at_most: Duration) {
        self.lock.progress.wait_for(&mut self.guard, at_most);
    }

    /// The pages that pass `test`, in ascending order, each with the entry that it had then.
    pub fn select(&mut self, test: impl Fn(&Book, Page, Entry) -> bool) -> Vec<(Page, Entry)> {
        let mut found = Vec::new();
        let mut walk = Walk::over(EVERY_PAGE);
        while let Some(part) = walk.next(self) {
            let entries = part.pages().map(|page| (page, self.pages.get(page)));
            found.extend(entries.filter(|(page, entry)| test(self, *page, *entry)));
        }
        found
    }
}

impl Deref for Locked<'_> {
    type Target = Book;

    fn deref(&self) -> &Book {
        &self.guard
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Book {
        &mut self.guard
    }
}

/// Goes through the parts of a range that have entries, a chunk at a time, and gives way to other
/// threads between them.
pub(crate) struct Walk {
    rest: PageRange,
    begun: bool,
}

impl Walk {
    pub fn over(range: PageRange) -> Self {
        Self {
            rest: range,
            begun: false,
        }
    }

    pub fn next(&mut self, book: &mut Locked) -> Option<PageRange> {
        let part = book.pages.first_known(self.rest)?;
        self.rest = PageRange::new(part.end(), self.rest.end().0 - part.end().0);
        if std::mem::replace(&mut self.begun, true) {
            book.give_way();
        }
        Some(part)
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn a_held_book_rules_out_system_calls_and_a_second_book() {
        let held = Held::new();
        assert!(catch_unwind(assert_unlocked).is_err());
        assert!(catch_unwind(Held::new).is_err());
        drop(held);
        assert!(catch_unwind(assert_unlocked).is_ok());
    }
}
