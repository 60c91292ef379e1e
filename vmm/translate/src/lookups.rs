//! One address space's view of the translations.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use parking_lot::Mutex;

use crate::layout::{MAPPED, MOST_REGIONS, TABLE_BYTES};
use crate::{Detail, Words, runtime};

/// How an address is reached. Returns have pads of their own, which put back what they used of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Way {
    Jump,
    Return,
}

impl Way {
    pub(crate) fn table(self) -> u64 {
        self as u64 * TABLE_BYTES
    }

    pub(crate) fn search(self) -> u32 {
        match self {
            Self::Jump => runtime::SEARCH_JUMP,
            Self::Return => runtime::SEARCH_RETURN,
        }
    }
}

/// A table for each [`Way`] holds, by an address's low 16 bits, the pad that was last found for it.
/// Translated code fills them from the regions that the space has mapped.
pub struct Lookups {
    pub(crate) detail: Detail,
    words: Words,
    /// The cache's epoch when this was last cleared; none has the epoch 0.
    pub(crate) epoch: AtomicU64,
    /// Each region's end and number, by its start. Locked before the cache.
    pub(crate) regions: Mutex<BTreeMap<u64, (u64, u32)>>,
}

impl Lookups {
    /// The words may hold anything.
    pub fn new(detail: Detail, words: Words) -> Self {
        Self {
            detail,
            words,
            epoch: AtomicU64::new(0),
            regions: Mutex::default(),
        }
    }

    pub(crate) fn clear(&self, base: u64) {
        for way in [Way::Jump, Way::Return] {
            (self.words).fill(way.table(), TABLE_BYTES, base + u64::from(way.search()));
        }
        self.words.fill(MAPPED, u64::from(MOST_REGIONS) / 8, 0);
    }

    pub(crate) fn drop_pad(&self, base: u64, address: u64, way: Way) {
        let slot = way.table() + 8 * (address & 0xffff);
        self.words.set(slot, base + u64::from(way.search()));
    }

    pub(crate) fn set_mapped(&self, region: u32, is_mapped: bool) {
        let word = self.words.word(MAPPED + u64::from(region / 64 * 8));
        match is_mapped {
            true => word.fetch_or(1 << (region % 64), Release),
            false => word.fetch_and(!(1 << (region % 64)), Release),
        };
    }
}

/// The starts of the regions that overlap `range`.
pub fn overlapping(regions: &BTreeMap<u64, (u64, u32)>, range: &Range<u64>) -> Vec<u64> {
    let below_end = regions.range(..range.end).rev();
    let found = below_end.take_while(|(_, (end, _))| *end > range.start && !range.is_empty());
    found.map(|(start, _)| *start).collect()
}
