//! Mappings of DAX devices. As on Linux, they begin, end and fault by huge pages.
//!
//! Their leaves count as having no frame, so nothing that tiers, counts or copies pages meets them.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::io::{Errno, Result};
use tiervm_cpu::{Mapping, dax_page};
use tiervm_units::{HUGE_BYTES, HUGE_PAGES, PAGE_BYTES, PAGE_SIZE, Place};
use vm_memory::VolatileSlice;

use super::areas::{Area, Backing};
use super::{Fault, Layout, Space};
use crate::machine::{Dax, Entry, Leaf};

/// Whether a space has mapped a device, and the addresses between which it has used any.
pub struct DaxUse {
    is_mapped: AtomicBool,
    lowest: AtomicU64,
    end: AtomicU64,
}

impl Default for DaxUse {
    fn default() -> Self {
        Self {
            is_mapped: AtomicBool::new(false),
            lowest: AtomicU64::new(u64::MAX),
            end: AtomicU64::new(0),
        }
    }
}

impl DaxUse {
    pub fn note(&self, area: &Area) {
        self.is_mapped.fetch_or(area.is_dax(), Relaxed);
    }

    pub fn has_mapped(&self) -> bool {
        self.is_mapped.load(Relaxed)
    }

    pub fn spans(&self, address: u64) -> bool {
        (self.lowest.load(Relaxed)..self.end.load(Relaxed)).contains(&address)
    }
}

impl Layout {
    /// Fails if a change to `range` would cut a device's huge page in two.
    pub fn may_cut(&self, range: &Range<u64>) -> Result<()> {
        let cuts =
            |at: u64| !at.is_multiple_of(HUGE_BYTES) && self.areas.at(at).is_some_and(Area::is_dax);
        match !range.is_empty() && (cuts(range.start) || cuts(range.end)) {
            true => Err(Errno::INVAL),
            false => Ok(()),
        }
    }
}

impl Space {
    /// Its offsets, and its end, must be those of whole huge pages.
    pub fn check_dax(area: &Area, start: u64, bytes: u64) -> Result<()> {
        let bytes = bytes
            .checked_next_multiple_of(PAGE_BYTES)
            .ok_or(Errno::NOMEM)?;
        let parts = [start, bytes, area.offset(area.range.start)];
        match area.is_dax() && parts.iter().any(|it| !it.is_multiple_of(HUGE_BYTES)) {
            true => Err(Errno::INVAL),
            false => Ok(()),
        }
    }

    /// The devices, and the port's offsets for a part of `area`. Those end with the device.
    fn dax_offsets(&self, area: &Area, part: &Range<u64>) -> Option<(&Dax, Range<u64>)> {
        let (Backing::Dax(_, number), Some(dax)) = (&area.backing, &self.machine.dax) else {
            return None;
        };
        Some((dax, dax.offsets(*number, area.offsets(part))))
    }

    /// Maps the huge page around `address`. It counts for the first VM that does.
    pub fn map_dax(&self, area: &Area, address: u64) -> std::result::Result<(), Fault> {
        let start = address / HUGE_BYTES * HUGE_BYTES;
        let page = start..start + HUGE_BYTES;
        let (dax, offsets) = self.dax_offsets(area, &page).ok_or(Fault::Unmapped)?;
        let device = (dax.port.device_at(offsets.start)).filter(|_| !offsets.is_empty());
        let tier = device.ok_or(Fault::BeyondEndOfFile)?.tier;
        if self.tables.create(start)?.dax().is_some() {
            return Ok(());
        }
        if dax.port.is_first_to_use(offsets.start) {
            self.frames.memory().count_dax(tier, HUGE_PAGES);
        }
        self.dax_use.lowest.fetch_min(page.start, Relaxed);
        self.dax_use.end.fetch_max(page.end, Relaxed);
        for ((_, leaf), offset) in self.tables.leaves(page).zip(offsets.step_by(PAGE_SIZE)) {
            leaf.set(Entry::of_dax(dax.frame_at(offset), area.protection));
        }
        Ok(())
    }

    /// Gives `change` each leaf of `range` that leads to the area's device.
    pub fn change_dax(&self, area: &Area, range: Range<u64>, change: impl Fn(&Leaf, Entry)) {
        let Some((dax, offsets)) = self.dax_offsets(area, &range) else {
            return;
        };
        let leaves = self.tables.leaves(range);
        let changed = leaves.filter_map(|(_, leaf)| leaf.dax().map(|it| change(&leaf, it)));
        if changed.count() > 0 {
            dax.port.forget_mappings(offsets);
        }
    }

    fn dax_at(&self, address: u64) -> Option<(&Dax, Entry)> {
        let dax = self.machine.dax.as_ref()?;
        Some((dax, self.tables.leaf(address)?.dax()?))
    }

    pub fn is_dax(&self, address: u64) -> bool {
        self.dax_at(address).is_some()
    }

    /// The guest-physical address, if it is a device's and readable.
    pub fn dax_address(&self, address: u64) -> Option<u64> {
        let (_, entry) = self.dax_at(address).filter(|(_, it)| it.allows(false))?;
        Some(entry.frame().address() + address % PAGE_BYTES)
    }

    /// So many bytes within one page, if they are a device's and the program may use them so.
    pub fn dax_slice(&self, address: u64, bytes: usize, writes: bool) -> Option<VolatileSlice<'_>> {
        let (dax, entry) = self.dax_at(address).filter(|(_, it)| it.allows(writes))?;
        let start = dax.offset_of(entry.frame()) + address % PAGE_BYTES;
        dax.port.slice(start..start + bytes as u64)
    }

    /// For the processor's model. A huge page's first leaf says whether that has seen it used.
    pub fn dax_mapping(&self, address: u64, touches: bool) -> Option<Mapping> {
        let (dax, entry) = self.dax_at(address)?;
        let first = self.tables.leaf(address / HUGE_BYTES * HUGE_BYTES)?;
        let is_new = match touches {
            true => !first.set_seen(true),
            false => !first.dax()?.is_seen(),
        };
        let offset = dax.offset_of(entry.frame());
        let mapping = Mapping {
            page: dax_page(offset),
            place: Place::Tier(dax.port.device_at(offset)?.tier),
            is_huge: true,
            machine_frame: None,
            fault: is_new.then_some(tiervm_cpu::Fault::Minor),
        };
        (touches || !is_new).then_some(mapping)
    }
}
