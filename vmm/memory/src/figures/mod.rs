//! What is counted, and how it is read out.

pub(crate) mod activity;
pub(crate) mod ledgers;
pub(crate) mod measure;
pub(crate) mod pressure;
pub(crate) mod snapshot;
pub(crate) mod touches;
pub(crate) mod traffic;
