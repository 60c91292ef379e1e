//! Finding free frames: modelled reclaim cores, direct reclaim, and the end of the line.
//!
//! A reclaim core's batch is really evicted as it starts, on whichever thread gets there first,
//! but its frames stay taken until the batch ends on the emulated clock. The cores are brought up
//! to date at every charge of DRAM, which is the only moment that their progress matters. So the
//! number of cores that can be studied does not depend on the host's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use tiervm_policies::{Background, Demotion, PageKind, Place, Reclaim, TierSet, Writes};
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::book::{Book, Locked};
use crate::error::{Error, Result};
use crate::memory::Memory;

/// File pages dropped at once when the policy has no answer.
const FILE_BATCH: u64 = 32;
/// How long reclaim cores rest after finding nothing to take.
const BACK_OFF: Duration = Duration::from_millis(10);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Batch {
    ends: EmulatedInstant,
    pages: u64,
    took: Duration,
}

#[derive(Default)]
pub(crate) struct Reclaimers {
    under_way: BinaryHeap<Reverse<Batch>>,
    /// A thread is stepping the cores, perhaps with the books unlocked.
    stepping: bool,
    resting_until: EmulatedInstant,
    pub peak_threads: usize,
    pub direct_stall: Duration,
    /// CPU time that the cores took from the guest.
    pub stolen: Duration,
}

impl Reclaimers {
    pub fn threads(&self) -> usize {
        self.under_way.len()
    }

    fn next_end(&self) -> Option<EmulatedInstant> {
        self.under_way.peek().map(|Reverse(batch)| batch.ends)
    }
}

impl Book {
    /// Ends the batch that ends first, if it does so by `now`, and says when that was.
    fn end_batch(&mut self, now: EmulatedInstant) -> Option<EmulatedInstant> {
        self.reclaimers.next_end().filter(|ends| *ends <= now)?;
        let Reverse(batch) = self.reclaimers.under_way.pop()?;
        self.take_frames(-batch.pages.cast_signed());
        self.status.background_pages += batch.pages;
        self.status.background_time += batch.took;
        Some(batch.ends)
    }

    pub(crate) fn cancel_reclaim(&mut self) {
        while self.end_batch(EmulatedInstant(u64::MAX)).is_some() {}
    }
}

impl Memory {
    /// Steps the reclaim cores up to `now`.
    pub(crate) fn run_reclaim_cores(&self, book: &mut Locked, now: EmulatedInstant) -> Result<()> {
        if std::mem::replace(&mut book.reclaimers.stepping, true) {
            return Ok(());
        }
        let mut step = || {
            while let Some(ended) = book.end_batch(now) {
                self.start_batches(book, ended)?;
            }
            self.start_batches(book, now)
        };
        let stepped = step();
        book.reclaimers.stepping = false;
        stepped
    }

    fn start_batches(&self, book: &mut Locked, at: EmulatedInstant) -> Result<()> {
        let Some(wanted) = book.ask(at, |policy, status| policy.background(status)) else {
            return Ok(());
        };
        while book.reclaimers.threads() < wanted.threads as usize
            && at >= book.reclaimers.resting_until
        {
            let (pages, ends) = self.reclaim_batch(book, &wanted.batch, at)?;
            if pages == 0 {
                book.reclaimers.resting_until = at + BACK_OFF;
                break;
            }
            let took = self.share_cores(book, &wanted, ends - at);
            book.take_frames(pages.cast_signed());
            let cores = &mut book.reclaimers;
            let ends = at + took;
            cores.under_way.push(Reverse(Batch { ends, pages, took }));
            cores.peak_threads = cores.peak_threads.max(cores.threads());
        }
        Ok(())
    }

    /// How long `work` takes on a reclaim thread. When threads outnumber cores each gets an equal
    /// share, so the batch stretches and the guest's threads lose time too.
    fn share_cores(&self, book: &mut Book, wanted: &Background, work: Duration) -> Duration {
        let Some(cores) = wanted.cores else {
            return work;
        };
        let guest = f64::from(self.clock.running_threads());
        let (reclaim, cores) = (f64::from(wanted.threads), f64::from(cores.max(1)));
        let share = (cores / (guest + reclaim)).min(1.0);
        let took = work.div_f64(share);
        let lost_cores = (guest.min(cores) - guest * share).max(0.0);
        let stolen = took.mul_f64(lost_cores / reclaim);
        if !stolen.is_zero() {
            book.reclaimers.stolen += stolen;
            self.clock.steal(stolen);
        }
        took
    }

    /// Evicts one batch, and returns how many frames it frees and when it ends.
    fn reclaim_batch(
        &self,
        book: &mut Locked,
        batch: &Reclaim,
        at: EmulatedInstant,
    ) -> Result<(u64, EmulatedInstant)> {
        let from_dram = Demotion {
            from: Place::Dram,
            ..batch.demotion
        };
        let moved = self.demote(book, &from_dram)?;
        let handled = u32::try_from(moved.pages + moved.refused).unwrap_or(u32::MAX);
        let work = batch.cost_per_batch + batch.cost_per_page.saturating_mul(handled);
        let ends = match batch.writes {
            Writes::Free => at + work,
            Writes::Awaited => self.issue(&moved, at, work),
        };
        Ok((moved.pages, ends))
    }

    /// Makes sure that a DRAM frame is free, and returns when the asking thread goes on.
    pub(crate) fn make_room(
        &self,
        book: &mut Locked,
        asked: EmulatedInstant,
    ) -> Result<EmulatedInstant> {
        let mut now = asked;
        let mut counted = false;
        let mut patience = 3;
        while book.free_pages(Place::Dram) == 0 {
            if book.prepared > 0 {
                self.close_windows(book)?;
                continue;
            }
            let shared_is_full = book.frames < book.own_limit();
            let reclaimed = if shared_is_full && self.pool.running_vms().len() > 1 {
                Locked::unlocked(book, || self.reclaim_from_any_vm(now))?
            } else {
                self.reclaim_directly(book, now)?
            };
            if let Some(done) = reclaimed {
                book.status.direct_reclaims += u64::from(!std::mem::replace(&mut counted, true));
                now = done;
            } else if let Some(ended) = book.end_batch(EmulatedInstant(u64::MAX)) {
                now = now.max(ended);
            } else if patience > 0 {
                // Another thread may be in the middle of evicting all that can go.
                patience -= 1;
                self.settled.wait_for(book, BACK_OFF);
            } else if book.policy_limit.take().is_none() {
                self.give_up(book, shared_is_full)?;
            }
        }
        book.reclaimers.direct_stall += now - asked;
        Ok(now)
    }

    /// When the reclaim ends, if it frees anything.
    fn reclaim_directly(
        &self,
        book: &mut Locked,
        now: EmulatedInstant,
    ) -> Result<Option<EmulatedInstant>> {
        if let Some(batch) = book.ask(now, |policy, status| policy.at_limit(status))
            && let (1.., ends) = self.reclaim_batch(book, &batch, now)?
        {
            return Ok(Some(ends));
        }
        Ok(self.drop_file_pages(book, Place::Dram)?.then_some(now))
    }

    /// The lowest priority gives first; among equals, the VM with the most to spare.
    fn reclaim_from_any_vm(&self, now: EmulatedInstant) -> Result<Option<EmulatedInstant>> {
        let mut vms = self.pool.running_vms();
        vms.sort_by_cached_key(|vm| {
            let book = vm.book.lock();
            let in_dram = book.status.dram_pages();
            let spare = in_dram.saturating_sub(book.last_scan.scan.working_set_pages);
            (vm.config.priority, Reverse((spare, in_dram)))
        });
        for vm in vms {
            let book = &mut vm.book.lock();
            let frames = book.frames;
            vm.close_windows(book)?;
            while book.end_batch(now).is_some() {}
            if book.frames < frames {
                return Ok(Some(now));
            }
            if let Some(ends) = vm.reclaim_directly(book, now)? {
                return Ok(Some(ends));
            }
        }
        Ok(None)
    }

    fn drop_file_pages(&self, book: &mut Locked, from: Place) -> Result<bool> {
        let files = Demotion {
            from,
            kind: PageKind::File,
            ..Demotion::coldest(FILE_BATCH, TierSet::default())
        };
        Ok(self.demote(book, &files)?.pages > 0)
    }

    /// Ends the VM with the lowest priority. An error means that it is this one.
    fn give_up(&self, book: &mut Locked, shared_is_full: bool) -> Result<()> {
        let outranked =
            |vm: &Arc<Self>| shared_is_full && vm.config.priority < self.config.priority;
        let others = self.pool.running_vms().into_iter().filter(outranked);
        if let Some(victim) = others.min_by_key(|vm| vm.config.priority) {
            let why = Error::Evicted(self.config.name.clone());
            Locked::unlocked(book, || victim.fail(why));
            return Ok(());
        }
        let is_relieved = self.pool.is_getting_frames_back() || book.free_pages(Place::Dram) > 0;
        if shared_is_full && is_relieved && !self.is_halted() {
            self.settled.wait_for(book, BACK_OFF);
            return Ok(());
        }
        let is_full = |tier: &_| book.free_pages(Place::Tier(*tier)) == 0;
        let full = (self.pool.tier_ids())
            .filter(|tier| book.tiers[tier.index()].full || is_full(tier))
            .last();
        let cause = if let Some(tier) = full {
            let name = &self.pool.tier(tier).name;
            format!("so is tier {name:?}; raise its capacity or dram.capacity, or add a tier")
        } else if book.tiers.iter().any(|tier| tier.refused > 0) {
            "the pages that may leave it do not compress; raise dram.capacity, or add an ssd or \
             rdma tier after the compressed one"
                .to_owned()
        } else {
            "the policy will move nothing more out of it; raise dram.capacity, or use a policy \
             that evicts under pressure, such as lru"
                .to_owned()
        };
        let capacity = (book.dram_limit * PAGE_BYTES).min(self.pool.config.dram_capacity);
        Err(Error::DramFull { capacity, cause })
    }

    /// Makes sure that the guest may hold one more page. Only file pages give way at this limit.
    pub(crate) fn stay_under_limit(&self, book: &mut Locked) -> Result<()> {
        while self.pages_under_limit(book) == 0 {
            if book.prepared > 0 {
                self.close_windows(book)?;
                continue;
            }
            let byte_tiers = (self.pool.tier_ids()).filter(|tier| self.pool.store(*tier).is_none());
            let mut dropped = false;
            for place in [Place::Dram].into_iter().chain(byte_tiers.map(Place::Tier)) {
                dropped = dropped || self.drop_file_pages(book, place)?;
            }
            if !dropped {
                return Err(Error::MemoryLimit(self.config.limit));
            }
        }
        Ok(())
    }
}
