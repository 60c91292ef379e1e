//! What the guest sees of the file system.
//!
//! `tree` says what is visible and `walk` resolves paths in it. No guest path ever reaches the
//! host whole: the host sees one name at a time, in a folder that is already open.

mod listing;
mod open;
mod synthetic;
mod tree;
mod walk;

pub use listing::list;
pub use tree::{HostEntry, Node, Tree};
pub use walk::{Follow, Location, Place};
