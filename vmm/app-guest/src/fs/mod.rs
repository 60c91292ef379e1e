//! What the guest sees of the file system, and the files that it has open.
//!
//! `tree` says what is visible and `walk` resolves paths in it. No guest path ever reaches the
//! host whole: the host sees one name at a time, in a folder that is already open.

mod cache;
mod descriptors;
mod file;
mod listing;
mod locks;
mod open;
mod status;
mod synthetic;
pub(super) mod times;
mod tree;
mod walk;

pub(super) use cache::{CachedFile, MappedPages, PUNCH, PageCache, WHOLE_FILE};
pub(super) use descriptors::Descriptors;
pub(super) use file::{Kind, OpenFile};
pub(super) use listing::Listing;
pub(super) use locks::RecordLocks;
pub(super) use status::Status;
pub(super) use tree::{HostEntry, Node, Tree};
pub(super) use walk::{Follow, Location, Place};
