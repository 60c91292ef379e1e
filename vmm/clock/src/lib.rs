//! Drives [`tiervm_timing`]'s clock on a real host: from [`tiervm_cpu`]'s counts, or for the real clock,
//! from the sampler.
//!
//! This side owns the timers, doorbells and clock pages, and blocks. It decides nothing about time.
//!
//! # Locks
//!
//! One lock guards the clock, and no system call is made under it: what the clock asks for is done
//! as the lock is released. It may be taken with a VM's memory locked, and so never the other way
//! round. The only lock that comes before it is `Timekeeper::waking`, which is not for data: it puts
//! in order the calls that make descriptors ready, and so is held over them.

mod account;
mod affinity;
mod counting;
pub mod dax;
mod doorbell;
mod fast_forward;
mod idle;
mod in_step;
mod links;
mod page;
mod reader;
mod sample;
mod sharing;
mod spare;
mod thread;
mod timekeeper;
mod usage;
mod view;
mod vm;
mod wait;
mod witness;

pub use tiervm_timing::clock::{Breakdown, Wake};

pub use account::Spending;
pub use counting::{Observer, Socket};
pub use idle::{IdleHold, Standstill};
pub use page::ClockPage;
pub use reader::Reader;
pub use spare::SpareCore;
pub use thread::{ThreadClock, Ticket};
pub use timekeeper::{Alarm, Timekeeper};
pub use view::{AddressSpace, Physical, View};
pub use vm::VmClock;
pub use wait::Waker;
pub use witness::{CoreWitness, Witness};
