//! A mapping's hold on the page cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tiervm_units::{PAGE_BYTES, PageRange};

use super::chunk::{CHUNK_BYTES, Chunk};
use super::file::CachedFile;
use crate::base::Error;

pub struct MappedPages {
    pub file: Arc<CachedFile>,
    /// The chunks that it has put in page tables.
    pub held: Mutex<BTreeMap<u64, Arc<Chunk>>>,
}

impl MappedPages {
    /// The frames for at most `count` pages from `offset` on, which the caller then holds too.
    pub fn lend(&self, offset: u64, count: u32) -> std::result::Result<PageRange, Error> {
        if let Some(segment) = &self.file.segment {
            return segment.lend(offset, count);
        }
        let chunk = self.file.chunk(offset)?;
        let run = chunk.frames_of(&(offset..offset + u64::from(count) * PAGE_BYTES));
        // First, so that no other process of the same mapping finds the chunk unused.
        self.file.cache.frames.share(run);
        self.held.lock().insert(chunk.offset, chunk);
        Ok(run)
    }

    /// Gives up the chunks around `range` that no page table names, so that a program can pass through
    /// a file that has more pages than there are frames.
    pub fn let_go(&self, range: &Range<u64>) {
        let starts = range.start / CHUNK_BYTES * CHUNK_BYTES..range.end;
        let is_unused =
            |_: &u64, chunk: &mut Arc<Chunk>| !self.file.cache.frames.is_shared(chunk.frames);
        self.held
            .lock()
            .extract_if(starts, is_unused)
            .for_each(drop);
    }
}
