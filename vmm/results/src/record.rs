//! One line of `timeline.jsonl`, which is also what `ctl stats` and `top` get.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tiervm_units::AgeHistogram;

use crate::{
    FileSnapshot, Heat, HugeSnapshot, KindSnapshot, Named, Pressure, ReclaimSnapshot, TierSnapshot,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub vm: String,
    pub wall_seconds: f64,
    /// The program has marked the end of its warm-up.
    pub warm: bool,
    pub usage: Option<Usage>,
    #[serde(flatten)]
    pub period: Period,
    /// In a scan's record, the end of the scan's period.
    pub seconds: f64,
    pub tracker: String,
    pub dram_bytes: u64,
    pub peak_dram_bytes: u64,
    pub held_bytes: u64,
    pub peak_held_bytes: u64,
    /// The two parts of the figures above. A Linux guest has neither, as only its kernel can tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anon: Option<KindSnapshot>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page_cache: Option<KindSnapshot>,
    pub host_ram_bytes: u64,

    /// The figures from here to `heat` are the last scan's, and absent while this is zero.
    pub scans: u64,
    pub scan_seconds: Option<f64>,
    pub working_set_bytes: Option<u64>,
    /// The memory whose accessed bits were taken from a sample, if any were.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sampled_bytes: Option<u64>,
    pub far_cold_bytes: Option<u64>,
    pub age_histogram: Option<AgeHistogram>,
    pub promotion_histogram: Option<AgeHistogram>,
    pub heat: Option<Heat>,

    pub tiers: Named<TierSnapshot>,
    pub file: FileSnapshot,
    /// Only under `vm.huge_pages`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub huge_pages: Option<HugeSnapshot>,
    pub reclaim: ReclaimSnapshot,
    pub pressure: Pressure,
    /// The policy's state, in a shape of its own.
    pub policy: Value,
    /// In a scan's record, when the counters were read: after the policy had acted on the scan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counters_seconds: Option<f64>,
}

/// Where a guest's memory is, and what that saves against keeping it all in DRAM.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub held_bytes: i64,
    pub dram_bytes: i64,
    pub far_bytes: i64,
    pub dropped_file_bytes: i64,
    /// Below zero when a compressed tier takes more than it frees.
    pub saved_bytes: i64,
    /// Both are of the held memory and the dropped file pages together.
    pub saved_share: f64,
    pub cost_saved_share: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anon: Option<KindUsage>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page_cache: Option<KindUsage>,
}

/// The part of a [`Usage`] that is anonymous memory, or page cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KindUsage {
    pub held_bytes: i64,
    pub dram_bytes: i64,
    pub saved_bytes: i64,
    /// Of this kind's held memory, and for page cache its dropped pages too.
    pub saved_share: Option<f64>,
}

/// Figures of the period that the last scan closed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Period {
    pub cold_bytes: Option<u64>,
    /// The share of cold memory that is in a tier.
    pub coverage: Option<f64>,
    /// Pages promoted in a minute as written in the profile, as a share of the working set.
    pub promotion_rate: Option<f64>,
    /// The share of time under `some` pressure.
    pub pressure_share: Option<f64>,
}

/// The share of time stalled as a policy reckons it, from the state of one that steers by it.
pub fn policy_pressure(state: &Value) -> Option<f64> {
    state["pressure"].as_f64()
}
