//! Machines and observations for the policies' tests.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, AgeHistogram, EmulatedInstant, Page, TierId};

use crate::{Action, Context, Demotion, Fault, Found, Policy, Status, TierInfo, TierStatus};

pub const DRAM_PAGES: u64 = 1 << 20;

pub fn context(kinds: &[&'static str]) -> Context {
    let tier = |(id, &kind): (u8, &&'static str)| TierInfo {
        id: TierId(id),
        name: kind.into(),
        kind,
        byte_addressable: kind == "cxl",
        read_latency: Duration::from_nanos(match kind {
            "cxl" => 250,
            "ssd" => 100_000,
            _ => 10_000,
        }),
    };
    Context {
        time_scale: 1.0,
        scan_period: Duration::from_secs(120),
        dram_pages: DRAM_PAGES,
        tiers: (0..).zip(kinds).map(tier).collect(),
    }
}

pub fn try_build(
    kind: &str,
    context: &Context,
    pairs: &[(&str, &str)],
) -> Result<Box<dyn Policy>, SettingError> {
    let mut keys = Settings::of(pairs);
    let policy = crate::build(kind, &mut keys, context)?;
    keys.finish().map(|_| policy)
}

pub fn policy(kind: &str, tiers: &[&'static str], pairs: &[(&str, &str)]) -> Box<dyn Policy> {
    try_build(kind, &context(tiers), pairs).unwrap()
}

/// A VM with a million anonymous pages in DRAM, and three roomy tiers.
pub fn status(seconds: f64) -> Status {
    let mut status = Status {
        now: EmulatedInstant::START + Duration::from_secs_f64(seconds),
        free_pages: 40_000,
        tiers: vec![
            TierStatus {
                free_pages: DRAM_PAGES,
                ..TierStatus::default()
            };
            3
        ],
        ..Status::default()
    };
    status.anon.dram_pages = 1_000_000;
    status
}

pub fn with_free(free_pages: u64) -> Status {
    Status {
        free_pages,
        ..status(0.0)
    }
}

pub fn histogram(counts: &[(u8, u64)]) -> AgeHistogram {
    counts
        .iter()
        .map(|&(age, pages)| (Age(age), pages))
        .collect()
}

pub fn fault(page: u32, found: Found) -> Fault {
    Fault {
        page: Page(page),
        mapping: 0,
        address: page,
        tier: TierId(0),
        found,
        refault_distance: 1000,
    }
}

pub fn demotions(actions: &[Action]) -> Vec<Demotion> {
    let demotion = |action: &Action| match action {
        Action::Demote(demotion) => Some(*demotion),
        _ => None,
    };
    actions.iter().filter_map(demotion).collect()
}
