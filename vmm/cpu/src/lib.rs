//! The processor that a profile states. Blocks and addresses go in; time, misses and traffic come out.
//!
//! Nothing here looks at the host, so the same events always give the same time.
//!
//! - `spec` has the figures, and `op` what matters of an instruction.
//! - `memory` follows every access through the TLB, the caches and the prefetchers. It knows no time,
//!   and describes each access as *trips*.
//! - `core` times instructions and their trips, on four kinds of memory at once: its *lanes*.
//! - The core runs only in *windows*, which `schedule` places and `steadiness` may leave out. `prices` learns there what each
//!   instruction's misses cost, and `timer` charges that for the exact misses in between.
//! - `dax` has what a core does to lines that other VMs map too.
//! - `processor` puts these together, and counts one *stretch* of a thread after another.

mod access;
mod core;
mod dax;
mod lanes;
mod memory;
mod op;
mod prices;
mod processor;
mod schedule;
mod spec;
mod spent;
mod steadiness;
mod study;
mod timer;

pub use crate::core::{Core, Fetch, Front};
pub use access::{Access, Event, Kind, LINE};
pub use dax::{DaxUse, Deed, Directory, MOST_DAX_BYTES, Poll, Touch, dax_page, is_dax};
pub use lanes::{Device, Lanes, Latencies};
pub use memory::{DramCacheSpec, Fault, LastLevel, Mapping, Pages, Purpose, Source, Streams, Trip};
pub use op::{Block, Flow, Op};
pub use processor::{Exchange, HotLine, Processor, Sampling, Shared};
pub use schedule::Turn;
pub use spec::{
    CacheLevel, Call, Detail, Feature, Figures, Holds, Identity, Kernel, PRESET_KEYS, Spec, Vendor,
};
pub use spent::{KERNEL, Miss, Spent, Traffic, index_of, place_at};
pub use study::{LATENCY_FACTORS, Studied};

/// Spreads a key over the upper bits.
fn hash(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A key's place in a table of `size` entries.
fn slot(key: u64, size: usize) -> usize {
    (((hash(key) >> 32) * size as u64) >> 32) as usize
}

/// A table that is too large for the stack.
fn table<T: Clone, const N: usize>(empty: T) -> Box<[T; N]> {
    let entries = vec![empty; N].into_boxed_slice();
    (entries.try_into().ok()).expect("it has that length")
}
