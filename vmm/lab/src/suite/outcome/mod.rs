//! What a suite's runs have left in its folder, and what that comes to.

mod changed_key;
mod folder;
mod results;
mod row;
mod table;
mod verdict;
mod versions;

pub use folder::{FAILURE, Folder};
pub use results::Results;
pub use row::{Circumstances, Row};
pub use verdict::Verdict;
