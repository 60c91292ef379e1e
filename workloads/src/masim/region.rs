//! A masim region: memory that stays untouched until a pattern reaches it.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Read};
use std::path::Path;

use super::script::Mode;
use crate::content::Content;
use crate::error::{Error, check};
use crate::words::{PAGE_BYTES, PAGE_WORDS, below, mix};

/// Writes store the byte that is already due, so a page's checksum holds for the whole run.
pub struct Region {
    memory: Vec<u8>,
    start: usize,
    pub bytes: usize,
    /// One for each page; zero until the page is first touched and filled.
    checksums: Vec<u16>,
    /// The bytes before this came from the data file.
    loaded: usize,
    content: Content,
}

impl Region {
    pub fn new(bytes: usize, content: Content) -> Result<Self, Error> {
        let pages = bytes.div_ceil(PAGE_BYTES);
        let reserved = (pages + 1) * PAGE_BYTES;
        // Zeroed memory comes untouched, but a failure to get it aborts; so ask first.
        Vec::<u8>::new()
            .try_reserve_exact(reserved)
            .map_err(|_| Error::Allocation(bytes))?;
        let memory = vec![0; reserved];
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Ok(Self {
            memory,
            start,
            bytes,
            checksums: vec![0; pages],
            loaded: 0,
            content,
        })
    }

    pub fn load(&mut self, data_file: &Path) -> io::Result<()> {
        let mut data = File::open(data_file)?.take(self.bytes as u64);
        let copied = io::copy(&mut data, &mut &mut self.memory[self.start..])?;
        let pages = usize::try_from(copied)
            .unwrap_or(self.bytes)
            .div_ceil(PAGE_BYTES);
        self.loaded = pages * PAGE_BYTES;
        (0..pages).for_each(|page| self.checksums[page] = self.checksum(page));
        Ok(())
    }

    #[inline]
    pub fn access(&mut self, offset: usize, mode: Mode) -> Result<(), Error> {
        let page = offset / PAGE_BYTES;
        if self.checksums[page] == 0 {
            self.fill(page);
        }
        let byte = &mut self.memory[self.start + offset];
        let due = if offset < self.loaded {
            black_box(*byte)
        } else {
            self.content.word(offset / 8, 0).to_le_bytes()[offset % 8]
        };
        if mode != Mode::Write {
            check(*byte == due, || format!("byte {offset} of a region"))?;
        }
        if mode != Mode::Read {
            *byte = black_box(due);
        }
        Ok(())
    }

    /// Checks the whole of a page that was just accessed.
    pub fn check_page(&self, offset: usize) -> Result<(), Error> {
        let page = offset / PAGE_BYTES;
        check(self.checksum(page) == self.checksums[page], || {
            format!("page {page} of a region")
        })
    }

    #[cold]
    fn fill(&mut self, page: usize) {
        let words = self.memory[self.start + page * PAGE_BYTES..][..PAGE_BYTES]
            .as_chunks_mut()
            .0;
        for (index, word) in (page * PAGE_WORDS..).zip(words) {
            *word = self.content.word(index, 0).to_le_bytes();
        }
        self.checksums[page] = self.checksum(page);
    }

    fn checksum(&self, page: usize) -> u16 {
        let words = self.memory[self.start + page * PAGE_BYTES..][..PAGE_BYTES]
            .as_chunks()
            .0;
        let sum = words.iter().fold(1_u64, |sum, &word| {
            sum.rotate_left(7).wrapping_add(u64::from_le_bytes(word))
        });
        u16::try_from(below(mix(sum), u16::MAX.into()) + 1).unwrap_or(u16::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Compressibility;

    #[test]
    fn a_data_file_survives_writes_and_a_lost_page_is_noticed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "some data").unwrap();
        let mut region = Region::new(10_000, Content::new(Compressibility::TYPICAL, 1)).unwrap();
        region.load(file.path()).unwrap();
        (0..10_000)
            .try_for_each(|offset| region.access(offset, Mode::Write))
            .unwrap();
        assert!(region.memory[region.start..].starts_with(b"some data\0"));
        region.check_page(0).and(region.check_page(9_999)).unwrap();
        region.memory.fill(0);
        assert!(region.check_page(0).is_err() && region.check_page(9_999).is_err());
    }
}
