//! Pages compressed into an arena in DRAM, as zswap keeps them.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tiervm_units::{PAGE_SIZE, PageData};

use super::arena::{Arena, Object};
use super::codec::{Algorithm, Buffer, Codec};
use super::{PageStore, Slot, StoreError};

pub struct CompressedStore {
    codec: Codec,
    max_payload: usize,
    arena: Mutex<Arena>,
    footprint: AtomicU64,
}

impl CompressedStore {
    pub fn new(algorithm: Algorithm, max_payload: usize, capacity: u64) -> Self {
        Self {
            codec: Codec::new(algorithm),
            max_payload: max_payload.min(PAGE_SIZE),
            arena: Mutex::new(Arena::new(capacity)),
            footprint: AtomicU64::new(0),
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Arena) -> T) -> T {
        let mut arena = self.arena.lock();
        let result = change(&mut arena);
        self.footprint.store(arena.footprint(), Ordering::Relaxed);
        result
    }
}

impl PageStore for CompressedStore {
    fn store(&self, page: &PageData) -> Result<Slot, StoreError> {
        let mut buffer: Buffer = [0; _];
        let object = if page[8..] == page[..PAGE_SIZE - 8] {
            Object::SameFilled(page.as_chunks().0[0])
        } else {
            let payload = self.codec.compress(page, &mut buffer);
            let payload = payload
                .filter(|payload| payload.len() <= self.max_payload)
                .ok_or(StoreError::Incompressible)?;
            Object::Compressed {
                payload,
                checksum: crc32fast::hash(page),
            }
        };
        self.change(|arena| arena.insert(object))
    }

    fn load(&self, slot: Slot, into: &mut PageData) -> Result<(), StoreError> {
        let corrupt = || StoreError::Corrupt("the compressed arena".into());
        let mut buffer = [0; PAGE_SIZE];
        let (length, checksum) = match self.arena.lock().get(slot).ok_or_else(corrupt)? {
            Object::SameFilled(word) => {
                into.as_chunks_mut().0.fill(word);
                return Ok(());
            }
            Object::Compressed { payload, checksum } => {
                buffer[..payload.len()].copy_from_slice(payload);
                (payload.len(), checksum)
            }
        };
        let intact =
            self.codec.decompress(&buffer[..length], into) && crc32fast::hash(into) == checksum;
        intact.then_some(()).ok_or_else(corrupt)
    }

    fn free(&self, slot: Slot) {
        self.change(|arena| arena.remove(slot));
    }

    fn payload_bytes(&self, slot: Slot) -> u32 {
        match self.arena.lock().get(slot) {
            Some(Object::Compressed { payload, .. }) => {
                payload.len().try_into().unwrap_or(u32::MAX)
            }
            _ => 0,
        }
    }

    fn footprint(&self) -> u64 {
        self.footprint.load(Ordering::Relaxed)
    }

    fn lives_in_dram(&self) -> bool {
        true
    }

    fn compact(&self) {
        self.change(Arena::compact);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_that_decompresses_to_another_page_is_caught() {
        let store = CompressedStore::new(Algorithm::Lz4, PAGE_SIZE, 1 << 20);
        let mut buffer: Buffer = [0; _];
        let payload = store.codec.compress(&[1; PAGE_SIZE], &mut buffer).unwrap();
        let object = Object::Compressed {
            payload,
            checksum: crc32fast::hash(&[2; PAGE_SIZE]),
        };
        let slot = store.change(|arena| arena.insert(object)).unwrap();
        assert!(matches!(
            store.load(slot, &mut [0; PAGE_SIZE]),
            Err(StoreError::Corrupt(_))
        ));
    }
}
