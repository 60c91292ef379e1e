//! Finding free frames: on modelled cores, or directly on the thread that needs one.

mod cores;
mod direct;
mod lock;
mod writeback;

use std::time::Duration;

use tiervm_policies::{Demotion, Place, Reclaim, Writes};
use tiervm_units::EmulatedInstant;

use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::locks::Locked;
use crate::moves::evict;
use crate::vm::Vm;
pub(crate) use cores::{ReclaimCores, cancel_batches, step_cores};
pub(crate) use direct::{DirectReclaim, make_room, make_room_for, stay_under_limit};

/// How long reclaim rests after finding nothing to take.
const BACK_OFF: Duration = Duration::from_millis(10);

/// Evicts one batch, and returns how many frames it frees and when it ends.
fn run_batch(
    vm: &Vm,
    book: &mut Locked,
    batch: &Reclaim,
    by: Reclaimer,
    at: EmulatedInstant,
) -> Result<(u64, EmulatedInstant)> {
    let from_dram = Demotion {
        from: Place::Dram,
        ..batch.demotion
    };
    let moved = evict::demote(vm, book, &from_dram, by)?;
    let handled = u32::try_from(moved.handled()).unwrap_or(u32::MAX);
    let (hold, per_page) = (batch.locked_per_page, batch.cost_per_page);
    // A thread spins for the lock, so its waits take a core as its work does.
    let waited = book.cores.lock.take_for_each(handled, at, hold, per_page);
    let work = batch.cost_per_batch + per_page.saturating_mul(handled) + waited;
    let ends = match batch.writes {
        Writes::Free => at + work,
        Writes::Awaited => {
            let (awaited, submitted) = moved.submit(&vm.pool, at, work);
            awaited.max(book.cores.writeback.submit(submitted))
        }
    };
    Ok((moved.pages(), ends))
}
