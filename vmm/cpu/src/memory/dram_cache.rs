//! DRAM as a direct-mapped cache of lines in front of a tier, as in Intel's memory modes.
//!
//! A line's place in it follows from its frame in the machine. The tag is kept in DRAM beside the line, so
//! every access reads DRAM first. Threads share it with no lock, as they do the last level of cache.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use tiervm_units::{PAGE_BYTES, Place, TierId};

use super::{LINES_A_PAGE, pages};
use crate::index_of;

/// The tags of so many lines are allocated at once.
const PART: u64 = 1 << 15;
/// The rest of a tag says which of the frames that share the place has it, from 1.
const DIRTY: u16 = 1 << 15;

#[derive(Clone, Copy, Debug)]
pub struct DramCacheSpec {
    pub bytes: u64,
    pub tier: TierId,
    /// A line is in DRAM or on the tier, never in both, so the one that makes way is always written.
    pub swaps: bool,
}

pub(crate) struct DramCache {
    frames: u64,
    /// By [`index_of`].
    pub tier: usize,
    swaps: bool,
    tags: Box<[OnceLock<Box<[AtomicU16]>>]>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Lookup {
    Hit,
    /// With the line that must be written to the tier, if any.
    Miss(Option<u64>),
}

impl DramCache {
    pub fn new(spec: DramCacheSpec) -> Self {
        let frames = (spec.bytes / PAGE_BYTES).max(1);
        let parts = (frames * LINES_A_PAGE).div_ceil(PART);
        Self {
            frames,
            tier: index_of(Place::Tier(spec.tier)),
            swaps: spec.swaps,
            tags: (0..parts).map(|_| OnceLock::new()).collect(),
        }
    }

    /// Whether it stands before the lines of that place.
    pub fn covers(&self, place: usize) -> bool {
        place == 0 || place == self.tier
    }

    /// The line is in DRAM afterwards. The first to ask for a place finds itself there, so that a run
    /// does not start with an empty cache, which no machine has.
    #[expect(clippy::cast_possible_truncation, reason = "remainders are small")]
    pub fn look_up(&self, line: u64, writes: bool) -> Lookup {
        let frame = pages::machine_frame_of(line);
        let set = frame % self.frames * LINES_A_PAGE + line % LINES_A_PAGE;
        let empty = || (0..PART).map(|_| AtomicU16::new(0)).collect();
        let tag = &self.tags[(set / PART) as usize].get_or_init(empty)[(set % PART) as usize];
        let way = (frame / self.frames % u64::from(DIRTY - 1)) as u16 + 1;
        let (old, dirty) = (tag.load(Relaxed), DIRTY * u16::from(writes));
        if old == 0 || old & !DIRTY == way {
            tag.store(old | way | dirty, Relaxed);
            return Lookup::Hit;
        }
        tag.store(way | dirty, Relaxed);
        let evicted = u64::from(old & !DIRTY) * self.frames * LINES_A_PAGE + set;
        Lookup::Miss((self.swaps || old & DIRTY != 0).then_some(evicted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cache(swaps: bool) -> DramCache {
        DramCache::new(DramCacheSpec {
            bytes: 4 * PAGE_BYTES,
            tier: TierId(0),
            swaps,
        })
    }

    fn line(frame: u32, within: u64) -> u64 {
        pages::in_machine_frame(0, frame) + within
    }

    #[test]
    fn only_lines_that_are_the_caches_size_apart_meet() {
        let cache = cache(false);
        for (frame, within) in [(1, 7), (2, 7), (5, 8), (1, 7)] {
            assert_eq!(cache.look_up(line(frame, within), false), Lookup::Hit);
        }
        assert_eq!(cache.look_up(line(5, 7), false), Lookup::Miss(None));
        assert_eq!(cache.look_up(line(5, 7), false), Lookup::Hit);
        assert_eq!(cache.look_up(line(1, 7), false), Lookup::Miss(None));
    }

    #[test]
    fn a_line_that_makes_way_is_written_if_it_is_dirty_or_has_no_other_copy() {
        for (swaps, writes) in [(false, false), (false, true), (true, false)] {
            let cache = cache(swaps);
            cache.look_up(line(0, 0), writes);
            cache.look_up(line(0, 0), false);
            let found = cache.look_up(line(4, 0), false);
            assert_eq!(matches!(found, Lookup::Miss(Some(_))), swaps || writes);
        }
    }
}
