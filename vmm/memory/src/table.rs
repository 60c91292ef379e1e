//! What is known about each page: twelve bytes, kept only near touched memory.
//!
//! ```text
//!               first touch                      demote                 demote
//! Untouched ──> [Prepared ──>] Dram <─────────> Mapped(byte tier) ───> Stored(page tier)
//!                               │ ^    promote                          │  │ ^ demote
//!                               │ ├─────────────── fault ───────────────┘  └─┘
//!                               │ ├── write ── DramWithCopy <── read fault ── Stored
//!                               │ └── fault ── ReadAhead <── a neighbour's fault ── Stored
//!                               ├── evict ──> Stored
//!                               └── evict a file page ──> Dropped ── fault ──> Dram
//! ```
//!
//! Releasing a page makes it `Untouched` from any state. The invariants:
//!
//! - Unless a page is `BUSY`, the memfd holds it exactly when [`State::is_resident`].
//! - Only the thread that made a page `BUSY` changes its state. That is what lets it copy,
//!   compress and write with the books unlocked.
//! - A page that is `DramWithCopy`, `CLEAN` or `INCOMPRESSIBLE` is write-protected, so the pager
//!   hears of the first write. Other pages may be too, which costs a fault and nothing else.

use tiervm_devices::Slot;
use tiervm_policies::Place;
use tiervm_units::{Age, Page, PageRange, TierId};

pub(crate) const CHUNK_PAGES: u32 = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Untouched,
    /// Allocated ahead of a first touch that has not been seen yet; on a tier, if one is named.
    Prepared,
    PreparedOn(TierId),
    Dram,
    /// Unwritten since it was read from this tier, which still has it.
    DramWithCopy(TierId),
    Mapped(TierId),
    Stored(TierId),
    /// Has a DRAM frame in the model. The data stays in the tier so that the touch is seen.
    ReadAhead(TierId),
    /// A file page that was evicted.
    Dropped,
}

impl State {
    pub fn at(place: Place) -> Self {
        match place {
            Place::Dram => Self::Dram,
            Place::Tier(tier) => Self::Mapped(tier),
        }
    }

    pub fn is_resident(self) -> bool {
        use State::{Dram, DramWithCopy, Mapped};
        self.prepared_for().is_some() || matches!(self, Dram | DramWithCopy(_) | Mapped(_))
    }

    pub fn prepared_for(self) -> Option<Place> {
        match self {
            Self::Prepared => Some(Place::Dram),
            Self::PreparedOn(tier) => Some(Place::Tier(tier)),
            _ => None,
        }
    }

    /// Where the page counts, if the guest holds it.
    pub fn place(self) -> Option<Place> {
        match self {
            Self::Dram | Self::DramWithCopy(_) | Self::ReadAhead(_) => Some(Place::Dram),
            Self::Mapped(tier) | Self::Stored(tier) => Some(Place::Tier(tier)),
            Self::Untouched | Self::Prepared | Self::PreparedOn(_) | Self::Dropped => None,
        }
    }

    /// The tier in which the page has a slot.
    pub fn store(self) -> Option<TierId> {
        match self {
            Self::DramWithCopy(tier) | Self::Stored(tier) | Self::ReadAhead(tier) => Some(tier),
            _ => None,
        }
    }
}

pub(crate) mod flag {
    pub const BUSY: u8 = 1;
    /// Touched since the last scan, though the tracker may no longer say so.
    pub const REFERENCED: u8 = 1 << 1;
    /// Touched since second-chance reclaim last passed, likewise.
    pub const YOUNG: u8 = 1 << 2;
    pub const FILE: u8 = 1 << 3;
    /// A file page that equals its file.
    pub const CLEAN: u8 = 1 << 4;
    /// Refused by a compressed tier, and unwritten since.
    pub const INCOMPRESSIBLE: u8 = 1 << 5;
    /// Has an entry, perhaps a stale one, in that second-chance queue.
    pub const IN_ANON_QUEUE: u8 = 1 << 6;
    pub const IN_FILE_QUEUE: u8 = 1 << 7;
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    pub state: State,
    pub age: Age,
    pub flags: u8,
    /// The slot in [`State::store`]; for a `Mapped` page, the scans in a row that saw it touched.
    pub word: u32,
    /// In DRAM, when it joined its queue; elsewhere, how many evictions came before its own.
    pub stamp: u32,
}

impl Entry {
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub fn is_far_and_cold(self) -> bool {
        self.age >= Age::COLD && matches!(self.state.place(), Some(Place::Tier(_)))
    }

    pub fn slot(self) -> Slot {
        Slot(self.word)
    }
}

#[derive(Clone)]
pub(crate) struct Chunk {
    pub entries: [Entry; CHUNK_PAGES as usize],
    /// First touches that came to the pager since this chunk was last allocated ahead.
    pub first_touches: u32,
}

#[derive(Default)]
pub(crate) struct Table {
    chunks: Vec<Option<Box<Chunk>>>,
}

impl Table {
    pub fn get(&self, page: Page) -> Entry {
        match self.chunks.get((page.0 / CHUNK_PAGES) as usize) {
            Some(Some(chunk)) => chunk.entries[(page.0 % CHUNK_PAGES) as usize],
            _ => Entry::default(),
        }
    }

    /// For ages and flags. States change through `Book::update`, which keeps the counts.
    pub fn get_mut(&mut self, page: Page) -> &mut Entry {
        &mut self.chunk_mut(page).entries[(page.0 % CHUNK_PAGES) as usize]
    }

    pub fn chunk_mut(&mut self, page: Page) -> &mut Chunk {
        let index = (page.0 / CHUNK_PAGES) as usize;
        if self.chunks.len() <= index {
            self.chunks.resize(index + 1, None);
        }
        self.chunks[index].get_or_insert_with(|| {
            Box::new(Chunk {
                entries: [Entry::default(); CHUNK_PAGES as usize],
                first_touches: 0,
            })
        })
    }

    /// The parts of `range` that have entries, a chunk at a time.
    pub fn known_parts(&self, range: PageRange) -> Vec<PageRange> {
        (range.start.0 / CHUNK_PAGES..range.end().0.div_ceil(CHUNK_PAGES))
            .map_while(|index| Some((index, self.chunks.get(index as usize)?)))
            .filter(|(_, chunk)| chunk.is_some())
            .map(|(index, _)| {
                let chunk = chunk_around(Page(index * CHUNK_PAGES));
                let start = chunk.start.max(range.start);
                PageRange::new(start, chunk.end().min(range.end()).0 - start.0)
            })
            .filter(|part| part.count > 0)
            .collect()
    }

    pub fn known_chunks(&self) -> Vec<PageRange> {
        self.known_parts(PageRange::new(Page(0), u32::MAX))
    }

    /// The pages whose entries pass `test`, in ascending order.
    pub fn select(&self, test: impl Fn(Entry) -> bool) -> Vec<Page> {
        let pages = self.known_chunks().into_iter().flat_map(PageRange::pages);
        pages.filter(|page| test(self.get(*page))).collect()
    }
}

pub(crate) fn chunk_around(page: Page) -> PageRange {
    PageRange::new(Page(page.0 - page.0 % CHUNK_PAGES), CHUNK_PAGES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_takes_twelve_bytes() {
        assert_eq!(size_of::<Entry>(), 12);
    }

    #[test]
    fn only_chunks_with_entries_are_known() {
        let mut table = Table::default();
        table.get_mut(Page(600)).age = Age(3);
        table.get_mut(Page(2100)).age = Age(3);
        assert_eq!(
            table.known_parts(PageRange::new(Page(520), 1600)),
            [
                PageRange::new(Page(520), 504),
                PageRange::new(Page(2048), 72)
            ]
        );
        assert_eq!(table.select(|e| e.age == Age(3)), [Page(600), Page(2100)]);
    }
}
