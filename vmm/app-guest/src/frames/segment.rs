//! Shared memory: anonymous frames that any number of mappings name.
//!
//! It stands behind shared anonymous mappings, System V segments, and the files of /dev/shm and
//! `memfd_create`. To the memory engine its pages are like any other anonymous ones.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::{Bytes, GuestAddress};

use super::Frames;
use crate::base::{Error, to_usize};

const CHUNK_PAGES: u32 = 64;
const CHUNK_BYTES: u64 = CHUNK_PAGES as u64 * PAGE_BYTES;

pub struct Segment {
    frames: Arc<Frames>,
    /// By offset. A chunk keeps its frames for as long as the segment lasts.
    chunks: Mutex<BTreeMap<u64, Page>>,
}

/// The frames of a chunk's pages from `offset` on, at most `count` of them.
fn within(first: Page, offset: u64, count: u32) -> PageRange {
    let skipped = u32::try_from(offset % CHUNK_BYTES / PAGE_BYTES).unwrap_or(0);
    PageRange::new(Page(first.0 + skipped), count.min(CHUNK_PAGES - skipped))
}

/// A range of bytes, cut at the ends of pages.
fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end_of_page = |at: u64| (at / PAGE_BYTES + 1) * PAGE_BYTES;
    let starts = std::iter::successors(Some(range.start), move |at| Some(end_of_page(*at)));
    (starts.take_while(move |at| *at < range.end)).map(move |at| at..end_of_page(at).min(range.end))
}

fn address_in(frame: Page, offset: u64) -> GuestAddress {
    GuestAddress(frame.address() + offset % PAGE_BYTES)
}

impl Segment {
    pub fn new(frames: Arc<Frames>) -> Arc<Self> {
        Arc::new(Self {
            frames,
            chunks: Mutex::default(),
        })
    }

    /// The frames for a mapping of at most `count` pages from `offset` on, which holds them too.
    pub fn lend(&self, offset: u64, count: u32) -> Result<PageRange, Error> {
        self.frames(offset, count)
            .inspect(|run| self.frames.share(*run))
    }

    fn frames(&self, offset: u64, count: u32) -> Result<PageRange, Error> {
        let (mut chunks, start) = (self.chunks.lock(), offset / CHUNK_BYTES * CHUNK_BYTES);
        if let Some(first) = chunks.get(&start) {
            return Ok(within(*first, offset, count));
        }
        let run = self.frames.allocate(CHUNK_PAGES)?;
        if run.count < CHUNK_PAGES {
            self.frames.free(run);
            return Err(Error::Exhausted);
        }
        chunks.insert(start, run.start);
        Ok(within(run.start, offset, count))
    }

    /// The parts of `range` whose pages hold anything, each with its frame.
    fn in_use(&self, range: &Range<u64>) -> Vec<(Range<u64>, Page)> {
        let starts = range.start / CHUNK_BYTES * CHUNK_BYTES..range.end.max(range.start);
        let chunks = Vec::from_iter(self.chunks.lock().range(starts).map(|(at, it)| (*at, *it)));
        let parts = chunks.into_iter().flat_map(|(start, first)| {
            let untouched = (self.frames.memory()).untouched(PageRange::new(first, CHUNK_PAGES));
            let parts = pieces(range.start.max(start)..range.end.min(start + CHUNK_BYTES));
            parts.filter_map(move |part| {
                let frame = within(first, part.start, 1).start;
                (!untouched[frame.index() - first.index()]).then_some((part, frame))
            })
        });
        parts.collect()
    }

    /// Gives `each` the bytes of every part of `range` that is not a hole, and their offset.
    pub fn read(&self, range: &Range<u64>, mut each: impl FnMut(u64, &[u8])) {
        let mut page = [0; tiervm_units::PAGE_SIZE];
        for (part, frame) in self.in_use(range) {
            let bytes = &mut page[..to_usize(part.end - part.start)];
            if (self.frames.memory().ram())
                .read_slice(bytes, address_in(frame, part.start))
                .is_ok()
            {
                each(part.start, bytes);
            }
        }
    }

    /// Starts to bring back the pages of `range` that have left memory.
    pub fn prefetch(&self, range: &Range<u64>) {
        for run in PageRange::runs(self.in_use(range).into_iter().map(|(_, frame)| frame)) {
            self.frames.memory().prefetch(run, false);
        }
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        let memory = self.frames.memory();
        for part in pieces(offset..offset + data.len() as u64) {
            let frame = self.frames(part.start, 1)?;
            let bytes = &data[to_usize(part.start - offset)..to_usize(part.end - offset)];
            memory.prefault(frame, true);
            let written = memory
                .ram()
                .write_slice(bytes, address_in(frame.start, part.start));
            written.map_err(|_| Error::Exhausted)?;
        }
        Ok(())
    }

    /// Makes `range` read as zeros. Whole pages leave every count.
    pub fn clear(&self, range: &Range<u64>) -> Result<(), Error> {
        let is_whole = |(part, _): &(Range<u64>, Page)| part.end - part.start == PAGE_BYTES;
        let (whole, ends): (Vec<_>, Vec<_>) = self.in_use(range).into_iter().partition(is_whole);
        for run in PageRange::runs(whole.into_iter().map(|(_, frame)| frame)) {
            self.frames.memory().release(run);
        }
        (ends.into_iter()).try_for_each(|(part, _)| {
            self.write(part.start, &vec![0; to_usize(part.end - part.start)])
        })
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        for first in self.chunks.get_mut().values() {
            self.frames.free(PageRange::new(*first, CHUNK_PAGES));
        }
    }
}
