//! The pages of zeros, and the leaves' dirty bits, by which the memory engine tells reads from writes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::mm::Advice;
use tiervm_memory::DirtyBits;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageRange};
use vm_memory::{MmapRegion, VolatileMemory};

use crate::base::Error;
use crate::machine::{Entry, Leaf, SystemMemory};

/// In a frame's link: its leaf is to start with a clear dirty bit, or has ended with one.
pub const STARTS_CLEAN: u64 = 1;

pub const ENDED_CLEAN: u64 = 2;

pub const ADDRESS: u64 = !(STARTS_CLEAN | ENDED_CLEAN);

pub struct Zeros {
    system: Arc<SystemMemory>,
    /// Each table of leaves has its own, since shadow paging drops all leaves of a page that has over a
    /// thousand, as a flush does. On the host they are all its one page of zeros.
    pages: Mutex<FxHashMap<u64, Page>>,
    /// For each frame of private anonymous memory, the address of its leaf. After a fork another
    /// process may be left with the frame, so the leaf must still name it to be believed.
    links: MmapRegion,
}

impl Zeros {
    pub fn new(system: Arc<SystemMemory>, frames: u32) -> Result<Self, Error> {
        let links = MmapRegion::new(frames as usize * size_of::<u64>());
        Ok(Self {
            pages: Mutex::default(),
            links: links.map_err(|it| Error::host("map page tables")(std::io::Error::other(it)))?,
            system,
        })
    }

    pub fn page_for(&self, leaf: &Leaf) -> Result<Page, Error> {
        let (mut pages, table) = (self.pages.lock(), leaf.address() / PAGE_BYTES);
        if let Some(page) = pages.get(&table) {
            return Ok(*page);
        }
        let page = Page::containing(self.system.allocate()?).ok_or(Error::Exhausted)?;
        Ok(*pages.entry(table).or_insert(page))
    }

    fn link_of(&self, frame: Page) -> Option<&AtomicU64> {
        self.links
            .get_atomic_ref(frame.index() * size_of::<u64>())
            .ok()
    }

    fn leaf_in(&self, link: u64) -> Option<Leaf<'_>> {
        let address = link & ADDRESS;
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

    /// The entry has left its leaf. The engine looks at the frame once more as it frees it.
    pub fn note_end(&self, entry: Entry) {
        if let Some(link) = self.link_of(entry.frame()).filter(|_| !entry.is_dirty()) {
            link.fetch_or(ENDED_CLEAN, Relaxed);
        }
    }

    /// The frames are no longer private anonymous memory.
    pub fn forget(&self, run: PageRange) {
        let links = run.pages().filter_map(|frame| self.link_of(frame));
        (links.filter(|link| link.load(Relaxed) != 0)).for_each(|link| link.store(0, Relaxed));
    }

    /// Drops KVM's copies of all leaves of a page of zeros.
    #[expect(unsafe_code, reason = "protects a mapping")]
    pub fn flush(&self, page: Page) {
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
        (self.link_of(frame)).is_some_and(|link| link.load(Relaxed) & ADDRESS != 0)
    }

    fn is_clear(&self, frame: Page) -> bool {
        let link = self.link_of(frame).map_or(0, |link| link.load(Relaxed));
        match self.leaf_in(link).and_then(|leaf| leaf.get()) {
            Some(entry) if entry.frame() == frame => !entry.is_dirty(),
            _ => link & ENDED_CLEAN != 0,
        }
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
