//! Whole pages in numbered slots, each with a checksum.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tiervm_units::{PAGE_BYTES, PageData};

use super::{PageStore, Slot, StoreError};

/// Fewer freed slots than this will soon be written again, and are not worth a hole.
const FEWEST_TO_PUNCH: usize = 1024;

#[derive(Default)]
struct Slots {
    checksums: Vec<u32>,
    /// Free slots that still take up room on the host.
    freed: Vec<Slot>,
    punched: Vec<Slot>,
}

/// Where the slots are.
pub trait Medium: Send + Sync {
    /// As messages name it.
    fn describe(&self) -> String;
    fn write(&self, slot: Slot, page: &PageData) -> Result<(), StoreError>;
    fn read(&self, slot: Slot, into: &mut PageData) -> Result<(), StoreError>;
    /// Gives the room of free slots back to the host.
    fn discard(&self, first: Slot, count: usize);
}

pub struct WholeStore<M> {
    medium: M,
    capacity: u64,
    footprint: AtomicU64,
    slots: Mutex<Slots>,
}

impl<M: Medium> WholeStore<M> {
    pub fn new(medium: M, capacity: u64) -> Self {
        Self {
            medium,
            capacity,
            footprint: AtomicU64::new(0),
            slots: Mutex::default(),
        }
    }

    fn take_slot(&self, checksum: u32) -> Result<Slot, StoreError> {
        let mut slots = self.slots.lock();
        if self.footprint() + PAGE_BYTES > self.capacity {
            return Err(StoreError::Full);
        }
        let slot = match slots.freed.pop().or_else(|| slots.punched.pop()) {
            Some(slot) => slot,
            None => {
                let slot = Slot::after(slots.checksums.len())?;
                slots.checksums.push(0);
                slot
            }
        };
        slots.checksums[slot.index()] = checksum;
        self.footprint.fetch_add(PAGE_BYTES, Ordering::Relaxed);
        Ok(slot)
    }
}

impl<M: Medium> PageStore for WholeStore<M> {
    fn store(&self, page: &PageData) -> Result<Slot, StoreError> {
        let slot = self.take_slot(crc32fast::hash(page))?;
        (self.medium.write(slot, page)).inspect_err(|_| self.free(slot))?;
        Ok(slot)
    }

    fn load(&self, slot: Slot, into: &mut PageData) -> Result<(), StoreError> {
        self.medium.read(slot, into)?;
        let checksum = crc32fast::hash(into);
        if self.slots.lock().checksums.get(slot.index()) != Some(&checksum) {
            return Err(StoreError::Corrupt(self.medium.describe()));
        }
        Ok(())
    }

    fn free(&self, slot: Slot) {
        self.slots.lock().freed.push(slot);
        self.footprint.fetch_sub(PAGE_BYTES, Ordering::Relaxed);
    }

    fn payload_bytes(&self, _: Slot) -> u32 {
        4096
    }

    fn footprint(&self) -> u64 {
        self.footprint.load(Ordering::Relaxed)
    }

    fn lives_in_dram(&self) -> bool {
        false
    }

    fn compact(&self) {
        // The slots are on neither list meanwhile, so that no store can write into a hole.
        let mut freed = match &mut self.slots.lock().freed {
            freed if freed.len() < FEWEST_TO_PUNCH => return,
            freed => mem::take(freed),
        };
        freed.sort_unstable_by_key(|slot| slot.0);
        for run in freed.chunk_by(|slot, next| slot.0 + 1 == next.0) {
            self.medium.discard(run[0], run.len());
        }
        self.slots.lock().punched.extend(freed.into_iter().rev());
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::{FileExt, MetadataExt};

    use tiervm_units::PAGE_SIZE;

    use super::*;
    use crate::store::PageFile;

    fn store_in(file: File) -> WholeStore<PageFile> {
        let description = "the test file".into();
        WholeStore::new(PageFile { file, description }, 1 << 30)
    }

    #[test]
    fn a_full_disk_is_named_and_takes_no_slot() {
        let store = store_in(File::options().write(true).open("/dev/full").unwrap());
        let message = store.store(&[1; PAGE_SIZE]).unwrap_err().to_string();
        assert!(
            message.contains("No space left") && message.contains("make room"),
            "{message}"
        );
        assert_eq!(store.footprint(), 0);
    }

    #[test]
    fn a_changed_or_lost_page_is_never_returned() {
        let store = store_in(tempfile::tempfile().unwrap());
        let slot = store.store(&[1; PAGE_SIZE]).unwrap();
        store.medium.file.write_all_at(&[3], 100).unwrap();
        assert!(matches!(
            store.load(slot, &mut [0; PAGE_SIZE]),
            Err(StoreError::Corrupt(_))
        ));
        store.medium.file.set_len(0).unwrap();
        assert!(matches!(
            store.load(slot, &mut [0; PAGE_SIZE]),
            Err(StoreError::Io { .. })
        ));
    }

    #[test]
    fn compaction_returns_freed_blocks_and_keeps_the_rest() {
        let memory = rustix::fs::memfd_create("test", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
        let store = store_in(memory.into());
        let slots: Vec<_> = (0..2048)
            .map(|_| store.store(&[5; PAGE_SIZE]).unwrap())
            .collect();
        slots[1..2047].iter().for_each(|&slot| store.free(slot));
        store.compact();
        assert!(store.medium.file.metadata().unwrap().blocks() * 512 <= 4 << 20);
        for slot in [slots[0], slots[2047], store.store(&[6; PAGE_SIZE]).unwrap()] {
            store.load(slot, &mut [0; PAGE_SIZE]).unwrap();
        }
    }
}
