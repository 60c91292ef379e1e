//! Why the memory engine could not start or go on.

use std::io;

use tiervm_devices::StoreError;
use tiervm_settings::format_size;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no permission to use userfaultfd, which the pager needs; give this user read and write \
         access to /dev/userfaultfd (`sudo setfacl -m u:$USER:rw /dev/userfaultfd`), or add \
         --nested"
    )]
    UserfaultDenied,
    #[error(
        "this kernel has no userfaultfd with write protection of shared memory; use Linux 5.19 \
         or later with CONFIG_USERFAULTFD and CONFIG_PTE_MARKER_UFFD_WP, or add --nested"
    )]
    UserfaultUnsupported,
    #[error("the hardware tracker cannot run here: {0}; set tracker.kind to \"software\"")]
    NoHardwareTracker(String),
    #[error("a guest of {} is too large; lower vm.memory", format_size(*.0))]
    TooLarge(u64),
    #[error("the host will not map {} of addresses for guest RAM ({source}); lower vm.memory", format_size(*.bytes))]
    NotMapped { bytes: u64, source: io::Error },
    #[error("the guest needs more than vm.memory ({}); raise vm.memory", format_size(*.0))]
    MemoryLimit(u64),
    #[error("DRAM ({}) is full and {cause}", format_size(*.capacity))]
    DramFull { capacity: u64, cause: String },
    #[error("tier {0:?} is full, and the program has bound its memory to it; raise its capacity")]
    NodeFull(String),
    #[error(
        "tier {0:?} is full, and DRAM as its cache adds no room; raise the tier's capacity, or set \
         policy.form to \"flat\""
    )]
    CachedTierFull(String),
    #[error(
        "evicted to make room for VM {0:?} when DRAM ran out; raise dram.capacity or this VM's \
         priority"
    )]
    Evicted(String),
    #[error("tier {tier:?} failed")]
    Store { tier: String, source: StoreError },
    #[error(
        "what the program stored in its mapping of {file} could not be written to that file, and \
         is lost; make room on its file system, or put it on one that works"
    )]
    Unwritten { file: String, source: io::Error },
    #[error("the host failed to {action}")]
    Host {
        action: &'static str,
        source: io::Error,
    },
    #[error("the pager's {0} thread died; this is a bug in tiervm, please report it")]
    ThreadDied(&'static str),
}

impl Error {
    /// The guest outgrew its profile, as opposed to a failure of the emulator or the host.
    pub fn is_out_of_memory(&self) -> bool {
        matches!(
            self,
            Self::MemoryLimit(_)
                | Self::DramFull { .. }
                | Self::NodeFull(_)
                | Self::CachedTierFull(_)
                | Self::Evicted(_)
        )
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// For `map_err` on a host call.
pub(crate) fn failed_to<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Error {
    move |source| Error::Host {
        action,
        source: source.into(),
    }
}
