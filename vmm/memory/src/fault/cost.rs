//! What a fault on a page tier's page costs the thread that took it. No data moves here.

use std::time::Duration;

use tiervm_policies::{Fault, Found, Place, SwapIn};
use tiervm_units::{EmulatedInstant, Page, TierId};

use super::reads::Read;
use crate::book::Book;
use crate::clock::{Awaited, Stall, Wait};
use crate::error::Result;
use crate::locks::Locked;
use crate::pages::State;
use crate::vm::Vm;
use crate::{prepared, reclaim};

pub(super) struct Cost {
    /// When the thread goes on.
    pub done: EmulatedInstant,
    pub in_reclaim: Duration,
    /// All but the wait for a read that was under way before.
    pub least: Duration,
}

/// Finds the page a frame.
pub(super) fn swap_in(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    tier: TierId,
    now: EmulatedInstant,
) -> Result<Cost> {
    // Prepared pages are the emulator's own. Reclaim threads must not evict the guest's for them.
    if book.cores.are_at_work() && book.pages.counts().prepared > 0 {
        prepared::give_back_all(vm, book)?;
    }
    reclaim::step_cores(vm, book, now)?;
    let on_its_way = book.reads.take_read_ahead(page);
    let found = on_its_way.map_or(Found::OnDevice, |_| Found::ReadAhead);
    let stages = ask_for_stages(book, page, tier, found, now);
    let mut issued = now + stages.before_io;
    let mut reclaim = Duration::ZERO;
    let arrives = match on_its_way {
        Some(arrives) => arrives,
        None => {
            if stages.discards_read {
                book.ledgers.read_page(tier, issued);
            }
            let neighbours = neighbours(book, page, tier, &stages);
            // Elsewhere read-ahead takes only the frames that happen to be free.
            let frames = 1 + neighbours.len() as u64 * u64::from(book.pages.lists().is_some());
            reclaim = reclaim::make_room_for(vm, book, frames, issued)? - issued;
            issued += reclaim;
            book.ledgers.count_promotion(tier);
            let arrives = book.ledgers.read_page(tier, issued);
            if vm.pool.compresses(tier) {
                read_ahead(vm, book, neighbours, tier, arrives)
            } else {
                read_ahead(vm, book, neighbours, tier, issued);
                arrives
            }
        }
    };
    let done = arrives.max(issued + stages.during_io) + stages.after_io;
    book.ledgers.count_refault();
    (book.ledgers).add_delay(tier, (done - now).saturating_sub(reclaim));
    book.ledgers.record_fault_latency(tier, done - now);
    let own_part = on_its_way.map_or(done, |_| issued + stages.during_io + stages.after_io);
    Ok(Cost {
        done,
        in_reclaim: reclaim,
        least: own_part - now,
    })
}

/// Returns when a thread goes on whose page another thread's fault is still reading.
pub(super) fn conflict(
    vm: &Vm,
    book: &mut Book,
    page: Page,
    read: Read,
    now: EmulatedInstant,
) -> Stall {
    let stages = ask_for_stages(book, page, read.tier, Found::InFlight, now);
    let issued = now + stages.before_io;
    let (done, wait) = if stages.eager {
        let arrives = book.ledgers.read_page(read.tier, issued);
        let done = arrives.max(issued + stages.during_io) + stages.after_io;
        (done, vm.pool.wait_on(read.tier))
    } else {
        // A thread whose clock is behind the reader's waits for no longer than the read took.
        let took = read.arrives - read.began;
        (read.arrives.min(now + took).max(issued), Wait::Sleeps)
    };
    book.ledgers.add_delay(read.tier, done - now);
    Stall {
        awaited: Some(Awaited::Joined(page)),
        ..Stall::reading(now..done, book.pages.is_pressure(page), wait)
    }
}

fn waits_in(tier: TierId, book: &Book, page: Page) -> bool {
    let entry = book.pages.get(page);
    entry.state == State::Stored(tier) && !entry.is_busy()
}

/// The pages that a fault is to read beside its own.
fn neighbours(book: &Book, page: Page, tier: TierId, stages: &SwapIn) -> Vec<Page> {
    let (before, after) = match stages.cluster_pages {
        0 | 1 => (stages.pages_before, stages.pages_after),
        size => (page.0 % size, size - 1 - page.0 % size),
    };
    let around = (page.0.saturating_sub(before)..=page.0.saturating_add(after)).map(Page);
    let is_in_mapping = |other: &Page| book.pages.label(*other) == book.pages.label(page);
    Vec::from_iter(around.filter(|it| waits_in(tier, book, *it) && is_in_mapping(it)))
}

/// Reads pages into frames that are free beside the fault's own.
/// Returns when the thread is free again: it must decompress each page itself.
fn read_ahead(
    vm: &Vm,
    book: &mut Book,
    neighbours: Vec<Page>,
    tier: TierId,
    mut at: EmulatedInstant,
) -> EmulatedInstant {
    for neighbour in neighbours {
        if waits_in(tier, book, neighbour) && book.pages.frames().free(Place::Dram) > 1 {
            let arrives = start_read_ahead(book, neighbour, tier, at);
            if vm.pool.compresses(tier) {
                at = arrives;
            }
        }
    }
    at
}

/// Gives a stored page a frame that is free, and returns when its data is there.
pub(crate) fn start_read_ahead(
    book: &mut Book,
    page: Page,
    tier: TierId,
    at: EmulatedInstant,
) -> EmulatedInstant {
    let arrives = book.ledgers.read_page(tier, at);
    book.reads.record_read_ahead(page, arrives);
    book.ledgers.count_promotion(tier);
    (book.pages).update(page, |entry| entry.state = State::ReadAhead(tier));
    arrives
}

/// The policy's stages, with any wait for the swap cache's lock.
fn ask_for_stages(
    book: &mut Book,
    page: Page,
    tier: TierId,
    found: Found,
    now: EmulatedInstant,
) -> SwapIn {
    let refault_distance = match found {
        Found::OnDevice => book.pages.refault_distance(page),
        Found::ReadAhead | Found::InFlight => 0,
    };
    let label = book.pages.label(page);
    let fault = Fault {
        page,
        mapping: label.mapping,
        address: page.0.wrapping_add(label.shift),
        tier,
        found,
        refault_distance,
    };
    let mut stages = book.ask(now, |policy, status| policy.on_fault(&fault, status));
    stages.before_io += book.cores.lock.take(now, stages.locked);
    stages
}
