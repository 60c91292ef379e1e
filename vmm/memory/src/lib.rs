//! Guest RAM, access tracking and the pager.
//!
//! A [`Pool`] holds the DRAM and the tiers of a run, and a [`Memory`] is one VM's share of it.
//! Pages really move: `evict` frees the host's memory and `fault` brings it back. What that costs
//! the guest is modelled apart, and handed to a [`Clock`].
//!
//! Each job has a module, which alone can change the job's state. That state is a part of the VM's
//! `book`, under one lock. Read `pages` for a page's states and `locks` for the rules of locking.

mod activity;
mod advisor;
mod agent;
mod book;
mod byte_tiers;
mod clock;
mod demoter;
mod error;
mod evict;
mod fault;
mod files;
mod hint_faults;
mod huge;
mod ledgers;
mod locks;
mod machine_frames;
mod measure;
mod memory;
mod migrate;
mod pages;
mod placement;
mod places;
mod pool;
mod prefetch;
mod prepared;
mod pressure;
mod probes;
mod ram;
mod reclaim;
mod rehearsal;
mod release;
mod sampled_scan;
mod scan;
mod snapshot;
mod swap;
mod touches;
mod tracker;
mod traffic;
mod use_sample;
mod userfault;
mod victims;
mod vm;
mod watch;
mod wishes;
mod zeros;

pub use activity::{Activity, Allocation, FaultKind, Reclaimer};
pub use clock::{Awaited, Clock, Errand, HostThread, Stall};
pub use error::Error;
pub use files::HostFile;
pub use memory::{Holding, Memory};
pub use migrate::copy_time;
pub use pages::PageEvent;
pub use placement::Wish;
pub use places::{Location, Places};
pub use pool::{Pool, PoolConfig};
pub use prepared::{Neighbour, Sequel};
pub use pressure::Pressure;
pub use ram::{HugeSharedMemory, RAM_FILE_NAME, Ram, check_host};
pub use rehearsal::{Refault, Rehearsal, Stage};
pub use snapshot::{FileSnapshot, Heat, Latency, ReclaimSnapshot, Snapshot, TierSnapshot};
pub use tracker::check_hardware_tracker;
pub use use_sample::{PageSample, Use};
pub use userfault::{PageFault, Userfault};
pub use vm::{MemoryEvent, VmConfig};
pub use zeros::DirtyBits;
