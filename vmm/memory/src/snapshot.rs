//! A VM's memory figures at one instant. Counters run from the start of the VM.

use hdrhistogram::Histogram;
use serde::Serialize;
use tiervm_units::{AgeHistogram, PAGE_BYTES, TierId};

use crate::book::Book;
use crate::memory::Memory;
use crate::pressure::Pressure;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Snapshot {
    pub seconds: f64,
    pub tracker: &'static str,
    /// Uncompressed pages in DRAM, anonymous and file-backed.
    pub dram_bytes: u64,
    pub peak_dram_bytes: u64,
    /// The guest's pages in DRAM and in all tiers, at their full size.
    pub held_bytes: u64,
    pub peak_held_bytes: u64,
    /// What the host really keeps of guest RAM; byte-addressable tiers are in it.
    pub host_ram_bytes: u64,

    /// The figures from here to `heat` are the last scan's, and empty while this is zero.
    pub scans: u64,
    /// The time that the last scan covers.
    pub scan_seconds: f64,
    pub working_set_bytes: u64,
    /// Of the pages that it found cold, those that are in a tier now.
    pub far_cold_bytes: u64,
    pub age_histogram: AgeHistogram,
    pub promotion_histogram: AgeHistogram,
    pub heat: Heat,

    pub tiers: Vec<TierSnapshot>,
    pub file: FileSnapshot,
    pub reclaim: ReclaimSnapshot,
    pub pressure: Pressure,
    pub policy: serde_json::Value,
}

/// Pages by guest-physical address, in buckets from address zero up.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Heat {
    pub bucket_bytes: u64,
    pub held: Vec<u32>,
    pub touched: Vec<u32>,
    pub far: Vec<u32>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct TierSnapshot {
    pub name: String,
    pub pages: u64,
    pub peak_pages: u64,
    /// This VM's share of the tier's real footprint, with copies of pages that are in DRAM too.
    pub stored_bytes: u64,
    pub peak_stored_bytes: u64,
    pub demotions: u64,
    pub promotions: u64,
    /// Times that a page was turned away as incompressible.
    pub refusals: u64,
    /// On a byte-addressable tier, the sampler's estimate plus migrations.
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Delay to the guest's threads, summed over them; direct reclaim is not in it.
    pub injected_seconds: f64,
    /// Whole faults: software stages, direct reclaim, queueing and the device.
    pub fault_latency: Option<Latency>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Latency {
    pub count: u64,
    pub mean_ns: f64,
    pub p50_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
    pub max_ns: u64,
    /// Each bucket's highest latency with its count; empty buckets are left out.
    pub buckets: Vec<(u64, u64)>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct FileSnapshot {
    pub dram_bytes: u64,
    /// File pages that were evicted and not read back; `held_bytes` leaves them out.
    pub dropped_bytes: u64,
    pub dropped: u64,
    pub refaults: u64,
    pub pages_written: u64,
    /// Delay of reading dropped pages back, summed over threads.
    pub injected_seconds: f64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ReclaimSnapshot {
    pub direct_reclaims: u64,
    /// Time that threads spent in direct reclaim, summed over them.
    pub direct_seconds: f64,
    pub threads: usize,
    pub peak_threads: usize,
    pub background_pages: u64,
    /// Time on reclaim cores, summed over them.
    pub background_seconds: f64,
    /// CPU time that reclaim cores took from the guest.
    pub stolen_seconds: f64,
}

impl From<&Histogram<u64>> for Latency {
    fn from(nanos: &Histogram<u64>) -> Self {
        const BUCKETS_A_DOUBLING: f64 = 8.0;
        let buckets = nanos.iter_log(64, BUCKETS_A_DOUBLING.recip().exp2());
        Self {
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
}

impl Memory {
    /// The figures now; after a halt, as they were then.
    pub fn snapshot(&self) -> Snapshot {
        (self.final_snapshot.get().cloned()).unwrap_or_else(|| self.measure())
    }

    pub(crate) fn measure(&self) -> Snapshot {
        let now = self.clock.now();
        let mut book = self.book.lock();
        if let Err(error) = self.count_touched_windows(&mut book) {
            self.warn(format!("some first touches are not counted: {error}"));
        }
        self.update_pressure(&mut book, now);
        let (status, last) = (&book.status, &book.last_scan);
        Snapshot {
            seconds: now.seconds(),
            tracker: self.tracker.name(),
            dram_bytes: status.dram_pages() * PAGE_BYTES,
            peak_dram_bytes: book.peak_dram * PAGE_BYTES,
            held_bytes: (book.held + book.swapped) * PAGE_BYTES,
            peak_held_bytes: book.peak_held * PAGE_BYTES,
            host_ram_bytes: self.ram.host_bytes(),
            scans: last.count,
            scan_seconds: last.scan.covers.as_secs_f64(),
            working_set_bytes: last.scan.working_set_pages * PAGE_BYTES,
            far_cold_bytes: book.far_cold * PAGE_BYTES,
            age_histogram: last.scan.ages.clone(),
            promotion_histogram: last.scan.promotions.clone(),
            heat: last.heat.clone(),
            tiers: (self.pool.tier_ids().map(|tier| book.tier_snapshot(tier))).collect(),
            file: FileSnapshot {
                dram_bytes: status.file.dram_pages * PAGE_BYTES,
                dropped_bytes: book.dropped * PAGE_BYTES,
                dropped: book.files_dropped,
                refaults: status.file.refaults,
                pages_written: status.file.pages_written,
                injected_seconds: book.file_stall.as_secs_f64(),
            },
            reclaim: ReclaimSnapshot {
                direct_reclaims: status.direct_reclaims,
                direct_seconds: book.reclaimers.direct_stall.as_secs_f64(),
                threads: book.reclaimers.threads(),
                peak_threads: book.reclaimers.peak_threads,
                background_pages: status.background_pages,
                background_seconds: status.background_time.as_secs_f64(),
                stolen_seconds: book.reclaimers.stolen.as_secs_f64(),
            },
            pressure: book.pressure.read(),
            policy: book.policy.state(),
        }
    }
}

impl Book {
    fn tier_snapshot(&self, tier: TierId) -> TierSnapshot {
        let (status, ledger) = (&self.status.tiers[tier.index()], &self.tiers[tier.index()]);
        let stored_bytes = self.stored_bytes(tier);
        TierSnapshot {
            name: self.pool.tier(tier).name.clone(),
            pages: status.pages,
            peak_pages: ledger.peak_pages,
            stored_bytes,
            peak_stored_bytes: match self.pool.store(tier) {
                Some(_) => ledger.peak_stored_bytes.max(stored_bytes),
                None => ledger.peak_pages * PAGE_BYTES,
            },
            demotions: status.demotions,
            promotions: status.promotions,
            refusals: ledger.refused,
            bytes_read: ledger.bytes_read,
            bytes_written: ledger.bytes_written,
            injected_seconds: status.injected.as_secs_f64(),
            fault_latency: ledger.fault_nanos.as_ref().map(Latency::from),
        }
    }
}
