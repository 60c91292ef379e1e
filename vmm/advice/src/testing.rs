//! Machines and recordings for the tests.

use std::time::Duration;

use tiervm_devices::{DramSpec, Storage, TierContext, TierSpec};
use tiervm_settings::Settings;
use tiervm_units::{EmulatedInstant, Page};

use crate::Question;
use crate::recording::{LATENCY_FACTORS, Look, Miss};

pub const DRAM: Duration = Duration::from_nanos(100);
const CONTEXT: TierContext = TierContext {
    dram_latency: DRAM,
    seed: 1,
    default_capacity: 1 << 40,
};

pub fn tier(kind: &str, keys: &[(&str, &str)]) -> TierSpec {
    TierSpec::read("far", kind, &mut Settings::of(keys), &CONTEXT).unwrap()
}

pub fn cxl(keys: &[(&str, &str)]) -> TierSpec {
    tier("cxl", keys)
}

pub struct Machine(DramSpec, Storage);

impl Default for Machine {
    fn default() -> Self {
        Self(
            DramSpec::read(&mut Settings::of(&[("latency", "100ns")]), false).unwrap(),
            Storage::read(&mut Settings::default(), &CONTEXT).unwrap(),
        )
    }
}

impl Machine {
    pub fn question<'a>(&'a self, tier: &'a TierSpec) -> Question<'a> {
        Question {
            dram: &self.0,
            storage: &self.1,
            huge_pages: false,
            byte_tier: tier,
            page_tiers: &[],
            presets: &[],
            target: 0.05,
        }
    }
}

/// A chase of 2 ms through these pages, all of it stall.
#[expect(clippy::cast_possible_truncation, reason = "small numbers")]
pub fn chase(nth: u32, pages: &[u32]) -> Look {
    let miss = |page: &u32| Miss {
        page: Page(*page),
        after: Page(*page),
        more_alone: 0.0,
        is_store: false,
        lines: 20_000.0 / pages.len() as f32,
        weight: 1.0 / pages.len() as f32,
    };
    Look {
        start: EmulatedInstant::START + Duration::from_millis(2) * nth,
        seconds: 0.002,
        stall: 0.002,
        delays: LATENCY_FACTORS.map(|factor| 0.002 * (factor - 1.0) as f32),
        bytes: [20_000.0 * 64.0, 0.0],
        stores: Vec::new(),
        misses: pages.iter().map(miss).collect(),
    }
}
