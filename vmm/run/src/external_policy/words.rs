//! What several lines of the protocol have in common: places, kinds of page, sites and costs.

use std::time::Duration;

use serde::Deserialize;
use tiervm_policies::{Context, PageKind, Place, TierInfo};
use tiervm_units::Site;

use super::Error;

/// What the protocol calls the place that is no tier.
pub const DRAM: &str = "dram";
const LONGEST_COST: Duration = Duration::from_secs(1);

pub fn wrong<T>(problem: impl Into<String>) -> Result<T, Error> {
    Err(Error::Wrong(problem.into()))
}

pub fn tier<'a>(context: &'a Context, name: &str) -> Result<&'a TierInfo, Error> {
    let found = context.tiers.iter().find(|tier| tier.name == name);
    found.ok_or_else(|| Error::Wrong(format!("it names a tier {name:?}, and there is none")))
}

/// DRAM or a byte-addressable tier.
pub fn node(context: &Context, name: &str) -> Result<Place, Error> {
    match tier(context, name) {
        Ok(tier) if tier.byte_addressable => Ok(Place::Tier(tier.id)),
        _ if name == DRAM => Ok(Place::Dram),
        Ok(_) => wrong(format!(
            "it wants mapped pages on {name:?}, which is not byte-addressable"
        )),
        Err(unknown) => Err(unknown),
    }
}

/// Nearest first.
pub fn nodes(context: &Context) -> impl Iterator<Item = Place> {
    let mapped = context.tiers.iter().filter(|tier| tier.byte_addressable);
    std::iter::once(Place::Dram).chain(mapped.map(|tier| Place::Tier(tier.id)))
}

/// None for a tier that the policy has not been told of.
pub fn name(context: &Context, place: Place) -> Option<&str> {
    let tier = context.tiers.iter().find(|it| Place::Tier(it.id) == place);
    (tier.map(|tier| tier.name.as_str())).or((place == Place::Dram).then_some(DRAM))
}

/// As `advise` writes it in a ranking.
pub fn site_name(site: Site) -> String {
    format!("{:08x}", site.0)
}

pub fn site(name: &str) -> Result<Site, Error> {
    (u32::from_str_radix(name, 16).map(Site))
        .or_else(|_| wrong(format!("{name:?} is no site; they look like \"1a2b3c4d\"")))
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Anon,
    File,
}

pub fn page_kind(kind: Option<Kind>) -> PageKind {
    match kind {
        None => PageKind::Any,
        Some(Kind::Anon) => PageKind::Anon,
        Some(Kind::File) => PageKind::File,
    }
}

/// The time of one step of software, written in nanoseconds.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "u64")]
pub struct Cost(pub Duration);

impl Cost {
    /// The defaults are the built-in policies', so that what is left out is not free.
    pub const RECLAIM: Self = Self(Duration::from_nanos(6500));
    pub const CHECK: Self = Self(Duration::from_nanos(1700));
    pub const HINT_FAULT: Self = Self(Duration::from_micros(1));
    pub const HINTED_PROMOTION: Self = Self(Duration::from_micros(4));
}

impl TryFrom<u64> for Cost {
    type Error = &'static str;

    fn try_from(nanos: u64) -> Result<Self, Self::Error> {
        let cost = Some(Duration::from_nanos(nanos)).filter(|cost| *cost <= LONGEST_COST);
        cost.map(Self).ok_or("a cost is at most a second")
    }
}
