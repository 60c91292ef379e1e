//! The pages that a thread has used, in order, for advice on page tiers.

use std::ops::Range;

use tiervm_clock::AddressSpace;
use tiervm_cpu::{Access, Kind};
use tiervm_memory::{Memory, Use};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page};

const RECENT_PAGES: usize = 64;
/// The guest's log may give a range any length.
const MOST_ABSENT_PAGES: usize = 512;

pub struct Uses {
    /// The numbers of virtual pages that are among `pending`, and whether as written.
    recent: [(u64, bool); RECENT_PAGES],
    pending: Vec<(Range<u64>, bool)>,
    pages: Vec<(Page, Use)>,
}

const NONE_RECENT: [(u64, bool); RECENT_PAGES] = [(u64::MAX, false); RECENT_PAGES];

fn numbers(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

impl Default for Uses {
    fn default() -> Self {
        Self {
            recent: NONE_RECENT,
            pending: Vec::new(),
            pages: Vec::new(),
        }
    }
}

impl Uses {
    #[inline]
    pub fn access(&mut self, access: &Access) {
        if !matches!(access.kind, Kind::Prefetch | Kind::Fence) {
            let end = access.address.saturating_add(access.bytes);
            self.range(access.address..end, access.writes);
        }
    }

    /// By virtual addresses.
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the low bits choose")]
    pub fn range(&mut self, bytes: Range<u64>, writes: bool) {
        let pages = numbers(bytes);
        let recent = &mut self.recent[pages.start as usize % RECENT_PAGES];
        if pages.end != pages.start + 1 || recent.0 != pages.start || writes && !recent.1 {
            *recent = (pages.start, writes);
            self.pending.push((pages, writes));
        }
    }

    /// One read of the page cache, by guest-physical addresses.
    pub fn read_frames(&mut self, bytes: Range<u64>) {
        let pages = numbers(bytes).filter_map(|number| Page::containing(number * PAGE_BYTES));
        let uses = std::iter::once(Use::Reads).chain(std::iter::repeat(Use::ReadsOn));
        self.pages.extend(pages.zip(uses));
    }

    /// At the end of each stretch, before a system call can change the mappings.
    pub fn hand_on(
        &mut self,
        memory: &Memory,
        space: Option<&dyn AddressSpace>,
        now: EmulatedInstant,
    ) {
        if let Some(space) = space {
            self.recent = NONE_RECENT;
            for (numbers, writes) in self.pending.drain(..) {
                let (used, mut absent) = (if writes { Use::Writes } else { Use::Reads }, 0);
                for number in numbers {
                    match space.translate(number * PAGE_BYTES) {
                        Some(at) => self.pages.extend(Page::containing(at).zip(Some(used))),
                        None if absent < MOST_ABSENT_PAGES => absent += 1,
                        None => break,
                    }
                }
            }
        }
        if !self.pages.is_empty() {
            memory.note_uses(&self.pages, now);
        }
        self.pages.clear();
    }
}
