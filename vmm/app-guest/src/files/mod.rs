//! The files that the guest has open, and their page cache. Paths are in `process/paths`.

mod cache;
mod channel;
mod descriptors;
mod file;
mod listing;
mod locks;
mod status;
mod times;

pub use cache::{CachedFile, MappedPages, Mappers, PUNCH, PageCache, WHOLE_FILE};
pub use descriptors::Descriptors;
pub use file::{Kind, OpenFile};
pub use listing::Entry;
pub use locks::RecordLocks;
pub use status::Status;
pub use times::{FileTimes, Moment, Nanos, SECOND, Touch};
