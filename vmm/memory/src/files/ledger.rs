//! What one VM's file pages have cost.

use std::time::Duration;

use tiervm_policies::Status;
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::clock::HostThread;
use crate::figures::snapshot::FileSnapshot;
use crate::pages::Counts;

#[derive(Default)]
pub(crate) struct FileLedger {
    drops: u64,
    refaults: u64,
    pages_written: u64,
    delay: Duration,
    /// Who last read a dropped page back, and when that thread went on.
    last_refault: (HostThread, EmulatedInstant),
}

impl FileLedger {
    pub fn count_drop(&mut self) {
        self.drops += 1;
    }

    pub fn count_write(&mut self) {
        self.pages_written += 1;
    }

    /// A dropped page is read back, and nobody waits for it yet.
    pub fn count_prefetch(&mut self) {
        self.refaults += 1;
    }

    pub(super) fn count_refault(
        &mut self,
        thread: HostThread,
        issued: EmulatedInstant,
        done: EmulatedInstant,
    ) {
        self.refaults += 1;
        self.count_wait(thread, issued, done);
    }

    pub(super) fn count_wait(
        &mut self,
        thread: HostThread,
        issued: EmulatedInstant,
        done: EmulatedInstant,
    ) {
        // Reads that one thread issued together overlap, and stall it once.
        let from = match self.last_refault {
            (last, until) if last == thread => issued.max(until),
            _ => issued,
        };
        self.delay += done - from;
        self.last_refault = (thread, done.max(from));
    }

    pub fn report(&self, status: &mut Status) {
        status.file.refaults = self.refaults;
        status.file.pages_written = self.pages_written;
    }

    pub fn snapshot(&self, counts: &Counts) -> FileSnapshot {
        FileSnapshot {
            dram_bytes: counts.files_in_dram * PAGE_BYTES,
            dropped_bytes: counts.dropped * PAGE_BYTES,
            dropped: self.drops,
            refaults: self.refaults,
            pages_written: self.pages_written,
            injected_seconds: self.delay.as_secs_f64(),
        }
    }
}
