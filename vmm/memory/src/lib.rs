//! Guest RAM, access tracking and the pager.
//!
//! A [`Pool`] holds the DRAM and the tiers of a run, and a [`Memory`] is one VM's share of it.
//! Pages really move: `evict` frees the host's memory and `fault` brings it back. What that costs
//! the guest is modelled apart, and handed to a [`Clock`].
//!
//! Each job has a module, which alone can change the job's state. That state is a part of the VM's
//! `book`, under one lock. Read `pages` for a page's states and `locks` for the rules of locking.

mod advice;
mod book;
mod clock;
mod error;
mod fault;
mod figures;
mod files;
mod locks;
mod memory;
mod moves;
mod new_pages;
mod pages;
mod pool;
mod prepared;
mod ram;
mod reclaim;
mod requests;
mod steering;
mod tracking;
mod vm;

pub use advice::rehearsal::{Refault, Rehearsal, Stage};
pub use advice::use_sample::{PageSample, Use};
pub use clock::{Awaited, Clock, Errand, HostThread, Stall};
pub use error::Error;
pub use figures::activity::{Activity, Allocation, FaultKind, Reclaimer};
pub use figures::pressure::Pressure;
pub use figures::snapshot::{FileSnapshot, Heat, Latency, ReclaimSnapshot, Snapshot, TierSnapshot};
pub use files::HostFile;
pub use memory::{Holding, Memory};
pub use moves::migrate::copy_time;
pub use new_pages::placement::Wish;
pub use new_pages::zeros::DirtyBits;
pub use pages::PageEvent;
pub use pages::places::{Location, Places};
pub use pool::{Pool, PoolConfig};
pub use prepared::{Neighbour, Sequel};
pub use ram::userfault::{PageFault, Userfault};
pub use ram::{HugeSharedMemory, RAM_FILE_NAME, Ram, check_host};
pub use tracking::tracker::check_hardware_tracker;
pub use vm::{MemoryEvent, VmConfig};
