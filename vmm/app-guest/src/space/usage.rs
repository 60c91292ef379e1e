//! How much memory a process holds. The engine counts only the guest's, so this walks its pages.

use std::ops::Range;
use std::time::Duration;

use tiervm_units::{EmulatedInstant, PAGE_BYTES, PageRange};

use super::areas::Area;
use super::{EVERYTHING, Space};
use crate::machine::WINDOW;

/// A count of more pages than this is kept, for so long a page. Servers ask for theirs several times a second.
const SLOW_COUNT: u64 = 1 << 15;
const KEPT_FOR_NS: u64 = 200;

/// In bytes, all tiers together.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub held: u64,
    pub peak: u64,
    pub files: u64,
}

pub struct HeldPage {
    /// In all processes.
    pub mappings: u32,
    pub is_file: bool,
    /// It belongs to the page cache or to shared memory.
    pub is_borrowed: bool,
}

#[derive(Default)]
pub struct LastCount {
    usage: Usage,
    kept_until: Option<EmulatedInstant>,
}

impl Space {
    pub fn count(&self) -> Usage {
        let (now, mut usage) = (self.frames.memory().now(), Usage::default());
        let runs = self.runs(EVERYTHING).into_iter();
        for page in runs
            .flat_map(|run| self.frames.memory().holdings(run))
            .flatten()
        {
            usage.held += PAGE_BYTES;
            usage.files += PAGE_BYTES * u64::from(page.is_file);
        }
        let (mut last, pages) = (self.last_count.lock(), usage.held / PAGE_BYTES);
        usage.peak = last.usage.peak.max(usage.held);
        let kept_until =
            (pages > SLOW_COUNT).then(|| now + Duration::from_nanos(pages * KEPT_FOR_NS));
        *last = LastCount { usage, kept_until };
        usage
    }

    pub fn pages_held(&self, area: &Area) -> Vec<HeldPage> {
        let _frames_stay = self.layout.read();
        let entries = Vec::from_iter(self.tables.entries(area.range.clone()).map(|it| it.2));
        let frames = || entries.iter().map(|entry| entry.frame());
        let runs = PageRange::runs(frames()).into_iter();
        let holdings = runs.flat_map(|run| self.frames.memory().holdings(run));
        let pages = (entries.iter().zip(self.frames.sharers(frames()))).zip(holdings);
        Vec::from_iter(pages.filter_map(|((entry, sharers), held)| {
            Some(HeldPage {
                mappings: (sharers + u32::from(!entry.is_borrowed())).max(1),
                is_file: held?.is_file,
                is_borrowed: entry.is_borrowed(),
            })
        }))
    }

    pub fn recent_count(&self) -> Usage {
        let LastCount { usage, kept_until } = *self.last_count.lock();
        match kept_until.is_some_and(|until| self.frames.memory().now() < until) {
            true => usage,
            false => self.count(),
        }
    }

    /// Counting takes time, so a peak is looked for only if it may be an eighth higher.
    pub fn note_peak_before_losing(&self, range: &Range<u64>) {
        let least = (self.last_count.lock().usage.peak / 8).max(WINDOW) / PAGE_BYTES;
        if (self
            .tables
            .entries(range.clone())
            .nth(crate::base::to_usize(least)))
        .is_some()
        {
            self.count();
        }
    }
}
