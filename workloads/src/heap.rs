//! Pages that are checked when touched.

use std::ops::Range;

use crate::content::{Content, RECORD_WORDS};
use crate::error::{Error, check};
use crate::words::{Aligned, PAGE_BYTES, PAGE_WORDS};

/// A touch reads or rewrites the first record of its page.
pub struct Heap {
    words: Aligned<u64>,
    /// Rewrites of each page's first record.
    versions: Vec<u8>,
    content: Content,
}

impl Heap {
    pub fn new(bytes: usize, content: Content) -> Result<Self, Error> {
        let words = Aligned::new(bytes / 8, |index| content.word(index, 0))?;
        Ok(Self {
            words,
            versions: vec![0; bytes / PAGE_BYTES],
            content,
        })
    }

    pub fn pages(&self) -> usize {
        self.versions.len()
    }

    pub fn touch(&mut self, page: usize, write: bool) -> Result<(), Error> {
        let record = page * PAGE_WORDS..page * PAGE_WORDS + RECORD_WORDS;
        self.check(record.clone(), self.versions[page])?;
        if write {
            let version = self.versions[page].wrapping_add(1);
            self.versions[page] = version;
            record.for_each(|index| self.words[index] = self.content.word(index, version.into()));
        }
        Ok(())
    }

    /// Checks every byte.
    pub fn verify(&mut self) -> Result<(), Error> {
        (0..self.pages()).try_for_each(|page| {
            self.touch(page, false)?;
            self.check(page * PAGE_WORDS + RECORD_WORDS..(page + 1) * PAGE_WORDS, 0)
        })
    }

    fn check(&self, range: Range<usize>, version: u8) -> Result<(), Error> {
        let (words, page) = (&*self.words, range.start / PAGE_WORDS);
        let intact = self
            .content
            .matches(range, version.into(), |index| words[index]);
        check(intact, || format!("page {page} of the heap"))
    }
}
