//! What one VM has done with each tier: moves, bytes, delays and slots.

use std::sync::Arc;
use std::time::Duration;

use hdrhistogram::Histogram;
use tiervm_devices::{Direction, Slot};
use tiervm_policies::Status;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, TierId, nanos};

use crate::figures::snapshot::{Latency, TierSnapshot};
use crate::pages::Counts;
use crate::pool::{Freed, Pool};

#[derive(Default)]
struct TierLedger {
    demotions: u64,
    promotions: u64,
    pages_written: u64,
    refusals: u64,
    bytes_read: u64,
    bytes_written: u64,
    delay: Duration,
    fault_nanos: Option<Histogram<u64>>,
    slots: u64,
    payload_bytes: u64,
    peak_stored_bytes: u64,
    /// The last page offered to it found it full.
    full: bool,
}

/// The pool's counts of slots and payloads are always the sums of its VMs'.
pub(crate) struct Ledgers {
    pool: Arc<Pool>,
    tiers: Vec<TierLedger>,
    /// Anonymous pages, to and from all page tiers together.
    anon_written: u64,
    anon_refaults: u64,
}

impl Ledgers {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self {
            tiers: pool.tier_ids().map(|_| TierLedger::default()).collect(),
            anon_written: 0,
            anon_refaults: 0,
            pool,
        }
    }

    pub fn count_demotion(&mut self, tier: TierId) {
        self.of(tier).demotions += 1;
    }

    pub fn count_promotion(&mut self, tier: TierId) {
        self.of(tier).promotions += 1;
    }

    pub fn count_refusal(&mut self, tier: TierId) {
        self.of(tier).refusals += 1;
    }

    pub fn count_bytes(&mut self, tier: TierId, direction: Direction, bytes: u64) {
        match direction {
            Direction::Read => self.of(tier).bytes_read += bytes,
            Direction::Write => self.of(tier).bytes_written += bytes,
        }
    }

    /// The pager has written a page to the tier. Page tiers take only anonymous pages.
    pub fn count_write(&mut self, tier: TierId) {
        self.count_bytes(tier, Direction::Write, PAGE_BYTES);
        self.of(tier).pages_written += 1;
        self.anon_written += u64::from(self.pool.store(tier).is_some());
    }

    pub fn count_refault(&mut self) {
        self.anon_refaults += 1;
    }

    /// Asks a page tier's device for a page at `at`, and returns when it arrives.
    pub fn read_page(&mut self, tier: TierId, at: EmulatedInstant) -> EmulatedInstant {
        self.count_bytes(tier, Direction::Read, PAGE_BYTES);
        (self.pool.tier(tier).timing).request(Direction::Read, at, PAGE_BYTES)
    }

    /// Time that the tier has cost the guest's threads.
    pub fn add_delay(&mut self, tier: TierId, delay: Duration) {
        self.of(tier).delay += delay;
    }

    pub fn record_fault_latency(&mut self, tier: TierId, latency: Duration) {
        let histogram = (self.of(tier).fault_nanos)
            .get_or_insert_with(|| Histogram::new(3).expect("three digits are a valid precision"));
        // The histogram grows to hold any latency under 146 years.
        let _ = histogram.record(nanos(latency));
    }

    pub fn set_full(&mut self, tier: TierId, full: bool) {
        self.of(tier).full = full;
    }

    pub fn was_full(&self, tier: TierId) -> bool {
        self.tiers[tier.index()].full
    }

    pub fn swap_ins(&self) -> u64 {
        let page_tiers = (self.pool.tier_ids()).filter(|tier| self.pool.store(*tier).is_some());
        page_tiers
            .map(|tier| self.tiers[tier.index()].promotions)
            .sum()
    }

    pub fn swap_outs(&self) -> u64 {
        self.anon_written
    }

    pub fn has_refusals(&self) -> bool {
        self.tiers.iter().any(|tier| tier.refusals > 0)
    }

    pub fn adopt_slot(&mut self, tier: TierId, slot: Slot) {
        self.count_slot(tier, self.pool.payload_bytes(tier, slot), 1);
        let stored = self.stored_bytes(tier);
        let ledger = self.of(tier);
        ledger.peak_stored_bytes = ledger.peak_stored_bytes.max(stored);
    }

    pub fn forget_slot(&mut self, freed: Freed) {
        self.count_slot(freed.tier, freed.payload_bytes, -1);
    }

    /// Other slots may be compressed ones, which the pool frees with the book unlocked.
    pub fn free_copy(&mut self, tier: TierId, slot: Slot) {
        self.forget_slot(self.pool.free_slot(tier, slot));
    }

    pub fn report(&self, status: &mut Status) {
        status.anon.pages_written = self.anon_written;
        status.anon.refaults = self.anon_refaults;
        for (status, ledger) in status.tiers.iter_mut().zip(&self.tiers) {
            status.demotions = ledger.demotions;
            status.promotions = ledger.promotions;
            status.pages_written = ledger.pages_written;
            status.injected = ledger.delay;
        }
    }

    pub fn snapshot(&self, tier: TierId, counts: &Counts) -> TierSnapshot {
        let (ledger, counts) = (&self.tiers[tier.index()], counts.tier(tier));
        let (stored_bytes, peak_stored_bytes) = match self.pool.store(tier) {
            Some(_) => (self.stored_bytes(tier), ledger.peak_stored_bytes),
            None => (counts.pages * PAGE_BYTES, counts.peak_pages * PAGE_BYTES),
        };
        TierSnapshot {
            name: self.pool.tier(tier).name.clone(),
            pages: counts.pages,
            peak_pages: counts.peak_pages,
            stored_bytes,
            peak_stored_bytes: peak_stored_bytes.max(stored_bytes),
            demotions: ledger.demotions,
            promotions: ledger.promotions,
            refusals: ledger.refusals,
            bytes_read: ledger.bytes_read,
            bytes_written: ledger.bytes_written,
            injected_seconds: ledger.delay.as_secs_f64(),
            fault_latency: ledger.fault_nanos.as_ref().map(latency),
        }
    }

    fn of(&mut self, tier: TierId) -> &mut TierLedger {
        &mut self.tiers[tier.index()]
    }

    fn count_slot(&mut self, tier: TierId, payload_bytes: u32, step: i64) {
        let payload_bytes = i64::from(payload_bytes) * step;
        let ledger = self.of(tier);
        ledger.slots = ledger.slots.wrapping_add_signed(step);
        ledger.payload_bytes = ledger.payload_bytes.wrapping_add_signed(payload_bytes);
        self.pool.count_slots(tier, step, payload_bytes);
    }

    fn stored_bytes(&self, tier: TierId) -> u64 {
        let ledger = &self.tiers[tier.index()];
        (self.pool).share_of_footprint(tier, ledger.slots, ledger.payload_bytes)
    }
}

fn latency(nanos: &Histogram<u64>) -> Latency {
    const BUCKETS_A_DOUBLING: f64 = 8.0;
    let buckets = nanos.iter_log(64, BUCKETS_A_DOUBLING.recip().exp2());
    Latency {
        count: nanos.len(),
        mean_ns: nanos.mean(),
        p50_ns: nanos.value_at_quantile(0.5),
        p90_ns: nanos.value_at_quantile(0.9),
        p99_ns: nanos.value_at_quantile(0.99),
        p999_ns: nanos.value_at_quantile(0.999),
        max_ns: nanos.max(),
        buckets: buckets
            .map(|step| (step.value_iterated_to(), step.count_since_last_iteration()))
            .filter(|(_, count)| *count > 0)
            .collect(),
    }
}
