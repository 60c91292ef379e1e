//! A hash index over a slab of fixed-size values.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, RwLock};

use crate::content::Content;
use crate::error::{Error, check};
use crate::words::{Aligned, below, mix};

#[derive(Default)]
struct Entry {
    /// The key plus one; zero marks a free entry.
    tag: usize,
    /// Rewrites so far. The lock also guards the value's words.
    version: RwLock<u32>,
}

/// Holds the keys `0..count`, with their values in that order.
pub struct Store {
    index: Aligned<Entry>,
    values: Aligned<AtomicU64>,
    value_words: usize,
    content: Content,
}

impl Store {
    pub fn load(count: usize, value_words: usize, content: Content) -> Result<Self, Error> {
        let mut store = Self {
            index: Aligned::new(count + count / 3 + 1, |_| Entry::default())?,
            values: Aligned::new(count * value_words, |i| AtomicU64::new(content.word(i, 0)))?,
            value_words,
            content,
        };
        for key in 0..count {
            let place = store.probe(key);
            store.index[place].tag = key + 1;
        }
        Ok(store)
    }

    /// Reads a value and checks all of it.
    pub fn get(&self, key: usize) -> Result<(), Error> {
        let version = self
            .version(key)?
            .read()
            .unwrap_or_else(PoisonError::into_inner);
        let values = &*self.values;
        let intact = self
            .content
            .matches(self.words(key), *version, |i| values[i].load(Relaxed));
        check(intact, || format!("the value of key {key}"))
    }

    pub fn put(&self, key: usize) -> Result<(), Error> {
        let mut version = self
            .version(key)?
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        *version = version.wrapping_add(1);
        for index in self.words(key) {
            self.values[index].store(self.content.word(index, *version), Relaxed);
        }
        Ok(())
    }

    fn words(&self, key: usize) -> Range<usize> {
        key * self.value_words..(key + 1) * self.value_words
    }

    fn version(&self, key: usize) -> Result<&RwLock<u32>, Error> {
        let entry = &self.index[self.probe(key)];
        check(entry.tag != 0, || format!("the index entry of key {key}"))?;
        Ok(&entry.version)
    }

    /// The place of the key's entry, or of the free one where it belongs.
    fn probe(&self, key: usize) -> usize {
        let index = &*self.index;
        let mut place = below(mix(key as u64), index.len());
        while index[place].tag != 0 && index[place].tag != key + 1 {
            place = (place + 1) % index.len();
        }
        place
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Compressibility;

    #[test]
    fn a_lost_write_fails_the_next_read() {
        let content = Content::new(Compressibility::TYPICAL, 1);
        let store = Store::load(100, 32, content).unwrap();
        store.put(7).unwrap();
        store.get(7).unwrap();
        store.values[7 * 32].store(content.word(7 * 32, 0), Relaxed);
        assert!(matches!(store.get(7), Err(Error::WrongData(_))));
    }
}
