//! Takes from the VMM whatever a running guest does not need, for every thread and for good.
//!
//! A guest is kept in by KVM and by the VMM's own checks. This is the line behind those, for a
//! guest that finds a bug in the VMM: Landlock limits the files and ports that the process can
//! reach, and seccomp the system calls that it can make.

mod calls;
mod every_thread;
mod paths;

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Landlock refused the VMM's rules: {0}")]
    Rules(#[from] landlock::RulesetError),
    #[error("a thread could not enter its Landlock domain: {0}")]
    Thread(io::Error),
    #[error("the VMM's seccomp filter is malformed: {0}")]
    Filter(#[from] seccompiler::BackendError),
    #[error("the kernel refused the VMM's seccomp filter: {0}")]
    Seccomp(#[from] seccompiler::Error),
}

/// What the VMM must still be able to open. Descriptors that are open already stay usable.
#[derive(Clone, Debug, Default)]
pub struct Reach {
    pub readable: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// For listening and for connecting.
    pub ports: Vec<u16>,
}

/// Confines the process to the sum of `needs`. On a host without Landlock only seccomp applies.
pub fn confine(needs: &[Reach]) -> Result<(), Error> {
    let limited = paths::limit(needs);
    calls::limit().and(limited)
}
