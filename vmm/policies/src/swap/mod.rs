//! The kernel's swap paths, which `linux`, `fastswap` and `hermit` share.

mod backend;
mod lists;
mod lock;
mod read_ahead;
mod swap_in;
mod swap_out;

pub use backend::Backend;
pub use lists::USUAL_SWAPPINESS;
pub use read_ahead::ReadAhead;
pub use swap_in::{Shortcuts, SwapInPath};
pub use swap_out::{MOST_THREADS, ReclaimThreads, StaticScheduler, SwapOutPath};
