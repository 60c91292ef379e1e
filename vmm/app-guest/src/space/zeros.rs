//! Anonymous memory that is read and never written, which holds nothing.
//!
//! A read where no page has a frame yet maps the whole window to a page of zeros. The first write
//! there gives the window its frames, so it costs one exit for 2 MiB, as a first write does anywhere.
//! From then on the memory engine tells reads from writes, for which it needs the leaves' dirty bits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use rustix::mm::Advice;
use tiervm_memory::DirtyBits;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageRange};
use vm_memory::{MmapRegion, VolatileMemory};

use super::tables::{Leaf, WINDOW};
use super::{Area, Entry, Space};
use crate::Error;
use crate::cpu::SystemMemory;

/// Taking one leaf away flushes every leaf of the same page of zeros, so there are many. On the host
/// they are all its own page of zeros.
const PAGES_OF_ZEROS: u64 = 512;

/// In a frame's link: its leaf is to start with a clear dirty bit.
const STARTS_CLEAN: u64 = 1;

pub struct Zeros {
    system: Arc<SystemMemory>,
    pages: Vec<Page>,
    /// For each frame of private anonymous memory, the address of its leaf. After a fork another
    /// process may be left with the frame, so the leaf must still name it to be believed.
    links: MmapRegion,
}

impl Zeros {
    pub fn new(system: Arc<SystemMemory>, frames: u32) -> Result<Self, Error> {
        let page = |_| Page::containing(system.allocate()?).ok_or(Error::Exhausted);
        let links = MmapRegion::new(frames as usize * size_of::<u64>());
        Ok(Self {
            pages: (0..PAGES_OF_ZEROS).map(page).collect::<Result<_, _>>()?,
            links: links.map_err(|it| Error::host("map page tables")(std::io::Error::other(it)))?,
            system,
        })
    }

    fn link_of(&self, frame: Page) -> Option<&AtomicU64> {
        self.links
            .get_atomic_ref(frame.index() * size_of::<u64>())
            .ok()
    }

    fn leaf_in(&self, link: u64) -> Option<Leaf<'_>> {
        let address = link & !STARTS_CLEAN;
        (address != 0).then(|| Leaf::at(&self.system, address))
    }

    /// Gives a leaf a frame of private anonymous memory that has had no leaf before.
    pub fn map(&self, leaf: &Leaf, entry: Entry) {
        let link = self.link_of(entry.frame());
        let before = link.map_or(0, |link| link.swap(leaf.address(), Relaxed));
        leaf.set(entry.with_dirty_bit(before & STARTS_CLEAN == 0));
    }

    /// The same for a frame whose entry is there already.
    pub fn link(&self, leaf: &Leaf, frame: Page) {
        (self.link_of(frame).iter()).for_each(|link| link.store(leaf.address(), Relaxed));
    }

    /// The frames are no longer private anonymous memory.
    pub fn forget(&self, run: PageRange) {
        let links = run.pages().filter_map(|frame| self.link_of(frame));
        (links.filter(|link| link.load(Relaxed) != 0)).for_each(|link| link.store(0, Relaxed));
    }

    /// Drops KVM's copies of all leaves of a page of zeros.
    fn flush(&self, page: Page) {
        let address = self.system.word(page.address()).as_ptr();
        // SAFETY: it is a whole page of a private anonymous mapping, which nothing ever writes, so it
        // holds zeros before and after.
        let flushed =
            unsafe { rustix::mm::madvise(address.cast(), PAGE_SIZE, Advice::LinuxDontNeed) };
        flushed.expect("a page of our own mapping can be dropped");
    }
}

impl DirtyBits for Zeros {
    fn covers(&self, frame: Page) -> bool {
        (self.link_of(frame)).is_some_and(|link| link.load(Relaxed) & !STARTS_CLEAN != 0)
    }

    fn is_clear(&self, frame: Page) -> bool {
        let entry = (self.link_of(frame)).and_then(|link| self.leaf_in(link.load(Relaxed))?.get());
        entry.is_some_and(|entry| entry.frame() == frame && !entry.is_dirty())
    }

    fn set(&self, frame: Page, is_dirty: bool) {
        let before = self.link_of(frame).map(|link| match is_dirty {
            true => link.fetch_and(!STARTS_CLEAN, Relaxed),
            false => link.fetch_or(STARTS_CLEAN, Relaxed),
        });
        if let Some(leaf) = before.and_then(|link| self.leaf_in(link)) {
            leaf.set_dirty_bit(frame, is_dirty);
        }
    }
}

impl Space {
    /// Maps zeros wherever the area has no frame in the window of `address`.
    pub(super) fn map_zeros(&self, area: &Area, address: u64) -> Result<(), Error> {
        let window = address / WINDOW;
        let turn = (window + self.root() / PAGE_BYTES) % PAGES_OF_ZEROS;
        let entry = Entry::of_zeros(
            self.frames.zeros.pages[crate::to_usize(turn)],
            area.protection,
        );
        self.has_zeros.store(true, SeqCst);
        for page in (area.within(&(window * WINDOW..(window + 1) * WINDOW))).step_by(PAGE_SIZE) {
            let leaf = self.tables.create(page)?;
            if leaf.get().is_none() {
                leaf.set(entry);
            }
        }
        Ok(())
    }

    /// Must come before a leaf of `range` gets a frame, or loses any right.
    pub(super) fn unmap_zeros(&self, range: Range<u64>) {
        if self.has_zeros.load(SeqCst) {
            let take = |(_, leaf): (u64, Leaf)| leaf.zeros().inspect(|_| leaf.clear());
            let pages = BTreeSet::from_iter(self.tables.leaves(range).filter_map(take));
            pages
                .into_iter()
                .for_each(|page| self.frames.zeros.flush(page));
        }
    }

    /// Whether the program can read zeros there that take none of its memory.
    pub(super) fn reads_as_zeros(&self, address: u64) -> bool {
        self.tables
            .leaf(address)
            .is_some_and(|leaf| match leaf.get() {
                Some(entry) => {
                    entry.allows(false) && self.frames.memory().reads_as_zeros(entry.frame())
                }
                None => leaf.zeros().is_some(),
            })
    }
}
