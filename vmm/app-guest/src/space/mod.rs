//! A process's address space: areas, the frames behind them, and the VMM's access to both.
//!
//! An area costs nothing until it is touched. Then the pages around the touch get frames, so that
//! the program seldom exits for a fault. Whether a frame's data is in DRAM, in a far tier or still
//! in its file is the memory engine's business, and invisible here.

mod access;
mod advice;
mod areas;
mod change;
mod chores;
mod code;
mod dax;
mod fork;
mod huge;
mod nodes;
mod sites;
mod touches;
mod usage;
mod zeros;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use rangemap::RangeMap;
use tiervm_clock::AddressSpace;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_memory::{Neighbour, Sequel};
use tiervm_symbols::Frame;
use tiervm_translate::Lookups;
use tiervm_units::{PAGE_BYTES, Page, PageRange, Place, Site};

use crate::base::{Error, page_floor};
use crate::frames::Frames;
use crate::machine::{Entry, Machine, PageTables, Protection, Vcpu, WINDOW, tables};
pub use advice::Touch;
use areas::Areas;
pub use areas::{Area, Backing, Inheritance};
pub use change::{MOST_AREAS, Move, Placement};
pub use chores::{Chore, take_chores};
pub use nodes::{MemoryPolicy, Mode, Nodes};
pub use sites::Origins;
pub use usage::Usage;

pub const EVERYTHING: Range<u64> = 0..PROGRAM_END;

/// Why a page cannot be used.
pub enum Fault {
    Unmapped,
    Forbidden,
    BeyondEndOfFile,
    Failed(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub struct Space {
    machine: Arc<Machine>,
    frames: Arc<Frames>,
    origins: Arc<Origins>,
    /// Held for writing while leaves change, and for reading while the VMM uses a page's frame.
    layout: RwLock<Layout>,
    tables: PageTables,
    /// The processes that run in it: more than one between `vfork` and `execve`.
    users: AtomicU32,
    last_count: Mutex<usage::LastCount>,
    /// Whether any leaf has ever led to a page of zeros.
    has_zeros: AtomicBool,
    /// How often pages have lost their contents or their address.
    unmappings: AtomicU64,
    dax_use: dax::DaxUse,
    /// The translator's, for each detail that has been used.
    lookups: [OnceLock<Arc<Lookups>>; 3],
}

#[derive(Default)]
pub struct Layout {
    areas: Areas,
    /// From the first break to the current one.
    heap: Range<u64>,
    /// The process's own policy, and whether new areas are locked.
    policy: MemoryPolicy,
    locks_new_areas: bool,
    /// `mlockall` has asked that locked areas be touched at once.
    fills_locked_areas: bool,
    shuns_huge_pages: bool,
    /// The allocations, if anything asks for them.
    sites: RangeMap<u64, Site>,
    code: code::Code,
}

/// The whole pages from `start` that hold `bytes`, if a program may map them.
pub fn page_range(start: u64, bytes: u64) -> Option<Range<u64>> {
    let end = start.checked_add(bytes.checked_next_multiple_of(PAGE_BYTES)?)?;
    (start.is_multiple_of(PAGE_BYTES) && end <= PROGRAM_END).then_some(start..end)
}

impl Space {
    pub fn new(
        machine: Arc<Machine>,
        frames: Arc<Frames>,
        origins: Arc<Origins>,
    ) -> Result<Self, Error> {
        Ok(Self {
            tables: machine.take_tables()?,
            machine,
            frames,
            origins,
            layout: RwLock::default(),
            users: AtomicU32::new(1),
            last_count: Mutex::default(),
            has_zeros: AtomicBool::new(false),
            unmappings: AtomicU64::new(0),
            dax_use: Default::default(),
            lookups: Default::default(),
        })
    }

    fn tables(&self) -> &PageTables {
        &self.tables
    }

    /// For CR3. No other space has the same while this one lasts.
    pub fn root(&self) -> u64 {
        self.tables.root()
    }

    pub fn join(&self) {
        self.users.fetch_add(1, SeqCst);
    }

    /// The last to leave frees the memory, and need not wait for whoever else is looking at it.
    pub fn leave(&self) {
        if self.users.fetch_sub(1, SeqCst) == 1 {
            self.remove(&mut self.layout.write(), &EVERYTHING);
        }
    }

    /// What names a word of shared memory in every process that maps it.
    pub fn shared_address(&self, address: u64) -> Option<u64> {
        self.layout
            .read()
            .areas
            .at(address)
            .filter(|area| area.is_shared())?;
        let mapped = || self.translate(address);
        mapped().or_else(|| {
            self.fault(address, Protection::READ)
                .ok()
                .and_then(|()| mapped())
        })
    }

    pub fn areas(&self, range: &Range<u64>) -> Vec<Area> {
        let layout = self.layout.read();
        layout.areas.overlapping(range).cloned().collect()
    }

    pub fn is_mapped(&self, range: &Range<u64>) -> bool {
        self.layout.read().areas.covers(range)
    }

    pub fn heap(&self) -> Range<u64> {
        self.layout.read().heap.clone()
    }

    pub fn is_resident(&self, address: u64) -> bool {
        let (memory, entry) = (self.frames.memory(), self.tables().get(address));
        let in_cache = || {
            let area = self.layout.read().areas.at(address).cloned()?;
            area.cached()?.frame_at(area.offset(address))
        };
        if self.dax_address(address).is_some() {
            return true;
        }
        // A page that was allocated ahead needs no fault, but is not the program's until touched.
        entry
            .map(Entry::frame)
            .or_else(in_cache)
            .is_some_and(|frame| {
                memory.holdings(frame.into())[0].is_some_and(|it| {
                    it.is_file || it.place == Place::Dram || memory.is_resident(frame)
                })
            })
    }

    /// Makes the page at `address` usable for `access`, if its area allows that.
    pub fn fault(&self, address: u64, access: Protection) -> Result<(), Fault> {
        let mut layout = self.layout.write();
        if access == Protection::WRITE {
            self.drop_guard(&mut layout, page_floor(address));
        }
        let area = layout.areas.at(address).ok_or(Fault::Unmapped)?;
        if !area.protection.allows(access) {
            return Err(Fault::Forbidden);
        }
        if area.is_dax() {
            return self.map_dax(area, address);
        }
        let window = self.window();
        let first = address / window * window;
        let around = area.within(&(first..first + window));
        let is_new = self.tables().get(address).is_none();
        if is_new && area.is_anonymous() && access == Protection::READ {
            return Ok(self.map_zeros(area, address)?);
        }
        self.populate(&layout, area, around.clone())?;
        if is_new && area.is_anonymous() {
            self.continue_touches(page_floor(address), around.clone());
        }
        let entry = self.tables().get(address).ok_or(Fault::BeyondEndOfFile)?;
        if access == Protection::WRITE && !entry.allows(true) {
            self.unshare(&layout, area, page_floor(address))?;
            // After a child has gone, one fault makes good many pages.
            self.set_rights(area, around);
        }
        Ok(())
    }

    /// Frames that are neighbours to the program need not be so in RAM, so the memory engine is told
    /// when a first touch comes from the page beside some new ones.
    fn continue_touches(&self, page: u64, around: Range<u64>) -> Option<()> {
        let frame = |address| self.tables().get(address).map(Entry::frame);
        let (from, run) = if page == around.start {
            (
                Neighbour::Below(frame(page - PAGE_BYTES)?),
                *self.runs(around).first()?,
            )
        } else if page + PAGE_BYTES == around.end {
            (
                Neighbour::Above(frame(around.end)?),
                *self.runs(around).last()?,
            )
        } else {
            return None;
        };
        self.frames.memory().touch_sequel(Sequel { from, run });
        Some(())
    }

    /// How much one fault populates. It shrinks as frames run short, so that a program that
    /// touches a page here and there still reaches its memory limit first.
    fn window(&self) -> u64 {
        match self.frames.taken() / (self.frames.total() / 8) {
            0..4 => WINDOW,
            4 => 16 * PAGE_BYTES,
            _ => PAGE_BYTES,
        }
    }

    /// Gives a frame to each page of `range` that has none, up to the end of the area's file.
    fn populate(&self, layout: &Layout, area: &Area, mut range: Range<u64>) -> Result<(), Error> {
        if let Some(file) = area.file() {
            let left = file.size().saturating_sub(area.offset(range.start));
            range.end = range
                .end
                .min(range.start + left.next_multiple_of(PAGE_BYTES));
        }
        self.unmap_zeros(range.clone());
        let pages = |from: u64| (from..range.end).step_by(tiervm_units::PAGE_SIZE);
        let is_empty = |&address: &u64| self.tables().get(address).is_none();
        let mut next = range.start;
        while let Some(first) = pages(next).find(is_empty) {
            self.tables().create(first)?;
            let in_table = |&address: &u64| address / WINDOW == first / WINDOW;
            let wanted = pages(first).take_while(in_table).take_while(is_empty);
            let count = wanted.fold(0, |count, _| count + 1);
            let run = match self.takes_huge(layout, area, first, count) {
                true => self.frames.allocate_huge()?,
                false => self.frames_for(area, first, count)?,
            };
            self.direct_new(layout, area, first, run);
            for (address, frame) in pages(first).zip(run.pages()) {
                let (leaf, rights) = (self.tables().create(address)?, area.protection);
                match area.backing {
                    Backing::Anonymous => self.frames.zeros.map(&leaf, Entry::new(frame, rights)),
                    Backing::PrivateFile(..) => {
                        leaf.set(Entry::borrowed(frame, rights).read_only())
                    }
                    _ => leaf.set(Entry::borrowed(frame, rights)),
                }
            }
            next = first + run.bytes();
        }
        Ok(())
    }

    /// Frames for at most `count` pages of `area` from `address` on, which the caller then holds.
    fn frames_for(&self, area: &Area, address: u64, count: u32) -> Result<PageRange, Error> {
        let offset = area.offset(address);
        match &area.backing {
            Backing::Anonymous => self.frames.allocate(count),
            Backing::PrivateFile(_, pages) | Backing::SharedFile(_, pages) => {
                pages.lend(offset, count)
            }
            Backing::Segment(_, segment) => segment.lend(offset, count),
            Backing::Dax(..) => unreachable!("a device's pages have no frames"),
        }
    }

    /// Gives the leaves of `range` the area's protection, as far as their frames may be written.
    fn set_rights(&self, area: &Area, range: Range<u64>) {
        self.change_dax(area, range.clone(), |leaf, entry| {
            leaf.set(entry.with_rights(area.protection))
        });
        let entries = || self.tables().entries(range.clone());
        let sharers = self
            .frames
            .sharers(entries().map(|(.., entry)| entry.frame()));
        for ((_, leaf, entry), sharers) in entries().zip(sharers) {
            let full = entry.with_rights(area.protection);
            let must_be_copied = !area.is_shared() && !entry.allows(true) && sharers > 0;
            leaf.set(if must_be_copied {
                full.read_only()
            } else {
                full
            });
        }
    }

    /// The frames behind `range`, joined into runs.
    fn runs(&self, range: Range<u64>) -> Vec<PageRange> {
        PageRange::runs(self.tables().entries(range).map(|(.., e)| e.frame()))
    }

    /// Takes the frames from `range`, which lies in `area`.
    fn depopulate(&self, layout: &Layout, area: &Area, range: Range<u64>) {
        self.note_unmapping(range.clone());
        self.unmap_zeros(range.clone());
        self.change_dax(area, range.clone(), |leaf, _| leaf.clear());
        let take = |(_, leaf, entry): (u64, tables::Leaf, Entry)| -> Page {
            self.frames.zeros.note_end(entry);
            leaf.clear();
            entry.frame()
        };
        // Borrowed frames outlive the area. Only shared memory keeps the nodes that it was given.
        let has_policy = area.wishes.policy.unwrap_or(layout.policy) != MemoryPolicy::default();
        let takes_wishes = area.wishes.is_locked || has_policy && !area.is_shared();
        for run in PageRange::runs(self.tables().entries(range.clone()).map(take)) {
            if takes_wishes && !area.is_anonymous() {
                self.frames.memory().forget_wishes(run);
            }
            self.frames.free(run);
        }
        if let Backing::PrivateFile(_, pages) | Backing::SharedFile(_, pages) = &area.backing {
            pages.let_go(&area.offsets(&range));
        }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        self.remove(&mut self.layout.write(), &EVERYTHING);
        self.machine.return_tables(self.tables.clone());
    }
}

impl AddressSpace for Space {
    fn translate(&self, address: u64) -> Option<u64> {
        let Some(entry) = self.tables().get(address) else {
            return self.dax_address(address);
        };
        (address < PROGRAM_END && entry.allows(false) && !self.reads_as_zeros(address))
            .then(|| entry.frame().address() + address % PAGE_BYTES)
    }

    fn is_program(&self, ip: u64) -> bool {
        !Vcpu::is_stub(ip)
    }

    fn maps_dax(&self) -> bool {
        self.dax_use.has_mapped()
    }

    fn frame_at(&self, address: u64) -> Frame {
        self.code_at(address)
    }

    fn read_untiered(&self, address: u64, into: &mut [u8]) -> bool {
        if self.reads_as_zeros(address) {
            into.fill(0);
            return true;
        }
        let entry = self.tables.get(address);
        entry.filter(|it| it.allows(false)).is_some_and(|it| {
            (self.machine).read_system(it.frame().address() + address % PAGE_BYTES, into)
        })
    }
}
