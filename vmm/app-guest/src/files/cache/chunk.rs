//! The frames for one aligned piece of a file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::GuestAddress;

use super::file::CachedFile;

pub const CHUNK_PAGES: u32 = 64;
pub const CHUNK_BYTES: u64 = CHUNK_PAGES as u64 * PAGE_BYTES;

pub struct Chunk {
    pub file: Arc<CachedFile>,
    pub offset: u64,
    pub frames: PageRange,
    pub read_again: AtomicBool,
}

impl Chunk {
    /// The part of a range of the file that lies here.
    pub fn clip(&self, range: &Range<u64>) -> Range<u64> {
        range.start.max(self.offset)..range.end.min(self.offset + CHUNK_BYTES)
    }

    pub fn address(&self, offset: u64) -> GuestAddress {
        GuestAddress(self.frames.start.address() + (offset - self.offset))
    }

    /// The range must overlap the chunk.
    pub fn frames_of(&self, range: &Range<u64>) -> PageRange {
        let Range { start, end } = self.clip(range);
        let frame = |offset| Page::containing(self.address(offset).0).expect("a frame of RAM");
        let (first, end) = (frame(start), frame(end.next_multiple_of(PAGE_BYTES)));
        PageRange::new(first, end.0 - first.0)
    }

    /// Makes the whole pages of `range` as if they had never been read.
    pub fn bind(&self, range: &Range<u64>) {
        let (host, offset) = (self.file.host.clone(), self.clip(range).start);
        (self.file.memory()).bind_file(self.frames_of(range), host, offset);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.file.cache.frames.free(self.frames);
    }
}
