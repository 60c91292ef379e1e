//! A machine for the protocol's tests.

use std::time::Duration;

use tiervm_policies::{Context, TierInfo};
use tiervm_units::TierId;

/// `near` is byte-addressable, and `far` is not.
pub fn context() -> Context {
    let tier = |id, name: &str| TierInfo {
        id: TierId(id),
        name: name.into(),
        kind: "any",
        byte_addressable: id == 0,
        read_latency: Duration::ZERO,
        cost_per_byte: 1.0,
    };
    Context {
        time_scale: 1.0,
        scan_period: Duration::from_secs(1),
        dram_pages: 1000,
        dram_latency: Duration::ZERO,
        huge_pages: true,
        tiers: vec![tier(0, "near"), tier(1, "far")],
    }
}
