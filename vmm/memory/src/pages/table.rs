//! The entries of all pages, kept only near touched memory.

use std::collections::BTreeSet;

use tiervm_units::{Page, PageRange};

use super::Entry;

/// Entries are allocated this many at a time, and walked this many to one hold of the lock.
pub(crate) const CHUNK_PAGES: u32 = tiervm_units::HUGE_PAGES;

pub(crate) const EVERY_PAGE: PageRange = PageRange {
    start: Page(0),
    count: u32::MAX,
};

type Chunk<T> = [T; CHUNK_PAGES as usize];

#[derive(Default)]
pub(super) struct Table<T = Entry> {
    chunks: Vec<Option<Box<Chunk<T>>>>,
    /// The first page of each chunk that exists, so that a walk skips the gaps.
    known: BTreeSet<Page>,
}

impl<T: Copy + Default> Table<T> {
    pub fn get(&self, page: Page) -> T {
        match self.chunks.get((page.0 / CHUNK_PAGES) as usize) {
            Some(Some(chunk)) => chunk[(page.0 % CHUNK_PAGES) as usize],
            _ => T::default(),
        }
    }

    pub fn get_mut(&mut self, page: Page) -> &mut T {
        &mut self.chunk_mut(page)[(page.0 % CHUNK_PAGES) as usize]
    }

    pub fn chunk_mut(&mut self, page: Page) -> &mut Chunk<T> {
        let index = (page.0 / CHUNK_PAGES) as usize;
        if self.chunks.len() <= index {
            self.chunks.resize(index + 1, None);
        }
        self.chunks[index].get_or_insert_with(|| {
            self.known.insert(chunk_around(page).start);
            Box::new([T::default(); CHUNK_PAGES as usize])
        })
    }

    pub fn first_known(&self, range: PageRange) -> Option<PageRange> {
        let mut from_there = self.known.range(chunk_around(range.start).start..);
        let chunk = chunk_around(*from_there.next()?);
        let (start, end) = (chunk.start.max(range.start), chunk.end().min(range.end()));
        (start < end).then(|| PageRange::new(start, end.0 - start.0))
    }

    pub fn known_chunks(&self) -> impl Iterator<Item = PageRange> {
        self.known.iter().copied().map(chunk_around)
    }

    pub fn end(&self) -> Page {
        (self.known.last()).map_or(Page(0), |start| chunk_around(*start).end())
    }
}

pub(crate) fn chunk_around(page: Page) -> PageRange {
    PageRange::new(Page(page.0 - page.0 % CHUNK_PAGES), CHUNK_PAGES)
}

#[cfg(test)]
mod tests {
    use tiervm_units::Age;

    use super::*;

    #[test]
    fn only_chunks_with_entries_are_known() {
        let mut table: Table = Table::default();
        table.get_mut(Page(600)).age = Age(3);
        table.get_mut(Page(2100)).age = Age(3);
        let first_known = |start, count| {
            let part = table.first_known(PageRange::new(Page(start), count))?;
            Some((part.start.0, part.count))
        };
        assert_eq!(first_known(520, 1600), Some((520, 504)));
        assert_eq!(first_known(1024, 1096), Some((2048, 72)));
        assert_eq!(first_known(1024, 1024), None);
        assert_eq!(first_known(600, 0), None);
        assert_eq!(table.end(), Page(2560));
    }
}
