//! Memory that translated code uses while the translator reads and writes it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::to_usize;

/// An area of the [`layout`](crate::layout), by offsets in bytes. It starts as zeros.
#[derive(Clone)]
pub struct Words(Arc<dyn AsRef<[AtomicU64]> + Send + Sync>);

impl Words {
    pub fn new(memory: impl AsRef<[AtomicU64]> + Send + Sync + 'static) -> Self {
        Self(Arc::new(memory))
    }

    pub(crate) fn all(&self) -> &[AtomicU64] {
        (*self.0).as_ref()
    }

    pub(crate) fn word(&self, offset: impl Into<u64>) -> &AtomicU64 {
        &self.all()[to_usize(offset.into() / 8)]
    }

    pub(crate) fn get(&self, offset: impl Into<u64>) -> u64 {
        self.word(offset).load(Relaxed)
    }

    pub(crate) fn set(&self, offset: impl Into<u64>, value: u64) {
        self.word(offset).store(value, Release);
    }

    pub(crate) fn fill(&self, offset: u64, bytes: u64, value: u64) {
        let words = &self.all()[to_usize(offset / 8)..][..to_usize(bytes / 8)];
        words.iter().for_each(|word| word.store(value, Relaxed));
    }

    /// Bytes that lie in one word change at once, so running code sees the old or the new.
    pub(crate) fn write(&self, offset: u32, mut bytes: &[u8]) {
        let (mut words, mut skip) = (&self.all()[offset as usize / 8..], offset as usize % 8);
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(8 - skip));
            let mut word = words[0].load(Relaxed).to_le_bytes();
            word[skip..][..part.len()].copy_from_slice(part);
            words[0].store(u64::from_le_bytes(word), Release);
            (words, skip, bytes) = (&words[1..], 0, rest);
        }
    }
}
