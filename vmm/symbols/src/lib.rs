//! A guest's call stacks: unwinding them as it runs, and naming their frames afterwards.
//!
//! The files are the guest's, and untrusted. What cannot be read in one counts as absent.

mod module;
mod names;
mod stack;

pub use module::{Module, Modules};
pub use names::{Location, Names};
pub use stack::{Frame, Origin, Stopped, unwind};
