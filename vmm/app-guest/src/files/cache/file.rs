//! One file in the page cache: its chunks, reading from them, and advice about them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use tiervm_clock::{Physical, ThreadClock};
use tiervm_memory::{HostFile, Memory};
use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::Bytes;

use super::chunk::{CHUNK_BYTES, CHUNK_PAGES, Chunk};
use super::writers::Writers;
use super::{Identity, PageCache, peers};
use crate::base::{Error, errno, host, page_floor, to_usize};
use crate::files::status::Status;
use crate::frames::Segment;

/// Linux reads no more for one piece of advice than the device takes in one request, which is this
/// much by default. Here that limits only the pages that were never read, since they cost no time.
const MOST_NEW_BYTES_ADVISED: u64 = 1280 << 10;

pub struct CachedFile {
    pub cache: Arc<PageCache>,
    pub identity: Identity,
    pub host: Arc<HostFile>,
    pub segment: Option<Arc<Segment>>,
    /// Set once a process has mapped it, and once one could store to it through a mapping.
    pub mapped_in: OnceLock<Weak<dyn Mappers>>,
    pub may_have_stores: AtomicBool,
    pub state: Mutex<State>,
    pub writers: Mutex<Writers>,
}

#[derive(Default)]
pub struct State {
    pub chunks: BTreeMap<u64, Weak<Chunk>>,
    pub size: u64,
    /// It has shrunk to this size, and its mappings have yet to hear of that.
    pub cut_at: Option<u64>,
}

impl State {
    pub fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = Arc<Chunk>> + use<'_> {
        let first = range.start / CHUNK_BYTES * CHUNK_BYTES;
        let end = if range.is_empty() { first } else { range.end };
        (self.chunks.range(first..end)).filter_map(|(_, chunk)| chunk.upgrade())
    }
}

/// The address spaces that may map a file. The caller must hold none's lock.
pub trait Mappers: Send + Sync {
    /// Their pages beyond its new size go.
    fn cut_off(&self, file: &CachedFile, size: u64);

    /// It is about to be open for writing.
    fn forget_code_of(&self, file: &CachedFile);
}

impl CachedFile {
    pub fn new(
        cache: &Arc<PageCache>,
        host: &File,
        status: &Status,
        is_memory: bool,
    ) -> Result<Arc<Self>> {
        let file = Arc::new(Self {
            cache: cache.clone(),
            identity: status.identity(),
            host: HostFile::new(Arc::new(host.try_clone().map_err(errno)?)),
            segment: (is_memory && status.size == 0).then(|| Segment::new(cache.frames.clone())),
            mapped_in: OnceLock::new(),
            may_have_stores: AtomicBool::new(false),
            state: Mutex::default(),
            writers: Mutex::default(),
        });
        peers::join(&file);
        Ok(file)
    }

    pub fn memory(&self) -> &Memory {
        self.cache.frames.memory()
    }

    pub fn status(&self) -> Result<Status> {
        rustix::fs::fstat(self.host.file()).map(Status::from)
    }

    pub fn name_as(&self, path: &Path) {
        self.host.name_as(|| path.display().to_string());
    }

    /// Frames already bound must be read, and perhaps written back, with the widest access so far.
    pub fn gain_access(&self, host: &File) -> Result<()> {
        let access = |file: &File| rustix::fs::fcntl_getfl(file).map(|f| f & OFlags::ACCMODE);
        let _one_at_a_time = self.state.lock();
        let (old, new) = (access(self.host.file())?, access(host)?);
        // The size of shared memory is set through it, and its data is not read from there.
        let needed = if self.segment.is_some() {
            OFlags::WRONLY
        } else {
            OFlags::RDONLY
        };
        let is_wider = new == OFlags::RDWR || (new == needed && old != OFlags::RDWR);
        if is_wider && new != old {
            host::redirect(self.host.file(), host)?;
        }
        Ok(())
    }

    pub fn chunk(self: &Arc<Self>, offset: u64) -> std::result::Result<Arc<Chunk>, Error> {
        let offset = offset / CHUNK_BYTES * CHUNK_BYTES;
        let mut state = self.state.lock();
        if let Some(chunk) = state.chunks.get(&offset).and_then(Weak::upgrade) {
            chunk.read_again.store(true, Relaxed);
            return Ok(chunk);
        }
        let chunk = Arc::new(Chunk {
            file: self.clone(),
            offset,
            frames: self.cache.frames.allocate_apart(CHUNK_PAGES)?,
            read_again: AtomicBool::new(false),
        });
        if chunk.frames.count < CHUNK_PAGES {
            return Err(Error::Exhausted);
        }
        chunk.bind(&super::WHOLE_FILE);
        state.chunks.insert(offset, Arc::downgrade(&chunk));
        drop(state);
        self.cache.keep(chunk.clone());
        Ok(chunk)
    }

    /// At most `bytes` from `offset` on; fewer only at the end of the file.
    pub fn read(
        self: &Arc<Self>,
        offset: u64,
        bytes: usize,
        clock: &mut ThreadClock,
    ) -> Result<Vec<u8>> {
        let wanted = offset..offset.saturating_add(bytes as u64);
        self.fetch_stores(&wanted);
        let range = offset..self.catch_up()?.min(wanted.end);
        let mut data = vec![0; to_usize(range.end.saturating_sub(offset))];
        if let Some(segment) = &self.segment {
            let copy =
                |at, part: &[u8]| data[to_usize(at - offset)..][..part.len()].copy_from_slice(part);
            segment.read(&range, copy);
            return Ok(data);
        }
        let mut next = offset;
        while next < range.end {
            let chunk = self.chunk(next).map_err(|_| Errno::NOMEM)?;
            let part = chunk.clip(&range);
            let into = &mut data[to_usize(part.start - offset)..to_usize(part.end - offset)];
            let (frames, from) = (chunk.frames_of(&part), chunk.address(next).0);
            let source = from..from + into.len() as u64;
            if let Some(places) = self.memory().count_as_read(frames, clock.now()) {
                clock.will_read_uncached(source.clone(), &places);
                // If the file has just shrunk, the rest reads as zeros, as it would from the frames.
                let read = self.host.file().read_exact_at(into, next);
                read.or_else(|it| {
                    (it.kind() == ErrorKind::UnexpectedEof)
                        .then_some(())
                        .ok_or(it)
                })
                .map_err(errno)?;
            } else {
                self.memory().prefault(frames, false);
                clock.will_copy(&Physical, source.clone(), false);
                (self.memory().ram().read_slice(into, chunk.address(next)))
                    .map_err(|_| Errno::IO)?;
            }
            clock.read_frames(source);
            next = part.end;
        }
        Ok(data)
    }

    /// The chunks of a range within the file. Those for its first `new_bytes` are made if need be.
    fn chunks_in(self: &Arc<Self>, range: &Range<u64>, new_bytes: u64) -> Vec<Arc<Chunk>> {
        let new =
            range.start / CHUNK_BYTES..range.end.min(range.start + new_bytes).div_ceil(CHUNK_BYTES);
        let _made = Vec::from_iter(new.map_while(|index| self.chunk(index * CHUNK_BYTES).ok()));
        self.state.lock().overlapping(range).collect()
    }

    /// The part of `range` that the file's pages cover. Empty if the file has no such page.
    fn pages_in(&self, range: &Range<u64>) -> Range<u64> {
        let end = self.catch_up().unwrap_or(0).next_multiple_of(PAGE_BYTES);
        range.start.min(end)..range.end.min(end)
    }

    /// The frame for the page at `offset`, if it has one.
    pub fn frame_at(&self, offset: u64) -> Option<Page> {
        let byte = offset..offset + 1;
        let chunk = self.state.lock().overlapping(&byte).next()?;
        Some(chunk.frames_of(&byte).start)
    }

    /// Starts to read the pages of `range`.
    pub fn prefetch(self: &Arc<Self>, range: &Range<u64>) {
        let range = self.pages_in(range);
        if let Some(segment) = &self.segment {
            return segment.prefetch(&range);
        }
        for chunk in self.chunks_in(&range, MOST_NEW_BYTES_ADVISED) {
            let takes_unread = chunk.offset < range.start + MOST_NEW_BYTES_ADVISED;
            self.memory()
                .prefetch(chunk.frames_of(&range), takes_unread);
        }
    }

    /// Takes the whole pages of `range` out of the cache, but for those that are mapped.
    pub fn drop_pages(self: &Arc<Self>, range: &Range<u64>) {
        let whole =
            self.pages_in(&(range.start.next_multiple_of(PAGE_BYTES)..page_floor(range.end)));
        if self.segment.is_some() {
            return;
        }
        for chunk in self.chunks_in(&whole, self.memory().limit()) {
            let frames = chunk.frames_of(&whole);
            let mappings = self.cache.frames.sharers(frames.pages());
            let unmapped = frames
                .pages()
                .zip(mappings)
                .filter(|(_, count)| *count == 0);
            for run in PageRange::runs(unmapped.map(|(frame, _)| frame)) {
                self.memory().drop_file_pages(run);
            }
        }
    }

    pub fn expect_reads_in_order(&self, expects: bool) {
        self.host.expect_reads_in_order(expects);
    }

    pub fn forget_if_deleted(&self) {
        if self.status().is_ok_and(|status| status.links == 0) {
            self.cache.forget(self.identity);
        }
    }
}

impl Drop for CachedFile {
    fn drop(&mut self) {
        peers::prune(self.identity);
    }
}
