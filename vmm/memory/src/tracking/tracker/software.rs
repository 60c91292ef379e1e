//! Software accessed bits, for any KVM and any user: a page's bit is whether it is mapped.
//!
//! This is exact only because RAM is registered for userfaultfd write protection, which turns
//! off the kernel's fault-around.

use std::sync::Arc;

use tiervm_units::{Page, PageRange};

use super::Tracker;
use crate::error::Result;
use crate::locks::assert_unlocked;
use crate::ram::Ram;

/// Up to this many runs of touched pages are unmapped one by one. Beyond it one call covers them
/// all, and misses a first touch between them in the microseconds since the bits were read.
const MOST_SEPARATE_RUNS: usize = 4;

pub(super) struct Software(pub Arc<Ram>);

impl Tracker for Software {
    fn name(&self) -> &'static str {
        "software"
    }

    fn refaults(&self) -> bool {
        true
    }

    fn peek(&self, range: PageRange) -> Result<Vec<bool>> {
        assert_unlocked();
        self.0.mapped(range)
    }

    fn take(&self, range: PageRange) -> Result<Vec<bool>> {
        assert_unlocked();
        let touched = self.0.mapped(range)?;
        let pages = range.pages().zip(&touched).filter(|(_, bit)| **bit);
        let mut runs = PageRange::runs(pages.map(|(page, _)| page));
        if runs.len() > MOST_SEPARATE_RUNS {
            let (Page(start), Page(end)) = (runs[0].start, runs[runs.len() - 1].end());
            runs = vec![PageRange::new(Page(start), end - start)];
        }
        runs.into_iter().try_for_each(|run| self.0.unmap(run))?;
        Ok(touched)
    }
}
