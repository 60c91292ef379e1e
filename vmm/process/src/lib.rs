//! How a command talks, is stopped and ends, and what it must not leave behind.

mod failure;
mod orphans;
pub mod output;
mod reading;
pub mod scratch;
pub mod signals;

pub use failure::{Failure, HOST, Outcome, with_causes};
pub use orphans::end_with_parent;
pub use reading::{Gauge, Reading, bytes_of};
