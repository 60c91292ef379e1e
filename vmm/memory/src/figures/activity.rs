//! What has happened to a VM's pages, in the terms of Linux's /proc/vmstat and numastat.

use std::collections::BTreeMap;

use tiervm_units::{Page, Place};

use crate::book::Book;
use crate::clock::HostThread;
use crate::figures::touches;
use crate::memory::Memory;
use crate::pages::{Entry, Kind, State};
use crate::prepared;
use crate::vm::Vm;

/// A major fault waits for a read from a page tier or from storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    Minor,
    Major,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaimer {
    /// A policy's own thread, as kswapd is.
    Background,
    /// A thread of the guest's that needs a frame.
    Direct,
}

/// One kind of request for a frame. A huge page is one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Allocation {
    /// DRAM, unless the guest has asked for another place.
    pub wanted: Place,
    pub got: Place,
    pub is_interleaved: bool,
}

/// Counts of small pages, from the start of the VM.
#[derive(Clone, Debug, Default)]
pub struct Activity {
    /// What the guest holds in each place now: anonymous pages, and file pages.
    pub held: BTreeMap<Place, [u64; 2]>,
    pub allocations: BTreeMap<Allocation, u64>,
    /// Frames that were taken and given back, in DRAM and on byte-addressable tiers.
    pub allocated: u64,
    pub freed: u64,
    /// By [`FaultKind`]. The minor ones include the next two.
    pub faults: [u64; 2],
    pub huge_faults: u64,
    pub hint_faults: u64,
    /// Pages that were armed for a hint fault.
    pub armed: u64,
    /// Moves between DRAM and byte-addressable tiers, whoever made them.
    pub migrated: u64,
    /// Moves that the guest asked for in vain.
    pub not_migrated: u64,
    /// The policy's moves into DRAM, and those of them that a hint fault caused.
    pub promoted: u64,
    pub promoted_by_hints: u64,
    /// By [`Reclaimer`]: pages that went to a byte-addressable tier, and all that it moved or dropped.
    pub demoted: [u64; 2],
    pub reclaimed: [u64; 2],
    /// Pages that have a new frame, and are not in `allocations` yet.
    arrivals: Vec<(Page, Place, bool)>,
}

/// Where a page has a frame that the guest can map.
pub(crate) fn frame_of(state: State) -> Option<Place> {
    let has_frame = state.is_resident() || matches!(state, State::ReadAhead(_));
    state.place().filter(|_| has_frame)
}

impl Activity {
    /// `is_tail` says that the page is in a huge one, and is not its first.
    pub(crate) fn follow(&mut self, page: Page, old: Entry, new: Entry, is_tail: bool) {
        let held = |entry: Entry| Some((entry.state.place()?, entry.kind() == Kind::File));
        if held(old) != held(new) {
            for (held, step) in [(held(old), -1), (held(new), 1)] {
                if let Some((place, is_file)) = held {
                    let count = &mut self.held.entry(place).or_default()[usize::from(is_file)];
                    *count = count.wrapping_add_signed(step);
                }
            }
        }
        let (from, to) = (frame_of(old.state), frame_of(new.state));
        if from != to {
            self.freed += u64::from(from.is_some());
            self.allocated += u64::from(to.is_some());
            self.migrated += u64::from(from.is_some() && to.is_some());
            let arrival = to.filter(|_| !is_tail);
            (self.arrivals).extend(arrival.map(|to| (page, to, from.is_some())));
        }
    }

    pub(crate) fn count_reclaim(&mut self, by: Reclaimer, pages: u64, demoted: u64) {
        self.reclaimed[by as usize] += pages;
        self.demoted[by as usize] += demoted;
    }
}

/// Compares the new frames with what was wished for. It must come before a wish changes.
pub(crate) fn count_arrivals(book: &mut Book) {
    let activity = &mut book.pages.activity;
    for (page, got, was_moved) in activity.arrivals.drain(..) {
        let wish = Some(book.placement.wish(page)).filter(|_| !was_moved);
        let allocation = Allocation {
            wanted: wish.map_or(got, |wish| wish.place.unwrap_or(Place::Dram)),
            got,
            is_interleaved: wish.is_some_and(|wish| wish.is_interleaved),
        };
        *activity.allocations.entry(allocation).or_default() += 1;
    }
}

pub(crate) fn count_faults(
    vm: &Vm,
    book: &mut Book,
    thread: HostThread,
    kind: FaultKind,
    count: u64,
) {
    book.pages.activity.faults[kind as usize] += count;
    vm.clock.count_faults(thread, kind, count);
}

/// Counts the first touches of these pages, each for the thread that is taken to have made it.
pub(crate) fn count_first_touches(vm: &Vm, book: &mut Book, touched: &[Page]) {
    count_arrivals(book);
    let mut faults = BTreeMap::new();
    for &page in touched {
        if vm.huge.unit_of(page).start == page {
            book.pages.activity.huge_faults += u64::from(vm.huge.is_held(page));
            *faults.entry(book.touches.toucher(page).0).or_default() += 1;
        }
    }
    for (thread, count) in faults {
        count_faults(vm, book, HostThread(thread), FaultKind::Minor, count);
    }
}

impl Memory {
    /// Finds the first touches that have not been seen yet, and counts them for their threads.
    pub fn charge_first_touches(&self) {
        let vm = &self.vm;
        let mut book = vm.book.lock();
        let counted = prepared::count_touched(vm, &mut book);
        touches::count(vm, &mut book);
        drop(book);
        vm.or_fail(counted);
    }

    pub fn activity(&self) -> Activity {
        self.charge_first_touches();
        let book = &mut self.vm.book.lock();
        count_arrivals(book);
        book.pages.activity.clone()
    }
}
