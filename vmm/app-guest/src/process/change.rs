//! What a parent waits for, and what it learns.

use tiervm_clock::Spending;
use tiervm_units::EmulatedInstant;

use super::table::Family;
use crate::base::{ProcessId, ticks};
use crate::signal::{Info, Signal};

#[derive(Clone, Copy, Default)]
pub struct Spent {
    pub threads: Spending,
    pub peak_bytes: u64,
}

impl Spent {
    pub fn and(self, other: Self) -> Self {
        Self {
            threads: self.threads + other.threads,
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
    pub fn info(self, signal: Signal, child: ProcessId, spent: Spent) -> Info {
        let (code, status) = match self {
            Self::Exited(code) => (libc::CLD_EXITED, code),
            Self::Killed(signal) => (libc::CLD_KILLED, signal),
            Self::Stopped(signal) => (libc::CLD_STOPPED, signal),
            Self::Continued => (libc::CLD_CONTINUED, libc::SIGCONT),
        };
        let [child, status] = [child, status].map(|it| it.unsigned_abs().into());
        Info::new(signal, code, [child, status, ticks(spent.threads.cpu_time)])
    }

    pub fn exit_code(self) -> Option<i32> {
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
    /// `WEXITED`, `WSTOPPED`, `WCONTINUED`, `WNOWAIT`, `__WCLONE` and `__WALL`.
    pub flags: i32,
}

impl Wanted {
    pub fn means(self, id: ProcessId, family: Family) -> bool {
        let is_clone = family.exit_signal != Some(Signal::CHILD);
        let is_of_the_kind =
            self.flags & libc::__WALL != 0 || is_clone == (self.flags & libc::__WCLONE != 0);
        is_of_the_kind
            && match self.children {
                Children::Any => true,
                Children::One(one) => id == one,
                Children::InGroup(group) => family.group == group,
            }
    }
}

pub struct Waited {
    pub id: ProcessId,
    pub change: Change,
    pub at: EmulatedInstant,
    /// Its own children included.
    pub spent: Spent,
}
