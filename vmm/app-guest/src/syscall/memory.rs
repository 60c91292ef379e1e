//! System calls on the address space.

use std::ops::Range;
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};
use tiervm_symbols::Stopped;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};

use super::io::{Buffers, PIECE, in_pieces};
use super::valid;
use crate::fs::SharedPages;
use crate::space::{Area, Backing, EVERYTHING, Inheritance, Move, Placement, Protection, Segment};
use crate::space::{page_floor, page_range};
use crate::thread::Thread;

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

/// Frees part of an area's shared memory, for all who map it.
fn punch(area: &Area, part: Range<u64>) -> Result<()> {
    let Backing::Segment(_, segment) = &area.backing else {
        return Err(Errno::INVAL);
    };
    area.may_be_written.then_some(()).ok_or(Errno::ACCESS)?;
    (segment.clear(&(area.offset(part.start)..area.offset(part.end)))).map_err(|_| Errno::NOMEM)
}

impl Thread {
    fn note_allocation(&self, range: Range<u64>) {
        let kvm_bindings::kvm_regs { rip, rsp, rbp, .. } = self.regs;
        (self.space()).note_allocation(range, Stopped { rip, rsp, rbp });
    }

    pub(super) fn set_break(&self, wanted: u64) -> Result<u64> {
        let (before, after) = (self.space().heap().end, self.space().set_break(wanted));
        let [start, end] = [before, after].map(|it| it.next_multiple_of(PAGE_BYTES));
        self.note_allocation(start..end);
        Ok(after)
    }

    pub(super) fn map(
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
        if is_validated && has(libc::MAP_SYNC) {
            return Err(Errno::OPNOTSUPP);
        }
        // As on a host with no huge pages set aside.
        if has(libc::MAP_HUGETLB) {
            return Err(Errno::NOMEM);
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
        if let (Placement::Replacing(_), Some(range)) = (placement, page_range(address, bytes)) {
            self.process.inspect_leaving(&range);
        }
        let is_file = area.file().is_some();
        let start = self.space().place(placement, area)?;
        if is_file {
            self.process.rewrite_mapped(&pages(start, bytes)?);
        } else {
            self.note_allocation(pages(start, bytes)?);
        }
        if has(libc::MAP_POPULATE | libc::MAP_LOCKED) {
            self.space().prefault(&pages(start, bytes)?)?;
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
        area.backing = match file.cached() {
            Ok(cached) if is_shared => match &cached.segment {
                Some(segment) => Backing::Segment(Some(file.clone()), segment.clone()),
                None => {
                    let pages = SharedPages::new(cached.clone(), file.is_writable());
                    Backing::SharedFile(file.clone(), Arc::new(pages))
                }
            },
            // Private pages are read from the host's file, which must not be behind.
            Ok(cached) => cached
                .publish()
                .map(|()| Backing::PrivateFile(file.clone()))?,
            Err(_) if file.path().as_os_str() == "/dev/zero" => Backing::Anonymous,
            Err(_) if !writes && file.status()?.kind() == FileType::RegularFile => {
                Backing::PrivateFile(file.clone())
            }
            Err(_) => return Err(Errno::NODEV),
        };
        Ok(())
    }

    pub(super) fn unmap(&self, address: u64, bytes: u64) -> Result<()> {
        valid(bytes > 0)?;
        let range = page_range(address, bytes).ok_or(Errno::INVAL)?;
        self.process.inspect_leaving(&range);
        self.space().unmap(&range)
    }

    pub(super) fn protect(&self, address: u64, bytes: u64, rights: i32) -> Result<()> {
        let range = pages(address, bytes)?;
        // A thread's heap grows by opening up a reservation.
        let is_reserved = |area: &Area| area.is_anonymous() && area.protection == Protection::NONE;
        if protection(rights) != Protection::NONE && self.kernel.platform.memory.wants_sites() {
            let areas = self.space().areas(&range).into_iter().filter(is_reserved);
            areas.for_each(|area| self.note_allocation(area.within(&range)));
        }
        self.process.protect_code(&range, protection(rights))
    }

    pub(super) fn remap(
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
        if start != old.start {
            self.process.rewrite_moved(&old, start);
        }
        Ok(start)
    }

    pub(super) fn advise(&self, address: u64, bytes: u64, advice: i32) -> Result<()> {
        let range = pages(address, bytes)?;
        let (space, areas) = (self.space(), self.space().areas(&range));
        let inherit = |inheritance| space.set_inheritance(&range, inheritance);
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
            libc::MADV_DONTNEED => self.process.discard_unpatched(&range)?,
            libc::MADV_FREE => space.discard(&range)?,
            libc::MADV_REMOVE => areas
                .iter()
                .try_for_each(|area| punch(area, area.within(&range)))?,
            libc::MADV_POPULATE_READ | libc::MADV_POPULATE_WRITE => space.prefault(&range)?,
            libc::MADV_COLD | libc::MADV_PAGEOUT => {
                space.cool(&range, advice == libc::MADV_PAGEOUT)
            }
            libc::MADV_DONTFORK => inherit(Inheritance::Nothing)?,
            libc::MADV_WIPEONFORK => inherit(Inheritance::Zeros)?,
            libc::MADV_DOFORK | libc::MADV_KEEPONFORK => inherit(Inheritance::Contents)?,
            libc::MADV_HUGEPAGE | libc::MADV_NOHUGEPAGE => {
                space.shun_huge_pages_in(&range, advice == libc::MADV_NOHUGEPAGE)?
            }
            // Hints about read-ahead, merging and core dumps, of which there are none.
            libc::MADV_NORMAL..=libc::MADV_WILLNEED
            | libc::MADV_MERGEABLE..=libc::MADV_UNMERGEABLE
            | libc::MADV_DONTDUMP..=libc::MADV_DODUMP => {}
            _ => return Err(Errno::INVAL),
        }
        space.is_mapped(&range).then_some(()).ok_or(Errno::NOMEM)
    }

    pub(super) fn sync_mapping(&self, address: u64, bytes: u64, flags: i32) -> Result<()> {
        valid([0, libc::MS_SYNC, libc::MS_ASYNC].contains(&(flags & !libc::MS_INVALIDATE)))?;
        self.space().write_back(&pages(address, bytes)?)
    }

    pub(super) fn residency(&self, address: u64, bytes: u64, vector: u64) -> Result<()> {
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
    pub(super) fn lock_memory(
        &self,
        address: u64,
        bytes: u64,
        flags: u32,
        locks: i32,
    ) -> Result<()> {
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
            true => self.space().prefault(&range),
            false => Ok(()),
        }
    }

    /// Pages are locked as they are touched, since a reservation may be far larger than memory.
    pub(super) fn lock_all_memory(&self, flags: i32) -> Result<()> {
        const WHICH: i32 = libc::MCL_CURRENT | libc::MCL_FUTURE;
        valid(flags & WHICH != 0 && flags & !(WHICH | libc::MCL_ONFAULT) == 0)?;
        self.space().lock_new_areas(flags & libc::MCL_FUTURE != 0);
        match flags & libc::MCL_CURRENT {
            0 => Ok(()),
            _ => self.space().set_locked(&EVERYTHING, true),
        }
    }

    pub(super) fn unlock_all_memory(&self) -> Result<()> {
        self.space().lock_new_areas(false);
        self.space().set_locked(&EVERYTHING, false)
    }

    #[expect(clippy::too_many_arguments, reason = "those of the system call")]
    pub(super) fn copy_between_processes(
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

    /// Offers no commands, which tells programs to use their fallback.
    pub(super) fn memory_barrier(&self, command: i32) -> Result<()> {
        valid(command == 0)
    }
}
