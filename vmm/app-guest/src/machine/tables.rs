//! The guest's page tables, which are also the VMM's only record of which frame a page has.
//!
//! Shadow paging does not notice the VMM's writes here. Two rules make that safe: tables and
//! upper entries are never changed or freed, and whoever takes rights from a present leaf then
//! flushes or releases its frame, which drops KVM's copies on every vCPU. So the tables of a process
//! that has ended go to the next one whole, with their leaves cleared.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tiervm_units::{PAGE_BYTES, Page};

use super::protection::Protection;
use super::system_memory::SystemMemory;
use crate::base::Error;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
/// Set, but while the memory engine waits for a page's first write. The processor sets it then.
const DIRTY: u64 = 1 << 6;
/// User, accessed and dirty. With the last two preset, nothing but the VMM writes to an entry.
const ALWAYS: u64 = 1 << 2 | 1 << 5 | DIRTY;
/// The processor ignores these two. The leaf leads to a page of zeros, and counts as having no frame.
const ZEROS: u64 = 1 << 9;
/// The frame is the page cache's or a segment's, which holds it beside its mappings.
const BORROWED: u64 = 1 << 10;
/// The page is read-only so that a write to its translated code is noticed.
const GUARDED: u64 = 1 << 11;
/// The processor's model has seen the page used.
const SEEN: u64 = 1 << 52;
/// The leaf leads to a DAX device, and counts as having no frame.
const DAX: u64 = 1 << 53;
/// In place of a table of leaves, the entry maps all of its window.
const LARGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The address bits below each level's index, from the top level to the one above the leaves.
const UPPER_SHIFTS: [u32; 3] = [39, 30, 21];
/// What one table of leaves maps.
pub const WINDOW: u64 = 1 << 21;

/// A leaf that has a frame. It keeps the frame while the page is inaccessible.
#[derive(Clone, Copy)]
pub struct Entry(u64);

impl Entry {
    pub fn new(frame: Page, protection: Protection) -> Self {
        let bit = |wanted: bool, bit: u64| if wanted { bit } else { 0 };
        Self(
            frame.address()
                | ALWAYS
                | bit(protection != Protection::NONE, PRESENT)
                | bit(protection.allows(Protection::WRITE), WRITABLE)
                | bit(!protection.allows(Protection::EXECUTE), NO_EXECUTE),
        )
    }

    pub fn of_zeros(page: Page, protection: Protection) -> Self {
        Self(Self::new(page, protection).read_only().0 | ZEROS)
    }

    pub fn borrowed(frame: Page, protection: Protection) -> Self {
        Self(Self::new(frame, protection).0 | BORROWED)
    }

    pub fn of_dax(frame: Page, protection: Protection) -> Self {
        Self(Self::new(frame, protection).0 | DAX)
    }

    pub fn is_borrowed(self) -> bool {
        self.0 & BORROWED != 0
    }

    pub fn with_rights(self, protection: Protection) -> Self {
        let entry = Self(Self::new(self.frame(), protection).0 | self.0 & (BORROWED | SEEN | DAX));
        let entry = if self.is_guarded() {
            entry.guarded()
        } else {
            entry
        };
        entry.with_dirty_bit(self.is_dirty())
    }

    pub fn is_seen(self) -> bool {
        self.0 & SEEN != 0
    }

    pub fn seen(self) -> Self {
        Self(self.0 | SEEN)
    }

    pub fn is_guarded(self) -> bool {
        self.0 & GUARDED != 0
    }

    pub fn guarded(self) -> Self {
        Self(self.read_only().0 | GUARDED)
    }

    pub fn unguarded(self) -> Self {
        Self(self.0 & !GUARDED)
    }

    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    pub fn with_dirty_bit(self, is_dirty: bool) -> Self {
        Self(self.0 & !DIRTY | if is_dirty { DIRTY } else { 0 })
    }

    /// The same, for a frame that must be copied before it is written.
    pub fn read_only(self) -> Self {
        Self(self.0 & !WRITABLE)
    }

    pub fn frame(self) -> Page {
        Page::containing(self.0 & ADDRESS).expect("entries are made from pages")
    }

    /// Whether the program may read the page, or write it.
    pub fn allows(self, write: bool) -> bool {
        self.0 & PRESENT != 0 && (!write || self.0 & WRITABLE != 0)
    }
}

/// The place of one page's leaf.
pub struct Leaf<'a>(&'a AtomicU64, u64);

impl<'a> Leaf<'a> {
    pub fn at(memory: &'a SystemMemory, address: u64) -> Self {
        Self(memory.word(address), address)
    }

    /// In guest-physical memory.
    pub fn address(&self) -> u64 {
        self.1
    }

    pub fn get(&self) -> Option<Entry> {
        Some(Entry(self.0.load(Ordering::Acquire)))
            .filter(|it| it.0 != 0 && it.0 & (ZEROS | DAX) == 0)
    }

    /// The entry, if it leads to a DAX device.
    pub fn dax(&self) -> Option<Entry> {
        Some(Entry(self.0.load(Ordering::Acquire))).filter(|it| it.0 & DAX != 0)
    }

    pub fn prefetch(&self) {
        safe_arch::prefetch_t0(self.0);
    }

    /// The page of zeros that it leads to.
    pub fn zeros(&self) -> Option<Page> {
        let entry = Entry(self.0.load(Ordering::Acquire));
        (entry.0 & ZEROS != 0).then(|| entry.frame())
    }

    /// Only if the leaf has that frame. It needs no lock.
    pub fn set_dirty_bit(&self, frame: Page, is_dirty: bool) {
        let change = |bits: u64| {
            let new = Entry(bits).with_dirty_bit(is_dirty).0;
            (bits != 0 && bits & ADDRESS == frame.address() && new != bits).then_some(new)
        };
        let _ = self
            .0
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, change);
    }

    /// Only if it leads anywhere. Returns whether it was seen before, and needs no lock.
    #[inline]
    pub fn set_seen(&self, is_seen: bool) -> bool {
        let change =
            |bits: u64| (bits != 0 && Entry(bits).is_seen() != is_seen).then_some(bits ^ SEEN);
        let (Ok(before) | Err(before)) =
            self.0
                .fetch_update(Ordering::AcqRel, Ordering::Acquire, change);
        Entry(before).is_seen()
    }

    pub fn set(&self, entry: Entry) {
        self.0.store(entry.0, Ordering::Release);
    }

    pub fn clear(&self) {
        self.0.store(0, Ordering::Release);
    }
}

#[derive(Clone)]
pub struct PageTables {
    memory: Arc<SystemMemory>,
    root: u64,
}

impl PageTables {
    pub fn new(memory: Arc<SystemMemory>) -> Result<Self, Error> {
        Ok(Self {
            root: memory.allocate()?,
            memory,
        })
    }

    /// New tables that share with these the gigabyte around `address`.
    pub fn sharing(&self, address: u64) -> Result<Self, Error> {
        let [top, second, _] = UPPER_SHIFTS;
        let tables = Self::new(self.memory.clone())?;
        let own = self.below(self.below(self.root, address, top)?, address, second)?;
        let slot = tables.slot(tables.below(tables.root, address, top)?, address, second);
        slot.store(own | PRESENT | WRITABLE | ALWAYS, Ordering::Release);
        Ok(tables)
    }

    pub fn root(&self) -> u64 {
        self.root
    }

    pub fn memory(&self) -> &Arc<SystemMemory> {
        &self.memory
    }

    pub fn bytes(&self) -> u64 {
        self.memory.used_bytes()
    }

    fn slot(&self, table: u64, address: u64, shift: u32) -> &AtomicU64 {
        self.memory.word(table + (address >> shift & 511) * 8)
    }

    /// A page's leaf, or else the end of the range around it that has no tables.
    fn walk(&self, address: u64) -> Result<Leaf<'_>, u64> {
        let mut table = self.root;
        for shift in UPPER_SHIFTS {
            match self.slot(table, address, shift).load(Ordering::Acquire) {
                entry if entry == 0 || entry & LARGE != 0 => {
                    return Err(((address >> shift) + 1) << shift);
                }
                entry => table = entry & ADDRESS,
            }
        }
        Ok(self.leaf_in(table, address))
    }

    fn leaf_in(&self, table: u64, address: u64) -> Leaf<'_> {
        Leaf::at(&self.memory, table + (address >> 12 & 511) * 8)
    }

    pub fn leaf(&self, address: u64) -> Option<Leaf<'_>> {
        (address >> 47 == 0).then(|| self.walk(address).ok())?
    }

    pub fn get(&self, address: u64) -> Option<Entry> {
        self.leaf(address)?.get()
    }

    /// A page's leaf, with any tables that it needs.
    pub fn create(&self, address: u64) -> Result<Leaf<'_>, Error> {
        let mut table = self.root;
        for shift in UPPER_SHIFTS {
            table = self.below(table, address, shift)?;
        }
        Ok(self.leaf_in(table, address))
    }

    /// Maps a whole window for good, to frames that are aligned as it is. It has no leaves.
    pub fn map_large(&self, address: u64, entry: Entry) -> Result<(), Error> {
        let [top, second, third] = UPPER_SHIFTS;
        let table = self.below(self.below(self.root, address, top)?, address, second)?;
        (self.slot(table, address, third)).store(entry.0 | LARGE, Ordering::Release);
        Ok(())
    }

    /// The next table on the way to `address`, made if there is none.
    fn below(&self, table: u64, address: u64, shift: u32) -> Result<u64, Error> {
        let slot = self.slot(table, address, shift);
        if slot.load(Ordering::Acquire) == 0 {
            let entry = self.memory.allocate()? | PRESENT | WRITABLE | ALWAYS;
            // The loser of a race wastes a page, and uses the winner's.
            let _ = slot.compare_exchange(0, entry, Ordering::AcqRel, Ordering::Acquire);
        }
        Ok(slot.load(Ordering::Acquire) & ADDRESS)
    }

    /// The pages in `range` that have frames.
    pub fn entries(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Leaf<'_>, Entry)> {
        (self.leaves(range)).filter_map(|(address, leaf)| leaf.get().map(|it| (address, leaf, it)))
    }

    /// Those that have tables. Untouched reservations take no time.
    pub fn leaves(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Leaf<'_>)> {
        let mut next = range.start;
        std::iter::from_fn(move || {
            while next < range.end {
                let address = next;
                match self.walk(address) {
                    Err(end) => next = end,
                    Ok(leaf) => {
                        next += PAGE_BYTES;
                        return Some((address, leaf));
                    }
                }
            }
            None
        })
    }
}
