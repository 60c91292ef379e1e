//! System calls on the address space.

use std::ops::Range;
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_symbols::Stopped;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};

use super::io::{Buffers, PIECE, in_pieces};
use super::valid;
use crate::base::page_floor;
use crate::files::{Kind, OpenFile, PUNCH};
use crate::frames::Segment;
use crate::machine::Protection;
use crate::space::{Area, Backing, EVERYTHING, Inheritance, Move, Placement, Touch, page_range};
use crate::thread::Thread;

/// What `MAP_SHARED_VALIDATE` lets through, with the sizes of huge pages. Only a DAX device takes `MAP_SYNC`.
const VALID_FLAGS: i32 = libc::MAP_TYPE
    | libc::MAP_FIXED
    | libc::MAP_FIXED_NOREPLACE
    | libc::MAP_ANONYMOUS
    | libc::MAP_32BIT
    | libc::MAP_GROWSDOWN
    | libc::MAP_DENYWRITE
    | libc::MAP_EXECUTABLE
    | libc::MAP_LOCKED
    | libc::MAP_NORESERVE
    | libc::MAP_POPULATE
    | libc::MAP_NONBLOCK
    | libc::MAP_STACK
    | libc::MAP_HUGETLB
    | 0x1f << libc::MAP_HUGE_SHIFT;

fn protection(bits: i32) -> Protection {
    let has = |bit| bits & bit != 0;
    Protection::new(
        has(libc::PROT_READ),
        has(libc::PROT_WRITE),
        has(libc::PROT_EXEC),
    )
}

fn pages(address: u64, bytes: u64) -> Result<Range<u64>> {
    valid(address.is_multiple_of(PAGE_BYTES))?;
    page_range(address, bytes).ok_or(Errno::NOMEM)
}

/// Frees part of an area's shared memory or file, for all who map it.
fn punch(area: &Area, part: Range<u64>) -> Result<()> {
    valid(!area.is_anonymous())?;
    let offsets = area.offsets(&part);
    let Range { start, end } = offsets;
    match &area.backing {
        _ if !area.may_be_written => Err(Errno::ACCESS),
        Backing::Segment(_, segment) => segment.clear(&offsets).map_err(|_| Errno::NOMEM),
        Backing::SharedFile(file, pages) => (pages.file).change(offsets, || {
            rustix::fs::fallocate(&file.host, PUNCH, start, end - start)
        }),
        Backing::Dax(..) => Err(Errno::NODEV),
        _ => Err(Errno::ACCESS),
    }
}

impl Thread {
    fn note_allocation(&self, range: Range<u64>) {
        let kvm_bindings::kvm_regs { rip, rsp, rbp, .. } = self.regs;
        (self.space()).note_allocation(range, Stopped { rip, rsp, rbp });
    }

    /// Touches the locked areas of `range`, unless they are to be locked only as they are touched.
    fn fill_if_locked(&self, range: &Range<u64>) {
        if !range.is_empty() && self.space().fills_locked_areas() {
            // The stack is mapped whole here, where Linux's has only what it has grown to.
            let is_due = |area: &Area| area.wishes.is_locked && area.range.end != PROGRAM_END;
            for area in self.space().areas(range).into_iter().filter(is_due) {
                // Another thread may have unmapped it since.
                let _ = self.space().prefault(&area.within(range), Touch::Own);
            }
        }
    }

    pub fn set_break(&self, wanted: u64) -> Result<u64> {
        let (before, after) = (self.space().heap().end, self.space().set_break(wanted));
        let [start, end] = [before, after].map(|it| it.next_multiple_of(PAGE_BYTES));
        self.note_allocation(start..end);
        self.fill_if_locked(&(start..end));
        Ok(after)
    }

    pub fn map(
        &self,
        address: u64,
        bytes: u64,
        rights: i32,
        flags: i32,
        descriptor: i32,
        offset: u64,
    ) -> Result<u64> {
        let has = |flag| flags & flag != 0;
        valid(bytes > 0 && offset.is_multiple_of(PAGE_BYTES) && has(libc::MAP_SHARED_VALIDATE))?;
        let placement = match () {
            () if has(libc::MAP_FIXED_NOREPLACE) => Placement::Exactly(pages(address, 0)?.start),
            () if has(libc::MAP_FIXED) => Placement::Replacing(pages(address, 0)?.start),
            () if has(libc::MAP_32BIT) => Placement::Low,
            () => Placement::Near(address),
        };
        // Programs ask in this way whether a file lies on persistent memory.
        let is_validated = flags & libc::MAP_TYPE == libc::MAP_SHARED_VALIDATE;
        let is_dax = |file: Arc<OpenFile>| matches!(file.kind, Kind::Dax(_));
        let syncs = !has(libc::MAP_ANONYMOUS) && self.file(descriptor).is_ok_and(is_dax);
        if is_validated && flags & !(VALID_FLAGS | (libc::MAP_SYNC * i32::from(syncs))) != 0 {
            return Err(Errno::OPNOTSUPP);
        }
        // As on a host with no huge pages set aside.
        if has(libc::MAP_HUGETLB) {
            return Err(Errno::NOMEM);
        }
        if has(libc::MAP_GROWSDOWN) {
            self.ignores("MAP_GROWSDOWN", "the mapping does not grow");
        }
        let protection = protection(rights);
        let mut area = Area::anonymous(0..bytes, protection);
        area.wishes.is_locked = has(libc::MAP_LOCKED);
        area.wishes.shuns_huge_pages = has(libc::MAP_STACK) && self.space().has_huge_pages();
        if !has(libc::MAP_ANONYMOUS) {
            (offset.saturating_add(bytes) < 1 << 62)
                .then_some(())
                .ok_or(Errno::OVERFLOW)?;
            self.back_with_file(&mut area, descriptor, offset, has(libc::MAP_SHARED))?;
        }
        if area.is_anonymous() && has(libc::MAP_SHARED) {
            area.backing = Backing::Segment(None, Segment::new(self.kernel.frames.clone()));
        }

        let is_file = area.file().is_some();
        let start = self.space().place(placement, area)?;
        if !is_file {
            self.note_allocation(pages(start, bytes)?);
        }
        match has(libc::MAP_LOCKED) || has(libc::MAP_POPULATE) && !has(libc::MAP_NONBLOCK) {
            true => self.space().prefault(&pages(start, bytes)?, Touch::Own)?,
            false => self.fill_if_locked(&pages(start, bytes)?),
        }
        Ok(start)
    }

    fn back_with_file(
        &self,
        area: &mut Area,
        descriptor: i32,
        offset: u64,
        is_shared: bool,
    ) -> Result<()> {
        let file = self.file(descriptor)?;
        let writes = is_shared && area.protection.allows(Protection::WRITE);
        if !file.is_readable() || (writes && !file.is_writable()) {
            return Err(Errno::ACCESS);
        }
        (area.shift, area.may_be_written) = (offset, !is_shared || file.is_writable());
        if let Kind::Dax(number) = file.kind {
            area.backing = Backing::Dax(file, number);
            return valid(is_shared);
        }
        area.backing = match file.cached() {
            Ok(cached) => {
                // Code is looked at in the host's file, which must not be behind.
                if !is_shared && area.protection.allows(Protection::EXECUTE) {
                    cached.publish()?;
                }
                self.kernel.backing_for(&file, is_shared)?
            }
            Err(_) if file.path().as_os_str() == "/dev/zero" => Backing::Anonymous,
            Err(_) if file.status()?.kind() != FileType::RegularFile => return Err(Errno::NODEV),
            Err(_) if file.bypasses_cache => self.kernel.backing_for(&file, is_shared)?,
            Err(_) if !writes => self.kernel.backing_for(&file, false)?,
            Err(_) => return Err(Errno::NODEV),
        };
        Ok(())
    }

    pub fn unmap(&self, address: u64, bytes: u64) -> Result<()> {
        valid(bytes > 0)?;
        let range = page_range(address, bytes).ok_or(Errno::INVAL)?;

        self.space().unmap(&range)
    }

    pub fn protect(&self, address: u64, bytes: u64, rights: i32) -> Result<()> {
        let mut range = pages(address, bytes)?;
        valid(rights & libc::PROT_GROWSUP == 0)?;
        if rights & libc::PROT_GROWSDOWN != 0 {
            let lowest = self.space().areas(&range).into_iter().next();
            range.start = lowest
                .filter(Area::is_anonymous)
                .ok_or(Errno::INVAL)?
                .range
                .start;
        }
        // A thread's heap grows by opening up a reservation.
        let is_reserved = |area: &Area| area.is_anonymous() && area.protection == Protection::NONE;
        if protection(rights) != Protection::NONE && self.kernel.platform.memory.wants_sites() {
            let areas = self.space().areas(&range).into_iter().filter(is_reserved);
            areas.for_each(|area| self.note_allocation(area.within(&range)));
        }
        self.space().protect(&range, protection(rights))
    }

    pub fn remap(
        &self,
        address: u64,
        bytes: u64,
        new_bytes: u64,
        flags: i32,
        target: u64,
    ) -> Result<u64> {
        const TO_TARGET: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        valid(bytes > 0 && new_bytes > 0)?;
        let movement = match flags {
            0 => Move::Never,
            libc::MREMAP_MAYMOVE => Move::IfNeeded,
            TO_TARGET => Move::To(pages(target, 0)?.start),
            _ => return Err(Errno::INVAL),
        };
        let old = pages(address, bytes)?;
        let start = self.space().remap(old.clone(), new_bytes, movement)?;

        self.fill_if_locked(&(start + (old.end - old.start)..pages(start, new_bytes)?.end));
        Ok(start)
    }

    pub fn advise(&self, address: u64, bytes: u64, advice: i32) -> Result<()> {
        let range = pages(address, bytes)?;
        let (space, areas) = (self.space(), self.space().areas(&range));
        let inherit = |inheritance| space.set_inheritance(&range, inheritance);
        let allow = |access| areas.iter().all(|area| area.protection.allows(access));
        let takes_pages = [
            libc::MADV_DONTNEED,
            libc::MADV_FREE,
            libc::MADV_REMOVE,
            libc::MADV_COLD,
            libc::MADV_PAGEOUT,
        ];
        valid(!(takes_pages.contains(&advice) && areas.iter().any(|it| it.wishes.is_locked)))?;
        if [libc::MADV_FREE, libc::MADV_WIPEONFORK].contains(&advice) {
            valid(areas.iter().all(Area::is_anonymous))?;
        }
        match advice {
            libc::MADV_DONTNEED => self.space().discard(&range)?,
            libc::MADV_FREE => space.discard(&range)?,
            libc::MADV_REMOVE => areas
                .iter()
                .try_for_each(|area| punch(area, area.within(&range)))?,
            libc::MADV_POPULATE_READ => {
                valid(allow(Protection::READ))?;
                space.prefault(&range, Touch::Read)?
            }
            libc::MADV_POPULATE_WRITE => {
                valid(allow(Protection::WRITE))?;
                space.prefault(&range, Touch::Write)?
            }
            libc::MADV_WILLNEED => space.prefetch(&range),
            libc::MADV_SEQUENTIAL => {
                for area in &areas {
                    match area.cached().filter(|cached| cached.segment.is_none()) {
                        Some(cached) => cached.expect_reads_in_order(true),
                        None => self.ignores(
                            "MADV_SEQUENTIAL on anonymous memory",
                            "its pages stay as long as any others after their use",
                        ),
                    }
                }
            }
            libc::MADV_COLD | libc::MADV_PAGEOUT => {
                space.cool(&range, advice == libc::MADV_PAGEOUT)
            }
            libc::MADV_DONTFORK => inherit(Inheritance::Nothing)?,
            libc::MADV_WIPEONFORK => inherit(Inheritance::Zeros)?,
            libc::MADV_DOFORK | libc::MADV_KEEPONFORK => inherit(Inheritance::Contents)?,
            libc::MADV_HUGEPAGE | libc::MADV_NOHUGEPAGE => {
                space.shun_huge_pages_in(&range, advice == libc::MADV_NOHUGEPAGE)?
            }
            libc::MADV_NORMAL | libc::MADV_RANDOM => (areas.iter().filter_map(Area::cached))
                .for_each(|cached| cached.expect_reads_in_order(false)),
            // No core is dumped, and Linux too merges nothing by default.
            libc::MADV_MERGEABLE..=libc::MADV_UNMERGEABLE
            | libc::MADV_DONTDUMP..=libc::MADV_DODUMP => {}
            _ => return Err(Errno::INVAL),
        }
        space.is_mapped(&range).then_some(()).ok_or(Errno::NOMEM)
    }

    pub fn sync_mapping(&self, address: u64, bytes: u64, flags: i32) -> Result<()> {
        valid([0, libc::MS_SYNC, libc::MS_ASYNC].contains(&(flags & !libc::MS_INVALIDATE)))?;
        let range = pages(address, bytes)?;
        for area in self.space().areas(&range) {
            if flags & libc::MS_INVALIDATE != 0 && area.wishes.is_locked {
                return Err(Errno::BUSY);
            }
            valid(!area.is_dax() || flags & libc::MS_SYNC == 0)?;
            if let Some(cached) = area.cached() {
                cached.synchronise(&area.offsets(&area.within(&range)))?;
            }
            if let Backing::SharedFile(file, _) = &area.backing
                && flags & libc::MS_SYNC != 0
            {
                rustix::fs::fdatasync(&file.host)?;
            }
        }
        (self.space().is_mapped(&range))
            .then_some(())
            .ok_or(Errno::NOMEM)
    }

    pub fn residency(&self, address: u64, bytes: u64, vector: u64) -> Result<()> {
        let range = pages(address, bytes)?;
        if !self.space().is_mapped(&range) {
            return Err(Errno::NOMEM);
        }
        for (index, page) in range.step_by(PAGE_SIZE).enumerate() {
            let resident = u8::from(self.space().is_resident(page));
            (self.space()).put(vector.wrapping_add(index as u64), &resident)?;
        }
        Ok(())
    }

    /// `flags` may ask that pages are locked only as they are touched.
    pub fn lock_memory(&self, address: u64, bytes: u64, flags: u32, locks: i32) -> Result<()> {
        valid(flags & !libc::MLOCK_ONFAULT == 0)?;
        let range = pages(
            page_floor(address),
            bytes.saturating_add(address % PAGE_BYTES),
        )?;
        self.space()
            .is_mapped(&range)
            .then_some(())
            .ok_or(Errno::NOMEM)?;
        self.space().set_locked(&range, locks != 0)?;
        match locks != 0 && flags == 0 {
            true => self.space().prefault(&range, Touch::Own),
            false => Ok(()),
        }
    }

    pub fn lock_all_memory(&self, flags: i32) -> Result<()> {
        const WHICH: i32 = libc::MCL_CURRENT | libc::MCL_FUTURE;
        valid(flags & WHICH != 0 && flags & !(WHICH | libc::MCL_ONFAULT) == 0)?;
        let has = |flag| flags & flag != 0;
        (self.space()).lock_new_areas(has(libc::MCL_FUTURE), !has(libc::MCL_ONFAULT));
        if has(libc::MCL_CURRENT) {
            self.space().set_locked(&EVERYTHING, true)?;
            self.fill_if_locked(&EVERYTHING);
        }
        Ok(())
    }

    pub fn unlock_all_memory(&self) -> Result<()> {
        self.space().lock_new_areas(false, false);
        self.space().set_locked(&EVERYTHING, false)
    }

    #[expect(clippy::too_many_arguments, reason = "those of the system call")]
    pub fn copy_between_processes(
        &mut self,
        id: i32,
        own_list: u64,
        own_count: usize,
        their_list: u64,
        their_count: usize,
        flags: u64,
        writes: i32,
    ) -> Result<usize> {
        valid(flags == 0)?;
        let own = Buffers::vector(self.space(), own_list, own_count)?;
        let theirs = Buffers::vector(self.space(), their_list, their_count)?;
        let own = (own, self.process.space.clone());
        let theirs = (theirs, self.kernel.processes.find(id)?.space.clone());
        let ((mut from, source), (mut to, target)) = match writes {
            0 => (theirs, own),
            _ => (own, theirs),
        };
        in_pieces(|_| {
            let data = from.take_from(&source, &mut self.clock, to.left.min(PIECE))?;
            to.fill_in(&target, &mut self.clock, &data)?;
            Ok((data.len(), from.left.min(to.left) > 0))
        })
    }

    /// Names once what the program asked for and does not get, though it hears of no error.
    pub fn ignores(&self, what: &str, effect: &str) {
        self.kernel.warn(what, || {
            format!(
                "the app guest ignores {what}, so {effect}; if that matters, run the program with \
                 --guest linux"
            )
        });
    }

    /// Offers no commands, which tells programs to use their fallback.
    pub fn memory_barrier(&self, command: i32) -> Result<()> {
        valid(command == 0)
    }
}
