//! Reclaim's writes to a block device. Linux submits them and scans on, and frees the pages that
//! earlier scans have written. So a device that keeps up costs reclaim no wait, and a slow one sets
//! its pace.

use tiervm_units::EmulatedInstant;

#[derive(Default)]
pub(crate) struct Writeback {
    /// When the last batch's writes end.
    ends: EmulatedInstant,
}

impl Writeback {
    /// Takes a batch whose writes end at `ends`, and returns when it has frames to free.
    pub fn submit(&mut self, ends: EmulatedInstant) -> EmulatedInstant {
        // Its own will do if they come first, as they do for a thread whose clock is behind.
        let earlier = self.ends.min(ends);
        self.ends = self.ends.max(ends);
        earlier
    }
}
