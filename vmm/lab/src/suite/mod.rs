//! Suites: a matrix of runs, each a child `tiervm run` with its own folder.
//!
//! The folder is the only state. A run is done once its folder holds a final summary or a note of
//! why there is none, so shards, Slurm tasks and resumed suites need no other agreement.
//!
//! Each layer uses only those before it: `definition`, `file`, `outcome` and `runner`.

mod definition;
mod file;
mod outcome;
mod runner;

pub use definition::Suite;
pub(crate) use definition::{Axis, Cell, Comparison, FLEET_PREFIX, Plot};
pub(crate) use outcome::{Circumstances, Row};
pub use outcome::{Folder, Results, Verdict};
pub use runner::{Runner, Shard};
