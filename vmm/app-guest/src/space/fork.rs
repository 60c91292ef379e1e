//! Copy-on-write.
//!
//! Parent and child hold the same frames, so the memory engine counts, ages and evicts each once.
//! A private mapping of a file holds the page cache's in the same way. A private leaf to a frame with
//! several holders is read-only, and the first write gets a copy.

use tiervm_units::{PAGE_SIZE, PageRange};
use vm_memory::{Bytes, GuestAddress};

use super::areas::{Area, Inheritance};
use super::chores::Chore;
use super::{EVERYTHING, Layout, Space};
use crate::base::Error;
use crate::machine::Entry;

impl Space {
    /// The space of a child.
    pub fn fork(&self) -> Result<Self, Error> {
        let child = Self::new(
            self.machine.clone(),
            self.frames.clone(),
            self.origins.clone(),
        )?;
        let (own, mut layout) = (self.layout.write(), child.layout.write());
        (layout.heap, layout.policy) = (own.heap.clone(), own.policy);
        (layout.sites, layout.shuns_huge_pages) = (own.sites.clone(), own.shuns_huge_pages);
        let is_inherited = |area: &&Area| area.wishes.inheritance != Inheritance::Nothing;
        let is_copied =
            |area: &&Area| !area.is_shared() && area.wishes.inheritance == Inheritance::Contents;
        for mut area in own
            .areas
            .overlapping(&EVERYTHING)
            .filter(is_inherited)
            .cloned()
        {
            area.wishes.is_locked = false;
            child.dax_use.note(&area);
            layout.areas.insert(area);
        }
        // Other threads go on running. Once all is read-only, nothing changes until this is over.
        let copied = || own.areas.overlapping(&EVERYTHING).filter(is_copied);
        copied().for_each(|area| self.hold_off_writes(area));
        copied().try_for_each(|area| self.share_with(&child, area))?;
        drop(layout);
        Ok(child)
    }

    fn hold_off_writes(&self, area: &Area) {
        let writable = self
            .tables
            .entries(area.range.clone())
            .filter(|(.., it)| it.allows(true));
        let protect = writable.map(|(_, leaf, entry)| {
            leaf.set(entry.read_only());
            entry.frame()
        });
        for run in PageRange::runs(protect) {
            self.frames.memory().flush(run);
        }
    }

    /// A frame that holds nothing yet stays this space's own, so its first touch needs no copy.
    fn share_with(&self, child: &Self, area: &Area) -> Result<(), Error> {
        let runs = self.runs(area.range.clone()).into_iter();
        let mut shared = 0;
        let blank = runs.flat_map(|run| self.frames.memory().untouched(run));
        for ((address, leaf, entry), is_blank) in self.tables.entries(area.range.clone()).zip(blank)
        {
            if is_blank && !self.frames.is_shared(entry.frame().into()) {
                leaf.set(entry.with_rights(area.protection));
            } else {
                let theirs = child.tables.create(address)?;
                self.frames.share(entry.frame().into());
                theirs.set(entry);
                shared += u32::from(entry.is_seen());
            }
        }
        self.note_chore(Chore::Shared(shared));
        Ok(())
    }

    /// Makes the frame of the page at `address` this space's own. The layout is locked for writing.
    pub fn unshare(&self, layout: &Layout, area: &Area, address: u64) -> Result<(), Error> {
        let old = self
            .tables
            .get(address)
            .map(|entry| PageRange::from(entry.frame()));
        let Some(old) = old.filter(|old| self.frames.is_shared(*old)) else {
            return Ok(());
        };
        self.split_huge_at(address);
        let (memory, mut data) = (self.frames.memory(), [0; PAGE_SIZE]);
        memory.prefault(old, false);
        let read = memory
            .ram()
            .read_slice(&mut data, GuestAddress(old.start.address()));
        read.map_err(|_| Error::Exhausted)?;
        let (leaf, new) = (self.tables.create(address)?, self.frames.allocate(1)?);
        self.direct_new(layout, area, address, new);
        memory.prefault(new, true);
        let written = memory
            .ram()
            .write_slice(&data, GuestAddress(new.start.address()));
        written.map_err(|_| Error::Exhausted)?;
        // No thread may write to the copy while another's TLB still leads to the old frame.
        let entry = Entry::new(new.start, area.protection).seen();
        memory.places().fill(new.start);
        memory.note_first_writes(&[new.start]);
        self.note_chore(Chore::Copied {
            address,
            frames: [old.start, new.start],
        });
        leaf.set(entry.read_only());
        self.frames.zeros.link(&leaf, new.start);
        self.frames.free(old);
        leaf.set(entry);
        Ok(())
    }
}
