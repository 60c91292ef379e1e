//! Which pages are bound to which place in which file.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange};

use super::HostFile;
use crate::locks::assert_unlocked;

/// A place in a file.
#[derive(Clone)]
pub(crate) struct Backing {
    file: Arc<HostFile>,
    offset: u64,
}

impl Backing {
    pub fn new(file: Arc<HostFile>, offset: u64) -> Self {
        Self { file, offset }
    }

    pub fn host(&self) -> &HostFile {
        &self.file
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    fn advanced(&self, pages: u32) -> Self {
        Self {
            offset: self.offset.saturating_add(u64::from(pages) * PAGE_BYTES),
            ..self.clone()
        }
    }

    pub fn read(&self) -> io::Result<PageData> {
        let mut data = [0; PAGE_SIZE];
        self.read_into(&mut data).map(|()| data)
    }

    /// What lies past the end of the file is left as it is.
    pub fn read_into(&self, data: &mut [u8]) -> io::Result<()> {
        assert_unlocked();
        let mut filled = 0;
        while filled < data.len() && self.offset < i64::MAX as u64 - data.len() as u64 {
            match (self.file.file()).read_at(&mut data[filled..], self.offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Ranges of pages, by their first page, with their lengths. They never overlap.
#[derive(Default)]
pub(crate) struct Bindings(BTreeMap<Page, (u32, Backing)>);

impl Bindings {
    pub fn find(&self, page: Page) -> Option<Backing> {
        self.run_from(page).map(|(_, backing)| backing)
    }

    /// The pages from this one on that follow each other in a file.
    pub fn run_from(&self, page: Page) -> Option<(PageRange, Backing)> {
        let (start, (count, backing)) = self.0.range(..=page).next_back()?;
        let before = page.0 - start.0;
        (before < *count).then(|| {
            (
                PageRange::new(page, count - before),
                backing.advanced(before),
            )
        })
    }

    /// As a file that is mapped privately may be.
    pub fn may_be_code(&self, page: Page) -> bool {
        (self.find(page)).is_some_and(|it| it.file.is_mapped_privately())
    }

    /// Returns what was bound there before, as [`Self::remove`] does.
    #[must_use]
    pub fn insert(&mut self, range: PageRange, backing: Backing) -> Vec<Backing> {
        let removed = self.remove(range);
        self.0.insert(range.start, (range.count, backing));
        removed
    }

    /// Drop the result with the book unlocked, since that may close files.
    #[must_use]
    pub fn remove(&mut self, range: PageRange) -> Vec<Backing> {
        self.split_at(range.start);
        self.split_at(range.end());
        let removed = self.0.extract_if(range.start..range.end(), |_, _| true);
        removed.map(|(_, (_, backing))| backing).collect()
    }

    fn split_at(&mut self, page: Page) {
        if let Some((start, (count, backing))) = self.0.range_mut(..page).next_back()
            && let head = page.0 - start.0
            && head < *count
        {
            let tail = (*count - head, backing.advanced(head));
            *count = head;
            self.0.insert(page, tail);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_the_middle_of_a_binding_keeps_both_ends_in_place() {
        let backing = Backing {
            file: HostFile::new(Arc::new(tempfile::tempfile().unwrap())),
            offset: 0,
        };
        let mut bindings = Bindings::default();
        bindings.0.insert(Page(10), (10, backing));
        assert_eq!(bindings.remove(PageRange::new(Page(12), 3)).len(), 1);
        let offset = |page| bindings.find(Page(page)).map(|b| b.offset / PAGE_BYTES);
        assert_eq!(
            [9, 11, 12, 14, 15, 19, 20].map(offset),
            [None, Some(1), None, None, Some(5), Some(9), None]
        );
    }
}
