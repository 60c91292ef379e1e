//! Suites: a matrix of runs, each a child `tiervm run` with its own folder.
//!
//! The folder is the only state. A run is done once its folder holds a final summary or a note of
//! why there is none, so shards, Slurm tasks and resumed suites need no other agreement.

mod child;
mod condition;
mod definition;
mod fields;
mod folder;
mod matrix;
mod parse;
mod results;
mod runner;
mod slurm;
mod verdict;

pub(crate) use condition::quantity;
pub(crate) use definition::{Cell, Plot};
pub use definition::{Setup, Suite};
pub use folder::Folder;
pub use results::Results;
pub(crate) use results::Row;
pub use runner::{Runner, Shard};
pub use verdict::Verdict;
