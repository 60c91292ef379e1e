//! Finding out which pages the guest has touched.

pub(crate) mod hint_faults;
pub(crate) mod probes;
pub(crate) mod sampled_scan;
pub(crate) mod scan;
pub(crate) mod tracker;
