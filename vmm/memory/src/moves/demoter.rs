//! Demotion in the background, which takes the devices' bandwidth and none of the guest's time.
//!
//! One batch at a time is on the devices, as from one kernel thread.

use std::time::Duration;

use tiervm_devices::Expose;
use tiervm_policies::Demotion;
use tiervm_units::EmulatedInstant;

use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::locks::Locked;
use crate::moves::evict::{self, BATCH_PAGES};
use crate::prepared;
use crate::vm::Vm;

const TOO_FAST: &str = "the policy demotes faster than the tiers can be written, so pages move \
     later than it asks; time.scale speeds up the policy and not the devices";

#[derive(Default)]
pub(crate) struct Demoter {
    /// When the devices finish what it has given them.
    busy_until: EmulatedInstant,
}

/// Takes on no more than can be written `within` that time, and returns how many pages went.
pub(crate) fn demote(
    vm: &Vm,
    book: &mut Locked,
    demotion: Demotion,
    within: Option<Duration>,
) -> Result<u64> {
    let mut done = 0;
    while done < demotion.pages {
        let now = book.unlocked(|| vm.clock.now());
        if within.is_some_and(|time| book.demoter.busy_until > now + time) {
            book.unlocked(|| vm.warn(TOO_FAST.into()));
            break;
        }
        let pages = (demotion.pages - done).min(BATCH_PAGES);
        let moved = evict::demote(
            vm,
            book,
            &Demotion { pages, ..demotion },
            Reclaimer::Background,
        )?;
        let start = book.demoter.busy_until.max(now);
        book.demoter.busy_until = moved.issue(&vm.pool, start, Duration::ZERO);
        done += moved.pages();
        if moved.pages() < pages {
            break;
        }
    }
    Ok(done)
}

/// From DRAM to any tier that the guest does not see, however long the devices take.
pub(crate) fn demote_coldest(vm: &Vm, pages: u64) -> Result<u64> {
    let hidden = |tier: &_| vm.pool.tier(*tier).expose == Expose::Hidden;
    let to = vm.pool.tier_ids().filter(hidden).collect();
    let book = &mut vm.book.lock();
    prepared::give_back_all(vm, book)?;
    demote(vm, book, Demotion::coldest(pages, to), None)
}
