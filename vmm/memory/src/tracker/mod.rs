//! Access trackers: which pages were touched since they were last asked about.

mod software;

use std::sync::Arc;

use tiervm_units::PageRange;

use crate::error::{Error, Result};
use crate::ram::Ram;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackerKind {
    Auto,
    Hardware,
    Software,
}

/// Both questions give one answer a page, and `false` for a page that the host does not hold.
pub(crate) trait Tracker: Send + Sync {
    fn name(&self) -> &'static str;

    /// The accessed bits, left as they are.
    fn peek(&self, range: PageRange) -> Result<Vec<bool>>;

    /// The accessed bits, which are cleared.
    fn take(&self, range: PageRange) -> Result<Vec<bool>>;
}

pub(crate) fn open(kind: TrackerKind, ram: &Arc<Ram>) -> Result<Box<dyn Tracker>> {
    match kind {
        TrackerKind::Hardware => Err(Error::NoHardwareTracker("it is not built in".into())),
        TrackerKind::Auto | TrackerKind::Software => Ok(Box::new(software::Software(ram.clone()))),
    }
}
