//! A VM's memory figures at one instant. Counters run from the start of the VM.

pub use tiervm_results::{
    FileSnapshot, Heat, HugeSnapshot, KindSnapshot, Latency, ReclaimSnapshot, TierSnapshot,
};
use tiervm_units::AgeHistogram;

use crate::figures::pressure::Pressure;

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub seconds: f64,
    pub tracker: &'static str,
    /// Uncompressed pages in DRAM, anonymous and file-backed.
    pub dram_bytes: u64,
    pub peak_dram_bytes: u64,
    /// Where DRAM holds copies of a tier's lines, the share of that tier's bytes that have one.
    pub cached_share: f64,
    /// The guest's pages in DRAM and in all tiers, at their full size.
    pub held_bytes: u64,
    pub peak_held_bytes: u64,
    /// The part of `held_bytes` that is on DAX devices, and so outside guest RAM.
    pub dax_bytes: u64,
    /// The two other parts: pages with no file to go back to, and those with one.
    pub anon: KindSnapshot,
    pub page_cache: KindSnapshot,
    /// What the host really keeps of guest RAM; byte-addressable tiers are in it.
    pub host_ram_bytes: u64,
    /// Anonymous pages that were touched for the first time.
    pub first_touches: u64,

    /// The figures from here to `heat` are the last scan's, and empty while this is zero.
    pub scans: u64,
    /// When the last scan closed its period.
    pub scanned_at_seconds: f64,
    /// The time that the last scan covers.
    pub scan_seconds: f64,
    pub working_set_bytes: u64,
    /// The memory whose accessed bits it took from a sample.
    pub sampled_bytes: u64,
    /// Of the pages that it found cold, those that are in a tier now.
    pub far_cold_bytes: u64,
    pub age_histogram: AgeHistogram,
    pub promotion_histogram: AgeHistogram,
    pub heat: Heat,

    pub tiers: Vec<TierSnapshot>,
    pub file: FileSnapshot,
    /// None where the profile has none.
    pub huge_pages: Option<HugeSnapshot>,
    pub reclaim: ReclaimSnapshot,
    pub pressure: Pressure,
    pub policy: serde_json::Value,
}
