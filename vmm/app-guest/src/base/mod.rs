//! What every other layer uses, and which knows nothing of them.

mod chance;
mod convert;
mod error;
pub mod host;
mod ids;
mod report;
mod timer;
mod waiters;

pub use chance::Chance;
pub use convert::{TICKS_A_SECOND, errno, page_floor, ticks, to_usize};
pub use error::Error;
pub use host::{Control, Lock, Record, through_descriptor};
pub use ids::{Ids, ProcessId, ThreadId};
pub use report::ReportLines;
pub use timer::Timer;
pub use waiters::{Waiter, Waiters};
