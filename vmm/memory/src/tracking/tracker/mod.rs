//! Access trackers: which pages were touched since they were last asked about.

mod hardware;
mod software;

use std::sync::Arc;

use tiervm_units::{PageRange, TrackerKind};

use crate::error::{Error, Result};
use crate::ram::Ram;
use hardware::Hardware;
pub use hardware::check_hardware_tracker;
use software::Software;

/// Both questions give one answer a page, and `false` for a page that the host does not hold.
pub(crate) trait Tracker: Send + Sync {
    fn name(&self) -> &'static str;

    /// The accessed bits, left as they are.
    fn peek(&self, range: PageRange) -> Result<Vec<bool>>;

    /// The accessed bits, which are cleared.
    fn take(&self, range: PageRange) -> Result<Vec<bool>>;

    /// Whether a page faults at its next touch once its bit has been cleared.
    fn refaults(&self) -> bool {
        false
    }

    /// The pager has read these pages and left them in place, which must not count as a touch.
    fn overlook_read(&self, _range: PageRange) -> Result<()> {
        Ok(())
    }
}

pub(crate) fn open(kind: TrackerKind, ram: &Arc<Ram>) -> Result<Box<dyn Tracker>> {
    let hardware = (kind != TrackerKind::Software).then(|| Hardware::open(ram));
    match hardware {
        Some(Ok(hardware)) => Ok(Box::new(hardware)),
        Some(Err(why)) if kind == TrackerKind::Hardware => Err(Error::NoHardwareTracker(why)),
        _ => Ok(Box::new(Software(ram.clone()))),
    }
}
