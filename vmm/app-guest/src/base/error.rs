//! Why an app guest could not start or go on.

use std::io;
use std::path::{Path, PathBuf};

use tiervm_host::kvm;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no program named `{0}` is in PATH; install it, or give its path, as in ./{0}")]
    NotInPath(String),
    #[error("the program {} does not exist; check its path", .0.display())]
    NotFound(PathBuf),
    #[error("{} is not executable; allow that with `chmod +x`", .0.display())]
    NotExecutable(PathBuf),
    #[error(
        "cannot run {}: {why}; the guest needs an x86-64 Linux program that runs on this host",
        path.display()
    )]
    CannotRun { path: PathBuf, why: String },
    #[error("cannot share {}: {cause}; give --share a folder that exists", path.display())]
    Share { path: PathBuf, cause: io::Error },
    #[error("could not {action}: {cause}; `tiervm doctor` shows what this host can do")]
    Host {
        action: &'static str,
        cause: io::Error,
    },
    #[error(transparent)]
    Kvm(#[from] kvm::Error),
    #[error("KVM stopped a vCPU with {0}; `tiervm doctor` shows what this host can do")]
    Exit(String),
    #[error(
        "the program's mappings outgrew the guest's physical address space, which follows \
         vm.memory; raise vm.memory"
    )]
    Exhausted,
    #[error(
        "the DAX devices do not fit in this host's physical address space beside the guest's RAM; \
         lower their capacity, or vm.memory"
    )]
    DaxOutOfReach,
    #[error("a thread of the emulator died, which is a bug in tiervm; please report it")]
    ThreadDied,
}

impl Error {
    /// As a shell would exit; 2 for a wrong call, and 125 when the emulator or the host failed.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::NotInPath(_) | Self::NotFound(_) => 127,
            Self::NotExecutable(_) | Self::CannotRun { .. } => 126,
            Self::Share { .. } => 2,
            _ => 125,
        }
    }

    pub fn cannot_run(path: &Path, why: impl ToString) -> Self {
        Self::CannotRun {
            path: path.into(),
            why: why.to_string(),
        }
    }

    pub fn share(path: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Share {
            path: path.into(),
            cause,
        }
    }

    /// For `map_err`: says what a host call was meant to do.
    pub fn host(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Host { action, cause }
    }
}
