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

const POLICIES: &[(&str, Build)] = &[
    ("none", none::build),
    ("static", static_placement::build),
    ("lru", lru::build),
    ("google", google::build),
    ("senpai", senpai::build),
    ("linux", linux::build),
    ("fastswap", fastswap::build),
    ("hermit", hermit::build),
    ("tpp", tpp::build),
    ("hierarchy", hierarchy::build),
];

pub fn kinds() -> Vec<&'static str> {
    POLICIES.iter().map(|(kind, _)| *kind).collect()
}

/// Builds the policy of this kind from the keys of the profile's `[policy]` table.
pub fn build(
    kind: &str,
    keys: &mut Settings,
    context: &Context,
) -> Result<Box<dyn Policy>, SettingError> {
    let Some((_, build)) = POLICIES.iter().find(|(name, _)| *name == kind) else {
        let remedy = format!("use one of {}", kinds().join(", "));
        let problem = format!("there is no policy {kind:?}");
        return Err(SettingError::new("kind", problem, remedy));
    };
    build(keys, context)
}
