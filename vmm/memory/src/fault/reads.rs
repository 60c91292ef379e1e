//! The latest faults, and reads that are over on the host but perhaps not on the emulated clock.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use tiervm_units::{EmulatedInstant, Page, TierId};

use crate::clock::HostThread;
use crate::ram::userfault::PageFault;

/// The pages of this many latest faults are never evicted, so that every instruction completes.
const RECENT_FAULTS: usize = 32;

/// A page's way back from a page tier.
#[derive(Clone, Copy)]
pub(super) struct Read {
    pub tier: TierId,
    pub began: EmulatedInstant,
    pub arrives: EmulatedInstant,
}

struct Recent {
    page: Page,
    thread: HostThread,
    read: Option<Read>,
}

#[derive(Default)]
pub(crate) struct Reads {
    /// The latest first.
    recent: VecDeque<Recent>,
    /// When each page that is `ReadAhead`, or prefetched with no data, arrives.
    ahead: FxHashMap<Page, EmulatedInstant>,
}

impl Reads {
    pub fn is_recent(&self, page: Page) -> bool {
        self.recent.iter().any(|recent| recent.page == page)
    }

    /// Forgets that the page was read ahead, and returns when it arrives if it was.
    pub fn take_read_ahead(&mut self, page: Page) -> Option<EmulatedInstant> {
        self.ahead.remove(&page)
    }

    pub fn record_read_ahead(&mut self, page: Page, arrives: EmulatedInstant) {
        self.ahead.insert(page, arrives);
    }

    pub(super) fn record(&mut self, fault: PageFault, read: Option<Read>) {
        let PageFault { page, thread, .. } = fault;
        self.recent.truncate(RECENT_FAULTS - 1);
        self.recent.push_front(Recent { page, thread, read });
    }

    /// The read of the same page that another thread is still waiting for.
    pub(super) fn conflict(&self, fault: PageFault, now: EmulatedInstant) -> Option<Read> {
        let recent = (self.recent.iter()).find(|recent| recent.page == fault.page)?;
        (recent.read).filter(|read| recent.thread != fault.thread && read.arrives > now)
    }
}
