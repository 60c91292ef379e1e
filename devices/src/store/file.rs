//! A file with no name as the medium of whole pages: slot N is the file's Nth page.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, fallocate};
use tiervm_units::{PAGE_BYTES, PageData};

use super::whole::Medium;
use super::{Slot, StoreError};

pub struct PageFile {
    pub file: File,
    /// The file as messages name it.
    pub description: String,
}

fn offset(slot: Slot) -> u64 {
    u64::from(slot.0) * PAGE_BYTES
}

impl Medium for PageFile {
    fn describe(&self) -> String {
        self.description.clone()
    }

    fn write(&self, slot: Slot, page: &PageData) -> Result<(), StoreError> {
        (self.file.write_all_at(page, offset(slot))).map_err(|cause| StoreError::Io {
            action: format!("write a page to {}", self.description),
            cause,
            remedy: "make room on that disk, lower the tier's `capacity` or change its `directory`",
        })
    }

    fn read(&self, slot: Slot, into: &mut PageData) -> Result<(), StoreError> {
        (self.file.read_exact_at(into, offset(slot))).map_err(|cause| StoreError::Io {
            action: format!("read a page back from {}", self.description),
            cause,
            remedy: "look for a failing device in the host's kernel log",
        })
    }

    fn discard(&self, first: Slot, count: usize) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // A file system that has no holes keeps the blocks until they are written again.
        let _ = fallocate(&self.file, punch, offset(first), count as u64 * PAGE_BYTES);
    }
}
