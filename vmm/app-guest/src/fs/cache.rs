//! The guest's page cache: frames bound to files, through which reads and shared mappings go.
//!
//! The memory engine fills these frames on a touch, counts them as file pages and drops them as
//! its policy says. This module only decides which frames stand for which part of which file.
//! Writes go straight to the host's file, and the frames are then brought up to date.
//!
//! A file that is shared memory has its data in a segment instead. The host's has only its size.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use tiervm_memory::{Memory, Sharing};
use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::{Bytes, GuestAddress};

use super::Status;
use crate::space::{Frames, Segment};
use crate::{Error, errno, host, to_usize};
use tiervm_machine::clock::{Physical, ThreadClock};

const CHUNK_PAGES: u32 = 64;
const CHUNK_BYTES: u64 = CHUNK_PAGES as u64 * PAGE_BYTES;

type Identity = (u64, u64);

pub struct PageCache {
    frames: Arc<Frames>,
    /// Each cached file keeps a host descriptor.
    most_files: usize,
    files: Mutex<HashMap<Identity, Weak<CachedFile>>>,
    kept: Mutex<Kept>,
}

/// The chunks that stay cached though no mapping holds them, oldest first.
#[derive(Default)]
struct Kept {
    chunks: VecDeque<Arc<Chunk>>,
    per_file: HashMap<Identity, usize>,
    /// Shared memory that has a name, and so must not be forgotten.
    named_memory: HashMap<Identity, Arc<CachedFile>>,
}

pub struct CachedFile {
    cache: Arc<PageCache>,
    identity: Identity,
    host: Arc<File>,
    pub segment: Option<Arc<Segment>>,
    state: Mutex<State>,
}

struct State {
    chunks: BTreeMap<u64, Weak<Chunk>>,
    /// The size and modification time that the frames are known to match.
    version: (u64, [u64; 2]),
}

/// The frames for one aligned piece of a file.
struct Chunk {
    file: Arc<CachedFile>,
    offset: u64,
    frames: PageRange,
    read_again: AtomicBool,
    /// How many writable mappings hold it. While any does, its frames may be newer than the file.
    writers: AtomicU32,
}

impl Chunk {
    /// The part of a range of the file that lies here.
    fn clip(&self, range: &Range<u64>) -> Range<u64> {
        range.start.max(self.offset)..range.end.min(self.offset + CHUNK_BYTES)
    }

    fn address(&self, offset: u64) -> GuestAddress {
        GuestAddress(self.frames.start.address() + (offset - self.offset))
    }

    fn frames_of(&self, range: &Range<u64>) -> PageRange {
        let Range { start, end } = self.clip(range);
        let frame = |offset| Page::containing(self.address(offset).0).expect("a frame of RAM");
        let (first, end) = (frame(start), frame(end.next_multiple_of(PAGE_BYTES)));
        PageRange::new(first, end.0 - first.0)
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.file.cache.frames.free(self.frames);
    }
}

impl PageCache {
    pub fn new(frames: Arc<Frames>, most_files: usize) -> Self {
        Self {
            frames,
            most_files,
            files: Mutex::default(),
            kept: Mutex::default(),
        }
    }

    /// The cache's side of a regular file that was just opened.
    pub fn open(
        self: &Arc<Self>,
        host: &File,
        status: &Status,
        is_memory: bool,
    ) -> Result<Arc<CachedFile>> {
        let mut files = self.files.lock();
        if let Some(file) = files.get(&status.identity()).and_then(Weak::upgrade) {
            drop(files);
            file.gain_access(host)?;
            file.notice_changes(&mut file.state.lock())?;
            return Ok(file);
        }
        if files.len() == files.capacity() {
            files.retain(|_, file| file.strong_count() > 0);
            let live = files.len();
            files.reserve(live);
        }
        let file = Arc::new(CachedFile {
            cache: self.clone(),
            identity: status.identity(),
            host: Arc::new(host.try_clone().map_err(errno)?),
            segment: (is_memory && status.size == 0).then(|| Segment::new(self.frames.clone())),
            state: Mutex::new(State {
                chunks: BTreeMap::new(),
                version: (status.size, status.modified),
            }),
        });
        files.insert(file.identity, Arc::downgrade(&file));
        drop(files);
        self.note_name(status);
        Ok(file)
    }

    fn find(&self, status: &Status) -> Option<Arc<CachedFile>> {
        self.files.lock().get(&status.identity())?.upgrade()
    }

    pub fn is_memory(&self, status: &Status) -> bool {
        self.find(status).is_some_and(|file| file.segment.is_some())
    }

    /// Shared memory stays for as long as it has a name.
    pub fn note_name(&self, status: &Status) {
        if let Some(file) = self
            .find(status)
            .filter(|it| it.segment.is_some() && status.links > 0)
        {
            self.kept.lock().named_memory.insert(file.identity, file);
        }
    }

    pub fn write_back(&self, status: &Status) -> Result<()> {
        self.find(status).map_or(Ok(()), |file| file.write_back())
    }

    /// Drops a file's pages if its last name has gone.
    pub fn forget_if_deleted(&self, status: &Status) {
        if let Some(file) = self.find(status) {
            file.forget_if_deleted();
        }
    }

    /// Keeps a new chunk, and lets old ones go so that the cache has a quarter of the frames at
    /// most. That is more than the guest's memory limit, which the engine enforces.
    fn keep(&self, chunk: Arc<Chunk>) {
        let most_chunks = (self.frames.total() / 4 / CHUNK_PAGES) as usize;
        let mut kept = self.kept.lock();
        *kept.per_file.entry(chunk.file.identity).or_default() += 1;
        kept.chunks.push_back(chunk);
        let mut dropped = Vec::new();
        while kept.chunks.len() > most_chunks || kept.per_file.len() > self.most_files {
            let Some(oldest) = kept.chunks.pop_front() else {
                break;
            };
            if oldest.read_again.swap(false, Relaxed) {
                kept.chunks.push_back(oldest);
                continue;
            }
            match kept.per_file.get_mut(&oldest.file.identity) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(kept.per_file.remove(&oldest.file.identity)),
            }
            dropped.push(oldest);
        }
        drop(kept);
        for chunk in dropped {
            let (file, offset) = (chunk.file.clone(), chunk.offset);
            drop(chunk);
            let chunks = &mut file.state.lock().chunks;
            if chunks.get(&offset).is_some_and(|c| c.strong_count() == 0) {
                chunks.remove(&offset);
            }
        }
    }
}

impl State {
    fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = Arc<Chunk>> {
        let first = range.start / CHUNK_BYTES * CHUNK_BYTES;
        let chunks = self.chunks.range(first..range.end);
        chunks.filter_map(|(_, chunk)| chunk.upgrade())
    }
}

impl CachedFile {
    fn memory(&self) -> &Memory {
        self.cache.frames.memory()
    }

    fn status(&self) -> Result<Status> {
        rustix::fs::fstat(&self.host).map(Status::from)
    }

    /// Frames already bound must be read, and perhaps written back, with the widest access so far.
    fn gain_access(&self, host: &File) -> Result<()> {
        let access = |file: &File| rustix::fs::fcntl_getfl(file).map(|f| f & OFlags::ACCMODE);
        let _one_at_a_time = self.state.lock();
        let (old, new) = (access(&self.host)?, access(host)?);
        // The size of shared memory is set through it, and its data is not read from there.
        let needed = if self.segment.is_some() {
            OFlags::WRONLY
        } else {
            OFlags::RDONLY
        };
        let is_wider = new == OFlags::RDWR || (new == needed && old != OFlags::RDWR);
        if is_wider && new != old {
            host::redirect(&self.host, host)?;
        }
        Ok(())
    }

    /// Catches up with what others have done to the file, and returns its size.
    fn notice_changes(&self, state: &mut State) -> Result<u64> {
        let status = self.status()?;
        // Opening a file may truncate it.
        if status.size < state.version.0 {
            if let Some(segment) = &self.segment {
                (segment.clear(&(status.size..u64::MAX))).map_err(|_| Errno::NOMEM)?;
            }
            let cut = status.size.next_multiple_of(PAGE_BYTES)..u64::MAX;
            for chunk in state.overlapping(&cut) {
                self.memory().refresh(chunk.frames_of(&cut));
            }
        }
        if state.version != (status.size, status.modified) {
            state.version = (status.size, status.modified);
            for chunk in state.overlapping(&(0..u64::MAX)) {
                if chunk.writers.load(Relaxed) == 0 {
                    self.memory().refresh_resident(chunk.frames);
                }
            }
        }
        Ok(status.size)
    }

    fn chunk(self: &Arc<Self>, offset: u64) -> std::result::Result<Arc<Chunk>, Error> {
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
            writers: AtomicU32::new(0),
        });
        if chunk.frames.count < CHUNK_PAGES {
            return Err(Error::Exhausted);
        }
        (self.memory()).bind_file(chunk.frames, self.host.clone(), offset, Sharing::Shared);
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
        let size = self.notice_changes(&mut self.state.lock())?;
        let range = offset..size.min(offset.saturating_add(bytes as u64));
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
                clock.copies_uncached(source, &places);
                // If the file has just shrunk, the rest reads as zeros, as it would from the frames.
                let read = clock.work(|| self.host.read_exact_at(into, next));
                read.or_else(|it| {
                    (it.kind() == ErrorKind::UnexpectedEof)
                        .then_some(())
                        .ok_or(it)
                })
                .map_err(errno)?;
            } else {
                // Faults first, so that only the copy counts as the guest's own work.
                self.memory().prefault(frames, false);
                clock.copies(&Physical, source, false);
                let copy = || self.memory().ram().read_slice(into, chunk.address(next));
                clock.work(copy).map_err(|_| Errno::IO)?;
            }
            next = part.end;
        }
        Ok(data)
    }

    /// Writes `data` with `write`, at `offset` or else at the end. Returns the range written.
    pub fn write(
        &self,
        offset: Option<u64>,
        data: &[u8],
        write: impl FnOnce(u64) -> Result<usize>,
    ) -> Result<Range<u64>> {
        let mut state = self.state.lock();
        let size = self.notice_changes(&mut state)?;
        let start = offset.unwrap_or(size);
        let written = match &self.segment {
            Some(segment) => {
                let end = start.saturating_add(data.len() as u64);
                if end > size && !data.is_empty() {
                    rustix::fs::ftruncate(&self.host, end)?;
                }
                segment
                    .write(start, data)
                    .map(|()| data.len())
                    .map_err(|_| Errno::NOSPC)?
            }
            None => write(start)?,
        };
        let range = start..start + written as u64;
        for chunk in state.overlapping(&range) {
            if chunk.writers.load(Relaxed) == 0 {
                self.memory().refresh(chunk.frames_of(&range));
            } else {
                // Reading the page again would lose what a mapping has stored beside this write.
                let part = chunk.clip(&range);
                let bytes = &data[to_usize(part.start - start)..to_usize(part.end - start)];
                let copied = (self.memory().ram()).write_slice(bytes, chunk.address(part.start));
                copied.map_err(|_| Errno::IO)?;
            }
        }
        state.version = self.status().map(|now| (now.size, now.modified))?;
        Ok(range)
    }

    /// Applies a change of size or allocation that may alter what `range` holds.
    pub fn change(&self, range: Range<u64>, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        self.notice_changes(&mut state)?;
        for chunk in state.overlapping(&range) {
            (self.memory().write_back(chunk.frames_of(&range))).map_err(errno)?;
        }
        change()?;
        if let Some(segment) = &self.segment {
            segment.clear(&range).map_err(|_| Errno::NOMEM)?;
        }
        for chunk in state.overlapping(&range) {
            self.memory().refresh(chunk.frames_of(&range));
        }
        state.version = self.status().map(|now| (now.size, now.modified))?;
        Ok(())
    }

    /// Writes what mappings have stored to the host's file.
    pub fn write_back(&self) -> Result<()> {
        let state = self.state.lock();
        (state.overlapping(&(0..u64::MAX)))
            .filter(|chunk| chunk.writers.load(Relaxed) > 0)
            .try_for_each(|chunk| self.memory().write_back(chunk.frames).map_err(errno))
    }

    /// Brings the host's file up to date, even with shared memory, for those who read it there.
    pub fn publish(&self) -> Result<()> {
        let Some(segment) = &self.segment else {
            return self.write_back();
        };
        let (mut state, mut written) = (self.state.lock(), Ok(()));
        let size = self.notice_changes(&mut state)?;
        segment.read(&(0..size), |at, part| {
            written = written.and_then(|()| self.host.write_all_at(part, at).map_err(errno));
        });
        written
    }

    pub fn forget_if_deleted(&self) {
        if self.status().is_ok_and(|status| status.links == 0) {
            let mut kept = self.cache.kept.lock();
            kept.named_memory.remove(&self.identity);
            if kept.per_file.remove(&self.identity).is_some() {
                (kept.chunks).retain(|chunk| chunk.file.identity != self.identity);
            }
        }
    }
}

/// One shared mapping's hold on the chunks that it has put in the page tables.
pub struct SharedPages {
    file: Arc<CachedFile>,
    writable: bool,
    held: Mutex<BTreeMap<u64, Arc<Chunk>>>,
}

impl SharedPages {
    pub fn new(file: Arc<CachedFile>, writable: bool) -> Self {
        Self {
            file,
            writable,
            held: Mutex::default(),
        }
    }

    /// The frames for at most `count` pages from `offset` on.
    pub fn frames(&self, offset: u64, count: u32) -> std::result::Result<PageRange, Error> {
        let chunk = self.file.chunk(offset)?;
        let _not_while_refreshing = self.file.state.lock();
        let is_new = (self.held.lock().insert(chunk.offset, chunk.clone())).is_none();
        chunk
            .writers
            .fetch_add((is_new && self.writable).into(), Relaxed);
        Ok(chunk.frames_of(&(offset..offset + u64::from(count) * PAGE_BYTES)))
    }
}

impl Drop for SharedPages {
    fn drop(&mut self) {
        let _not_while_writing = self.file.state.lock();
        for chunk in self.held.get_mut().values().filter(|_| self.writable) {
            // Pages that fail stay dirty, and the engine reports the failure when it frees them.
            if self.file.memory().write_back(chunk.frames).is_ok() {
                chunk.writers.fetch_sub(1, Relaxed);
            }
        }
    }
}
