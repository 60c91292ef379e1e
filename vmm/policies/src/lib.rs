//! Tiering policies: observations in, decisions out.

mod colloid;
mod context;
mod damon;
mod decision;
mod fastswap;
pub mod google;
mod heat;
mod hermit;
mod hierarchy;
mod hints;
mod linux;
mod lru;
mod memory_mode;
mod memtis;
mod moves;
mod none;
mod numa_balancing;
mod observation;
mod policy;
mod probes;
mod senpai;
pub mod soar;
mod static_placement;
mod swap;
#[cfg(test)]
mod testing;
mod tpp;

use tiervm_settings::{SettingError, Settings};

pub use decision::{
    Action, Background, Demotion, HintAnswer, ListRules, MoveCost, Moves, PageKind, Place, Reclaim,
    SwapIn, TierSet, Watch, Writes,
};
pub use heat::{LOAD_PERIOD, STORE_PERIOD};
pub use memory_mode::DramCache;
pub use observation::{
    Access, Contents, Context, Fault, Found, Group, HintFault, KindStatus, Occasion, Resident,
    Scan, Status, TierInfo, TierStatus, Traffic,
};
pub use policy::{Intervention, Policy};
pub use probes::{Destination, Filter, Probe, ProbeResults, Space, Span, Sweep, Swept};

type Build = fn(&mut Settings, &Context) -> Result<Box<dyn Policy>, SettingError>;

/// What profiles and reports must know about a policy without running it.
#[derive(Clone, Copy)]
struct Traits {
    uses: fn(&TierInfo) -> bool,
    evicts_at_no_cost: bool,
    counts_slow_loads_as_pressure: bool,
    needs_sites: bool,
    waits_for_scans: bool,
    /// From its last state.
    caveat: fn(&serde_json::Value) -> Option<String>,
}

const ANY_TIER: Traits = Traits {
    uses: |_| true,
    evicts_at_no_cost: false,
    counts_slow_loads_as_pressure: false,
    needs_sites: false,
    waits_for_scans: false,
    caveat: |_| None,
};
const NO_TIER: Traits = Traits {
    uses: |_| false,
    ..ANY_TIER
};
const BYTE_TIERS: Traits = Traits {
    uses: |tier| tier.byte_addressable,
    ..ANY_TIER
};
const PAGE_TIERS: Traits = Traits {
    uses: |tier| !tier.byte_addressable,
    ..ANY_TIER
};

const POLICIES: &[(&str, Build, Traits)] = &[
    ("none", none::build, NO_TIER),
    ("static", static_placement::build, BYTE_TIERS),
    (
        "lru",
        lru::build,
        Traits {
            evicts_at_no_cost: true,
            ..ANY_TIER
        },
    ),
    (
        "google",
        google::build,
        Traits {
            waits_for_scans: true,
            ..PAGE_TIERS
        },
    ),
    ("senpai", senpai::build, PAGE_TIERS),
    ("linux", linux::build, PAGE_TIERS),
    ("fastswap", fastswap::build, PAGE_TIERS),
    ("hermit", hermit::build, PAGE_TIERS),
    ("memory-mode", memory_mode::build, BYTE_TIERS),
    ("tpp", tpp::build, BYTE_TIERS),
    ("numa-balancing", numa_balancing::build, BYTE_TIERS),
    ("memtis", memtis::build, BYTE_TIERS),
    ("colloid", colloid::build, BYTE_TIERS),
    (
        "soar",
        soar::build,
        Traits {
            needs_sites: true,
            ..BYTE_TIERS
        },
    ),
    (
        "damon",
        damon::build,
        Traits {
            caveat: damon::caveat,
            ..ANY_TIER
        },
    ),
    (
        "hierarchy",
        hierarchy::build,
        Traits {
            counts_slow_loads_as_pressure: true,
            waits_for_scans: true,
            ..ANY_TIER
        },
    ),
];

fn traits(kind: &str) -> Option<Traits> {
    let (.., traits) = POLICIES.iter().find(|(name, ..)| *name == kind)?;
    Some(*traits)
}

pub fn kinds() -> Vec<&'static str> {
    POLICIES.iter().map(|(kind, ..)| *kind).collect()
}

/// Whether this is a built-in policy that never puts a page on the tier.
pub fn ignores(kind: &str, tier: &TierInfo) -> bool {
    traits(kind).is_some_and(|traits| !(traits.uses)(tier))
}

/// Whether this is a built-in policy under which no thread waits for a page to be written out.
pub fn evicts_at_no_cost(kind: &str) -> bool {
    traits(kind).is_some_and(|traits| traits.evicts_at_no_cost)
}

/// Whether this is a built-in policy whose state has a `pressure` that takes in the delay of
/// byte-addressable tiers.
pub fn counts_slow_loads_as_pressure(kind: &str) -> bool {
    traits(kind).is_some_and(|traits| traits.counts_slow_loads_as_pressure)
}

/// Whether this is a built-in policy that does nothing unless it is told where pages come from.
pub fn needs_sites(kind: &str) -> bool {
    traits(kind).is_some_and(|traits| traits.needs_sites)
}

/// Whether this is a built-in policy that decides nothing before the first scan.
pub fn waits_for_scans(kind: &str) -> bool {
    traits(kind).is_some_and(|traits| traits.waits_for_scans)
}

/// A warning for a run at whose end this built-in policy had this state.
pub fn caveat(kind: &str, state: &serde_json::Value) -> Option<String> {
    (traits(kind)?.caveat)(state)
}

/// Builds the policy of this kind from the keys of the profile's `[policy]` table.
pub fn build(
    kind: &str,
    keys: &mut Settings,
    context: &Context,
) -> Result<Box<dyn Policy>, SettingError> {
    let Some((_, build, _)) = POLICIES.iter().find(|(name, ..)| *name == kind) else {
        let remedy = format!("use one of {}", kinds().join(", "));
        let problem = format!("there is no policy {kind:?}");
        return Err(SettingError::new("kind", problem, remedy));
    };
    build(keys, context)
}
