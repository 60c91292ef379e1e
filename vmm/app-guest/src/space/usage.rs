//! How much memory a process holds. The engine counts only the guest's, so this walks its pages.

use std::ops::Range;
use std::time::{Duration, Instant};

use tiervm_units::{PAGE_BYTES, Page};

use super::tables::WINDOW;
use super::{Area, EVERYTHING, Space};

/// A count that took longer than this is kept for this many times as long. Servers ask for theirs
/// several times a second.
const SLOW_COUNT: Duration = Duration::from_millis(1);
const KEPT_FOR: u32 = 20;

/// In bytes, all tiers together.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub held: u64,
    pub peak: u64,
    pub files: u64,
}

#[derive(Default)]
pub(super) struct LastCount {
    usage: Usage,
    kept_until: Option<Instant>,
}

impl Space {
    pub fn count(&self) -> Usage {
        let (began, mut usage) = (Instant::now(), Usage::default());
        let runs = self.runs(EVERYTHING).into_iter();
        for page in runs
            .flat_map(|run| self.frames.memory().holdings(run))
            .flatten()
        {
            usage.held += PAGE_BYTES;
            usage.files += PAGE_BYTES * u64::from(page.is_file);
        }
        let (mut last, took) = (self.last_count.lock(), began.elapsed());
        usage.peak = last.usage.peak.max(usage.held);
        let kept_until = (took > SLOW_COUNT).then(|| began + took * KEPT_FOR);
        *last = LastCount { usage, kept_until };
        usage
    }

    /// For each page of the area that is held: whether it is shared, and whether it is a file's.
    pub fn pages_held(&self, area: &Area) -> Vec<(bool, bool)> {
        let runs = self.runs(area.range.clone()).into_iter();
        let frames = runs.flat_map(|run| run.pages().zip(self.frames.memory().holdings(run)));
        let is_shared = |frame: Page| area.is_shared() || self.frames.is_shared(frame.into());
        (frames.filter_map(|(frame, held)| Some((is_shared(frame), held?.is_file)))).collect()
    }

    pub fn recent_count(&self) -> Usage {
        let LastCount { usage, kept_until } = *self.last_count.lock();
        match kept_until.is_some_and(|until| Instant::now() < until) {
            true => usage,
            false => self.count(),
        }
    }

    /// Counting takes time, so a peak is looked for only if it may be an eighth higher.
    pub(super) fn note_peak_before_losing(&self, range: &Range<u64>) {
        let least = (self.last_count.lock().usage.peak / 8).max(WINDOW) / PAGE_BYTES;
        if (self
            .tables
            .entries(range.clone())
            .nth(crate::to_usize(least)))
        .is_some()
        {
            self.count();
        }
    }
}
