//! Why a workload stops early.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error("wrong data in {0}: memory did not keep what was written")]
    WrongData(String),
    #[error("cannot allocate {0} bytes; choose a smaller size")]
    Allocation(usize),
    #[error("cannot {action}: {cause}")]
    Io {
        action: &'static str,
        cause: io::Error,
    },
}

impl Error {
    pub fn io(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, cause }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            _ => 1,
        }
    }
}

/// Fails unless the data at `place` was found `intact`.
#[inline]
pub fn check(intact: bool, place: impl FnOnce() -> String) -> Result<(), Error> {
    if intact {
        Ok(())
    } else {
        Err(Error::WrongData(place()))
    }
}
