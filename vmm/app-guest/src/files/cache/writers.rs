//! Who may write a file, for the translations of the code in it.

use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::file::CachedFile;

#[derive(Default)]
pub struct Writers {
    /// The open files that can write it, those that only a mapping holds included.
    count: usize,
    /// None until its code has run, and again once it may have changed. No other file has the same.
    version: Option<u64>,
}

impl CachedFile {
    /// What names its contents for as long as they last; none if they may change at any time.
    pub fn version_to_run(&self) -> Option<u64> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let mut writers = self.writers.lock();
        let is_settled = writers.count == 0 && self.segment.is_none();
        is_settled.then(|| *(writers.version).get_or_insert_with(|| NEXT.fetch_add(1, Relaxed)))
    }

    /// The caller must hold no address space's lock.
    pub fn add_writer(&self) {
        let mut writers = self.writers.lock();
        writers.count += 1;
        let has_run = writers.version.take().is_some();
        drop(writers);
        if let Some(mappers) = self
            .mapped_in
            .get()
            .and_then(Weak::upgrade)
            .filter(|_| has_run)
        {
            mappers.forget_code_of(self);
        }
    }

    pub fn remove_writer(&self) {
        self.writers.lock().count -= 1;
    }
}
