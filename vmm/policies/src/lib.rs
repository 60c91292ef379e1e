//! Tiering policies: observations in, decisions out.

#![forbid(unsafe_code)]

mod context;
mod decision;
mod fastswap;
pub mod google;
mod hermit;
mod hierarchy;
mod linux;
mod lru;
mod none;
mod observation;
mod policy;
mod senpai;
mod static_placement;
mod swap;
#[cfg(test)]
mod testing;
mod tpp;

use tiervm_settings::{SettingError, Settings};

pub use decision::{
    Action, Background, Demotion, PageKind, Place, Reclaim, SwapIn, TierSet, Writes,
};
pub use observation::{
    Contents, Context, Fault, Found, Group, KindStatus, Scan, Status, TierInfo, TierStatus,
};
pub use policy::Policy;

type Build = fn(&mut Settings, &Context) -> Result<Box<dyn Policy>, SettingError>;

type Uses = fn(&TierInfo) -> bool;

const ANY_TIER: Uses = |_| true;
const BYTE_TIERS: Uses = |tier| tier.byte_addressable;
const PAGE_TIERS: Uses = |tier| !tier.byte_addressable;

const POLICIES: &[(&str, Build, Uses)] = &[
    ("none", none::build, |_| false),
    ("static", static_placement::build, BYTE_TIERS),
    ("lru", lru::build, ANY_TIER),
    ("google", google::build, PAGE_TIERS),
    ("senpai", senpai::build, PAGE_TIERS),
    ("linux", linux::build, PAGE_TIERS),
    ("fastswap", fastswap::build, PAGE_TIERS),
    ("hermit", hermit::build, PAGE_TIERS),
    ("tpp", tpp::build, BYTE_TIERS),
    ("hierarchy", hierarchy::build, ANY_TIER),
];

pub fn kinds() -> Vec<&'static str> {
    POLICIES.iter().map(|(kind, ..)| *kind).collect()
}

/// Whether this is a built-in policy that never puts a page on the tier.
pub fn ignores(kind: &str, tier: &TierInfo) -> bool {
    (POLICIES.iter()).any(|(name, _, uses)| *name == kind && !uses(tier))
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
