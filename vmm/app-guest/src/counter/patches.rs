//! The patches in the program's memory, and the pages that hold their trampolines.
//!
//! A patch outlives its mapping, until a file is mapped in its place: a program may move its code
//! to other memory at the same address. So the memory is compared before a patch is believed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use iced_x86::Instruction;
use tiervm_units::PAGE_BYTES;

use super::bytes::{decoder, is_reading};
use super::trampoline::{self, JUMP_BYTES, SYSCALL, Trampoline};
use crate::space::{Placement, Protection, Space, page_floor};

const MOST_PATCHES: usize = 1 << 14;

#[derive(Clone)]
struct Patch {
    original: Vec<u8>,
    written: Vec<u8>,
    /// None for a reading that traps.
    trampoline: Option<Trampoline>,
}

/// What an invalid opcode in a patch stands for.
pub enum Trapped {
    Reading(Instruction),
    /// An instruction whose copy is at this address.
    Moved(u64),
}

#[derive(Clone, Default)]
pub struct Patches {
    by_address: BTreeMap<u64, Patch>,
    /// For each trampoline's start: its end, and the address of its patch.
    trampolines: BTreeMap<u64, (u64, u64)>,
    pages: BTreeSet<u64>,
}

fn holds(space: &Space, address: u64, code: &[u8]) -> bool {
    (space.peek(address, code.len())).is_ok_and(|found| found == code)
}

/// A system call is rewritten while other threads may run it. So each instruction is first made to
/// trap, and whoever does waits for the patches' lock.
fn put(space: &Space, address: u64, original: &[u8], written: &[u8]) -> rustix::io::Result<()> {
    if original.starts_with(SYSCALL) {
        let (range, trap) = (
            address..address + written.len() as u64,
            trampoline::replacement(1, None),
        );
        (decoder(original, address).into_iter())
            .try_for_each(|it| space.overwrite(it.ip(), &trap))?;
        space.synchronise_code(range.clone());
        space.overwrite(address + 1, &written[1..])?;
        space.synchronise_code(range);
    }
    space.overwrite(address, written)
}

impl Patches {
    /// Rewrites the readings in `original`, the file's instructions at `address`. Returns whether
    /// none is left there.
    pub fn apply(&mut self, space: &Space, address: u64, original: &[u8]) -> bool {
        if holds(space, address, original)
            && let Some((distance, trampoline)) = self.place(space, address, original)
        {
            return self.write(space, address, original, Some((distance, trampoline)));
        }
        let mut readings = decoder(original, address).into_iter().filter(is_reading);
        readings.all(|reading| {
            let code = &original[crate::to_usize(reading.ip() - address)..][..reading.len()];
            !holds(space, reading.ip(), code) || self.write(space, reading.ip(), code, None)
        })
    }

    fn write(
        &mut self,
        space: &Space,
        address: u64,
        original: &[u8],
        jump: Option<(i32, Trampoline)>,
    ) -> bool {
        let (distance, trampoline) = jump.unzip();
        let written = trampoline::replacement(original.len(), distance);
        if self.by_address.len() >= MOST_PATCHES || put(space, address, original, &written).is_err()
        {
            return false;
        }
        self.forget(&(address..address + written.len() as u64));
        (self.trampolines).extend(
            trampoline
                .iter()
                .map(|it| (it.address, (it.end(), address))),
        );
        let patch = Patch {
            original: original.to_vec(),
            written,
            trampoline,
        };
        self.by_address.insert(address, patch);
        true
    }

    /// Writes a trampoline at the first distance that has room for it.
    fn place(&mut self, space: &Space, from: u64, original: &[u8]) -> Option<(i32, Trampoline)> {
        (original.len() >= JUMP_BYTES && self.by_address.len() < MOST_PATCHES).then_some(())?;
        let bytes = Trampoline::new(original, from, from)?.code.len() as u64;
        let candidate = |distance: i32| {
            let start = (from + JUMP_BYTES as u64).checked_add_signed(distance.into())?;
            let last = self.trampolines.range(..start + bytes).next_back();
            (last.is_none_or(|(_, &(end, _))| end <= start)).then_some((distance, start))
        };
        let pages = |start: u64| [start, start + bytes - 1].map(page_floor);
        let is_usable = |page: u64| match &space.areas(&(page..page + PAGE_BYTES))[..] {
            [] => true,
            [area, ..] => {
                self.pages.contains(&page)
                    && area.protection == Protection::CODE
                    && area.is_anonymous()
            }
        };
        let (distance, start) = trampoline::distances()
            .filter_map(|mut group| group.find_map(candidate))
            .find(|&(_, start)| pages(start).into_iter().all(is_usable))?;
        let trampoline = Trampoline::new(original, from, start)?;
        for page in pages(start) {
            match space.map(Placement::Exactly(page), PAGE_BYTES, Protection::CODE) {
                Ok(_) => drop(self.pages.insert(page)),
                Err(_) => self.pages.get(&page).map(drop)?,
            }
        }
        space.overwrite(start, &trampoline.code).ok()?;
        Some((distance, trampoline))
    }

    fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, &Patch)> {
        let before = self.by_address.range(..range.end).rev();
        (before.map(|(&address, patch)| (address, patch)))
            .take_while(|(address, patch)| address + patch.written.len() as u64 > range.start)
    }

    pub fn forget(&mut self, range: &Range<u64>) {
        for address in Vec::from_iter(self.overlapping(range).map(|(address, _)| address)) {
            let patch = self.by_address.remove(&address);
            if let Some(trampoline) = patch.and_then(|patch| patch.trampoline) {
                self.trampolines.remove(&trampoline.address);
            }
        }
    }

    /// Patches afresh what was at `old` and now starts at `new`, since jumps are relative. Returns
    /// whether no reading is left there.
    pub fn follow_move(&mut self, space: &Space, old: &Range<u64>, new: u64) -> bool {
        let mut moved = Vec::new();
        for (address, patch) in self.overlapping(old) {
            let address = address.wrapping_sub(old.start).wrapping_add(new);
            if holds(space, address, &patch.written)
                && space.overwrite(address, &patch.original).is_ok()
            {
                moved.push((address, patch.original.clone()));
            }
        }
        self.forget(old);
        moved.retain(|(address, original)| !self.apply(space, *address, original));
        moved.is_empty()
    }

    /// The pages in `range` that hold a patch.
    pub fn pages_in(&self, range: &Range<u64>) -> BTreeSet<u64> {
        let ends = |(start, patch): (u64, &Patch)| [start, start + patch.written.len() as u64 - 1];
        let pages = self.overlapping(range).flat_map(ends).map(page_floor);
        pages.filter(|page| range.contains(page)).collect()
    }

    pub fn pages_of_trampolines(&self) -> &BTreeSet<u64> {
        &self.pages
    }

    /// The end of the last page of trampolines in `range`.
    pub fn end_of_trampolines(&self, range: Range<u64>) -> Option<u64> {
        Some(self.pages.range(range).next_back()? + PAGE_BYTES)
    }

    /// None if the invalid opcode at `address` is the program's own.
    pub fn trapped(&self, space: &Space, address: u64) -> Option<Trapped> {
        let byte = address..address.checked_add(1)?;
        let (start, patch) = self.overlapping(&byte).next()?;
        holds(space, start, &patch.written).then_some(())?;
        match &patch.trampoline {
            Some(trampoline) => (trampoline.copies.iter())
                .find_map(|&(own, copy)| (own == address).then_some(Trapped::Moved(copy))),
            None => (start == address)
                .then(|| Trapped::Reading(decoder(&patch.original, start).decode())),
        }
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.overlapping(range).next().is_some()
    }

    pub fn is_of_call(&self, address: u64) -> bool {
        (self.overlapping(&(address..address.saturating_add(1))))
            .any(|(_, it)| it.original.starts_with(SYSCALL))
    }

    /// The own address of the instruction whose copy is at `address`.
    pub fn original_of(&self, address: u64) -> Option<u64> {
        let (_, (_, start)) = self.trampolines.range(..=address).next_back()?;
        let copies = &self.by_address.get(start)?.trampoline.as_ref()?.copies;
        (copies.iter()).find_map(|&(own, copy)| (copy == address).then_some(own))
    }
}
