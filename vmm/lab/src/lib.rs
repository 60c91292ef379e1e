//! Suites, trace replay, the autotuner and reports.
//!
//! Everything here reads the files that `tiervm run` writes, and never touches a guest.

mod error;
mod files;
pub mod model;
mod record;
pub mod report;
mod shell;
mod statistics;
pub mod suite;

pub use error::Error;
