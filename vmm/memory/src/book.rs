//! One VM's books: every page's state, and the counts that follow from them.
//!
//! One lock guards the books. It is never held over compression, I/O or a touch of guest RAM.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::MutexGuard;
use tiervm_devices::{Direction, Slot};
use tiervm_policies::{KindStatus, Place, Policy, Status, TierStatus};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange, TierId};

use crate::clock::HostThread;
use crate::fault::Reads;
use crate::files::Bindings;
use crate::first_touch::Windows;
use crate::pool::Pool;
use crate::pressure::PressureGauge;
use crate::reclaim::Reclaimers;
use crate::scan::LastScan;
use crate::table::{Entry, State, Table, flag};
use crate::victims::Victims;

pub(crate) type Locked<'a> = MutexGuard<'a, Book>;

/// What one VM has done with one tier, beyond what its policy sees.
#[derive(Default)]
pub(crate) struct TierLedger {
    pub peak_pages: u64,
    pub peak_stored_bytes: u64,
    pub slots: u64,
    /// Slots whose pages are in DRAM as well.
    pub copies: u64,
    pub payload_bytes: u64,
    pub refused: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub fault_nanos: Option<Histogram<u64>>,
    /// The last page offered to it found it full.
    pub full: bool,
}

pub(crate) struct Book {
    pub pool: Arc<Pool>,
    pub table: Table,
    pub policy: Box<dyn Policy>,
    pub policies_replaced: u64,
    pub status: Status,
    pub tiers: Vec<TierLedger>,

    /// The profile's limit on this VM's DRAM, and the policy's.
    pub dram_limit: u64,
    pub policy_limit: Option<u64>,
    /// DRAM frames taken: pages in DRAM, pages prepared, and frames still being reclaimed.
    pub frames: u64,
    /// Pages of the guest's in any place.
    pub held: u64,
    pub prepared: u64,
    /// Pages that the guest has written to an exposed swap tier.
    pub swapped: u64,
    /// Pages in a tier that the last scan found cold.
    pub far_cold: u64,
    /// File pages that are dropped now.
    pub dropped: u64,
    pub peak_dram: u64,
    pub peak_held: u64,
    pub evictions: u32,
    pub files_dropped: u64,
    pub file_stall: Duration,
    /// When the devices finish what was demoted in the background.
    pub demoting_until: EmulatedInstant,
    pub last_file_read: (HostThread, EmulatedInstant),

    pub windows: Windows,
    pub victims: Victims,
    pub reclaimers: Reclaimers,
    pub reads: Reads,
    pub bindings: Bindings,
    /// Ranges that the guest itself sees as a tier.
    pub fixed: Vec<(PageRange, TierId)>,
    pub pressure: PressureGauge,
    pub last_scan: LastScan,
}

impl Book {
    pub fn new(pool: Arc<Pool>, policy: Box<dyn Policy>, dram_limit: u64) -> Self {
        Self {
            table: Table::default(),
            policy,
            policies_replaced: 0,
            status: Status {
                tiers: vec![TierStatus::default(); pool.tiers().len()],
                ..Status::default()
            },
            tiers: pool.tier_ids().map(|_| TierLedger::default()).collect(),
            dram_limit,
            policy_limit: None,
            frames: 0,
            held: 0,
            prepared: 0,
            swapped: 0,
            far_cold: 0,
            dropped: 0,
            peak_dram: 0,
            peak_held: 0,
            evictions: 0,
            files_dropped: 0,
            file_stall: Duration::ZERO,
            demoting_until: EmulatedInstant::START,
            last_file_read: Default::default(),
            windows: Windows::default(),
            victims: Victims::default(),
            reclaimers: Reclaimers::default(),
            reads: Reads::default(),
            bindings: Bindings::default(),
            fixed: Vec::new(),
            pressure: PressureGauge::default(),
            last_scan: LastScan::default(),
            pool,
        }
    }

    /// Changes a page's entry, and with it every count that the page is in.
    pub fn update(&mut self, page: Page, change: impl FnOnce(&mut Entry)) {
        let old = self.table.get(page);
        let mut new = old;
        change(&mut new);
        self.count(old, -1);
        self.count(new, 1);
        let in_dram = |entry: Entry| entry.state.place() == Some(Place::Dram);
        if in_dram(old) && !in_dram(new) && new.state != State::Untouched {
            new.stamp = self.evictions;
            self.evictions = self.evictions.wrapping_add(1);
        }
        if !takes_frame(old.state) && takes_frame(new.state) {
            self.status.charged_pages += 1;
        }
        self.victims.enqueue(page, &mut new);
        *self.table.get_mut(page) = new;
    }

    fn count(&mut self, entry: Entry, step: i64) {
        let add = |count: &mut u64| *count = count.wrapping_add_signed(step);
        if entry.state.prepared_for().is_some() {
            add(&mut self.prepared);
        }
        if entry.is_far_and_cold() {
            add(&mut self.far_cold);
        }
        if entry.state == State::Dropped {
            add(&mut self.dropped);
        }
        if let State::DramWithCopy(tier) = entry.state {
            add(&mut self.tier(tier).1.copies);
        }
        if let Some(place) = entry.state.place() {
            add(&mut self.held);
            self.peak_held = self.peak_held.max(self.held + self.swapped);
            match place {
                Place::Dram => add(&mut self.kind_status(entry).dram_pages),
                Place::Tier(tier) => {
                    let (status, ledger) = self.tier(tier);
                    add(&mut status.pages);
                    ledger.peak_pages = ledger.peak_pages.max(status.pages);
                }
            }
            self.peak_dram = self.peak_dram.max(self.status.dram_pages());
        }
        if takes_frame(entry.state) {
            self.take_frames(step);
        } else if let State::Mapped(tier) | State::PreparedOn(tier) = entry.state {
            (self.pool.frames(Place::Tier(tier))).fetch_add(step.cast_unsigned(), Relaxed);
        }
    }

    /// Takes DRAM frames, or gives them back.
    pub fn take_frames(&mut self, count: i64) {
        self.frames = self.frames.wrapping_add_signed(count);
        (self.pool.frames(Place::Dram)).fetch_add(count.cast_unsigned(), Relaxed);
    }

    pub fn kind_status(&mut self, entry: Entry) -> &mut KindStatus {
        if entry.has(flag::FILE) {
            &mut self.status.file
        } else {
            &mut self.status.anon
        }
    }

    pub fn tier(&mut self, tier: TierId) -> (&mut TierStatus, &mut TierLedger) {
        (
            &mut self.status.tiers[tier.index()],
            &mut self.tiers[tier.index()],
        )
    }

    pub fn own_limit(&self) -> u64 {
        self.dram_limit.min(self.policy_limit.unwrap_or(u64::MAX))
    }

    pub fn free_pages(&self, place: Place) -> u64 {
        let shared = self.pool.free_pages(place);
        match place {
            Place::Dram => shared.min(self.own_limit().saturating_sub(self.frames)),
            Place::Tier(_) => shared,
        }
    }

    /// Puts a question to the policy, with the status as of `now`.
    pub fn ask<T>(
        &mut self,
        now: EmulatedInstant,
        question: impl FnOnce(&mut dyn Policy, &Status) -> T,
    ) -> T {
        // Threads' clocks differ a little, and a policy should never see time run backwards.
        self.status.now = self.status.now.max(now);
        self.status.free_pages = self.free_pages(Place::Dram);
        for tier in self.pool.tier_ids() {
            self.status.tiers[tier.index()].free_pages = self.free_pages(Place::Tier(tier));
        }
        question(self.policy.as_mut(), &self.status)
    }

    pub fn count_bytes(&mut self, tier: TierId, direction: Direction, bytes: u64) {
        let ledger = &mut self.tiers[tier.index()];
        match direction {
            Direction::Read => ledger.bytes_read += bytes,
            Direction::Write => ledger.bytes_written += bytes,
        }
    }

    pub fn adopt_slot(&mut self, tier: TierId, slot: Slot) {
        self.count_slot(tier, slot, 1);
        let stored = self.stored_bytes(tier);
        let ledger = &mut self.tiers[tier.index()];
        ledger.peak_stored_bytes = ledger.peak_stored_bytes.max(stored);
    }

    pub fn free_slot(&mut self, tier: TierId, slot: Slot) {
        self.count_slot(tier, slot, -1);
        if let Some(store) = self.pool.store(tier) {
            store.free(slot);
        }
    }

    fn count_slot(&mut self, tier: TierId, slot: Slot, step: i64) {
        let payload = (self.pool.store(tier)).map_or(0, |store| store.payload_bytes(slot));
        let payload = i64::from(payload) * step;
        let (ledger, all) = (&mut self.tiers[tier.index()], &self.pool.used[tier.index()]);
        ledger.slots = ledger.slots.wrapping_add_signed(step);
        ledger.payload_bytes = ledger.payload_bytes.wrapping_add_signed(payload);
        all.slots.fetch_add(step.cast_unsigned(), Relaxed);
        all.payload_bytes
            .fetch_add(payload.cast_unsigned(), Relaxed);
    }

    /// This VM's share of the tier's real footprint, in proportion to its payloads.
    pub fn stored_bytes(&self, tier: TierId) -> u64 {
        let Some(store) = self.pool.store(tier) else {
            return self.status.tiers[tier.index()].pages * PAGE_BYTES;
        };
        let (ledger, all) = (&self.tiers[tier.index()], &self.pool.used[tier.index()]);
        // A word a slot, so that same-filled pages have a share too.
        let own = ledger.payload_bytes + 8 * ledger.slots;
        let total = all.payload_bytes.load(Relaxed) + 8 * all.slots.load(Relaxed);
        let share = u128::from(store.footprint()) * u128::from(own) / u128::from(total.max(1));
        u64::try_from(share).unwrap_or(u64::MAX)
    }

    pub fn fixed_tier(&self, page: Page) -> Option<TierId> {
        let fixed = self.fixed.iter().find(|(range, _)| range.contains(page));
        fixed.map(|(_, tier)| *tier)
    }
}

fn takes_frame(state: State) -> bool {
    state.place().or(state.prepared_for()) == Some(Place::Dram)
}
