//! A host's file that pages are bound to, and whether anyone else has changed it.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

/// A size and a modification time.
type Version = (u64, [i64; 2]);

pub struct HostFile {
    file: Arc<File>,
    /// For messages.
    name: OnceLock<String>,
    /// What the bound pages are known to match. No lock is taken under it.
    known: Mutex<Option<Version>>,
    is_read_in_order: AtomicBool,
    /// Where the last read from the storage ended.
    next_offset: AtomicU64,
    is_mapped_privately: AtomicBool,
    /// Zero for none.
    last_store: AtomicU64,
}

impl HostFile {
    pub fn new(file: Arc<File>) -> Arc<Self> {
        Arc::new(Self {
            file,
            name: OnceLock::new(),
            known: Mutex::default(),
            is_read_in_order: AtomicBool::new(false),
            next_offset: AtomicU64::new(0),
            is_mapped_privately: AtomicBool::new(false),
            last_store: AtomicU64::new(0),
        })
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// Only the first name is kept.
    pub fn name_as(&self, name: impl FnOnce() -> String) {
        self.name.get_or_init(name);
    }

    pub(crate) fn name(&self) -> &str {
        self.name.get().map_or("a file", String::as_str)
    }

    fn version(&self) -> io::Result<Version> {
        let status = self.file.metadata()?;
        Ok((status.len(), [status.mtime(), status.mtime_nsec()]))
    }

    /// Its size, and whether anything but a write-back has changed it since the last call.
    pub fn look(&self) -> io::Result<(u64, bool)> {
        let mut known = self.known.lock();
        let now = self.version()?;
        Ok((now.0, known.replace(now) != Some(now)))
    }

    /// Runs a write-back, which is told the file's size.
    pub(super) fn write_back(&self, write: impl FnOnce(u64) -> io::Result<()>) -> io::Result<()> {
        let mut known = self.known.lock();
        let before = self.version()?;
        write(before.0)?;
        if *known == Some(before) {
            *known = Some(self.version()?);
        }
        Ok(())
    }

    pub(crate) fn note_store(&self, now: EmulatedInstant) {
        self.last_store.fetch_max(now.0.max(1), Relaxed);
    }

    /// When a mapping last dirtied a clean page, if one has since the last call.
    pub fn take_last_store(&self) -> Option<EmulatedInstant> {
        Some(EmulatedInstant(self.last_store.swap(0, Relaxed))).filter(|it| it.0 > 0)
    }

    pub fn note_private_mapping(&self) {
        self.is_mapped_privately.store(true, Relaxed);
    }

    pub(super) fn is_mapped_privately(&self) -> bool {
        self.is_mapped_privately.load(Relaxed)
    }

    /// The program has advised that it reads the file in order, or no longer does.
    pub fn expect_reads_in_order(&self, expects: bool) {
        self.is_read_in_order.store(expects, Relaxed);
    }

    /// For a dropped page that is being read back. The advice outlasts the program that gave it, so
    /// the page must follow the last one too. Returns whether `ahead` more bytes are to be read.
    pub(crate) fn reads_ahead(&self, offset: u64, ahead: u64) -> bool {
        let reads = self.is_read_in_order.load(Relaxed) && self.next_offset.load(Relaxed) == offset;
        let next = offset + PAGE_BYTES + ahead * u64::from(reads);
        self.next_offset.store(next, Relaxed);
        reads
    }
}
