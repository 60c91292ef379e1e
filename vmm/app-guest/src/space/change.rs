//! Mapping, unmapping, protecting and moving areas.

use std::ops::Range;

use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::{MAPPINGS_END, PROGRAM_START};
use tiervm_memory::DirtyBits;
use tiervm_units::PAGE_BYTES;

use super::areas::{Area, Backing, Wishes};
use super::{Layout, Space, page_range};
use crate::base::page_floor;
use crate::machine::{Protection, WINDOW};

/// Keeps the libraries from lying a multiple of 4 GiB below the stack. The translator's filter goes by
/// an address's lower half, so their lines would evict the stack's at every turn of a loop.
const STAGGER: u64 = 1 << 30;
/// Four times Linux's default limit.
pub const MOST_AREAS: usize = 1 << 18;
/// Tables are never freed, so past this size hints may not scatter mappings any more.
const TABLE_BYTES_FOR_HINTS: u64 = 16 << 20;
const LOW_ADDRESSES: Range<u64> = 1 << 30..1 << 31;

#[derive(Clone, Copy)]
pub enum Placement {
    /// At this address if it is free, else anywhere.
    Near(u64),
    /// Below 2 GiB.
    Low,
    Replacing(u64),
    /// At this address if it is free, else nowhere.
    Exactly(u64),
}

/// Where `mremap` may put an area.
#[derive(Clone, Copy)]
pub enum Move {
    Never,
    IfNeeded,
    To(u64),
}

impl Space {
    /// Adds an anonymous area and returns its address.
    pub fn map(&self, placement: Placement, bytes: u64, protection: Protection) -> Result<u64> {
        self.place(placement, Area::anonymous(0..bytes, protection))
    }

    /// As [`Self::map`], for any area whose range starts at zero.
    pub fn place(&self, placement: Placement, mut area: Area) -> Result<u64> {
        let mut layout = self.layout.write();
        area.range = self.make_room(&mut layout, placement, &area, area.range.end)?;
        self.dax_use.note(&area);
        let start = area.range.start;
        area.shift = area.shift.wrapping_sub(start);
        area.wishes.is_locked = (area.wishes.is_locked || layout.locks_new_areas) && !area.is_dax();
        self.add(&mut layout, area);
        Ok(start)
    }

    /// For so many bytes of what `area` maps.
    fn make_room(
        &self,
        layout: &mut Layout,
        place: Placement,
        area: &Area,
        bytes: u64,
    ) -> Result<Range<u64>> {
        let bytes = page_range(0, bytes).ok_or(Errno::NOMEM)?.end;
        let at = |start| page_range(start, bytes).filter(|_| start >= PROGRAM_START);
        let areas = &layout.areas;
        if areas.count() >= MOST_AREAS {
            return Err(Errno::NOMEM);
        }
        let alignment = match area.is_dax() {
            true => WINDOW,
            false => self.alignment_for(bytes),
        };
        let gap = |limits| {
            let start = areas.highest_gap(limits, bytes + alignment - PAGE_BYTES)?;
            at(start.next_multiple_of(alignment))
        };
        let range = match place {
            Placement::Near(hint) => at(page_floor(hint))
                .filter(|range| !area.is_dax() || range.start.is_multiple_of(WINDOW))
                .filter(|range| range.end <= MAPPINGS_END && areas.is_free(range))
                .filter(|_| self.tables().bytes() < TABLE_BYTES_FOR_HINTS)
                .or_else(|| gap(PROGRAM_START..MAPPINGS_END - STAGGER)),
            Placement::Low => gap(LOW_ADDRESSES),
            Placement::Replacing(start) | Placement::Exactly(start) => at(start),
        };
        let range = range.ok_or(Errno::NOMEM)?;
        if matches!(place, Placement::Exactly(_)) && !areas.is_free(&range) {
            return Err(Errno::EXIST);
        }
        Self::check_dax(area, range.start, bytes)?;
        layout.may_cut(&range)?;
        self.remove(layout, &range);
        Ok(range)
    }

    /// What may be a huge page is not small.
    pub fn is_small(&self, range: &Range<u64>, most: u64) -> bool {
        range.end - range.start <= most - u64::from(most == WINDOW && self.has_huge_pages())
    }

    fn add(&self, layout: &mut Layout, area: Area) {
        // Small anonymous areas are about to be used, and frames given now save an exit. If there
        // are none to give, the fault will say so.
        let is_small = self.is_small(&area.range, self.window());
        if is_small && area.is_anonymous() && area.protection != Protection::NONE {
            let _ = self.populate(layout, &area, area.range.clone());
        }
        layout.areas.insert(area);
    }

    pub fn remove(&self, layout: &mut Layout, range: &Range<u64>) {
        self.note_peak_before_losing(range);
        self.forget_code(layout, range);
        if !range.is_empty() {
            layout.sites.remove(range.clone());
        }
        for area in layout.areas.remove(range) {
            self.depopulate(layout, &area, area.range.clone());
            if let Backing::SharedFile(_, pages) = &area.backing {
                pages.file.write_back(&area.offsets(&area.range));
            }
        }
    }

    pub fn unmap(&self, range: &Range<u64>) -> Result<()> {
        self.cut_out(&mut self.layout.write(), range)
    }

    /// Removes a range, unless that would split an area past the limit.
    fn cut_out(&self, layout: &mut Layout, range: &Range<u64>) -> Result<()> {
        let splits = |area: &Area| area.range.start < range.start && range.end < area.range.end;
        if layout.areas.count() >= MOST_AREAS && layout.areas.at(range.start).is_some_and(splits) {
            return Err(Errno::NOMEM);
        }
        layout.may_cut(range)?;
        self.remove(layout, range);
        Ok(())
    }

    pub fn protect(&self, range: &Range<u64>, protection: Protection) -> Result<()> {
        let mut layout = self.layout.write();
        if !layout.areas.covers(range) || layout.areas.count() >= MOST_AREAS {
            return Err(Errno::NOMEM);
        }
        let is_read_only = |area: &Area| !area.may_be_written;
        if protection.allows(Protection::WRITE) && layout.areas.overlapping(range).any(is_read_only)
        {
            return Err(Errno::ACCESS);
        }
        layout.may_cut(range)?;
        self.forget_code(&mut layout, range);
        self.split_huge_at_ends(range);
        self.unmap_zeros(range.clone());
        for mut area in layout.areas.remove(range) {
            let before = std::mem::replace(&mut area.protection, protection);
            self.set_rights(&area, area.range.clone());
            if !protection.allows(before) {
                self.flush(area.range.clone());
            }
            self.add(&mut layout, area);
        }
        Ok(())
    }

    /// Changes what is wished for the areas of `range`, and then tells `changed` of each.
    pub fn change_wishes(
        &self,
        range: &Range<u64>,
        change: impl Fn(&mut Wishes),
        mut changed: impl FnMut(&Layout, &Area),
    ) -> Result<()> {
        let mut layout = self.layout.write();
        if layout.areas.count() >= MOST_AREAS {
            return Err(Errno::NOMEM);
        }
        // Linux locks and places no page of a device's, and so has no cause to split its area.
        let is_changed = |area: &Area| {
            let mut wishes = area.wishes;
            change(&mut wishes);
            wishes.inheritance != area.wishes.inheritance
        };
        if (layout.areas.overlapping(range)).any(|it| it.is_dax() && is_changed(it)) {
            layout.may_cut(range)?;
        }
        self.split_huge_at_ends(range);
        for mut area in layout.areas.remove(range) {
            let before = area.wishes;
            change(&mut area.wishes);
            if area.is_dax() {
                area.wishes = Wishes {
                    inheritance: area.wishes.inheritance,
                    ..before
                };
            }
            // After a fork the frames may be another process's too.
            if area.wishes != before {
                changed(&layout, &area);
            }
            layout.areas.insert(area);
        }
        Ok(())
    }

    pub fn set_inheritance(
        &self,
        range: &Range<u64>,
        inheritance: super::areas::Inheritance,
    ) -> Result<()> {
        self.change_wishes(range, |wishes| wishes.inheritance = inheritance, |_, _| {})
    }

    pub fn flush(&self, range: Range<u64>) {
        for run in self.runs(range) {
            self.frames.memory().flush(run);
        }
    }

    /// Resizes or moves `old`, and returns where it now starts. Leaves move; data does not.
    pub fn remap(&self, old: Range<u64>, bytes: u64, movement: Move) -> Result<u64> {
        let mut layout = self.layout.write();
        let area = layout.areas.at(old.start).cloned();
        let mut area = (area.filter(|area| old.end <= area.range.end)).ok_or(Errno::FAULT)?;
        layout.may_cut(&old)?;
        Self::check_dax(&area, old.start, bytes)?;
        let (in_place, site) = (
            page_range(old.start, bytes),
            layout.sites.get(&old.start).copied(),
        );
        let placement = match (movement, in_place) {
            (Move::To(start), _) if start < old.end && old.start < start.saturating_add(bytes) => {
                return Err(Errno::INVAL);
            }
            (Move::To(start), _) => Placement::Replacing(start),
            (_, Some(new)) if new.end <= old.end => {
                self.cut_out(&mut layout, &(new.end..old.end))?;
                return Ok(old.start);
            }
            (_, Some(new)) if layout.areas.is_free(&(old.end..new.end)) => {
                area.range = old.end..new.end;
                layout.keep_site(site, area.range.clone());
                self.add(&mut layout, area);
                return Ok(old.start);
            }
            (Move::IfNeeded, _) => Placement::Near(0),
            (Move::Never, _) => return Err(Errno::NOMEM),
        };
        let new = self.make_room(&mut layout, placement, &area, bytes)?;
        let kept = old.start..old.end.min(old.start + (new.end - new.start));
        self.split_huge_at_ends(&kept);
        if new.start % WINDOW != old.start % WINDOW && self.has_huge_pages() {
            let starts = self
                .tables()
                .entries(kept.clone())
                .filter(|it| it.0 % WINDOW == 0);
            starts.for_each(|(address, ..)| self.split_huge_at(address));
        }
        self.move_leaves(kept, new.start)?;
        self.remove(&mut layout, &old);
        layout.keep_site(site, new.clone());
        area.shift = area.offset(old.start).wrapping_sub(new.start);
        area.range = new.clone();
        layout.areas.insert(area);
        Ok(new.start)
    }

    fn move_leaves(&self, from: Range<u64>, to: u64) -> Result<()> {
        let target = |address: u64| {
            let leaf = self.tables().create(address - from.start + to);
            leaf.map_err(|_| Errno::NOMEM)
        };
        // Tables first, so that running out of them moves nothing.
        for (address, ..) in self.tables().entries(from.clone()) {
            target(address)?;
        }
        for (address, leaf, entry) in self.tables().entries(from.clone()) {
            let moved = target(address)?;
            moved.set(entry);
            if self.frames.zeros.covers(entry.frame()) {
                self.frames.zeros.link(&moved, entry.frame());
            }
            leaf.clear();
        }
        self.flush(to..to + (from.end - from.start));
        Ok(())
    }

    pub fn start_heap(&self, address: u64) {
        self.layout.write().heap = address..address;
    }

    /// Moves the break if it can, and returns where it is.
    pub fn set_break(&self, wanted: u64) -> u64 {
        let mut layout = self.layout.write();
        let old_end = layout.heap.end.next_multiple_of(PAGE_BYTES);
        let Some(Range { end, .. }) = page_range(0, wanted).filter(|_| wanted >= layout.heap.start)
        else {
            return layout.heap.end;
        };
        if end < old_end {
            self.remove(&mut layout, &(end..old_end));
        } else if end > old_end {
            if !layout.areas.is_free(&(old_end..end)) {
                return layout.heap.end;
            }
            let mut area = Area::anonymous(old_end..end, Protection::DATA);
            area.wishes.is_locked = layout.locks_new_areas;
            self.add(&mut layout, area);
        }
        layout.heap.end = wanted;
        wanted
    }
}
