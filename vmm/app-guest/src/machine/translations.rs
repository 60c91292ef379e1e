//! The translator's memory in the guest. It is not tiered, and is in no count of the program's.

use std::ops::Range;

use rustix::mm::Advice;
use tiervm_translate::Words;
use tiervm_units::{PAGE_BYTES, Page};

use super::Machine;
use super::protection::Protection;
use super::tables::{Entry, PageTables, WINDOW};
use crate::base::{Error, to_usize};

fn entry(address: u64, protection: Protection) -> Result<Entry, Error> {
    let frame = Page::containing(address).ok_or(Error::Exhausted)?;
    Ok(Entry::new(frame, protection))
}

impl Machine {
    /// Maps the arena for all processes. It must come first, to be aligned for huge pages: translated
    /// code is several times the program's size, and would miss the TLB more.
    #[expect(unsafe_code, reason = "advises on a mapping")]
    pub fn map_arena(&self, address: u64, bytes: u64) -> Result<Words, Error> {
        let whole = bytes.next_multiple_of(WINDOW);
        let start = self.system.allocate_apart(whole)?;
        let host = self.system.word(start).as_ptr().cast();
        // SAFETY: the advice changes no contents. A host that refuses it uses small pages.
        let _ = unsafe { rustix::mm::madvise(host, to_usize(whole), Advice::LinuxHugepage) };
        for offset in (0..whole).step_by(to_usize(WINDOW)) {
            (self.tables).map_large(address + offset, entry(start + offset, Protection::CODE)?)?;
        }
        Ok(self.system.words(start..start + bytes))
    }

    /// Writable memory at `range` in these tables, or in all. It is mapped at its first use, and stays
    /// with the tables.
    pub fn map_for_translator(
        &self,
        tables: Option<&PageTables>,
        range: Range<u64>,
    ) -> Result<Words, Error> {
        let (tables, bytes) = (tables.unwrap_or(&self.tables), range.end - range.start);
        let start = match tables.get(range.start) {
            Some(entry) => entry.frame().address(),
            None => {
                let start = self.system.allocate_apart(bytes)?;
                // The first leaf comes last, since it stands for all.
                for offset in (0..bytes / PAGE_BYTES).rev().map(|page| page * PAGE_BYTES) {
                    (tables.create(range.start + offset)?)
                        .set(entry(start + offset, Protection::DATA)?);
                }
                start
            }
        };
        Ok(self.system.words(start..start + bytes))
    }
}
