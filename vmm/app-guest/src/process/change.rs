//! What a parent waits for, and what it learns.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::ProcessId;
use crate::signal::{Info, Signal};

#[derive(Clone, Copy, Default)]
pub struct Spent {
    pub cpu_time: Duration,
    pub tier_delay: Duration,
    pub peak_bytes: u64,
}

impl Spent {
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            cpu_time: self.cpu_time + other.cpu_time,
            tier_delay: self.tier_delay + other.tier_delay,
            peak_bytes: self.peak_bytes.max(other.peak_bytes),
        }
    }
}

/// What `wait` tells a parent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Exited(i32),
    Killed(i32),
    Stopped(i32),
    Continued,
}

impl Change {
    /// As SIGCHLD's `siginfo_t`.
    pub fn info(self, signal: Signal, child: ProcessId) -> Info {
        let (code, status) = match self {
            Self::Exited(code) => (libc::CLD_EXITED, code),
            Self::Killed(signal) => (libc::CLD_KILLED, signal),
            Self::Stopped(signal) => (libc::CLD_STOPPED, signal),
            Self::Continued => (libc::CLD_CONTINUED, libc::SIGCONT),
        };
        Info::new(
            signal,
            code,
            [child, status].map(|it| it.unsigned_abs().into()),
        )
    }

    pub(super) fn exit_code(self) -> Option<i32> {
        match self {
            Self::Exited(code) => Some(code),
            Self::Killed(signal) => Some(128 + signal),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Children {
    Any,
    One(ProcessId),
    InGroup(ProcessId),
}

/// Which changes a parent waits for.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub children: Children,
    /// `WEXITED`, `WSTOPPED`, `WCONTINUED` and `WNOWAIT`.
    pub flags: i32,
}

pub struct Waited {
    pub id: ProcessId,
    pub change: Change,
    pub at: EmulatedInstant,
    /// Its own children included.
    pub spent: Spent,
}
