//! Pages that are backed by a file: filled from it on a touch, and dropped rather than stored.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiervm_devices::Direction;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange};

use crate::book::Locked;
use crate::error::{Result, failed_to};
use crate::memory::Memory;
use crate::table::{Entry, State, flag};
use crate::userfault::PageFault;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// A written page turns anonymous.
    Private,
    /// A written page goes back to the file.
    Shared,
}

/// A place in a file.
#[derive(Clone)]
pub(crate) struct Backing {
    file: Arc<File>,
    offset: u64,
    sharing: Sharing,
}

impl Backing {
    fn advanced(&self, pages: u32) -> Self {
        Self {
            offset: self.offset.saturating_add(u64::from(pages) * PAGE_BYTES),
            ..self.clone()
        }
    }

    /// What lies past the end of the file reads as zeros.
    fn read(&self) -> io::Result<PageData> {
        let mut data = [0; PAGE_SIZE];
        let mut filled = 0;
        while filled < PAGE_SIZE && self.offset < i64::MAX as u64 - PAGE_BYTES {
            match (self.file).read_at(&mut data[filled..], self.offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(data)
    }

    /// Never makes the file longer, as a write through a mapping does not.
    pub fn write(&self, data: &PageData) -> io::Result<()> {
        let left = self.file.metadata()?.len().saturating_sub(self.offset);
        let length = usize::try_from(left).map_or(PAGE_SIZE, |left| left.min(PAGE_SIZE));
        self.file.write_all_at(&data[..length], self.offset)
    }
}

/// Ranges of pages, by their first page, with their lengths. They never overlap.
#[derive(Default)]
pub(crate) struct Bindings(BTreeMap<Page, (u32, Backing)>);

impl Bindings {
    pub fn find(&self, page: Page) -> Option<Backing> {
        let (start, (count, backing)) = self.0.range(..=page).next_back()?;
        (page.0 - start.0 < *count).then(|| backing.advanced(page.0 - start.0))
    }

    pub fn is_private(&self, page: Page) -> bool {
        self.find(page)
            .is_some_and(|backing| backing.sharing == Sharing::Private)
    }

    pub fn remove(&mut self, range: PageRange) {
        self.split_at(range.start);
        self.split_at(range.end());
        (self.0.extract_if(range.start..range.end(), |_, _| true)).for_each(drop);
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

impl Memory {
    /// Makes `range` fill from `file` on a touch and count as file pages. What it held is released.
    pub fn bind_file(&self, range: PageRange, file: Arc<File>, offset: u64, sharing: Sharing) {
        let range = self.ram.clip(range);
        if range.count == 0 {
            return;
        }
        let backing = Backing {
            file,
            offset,
            sharing,
        };
        // Until it is bound, a neighbour's first touch may allocate the range ahead again.
        while !self.is_halted() {
            let mut book = self.book.lock();
            let parts = book.table.known_parts(range);
            let mut pages = parts.into_iter().flat_map(PageRange::pages);
            if pages.all(|page| book.table.get(page).state == State::Untouched) {
                book.bindings.remove(range);
                book.bindings.0.insert(range.start, (range.count, backing));
                return;
            }
            drop(book);
            self.release(range);
        }
    }

    /// Writes the shared pages in `range` that the guest has written to their file.
    pub fn write_back(&self, range: PageRange) -> io::Result<()> {
        let dirty = |entry: Entry| entry.state.is_resident() && !entry.has(flag::CLEAN);
        self.for_file_pages(range, dirty, |book, page, backing| {
            Locked::unlocked(book, || {
                let mut data = [0; PAGE_SIZE];
                (self.ram.userfault.protect(page.into()))
                    .and_then(|()| self.ram.read(page.address(), &mut data))
                    .map_err(io::Error::other)?;
                backing.write(&data)
            })?;
            book.table.get_mut(page).flags |= flag::CLEAN;
            book.status.file.pages_written += 1;
            Ok(())
        })
    }

    /// The guest has written the file under `range`: what is resident is read again, at no
    /// modelled cost.
    pub fn refresh(&self, range: PageRange) {
        self.refresh_where(range, |_| true);
    }

    /// The file may have changed under `range`. Dropped pages stay dropped, and cost their refault.
    pub fn refresh_resident(&self, range: PageRange) {
        self.refresh_where(range, |entry| entry.state != State::Dropped);
    }

    fn refresh_where(&self, range: PageRange, test: impl Fn(Entry) -> bool) {
        let refreshed = self.for_file_pages(range, test, |book, page, backing| {
            if book.table.get(page).state == State::Dropped {
                // A write leaves its data in the page cache, so the next read is no refault.
                book.update(page, |entry| {
                    entry.state = State::Untouched;
                    entry.flags &= !(flag::FILE | flag::CLEAN);
                });
                return Ok(());
            }
            Locked::unlocked(book, || {
                (self.ram.write(page, &backing.read()?)).map_err(io::Error::other)
            })
        });
        self.or_fail(refreshed.map_err(failed_to("read a mapped file")));
    }

    /// Runs `work` on the file pages that pass `test`, each `BUSY` in its turn.
    fn for_file_pages(
        &self,
        range: PageRange,
        test: impl Fn(Entry) -> bool,
        work: impl Fn(&mut Locked, Page, &Backing) -> io::Result<()>,
    ) -> io::Result<()> {
        let book = &mut self.book.lock();
        let chosen = |entry: Entry| entry.has(flag::FILE) && test(entry);
        let parts = book.table.known_parts(self.ram.clip(range));
        for page in parts.into_iter().flat_map(PageRange::pages) {
            if !chosen(book.table.get(page)) {
                continue;
            }
            self.wait_until_settled(book, page.into());
            if let Some(backing) = book.bindings.find(page)
                && let entry = book.table.get(page)
                && chosen(entry)
                && !entry.has(flag::BUSY)
            {
                book.table.get_mut(page).flags |= flag::BUSY;
                let worked = work(book, page, &backing);
                self.settle(book, [page]);
                worked?;
            }
        }
        Ok(())
    }

    /// Fills a bound page, which the caller has made `BUSY`. The first read is free, as from a warm
    /// page cache; reading a dropped page back costs the storage's latency.
    pub(crate) fn read_file_page(
        &self,
        book: &mut Locked,
        fault: PageFault,
        now: EmulatedInstant,
        resume: &mut dyn FnMut(EmulatedInstant),
    ) -> Result<()> {
        let page = fault.page;
        let backing = book.bindings.find(page).expect("the page is bound");
        let (place, admitted) = self.admit(book, page, now)?;
        let mut done = admitted;
        if book.table.get(page).state == State::Dropped {
            done = (self.pool.config.storage).request(Direction::Read, admitted, PAGE_BYTES);
            book.status.file.refaults += 1;
            // Reads that one thread issued together overlap, and stall it once.
            let (thread, until) = book.last_file_read;
            let from = if thread == fault.thread {
                admitted.max(until)
            } else {
                admitted
            };
            book.file_stall += done - from;
            book.last_file_read = (fault.thread, done.max(from));
        }
        let kind = match (fault.write, backing.sharing) {
            (false, _) => flag::FILE | flag::CLEAN,
            (true, Sharing::Shared) => flag::FILE,
            (true, Sharing::Private) => 0,
        };
        book.update(page, |entry| {
            entry.state = State::at(place);
            entry.word = 0;
            entry.flags = entry.flags & !(flag::FILE | flag::CLEAN) | kind | flag::REFERENCED;
        });
        self.run_reclaim_cores(book, admitted)?;
        Locked::unlocked(book, || {
            let data = backing.read().map_err(failed_to("read a mapped file"))?;
            resume(done);
            self.ram.userfault.fill(page, &data, !fault.write)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_the_middle_of_a_binding_keeps_both_ends_in_place() {
        let backing = Backing {
            file: Arc::new(tempfile::tempfile().unwrap()),
            offset: 0,
            sharing: Sharing::Shared,
        };
        let mut bindings = Bindings::default();
        bindings.0.insert(Page(10), (10, backing));
        bindings.remove(PageRange::new(Page(12), 3));
        let offset = |page| bindings.find(Page(page)).map(|b| b.offset / PAGE_BYTES);
        assert_eq!(
            [9, 11, 12, 14, 15, 19, 20].map(offset),
            [None, Some(1), None, None, Some(5), Some(9), None]
        );
    }
}
