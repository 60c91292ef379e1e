//! Taking pages out of DRAM or bringing them up, and choosing which.

pub(crate) mod demoter;
pub(crate) mod evict;
pub(crate) mod migrate;
pub(crate) mod victims;
