//! What a policy may decide.

use std::time::Duration;

pub use tiervm_units::Place;
use tiervm_units::{Age, Page, TierId};

use crate::{Probe, Sweep};

/// Tiers to try for a page, nearest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TierSet(u32);

impl TierSet {
    pub fn contains(self, tier: TierId) -> bool {
        self.0.checked_shr(tier.0.into()).unwrap_or(0) & 1 == 1
    }

    /// DRAM, then these tiers.
    pub(crate) fn after_dram(self) -> impl Iterator<Item = Place> {
        std::iter::once(Place::Dram).chain(self.iter().map(Place::Tier))
    }

    pub fn iter(self) -> impl Iterator<Item = TierId> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let tier = u8::try_from(rest.trailing_zeros()).ok()?;
            rest &= rest.checked_sub(1)?;
            Some(TierId(tier))
        })
    }
}

impl FromIterator<TierId> for TierSet {
    fn from_iter<I: IntoIterator<Item = TierId>>(tiers: I) -> Self {
        let bit = |tier: TierId| 1_u32.checked_shl(tier.0.into()).unwrap_or(0);
        Self(tiers.into_iter().map(bit).fold(0, |set, bit| set | bit))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PageKind {
    Any,
    Anon,
    File,
}

/// Moves the coldest pages of one place further away.
///
/// The oldest go first. With a `min_age` of zero, DRAM pages that no scan has aged follow, in
/// second-chance order. Under [`ListRules`] the lists choose, and may take a few more. Each page goes to the first tier in `to` that takes it. A file page goes
/// to a byte-addressable tier or is dropped; it is never stored in a page tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demotion {
    pub from: Place,
    pub to: TierSet,
    pub kind: PageKind,
    pub min_age: Age,
    /// The most pages to move.
    pub pages: u64,
}

impl Demotion {
    /// The `pages` coldest pages of DRAM, of any kind and age.
    pub fn coldest(pages: u64, to: TierSet) -> Self {
        Self {
            from: Place::Dram,
            to,
            kind: PageKind::Any,
            min_age: Age::HOT,
            pages,
        }
    }
}

/// For a policy whose victims come from Linux's active and inactive lists, and not by age.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ListRules {
    /// From 0 to 200. At 0, anonymous pages go only when no file page can.
    pub swappiness: f64,
    /// Linux refreshes a cgroup's counters every two seconds, in which a small guest may turn its
    /// memory over many times. So they are also refreshed after evictions of this share of it.
    pub counter_lag: f64,
    /// Linux counts only the working set's.
    pub every_refault_is_pressure: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Done in spare cycles: it uses the devices' bandwidth and none of the guest's time.
    Demote(Demotion),
    /// Brings pages of a byte-addressable tier into DRAM while frames are free.
    Promote {
        from: TierId,
        /// In how many scans in a row a page must have been seen touched there.
        min_accesses: u32,
        pages: u64,
        /// The guest is held for this and for the copy.
        cost_per_page: Duration,
    },
    /// Queues pages for a thread that moves them one after another.
    Move(Moves),
    /// These two are for a policy that [probes](crate::Policy::probes).
    Probe(Vec<Probe>),
    Sweep(Sweep),
    /// Makes base pages of the huge pages that these lie in.
    Split(Vec<Page>),
    /// Has the next touch of this many more pages of byte-addressable tiers take a hint fault. The
    /// pager goes round the guest's memory, and at most once for each of these.
    ArmHints {
        pages: u64,
    },
    /// Lowers this VM's share of DRAM below the profile's, or lifts that limit again.
    LimitDram {
        pages: Option<u64>,
    },
    /// Compacts the compressed arenas.
    Compact,
    /// Lands in the run's warnings.
    Warn(String),
}

/// Named pages that are to go to DRAM or to a byte-addressable tier.
///
/// A page in a huge page takes all of that along. One that finds no room when its turn comes, or is
/// on a page tier by then, stays where it is.
#[derive(Clone, Debug, PartialEq)]
pub struct Moves {
    pub pages: Vec<Page>,
    pub to: Place,
    pub cost: MoveCost,
}

/// What moving one page costs, be it small or huge, apart from the copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoveCost {
    /// On the moving thread, which has a core of its own.
    pub work: Duration,
    /// On the guest's threads, whose TLBs are flushed and who may have to wait for the page.
    pub stall: Duration,
}

/// What becomes of a hint fault. The faulting thread pays for all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HintAnswer {
    pub cost: Duration,
    /// Brings the page into DRAM if there is room, for this much besides the copy.
    pub promotion: Option<Duration>,
}

/// What a policy wants to be told that takes work to find out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watch {
    /// One cache miss in this many.
    pub sample_period: Option<u32>,
    /// One store in this many, cached or not, in place of those that miss. The real clock has only those.
    pub store_period: Option<u32>,
    /// Which site each page belongs to.
    pub sites: bool,
}

/// One batch of reclaim and what it costs the core that runs it.
#[derive(Clone, Debug, PartialEq)]
pub struct Reclaim {
    pub demotion: Demotion,
    pub cost_per_batch: Duration,
    pub cost_per_page: Duration,
    /// The part of that which holds the swap cache's lock.
    pub locked_per_page: Duration,
    pub writes: Writes,
}

/// How a batch of reclaim relates to the device writes that it causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// They take no time and no bandwidth, as in an ideal pager.
    Free,
    /// They are issued as the batch starts, and it ends no sooner than they do.
    Awaited,
}

/// Reclaim on modelled cores. A frame is free when its batch ends on the emulated clock.
#[derive(Clone, Debug, PartialEq)]
pub struct Background {
    /// How many batches should be under way at once.
    pub threads: u32,
    pub batch: Reclaim,
    /// The cores that these threads share with the guest's; `None` for cores of their own.
    pub cores: Option<u32>,
}

/// The software stages around a page tier's read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SwapIn {
    pub before_io: Duration,
    /// The part of that which holds the swap cache's lock.
    pub locked: Duration,
    /// Work that overlaps the read.
    pub during_io: Duration,
    pub after_io: Duration,
    /// Also reads the other pages of the aligned cluster of this size, after the demanded one.
    pub cluster_pages: u32,
    /// Or this many on either side of it, as far as they lie in its mapping.
    pub pages_before: u32,
    pub pages_after: u32,
    /// On a conflict, reads the page again instead of waiting for the first read.
    pub eager: bool,
    /// A read was issued before DRAM was found full. It is thrown away, and the page read again.
    pub discards_read: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tier_set_lists_its_tiers_nearest_first() {
        let set: TierSet = [31, 0, 4].map(TierId).into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 4, 31].map(TierId));
        assert!(set.contains(TierId(4)) && !set.contains(TierId(3)));
    }
}
