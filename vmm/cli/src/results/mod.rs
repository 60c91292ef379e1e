//! What a run measured, and the files and tables that show it.
//!
//! A figure with no data behind it is `None`: `null` in files and a dash in tables, never zero.

mod folder;
mod meter;
mod record;
mod summary;
pub mod table;
mod usage;

pub use folder::Folder;
pub use meter::Meter;
pub use record::Record;
pub use summary::{Change, End, Ending, Heading, Status, Summary, VmSummary};

/// `part / whole`, unless there is no whole.
fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// Values by name in a fixed order, stored as a JSON object.
#[derive(Clone, Debug)]
pub struct Named<T>(pub Vec<(String, T)>);

impl<T: serde::Serialize> serde::Serialize for Named<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
