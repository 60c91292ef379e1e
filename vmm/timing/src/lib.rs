//! Each thread's time, and the real clock's sampler.
//!
//! Nothing here makes a system call, reads a counter, blocks or takes a lock. A driver reports what
//! happened as plain events, and carries out what comes back.
//!
//! - [`clock`] turns work, faults and waits into each thread's time, and says who may run.
//! - [`sharing`] finds what threads would have waited for each other.
//! - [`sampler`] estimates what byte-addressable tiers cost a thread that runs untranslated.

pub mod clock;
mod host;
pub mod sampler;
pub mod sharing;
mod time;

pub use host::Host;
pub use time::{Span, Wall};
