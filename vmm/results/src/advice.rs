//! `advice.json`, which `tiervm advise` puts in its run's folder. As in a summary, fields may be
//! added but never renamed or removed.

use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;
pub const FILE: &str = "advice.json";
pub const FOLDED_STACKS: &str = "delay.folded";

/// Slowdowns are of the run's measured span, against every page in DRAM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advice {
    pub format: u32,
    /// The slowdown that the least DRAM keeps to.
    pub target: f64,
    pub peak_bytes: u64,
    /// The byte-addressable tier that the rest is about.
    pub tier: Device,
    /// That tier with other latencies.
    pub by_latency: Vec<Device>,
    pub presets: Vec<Device>,
    pub by_dram: Vec<Curve>,
    pub functions: Vec<Function>,
    pub sites: Vec<SiteShare>,
    pub check: Option<Check>,
    pub warnings: Vec<String>,
}

/// With every page on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    pub latency_ns: f64,
    pub slowdown: f64,
}

/// One policy on one tier, with less and less DRAM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Curve {
    pub policy: String,
    pub tier: String,
    pub byte_addressable: bool,
    pub points: Vec<Point>,
    /// The least DRAM from which on the target holds, and the file of a profile for that.
    pub least: Option<Point>,
    pub profile: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Point {
    /// Of the peak.
    pub dram_share: f64,
    pub dram_bytes: u64,
    /// None where a page tier would thrash.
    pub slowdown: Option<f64>,
    /// Of the memory for the peak, where all DRAM costs 1. None for a compressed tier.
    pub cost: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    /// The mapped file's name.
    pub file: String,
    /// The one with most of its delay.
    pub line: Option<String>,
    /// Of the delay with every page on the tier.
    pub delay_share: f64,
}

/// An allocation site, or a mapping.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteShare {
    pub name: String,
    pub caller: Option<String>,
    pub peak_bytes: u64,
    pub delay_share: f64,
}

/// What to try next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub policy: String,
    pub expected: Point,
    /// For a shell.
    pub command: String,
}
