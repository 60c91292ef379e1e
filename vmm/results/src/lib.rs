//! What a run measured: the files in its folder, and their types, for the writer and all readers.
//!
//! A figure with no data behind it is `None`: `null` in files and a dash in tables, never zero.
//!
//! Every release reads the folders of all earlier ones. So no field is renamed or removed, and a
//! new one is an `Option`: a default would show as a figure that the older run never measured.

pub mod advice;
mod counters;
mod folder;
mod named;
mod profile_keys;
mod record;
mod summary;
mod trace;

pub use counters::{
    FileSnapshot, Heat, HugeSnapshot, KindSnapshot, Latency, Pressure, ReclaimSnapshot,
    TierSnapshot,
};
pub use folder::{Error as FolderError, Folder, START, SUMMARY, TIMELINE};
pub use named::Named;
pub use profile_keys::ProfileKeys;
pub use record::{KindUsage, Period, Record, Usage, policy_pressure};
pub use summary::{
    Change, FORMAT, Heading, Host, Measured, MeasuredTier, ProcessSummary, Slowdown, Status,
    Summary, TierSummary, Time, VERSION, VmSummary,
};
pub use trace::{TraceLine, TraceTier};

/// `part / whole`, unless there is no whole.
pub fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}
