//! What a thread does when it needs a page and a limit is reached, up to ending a VM.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use tiervm_policies::{Demotion, Intervention, PageKind, Place, Status, TierSet};
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use super::cores::{end_batch, end_next_batch};
use super::{BACK_OFF, run_batch};
use crate::book::Book;
use crate::error::{Error, Result};
use crate::figures::activity::Reclaimer;
use crate::locks::Locked;
use crate::moves::evict;
use crate::pool::Pool;
use crate::prepared;
use crate::vm::Vm;

/// File pages dropped at once when the policy has no answer.
const FILE_BATCH: u64 = 32;

#[derive(Default)]
pub(crate) struct DirectReclaim {
    count: u64,
    stall: Duration,
}

impl DirectReclaim {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Summed over threads.
    pub fn stall(&self) -> Duration {
        self.stall
    }

    pub fn mean_stall(&self) -> Option<Duration> {
        (self.count > 0).then(|| self.stall.div_f64(self.count as f64))
    }

    pub fn report(&self, status: &mut Status) {
        status.direct_reclaims = self.count;
    }
}

fn is_dram_full(book: &Book) -> bool {
    book.pages.frames().free(Place::Dram) == 0
}

/// Makes sure that a DRAM frame is free, and returns when the asking thread goes on.
pub(crate) fn make_room(
    vm: &Vm,
    book: &mut Locked,
    asked: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let mut now = asked;
    let mut counted = false;
    let mut patience = 3;
    while is_dram_full(book) {
        if book.pages.counts().prepared > 0 {
            prepared::give_back_all(vm, book)?;
            continue;
        }
        let shared_is_full = book.pages.frames().under_own_limit() > 0;
        let reclaimed = if shared_is_full && vm.pool.running_vms().len() > 1 {
            book.unlocked(|| reclaim_from_any_vm(&vm.pool, now))?
        } else {
            reclaim_directly(vm, book, now)?
        };
        if let Some(done) = reclaimed {
            book.direct_reclaim.count += u64::from(!std::mem::replace(&mut counted, true));
            now = done;
        } else if let Some(ended) = end_next_batch(book) {
            now = now.max(ended);
        } else if !is_dram_full(book) {
            // Another thread has made room while this one searched.
            break;
        } else if patience > 0 {
            // Another thread may be in the middle of evicting all that can go.
            patience -= 1;
            book.wait_for_progress(BACK_OFF);
        } else if book.pages.frames_mut().set_policy_limit(None).is_some() {
            book.advisor.tell(Intervention::LiftedLimit);
        } else {
            give_up(vm, book, shared_is_full)?;
        }
    }
    book.direct_reclaim.stall += now - asked;
    Ok(now)
}

/// As [`make_room`], and tries once to free as many as `frames`.
pub(crate) fn make_room_for(
    vm: &Vm,
    book: &mut Locked,
    frames: u64,
    asked: EmulatedInstant,
) -> Result<EmulatedInstant> {
    let mut now = asked;
    if (1..frames).contains(&book.pages.frames().free(Place::Dram)) {
        prepared::give_back_all(vm, book)?;
    }
    // With none free `make_room` reclaims, and knows which VM should give.
    if (1..frames).contains(&book.pages.frames().free(Place::Dram))
        && (vm.pool.running_vms().len() == 1 || book.pages.frames().under_own_limit() < frames)
        && let Some(done) = reclaim_directly(vm, book, now)?
    {
        book.direct_reclaim.count += 1;
        book.direct_reclaim.stall += done - now;
        now = done;
    }
    make_room(vm, book, now)
}

/// Makes sure that the guest may hold one more page. Only file pages give way at this limit.
pub(crate) fn stay_under_limit(vm: &Vm, book: &mut Locked) -> Result<()> {
    while book.pages.room_under_limit() == 0 {
        if book.pages.counts().prepared > 0 {
            prepared::give_back_all(vm, book)?;
            continue;
        }
        let byte_tiers = (vm.pool.tier_ids()).filter(|tier| vm.pool.store(*tier).is_none());
        let mut dropped = false;
        for place in [Place::Dram].into_iter().chain(byte_tiers.map(Place::Tier)) {
            dropped = dropped || drop_file_pages(vm, book, place)?;
        }
        // Another thread may have made room while this one searched.
        if !dropped && book.pages.room_under_limit() + book.pages.counts().prepared == 0 {
            return Err(Error::MemoryLimit(vm.config.limit));
        }
    }
    Ok(())
}

/// When the reclaim ends, if it frees anything.
fn reclaim_directly(
    vm: &Vm,
    book: &mut Locked,
    now: EmulatedInstant,
) -> Result<Option<EmulatedInstant>> {
    if let Some(batch) = book.ask(now, |policy, status| policy.at_limit(status))
        && let (1.., ends) = run_batch(vm, book, &batch, Reclaimer::Direct, now)?
    {
        return Ok(Some(ends));
    }
    if !drop_file_pages(vm, book, Place::Dram)? {
        return Ok(None);
    }
    book.advisor.tell(Intervention::DroppedFilePages);
    Ok(Some(now))
}

/// The lowest priority gives first; among equals, the VM with the most to spare.
fn reclaim_from_any_vm(pool: &Pool, now: EmulatedInstant) -> Result<Option<EmulatedInstant>> {
    let mut vms = pool.running_vms();
    vms.sort_by_cached_key(|vm| {
        let book = vm.book.lock();
        let in_dram = book.pages.counts().in_dram();
        let spare = in_dram.saturating_sub(book.last_scan.result().working_set_pages);
        (vm.config.priority, Reverse((spare, in_dram)))
    });
    for vm in vms {
        let book = &mut vm.book.lock();
        let taken = book.pages.frames().taken();
        prepared::give_back_all(&vm, book)?;
        while end_batch(book, now).is_some() {}
        if book.pages.frames().taken() < taken {
            return Ok(Some(now));
        }
        if let Some(ends) = reclaim_directly(&vm, book, now)? {
            return Ok(Some(ends));
        }
    }
    Ok(None)
}

fn drop_file_pages(vm: &Vm, book: &mut Locked, from: Place) -> Result<bool> {
    let files = Demotion {
        from,
        kind: PageKind::File,
        ..Demotion::coldest(FILE_BATCH, TierSet::default())
    };
    Ok(evict::demote(vm, book, &files, Reclaimer::Direct)?.pages() > 0)
}

/// Ends the VM with the lowest priority. An error means that it is this one.
fn give_up(vm: &Vm, book: &mut Locked, shared_is_full: bool) -> Result<()> {
    let outranked = |other: &Arc<Vm>| shared_is_full && other.config.priority < vm.config.priority;
    let others = vm.pool.running_vms().into_iter().filter(outranked);
    if let Some(victim) = others.min_by_key(|other| other.config.priority) {
        let why = Error::Evicted(vm.config.name.clone());
        book.unlocked(move || victim.fail(why));
        return Ok(());
    }
    let is_relieved = vm.pool.is_getting_frames_back() || !is_dram_full(book);
    if shared_is_full && is_relieved && !vm.is_halted() {
        book.wait_for_progress(BACK_OFF);
        return Ok(());
    }
    if let Some(tier) = vm.pool.cached_tier() {
        return Err(Error::CachedTierFull(vm.pool.tier(tier).name.clone()));
    }
    let dram_limit = vm.config.dram_limit / PAGE_BYTES * PAGE_BYTES;
    Err(Error::DramFull {
        capacity: dram_limit.min(vm.pool.dram_capacity()),
        cause: why_nothing_leaves(&vm.pool, book),
    })
}

fn why_nothing_leaves(pool: &Pool, book: &Book) -> String {
    let is_full =
        |tier: &_| book.ledgers.was_full(*tier) || pool.free_pages(Place::Tier(*tier)) == 0;
    let last_is_compressed = pool
        .tiers()
        .last()
        .is_some_and(|tier| tier.kind == "compressed");
    if let Some(tier) = pool.tier_ids().filter(is_full).last() {
        let name = &pool.tier(tier).name;
        format!("so is tier {name:?}; raise its capacity or dram.capacity, or add a tier")
    } else if book.placement.has_wishes() {
        "nothing more may leave it, as the program has locked or bound its pages; raise \
         dram.capacity"
            .to_owned()
    } else if book.ledgers.has_refusals() && last_is_compressed {
        "the pages that may leave it do not compress; raise dram.capacity, or add an ssd or rdma \
         tier after the compressed one"
            .to_owned()
    } else {
        "the policy will move nothing more out of it; raise dram.capacity, or use a policy that \
         evicts under pressure, such as lru"
            .to_owned()
    }
}
