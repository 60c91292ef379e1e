//! The guest's page cache: frames bound to files, through which reads and all mappings go.
//!
//! The memory engine fills these frames on a touch, counts them as file pages and drops them as
//! its policy says. This module only decides which frames stand for which part of which file.
//! Writes go straight to the host's file, and the frames are then brought up to date.
//!
//! A file that is shared memory has its data in a segment instead. The host's has only its size.

mod chunk;
mod coherence;
mod file;
mod mapped;
mod peers;
mod writers;

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, FileType};
use rustix::io::Result;
use tiervm_units::EmulatedInstant;

use super::status::Status;
use crate::frames::Frames;
use chunk::{CHUNK_PAGES, Chunk};
pub use file::{CachedFile, Mappers};
pub use mapped::MappedPages;

pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;
pub const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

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
            file.all_catch_up()?;
            return Ok(file);
        }
        if files.len() == files.capacity() {
            files.retain(|_, file| file.strong_count() > 0);
            let live = files.len();
            files.reserve(live);
        }
        let file = CachedFile::new(self, host, status, is_memory)?;
        files.insert(file.identity, Arc::downgrade(&file));
        drop(files);
        file.all_catch_up()?;
        self.note_name(status);
        Ok(file)
    }

    fn find(&self, status: &Status) -> Option<Arc<CachedFile>> {
        self.files.lock().get(&status.identity())?.upgrade()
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

    /// Makes the host's file hold every VM's stores, and returns its status from then on.
    pub fn current(&self, mut status: Status) -> Status {
        if status.kind() != FileType::RegularFile {
            return status;
        }
        for file in peers::all(status.identity()) {
            if file.segment.is_some() && status.blocks == 0 {
                // The host has no blocks for shared memory, and tar takes such a file to be one hole.
                status.blocks = status.size.div_ceil(512);
            } else if file.write_own_stores(&WHOLE_FILE) {
                status = file.status().unwrap_or(status);
            }
        }
        status
    }

    /// When a mapping last dirtied a clean page of the file, if one has since the last call.
    pub fn take_last_store(&self, status: &Status) -> Option<EmulatedInstant> {
        self.find(status)?.host.take_last_store()
    }

    /// Shows all of this VM's stores to the host and to the other VMs.
    pub fn write_all_back(&self) {
        let files = Vec::from_iter(self.files.lock().values().filter_map(Weak::upgrade));
        files.iter().for_each(|file| file.write_back(&WHOLE_FILE));
    }

    fn forget(&self, identity: Identity) {
        let mut kept = self.kept.lock();
        kept.named_memory.remove(&identity);
        if kept.per_file.remove(&identity).is_some() {
            (kept.chunks).retain(|chunk| chunk.file.identity != identity);
        }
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
