//! What a stretch of a thread has cost.

use tiervm_units::{Page, Place, TierId};

use crate::{DaxUse, Shared, Studied};

/// The instruction that stands for the kernel's.
pub const KERNEL: u64 = 0;
/// DRAM, and then each tier.
pub(crate) const PLACES: usize = TierId::LIMIT + 1;

#[inline]
pub fn index_of(place: Place) -> usize {
    match place {
        Place::Dram => 0,
        Place::Tier(tier) => tier.index() + 1,
    }
}

pub fn place_at(index: usize) -> Place {
    let tier = index.checked_sub(1).and_then(|it| u8::try_from(it).ok());
    tier.map_or(Place::Dram, |it| Place::Tier(TierId(it)))
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    /// Bytes, in whole blocks of the device's.
    pub read: u64,
    pub written: u64,
    /// The place's part of [`Spent::tier_delay`].
    pub delay: f64,
}

/// One miss that stands for `count`, as a processor's counter would report it.
#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub instruction: u64,
    pub page: Page,
    pub place: Place,
    pub is_store: bool,
    pub count: f64,
    /// For all of them: their stall in DRAM, and what the tier adds to that.
    pub dram_stall: f64,
    pub tier_delay: f64,
    /// In a study, what they would add on a typical tier.
    pub weight: f64,
    /// The last other page that missed, and what they would add more if that stayed in DRAM. The
    /// latter is right only as a mean of many.
    pub after: Page,
    pub more_alone: f64,
}

/// Times are in nanoseconds. Waits for the links are not among them.
#[derive(Clone, Debug, Default)]
pub struct Spent {
    /// If nothing went beyond the last level of cache. The kernel's work is part of it.
    pub work: f64,
    /// What misses would add if every page were in DRAM, and what the tiers add to that.
    pub dram_stall: f64,
    pub tier_delay: f64,
    pub first_touches: f64,
    /// The pages of those.
    pub first_writes: Vec<Page>,
    /// By [`index_of`].
    pub traffic: Vec<Traffic>,
    pub misses: Vec<Miss>,
    /// Where DRAM is a cache, the reads that have hit it and missed it.
    pub dram_lookups: [u64; 2],
    /// The windows that have ended, and what they showed of the error in the time before them: its
    /// variance with every page in DRAM, and that of the tiers' delay.
    pub windows: u64,
    pub variances: [f64; 2],
    pub studied: Studied,
    pub shared: Shared,
    pub dax: DaxUse,
}

impl Spent {
    pub fn total(&self) -> f64 {
        self.work + self.dram_stall + self.tier_delay + self.first_touches
    }

    /// Keeps its allocations.
    pub(crate) fn clear(&mut self) {
        let (mut traffic, mut misses) = (
            std::mem::take(&mut self.traffic),
            std::mem::take(&mut self.misses),
        );
        traffic.fill(Traffic::default());
        misses.clear();
        *self = Self {
            traffic,
            misses,
            ..Self::default()
        };
    }
}
