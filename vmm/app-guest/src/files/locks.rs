//! A process's record locks.
//!
//! To the host all of a guest's processes are one, and would not exclude each other. So each takes
//! its locks through an open file description of its own.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Result;

use super::file::OpenFile;
use crate::base::through_descriptor;

/// By the file's identity.
#[derive(Default)]
pub struct RecordLocks(Mutex<HashMap<(u64, u64), Arc<File>>>);

impl RecordLocks {
    /// What holds the process's locks on `file`.
    pub fn holder(&self, file: &OpenFile) -> Result<Arc<File>> {
        let (identity, mut holders) = (file.status()?.identity(), self.0.lock());
        if let Some(holder) = holders.get(&identity) {
            return Ok(holder.clone());
        }
        let open = |access: OFlags| {
            let flags = access | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
            rustix::fs::open(through_descriptor(&file.host), flags, Mode::empty())
        };
        // It may come to lock the same file through a descriptor with other access.
        let widest = file.changeable.then(|| open(OFlags::RDWR).ok()).flatten();
        let holder = widest.map_or_else(|| open(file.flags() & OFlags::ACCMODE), Ok)?;
        Ok(holders
            .entry(identity)
            .or_insert(Arc::new(holder.into()))
            .clone())
    }

    /// The same, if the process has ever locked it since it last closed it.
    pub fn existing_holder(&self, file: &OpenFile) -> Option<Arc<File>> {
        self.0.lock().get(&file.status().ok()?.identity()).cloned()
    }

    /// Closing any descriptor of a file gives up all of the process's locks on it.
    pub fn release(&self, file: &OpenFile) {
        let mut holders = self.0.lock();
        if !holders.is_empty()
            && let Ok(status) = file.status()
        {
            holders.remove(&status.identity());
        }
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
