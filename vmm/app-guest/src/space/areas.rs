//! What the program has mapped, as ranges. No page or frame is involved here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::nodes::MemoryPolicy;
use crate::files::{CachedFile, MappedPages, OpenFile};
use crate::frames::Segment;
use crate::machine::Protection;

/// Where an area's pages come from.
#[derive(Clone)]
pub enum Backing {
    Anonymous,
    /// The page cache's frames, of which a write makes a copy.
    PrivateFile(Arc<OpenFile>, Arc<MappedPages>),
    /// The page cache's frames.
    SharedFile(Arc<OpenFile>, Arc<MappedPages>),
    /// Shared memory, and the file that names it, if any.
    Segment(Option<Arc<OpenFile>>, Arc<Segment>),
    /// The DAX device with this number.
    Dax(Arc<OpenFile>, usize),
}

impl Backing {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Anonymous, Self::Anonymous) => true,
            (Self::PrivateFile(_, a), Self::PrivateFile(_, b)) => Arc::ptr_eq(a, b),
            (Self::SharedFile(_, a), Self::SharedFile(_, b)) => Arc::ptr_eq(a, b),
            (Self::Segment(Some(a), _), Self::Segment(Some(b), _)) => Arc::ptr_eq(a, b),
            (Self::Segment(None, a), Self::Segment(None, b)) => Arc::ptr_eq(a, b),
            (Self::Dax(a, _), Self::Dax(b, _)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// What a child gets of an area.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Inheritance {
    #[default]
    Contents,
    Zeros,
    Nothing,
}

/// What the program has asked for an area, beside its protection.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Wishes {
    pub inheritance: Inheritance,
    /// None to follow the process's.
    pub policy: Option<MemoryPolicy>,
    pub is_locked: bool,
    pub shuns_huge_pages: bool,
}

#[derive(Clone)]
pub struct Area {
    pub range: Range<u64>,
    pub protection: Protection,
    pub backing: Backing,
    /// The offset in the backing minus the address, which splitting an area leaves as it is.
    pub shift: u64,
    /// False for shared memory that was opened only for reading.
    pub may_be_written: bool,
    pub wishes: Wishes,
}

impl Area {
    pub fn anonymous(range: Range<u64>, protection: Protection) -> Self {
        Self {
            range,
            protection,
            backing: Backing::Anonymous,
            shift: 0,
            may_be_written: true,
            wishes: Wishes::default(),
        }
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.backing, Backing::Anonymous)
    }

    pub fn is_shared(&self) -> bool {
        matches!(
            self.backing,
            Backing::SharedFile(..) | Backing::Segment(..) | Backing::Dax(..)
        )
    }

    pub fn is_dax(&self) -> bool {
        matches!(self.backing, Backing::Dax(..))
    }

    pub fn file(&self) -> Option<&Arc<OpenFile>> {
        match &self.backing {
            Backing::Anonymous => None,
            Backing::PrivateFile(file, _) | Backing::SharedFile(file, _) => Some(file),
            Backing::Segment(file, _) => file.as_ref(),
            Backing::Dax(file, _) => Some(file),
        }
    }

    pub fn cached(&self) -> Option<&Arc<CachedFile>> {
        match &self.backing {
            Backing::PrivateFile(_, pages) | Backing::SharedFile(_, pages) => Some(&pages.file),
            _ => self.file()?.cached().ok(),
        }
    }

    pub fn maps(&self, file: &CachedFile) -> bool {
        self.cached().is_some_and(|it| std::ptr::eq(&**it, file))
    }

    pub fn offset(&self, address: u64) -> u64 {
        address.wrapping_add(self.shift)
    }

    /// The offsets of a part of it.
    pub fn offsets(&self, part: &Range<u64>) -> Range<u64> {
        self.offset(part.start)..self.offset(part.end)
    }

    /// The part that lies in `range`.
    pub fn within(&self, range: &Range<u64>) -> Range<u64> {
        self.range.start.max(range.start)..self.range.end.min(range.end)
    }

    fn continues(&self, before: &Self) -> bool {
        self.backing.is_same(&before.backing)
            && (self.is_anonymous() || self.shift == before.shift)
            && (self.protection, self.may_be_written) == (before.protection, before.may_be_written)
            && self.wishes == before.wishes
            && before.range.end == self.range.start
    }
}

/// Areas by their start. None overlap, and none merely continues the one before.
#[derive(Default)]
pub struct Areas(BTreeMap<u64, Area>);

impl Areas {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn at(&self, address: u64) -> Option<&Area> {
        let (_, area) = self.0.range(..=address).next_back()?;
        area.range.contains(&address).then_some(area)
    }

    pub fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = &Area> {
        let first = self.at(range.start).map_or(range.start, |a| a.range.start);
        self.0.range(first..range.end).map(|(_, area)| area)
    }

    pub fn is_free(&self, range: &Range<u64>) -> bool {
        self.overlapping(range).next().is_none()
    }

    pub fn covers(&self, range: &Range<u64>) -> bool {
        let parts = self.overlapping(range).map(|area| area.within(range));
        parts.map(|part| part.end - part.start).sum::<u64>() == range.end - range.start
    }

    /// The highest start in `limits` that has `bytes` free after it.
    pub fn highest_gap(&self, limits: Range<u64>, bytes: u64) -> Option<u64> {
        let mut end = limits.end;
        for (_, area) in self.0.range(..limits.end).rev() {
            if end.saturating_sub(area.range.end) >= bytes {
                break;
            }
            end = area.range.start;
        }
        end.checked_sub(bytes).filter(|&at| at >= limits.start)
    }

    /// Adds an area where there is none.
    pub fn insert(&mut self, mut area: Area) {
        let after = self.0.get(&area.range.end);
        if let Some(after) = after.filter(|after| after.continues(&area)) {
            let Range { start, end } = after.range;
            self.0.remove(&start);
            area.range.end = end;
        }
        match self.0.range_mut(..area.range.start).next_back() {
            Some((_, before)) if area.continues(before) => before.range.end = area.range.end,
            _ => drop(self.0.insert(area.range.start, area)),
        }
    }

    /// Cuts out and returns whatever lies in `range`.
    pub fn remove(&mut self, range: &Range<u64>) -> Vec<Area> {
        if range.is_empty() {
            return Vec::new();
        }
        self.split(range.start);
        self.split(range.end);
        let cut = self.0.extract_if(range.clone(), |_, _| true);
        cut.map(|(_, area)| area).collect()
    }

    fn split(&mut self, address: u64) {
        if let Some((_, area)) = self.0.range_mut(..address).next_back()
            && area.range.end > address
        {
            let mut upper = area.clone();
            (area.range.end, upper.range.start) = (address, address);
            self.0.insert(address, upper);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn areas_agree_with_a_map_of_every_address(
            changes in prop::collection::vec((0..40_u64, 1..12_u64, 0..3_usize), 1..40),
        ) {
            let (mut areas, mut model) = (Areas::default(), BTreeMap::new());
            for (start, length, kind) in changes {
                let range = start..start + length;
                areas.remove(&range);
                model.retain(|address, _| !range.contains(address));
                if let Some(&protection) = [Protection::READ, Protection::DATA].get(kind) {
                    areas.insert(Area::anonymous(range.clone(), protection));
                    model.extend(range.map(|address| (address, protection)));
                }
            }
            for address in 0..52 {
                prop_assert_eq!(areas.at(address).map(|a| &a.protection), model.get(&address));
            }
            let starts = model.iter().filter(|&(at, p)| model.get(&at.wrapping_sub(1)) != Some(p));
            prop_assert_eq!(areas.count(), starts.count());
            let gap = (2..=42).rev().find(|&at| model.range(at..at + 3).next().is_none());
            prop_assert_eq!(areas.highest_gap(2..45, 3), gap);
        }
    }
}
