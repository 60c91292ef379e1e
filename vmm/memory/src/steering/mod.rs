//! The policy, what it is told, and the thread that acts for it.

pub(crate) mod advisor;
pub(crate) mod agent;
pub(crate) mod watch;
