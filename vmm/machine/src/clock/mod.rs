//! The run's clock.
//!
//! On the emulated clock, a thread's time is its own work plus the delays that the profile states.
//! Exits, faults, copies and the host's scheduler are left out. Each thread has a time of its own,
//! its `lane`, and the `schedule` keeps the lanes together. These hold:
//!
//! - A lane never runs backwards, and a thread that is woken is never behind its waker.
//! - No running lane is more than a few milliseconds ahead of the slowest. So a thread that the
//!   host has set aside costs the others wall time, and no emulated time.
//! - While every thread waits, time passes as it does on the wall.
//!
//! On the real clock every lane shows the wall's time, and delays are real stalls.

mod affinity;
mod dial;
mod lane;
mod overhead;
mod page;
mod sample;
mod schedule;
mod thread;
mod timekeeper;
pub(crate) mod tsc;
mod usage;
mod vm;
mod wait;

pub use crate::sampler::{AddressSpace, Physical, host_miss_latency};
pub use page::ClockPage;
pub use sample::Resume;
pub use thread::{ThreadClock, Ticket};
pub use timekeeper::{Alarm, ClockKind, Timekeeper};
pub use vm::{Breakdown, VmClock};
pub use wait::{Wake, Waker};
