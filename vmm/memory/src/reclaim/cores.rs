//! Modelled reclaim cores.
//!
//! A core's batch is really evicted as it starts, on whichever thread gets there first, but its
//! frames stay taken until the batch ends on the emulated clock. The cores are brought up to date
//! whenever a page is charged to DRAM, which is the only moment that their progress matters. So the
//! number of cores that can be studied does not depend on the host's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tiervm_policies::Status;
use tiervm_units::EmulatedInstant;

use super::lock::SwapLock;
use super::writeback::Writeback;
use super::{BACK_OFF, run_batch};
use crate::book::Book;
use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::figures::snapshot::ReclaimSnapshot;
use crate::locks::Locked;
use crate::vm::Vm;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Batch {
    ends: EmulatedInstant,
    pages: u64,
    took: Duration,
}

/// Exactly the frames of the batches under way are held back.
#[derive(Default)]
pub(crate) struct ReclaimCores {
    /// Shared with the guest's threads.
    pub lock: SwapLock,
    pub writeback: Writeback,
    under_way: BinaryHeap<Reverse<Batch>>,
    /// A thread is stepping the cores, perhaps with the book unlocked.
    stepping: bool,
    resting_until: EmulatedInstant,
    peak_threads: usize,
    /// Of the batches that have ended.
    pages_freed: u64,
    time_taken: Duration,
}

impl ReclaimCores {
    pub fn are_at_work(&self) -> bool {
        !self.under_way.is_empty()
    }

    pub fn report(&self, status: &mut Status) {
        status.background_pages = self.pages_freed;
        status.background_time = self.time_taken;
    }

    /// Without the figures of direct reclaim.
    pub fn snapshot(&self) -> ReclaimSnapshot {
        ReclaimSnapshot {
            threads: self.under_way.len(),
            peak_threads: self.peak_threads,
            background_pages: self.pages_freed,
            background_seconds: self.time_taken.as_secs_f64(),
            ..ReclaimSnapshot::default()
        }
    }
}

/// Steps the reclaim cores up to `now`.
pub(crate) fn step_cores(vm: &Vm, book: &mut Locked, now: EmulatedInstant) -> Result<()> {
    if std::mem::replace(&mut book.cores.stepping, true) {
        return Ok(());
    }
    let mut step = || {
        while let Some(ended) = end_batch(book, now) {
            start_batches(vm, book, ended)?;
        }
        start_batches(vm, book, now)
    };
    let stepped = step();
    book.cores.stepping = false;
    stepped
}

pub(crate) fn cancel_batches(book: &mut Book) {
    while end_next_batch(book).is_some() {}
}

/// Ends the batch that ends first, however late that is, and says when.
pub(super) fn end_next_batch(book: &mut Book) -> Option<EmulatedInstant> {
    let Reverse(batch) = book.cores.under_way.pop()?;
    book.pages.frames_mut().let_go(batch.pages);
    book.cores.pages_freed += batch.pages;
    book.cores.time_taken += batch.took;
    Some(batch.ends)
}

/// Likewise, but only if it ends by `now`.
pub(super) fn end_batch(book: &mut Book, now: EmulatedInstant) -> Option<EmulatedInstant> {
    (book.cores.under_way.peek()).filter(|Reverse(batch)| batch.ends <= now)?;
    end_next_batch(book)
}

fn start_batches(vm: &Vm, book: &mut Locked, at: EmulatedInstant) -> Result<()> {
    let Some(wanted) = book.ask(at, |policy, status| policy.background(status)) else {
        return Ok(());
    };
    while book.cores.under_way.len() < wanted.threads as usize && at >= book.cores.resting_until {
        let (pages, ends) = run_batch(vm, book, &wanted.batch, Reclaimer::Background, at)?;
        if pages == 0 {
            book.cores.resting_until = at + BACK_OFF;
            break;
        }
        let ends = (wanted.cores).map_or(ends, |cores| vm.clock.reclaim(cores, at, ends - at));
        book.pages.frames_mut().hold_back(pages);
        let (cores, took) = (&mut book.cores, ends - at);
        cores.under_way.push(Reverse(Batch { ends, pages, took }));
        cores.peak_threads = cores.peak_threads.max(cores.under_way.len());
    }
    Ok(())
}
