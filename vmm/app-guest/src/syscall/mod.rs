//! System calls, a file for each subject. A new one is a method there and a line in `table`.
//!
//! Every pointer and length comes from the guest. Pointers are used only through `Space`, which
//! checks them, and no length sizes an allocation before it has been limited.
//!
//! # Adding a call
//!
//! Write a method in the file for its subject, add its line to `table`, and take its name out of `missing`.
//! If it needs a register beyond its arguments, exclude it in `thread/helper.rs`. Give it its kind of cost in
//! `thread/costs.rs`. If it makes a new kind of host call, allow that in the crate `sandbox`. Add a case to
//! `tests/programs/kernel`, which must pass both natively and in the guest.
//!
//! # Small differences from Linux
//!
//! - **Files.** Of the stores to a mapped memory file, only one that maps pages moves its time. `O_DIRECT`
//!   needs no alignment. A buffer that is only partly valid gives `EFAULT`, not a short count. `/dev/stdin` and
//!   `/dev/fd/N` of a stream share its position and flags. `IN_CLOSE_WRITE` comes only once the page cache
//!   lets the file go. A byte that the guest has stored and not written back wins over the host's write.
//! - **Memory.** `mremap` cannot copy a mapping or shrink across two. `MADV_DOFORK` cancels `MADV_WIPEONFORK`.
//!   `mincore` shows pages of zeros as absent, and of shared memory only those near the caller's own touches.
//!   `move_pages` moves shared pages too. `shmctl` has no `IPC_INFO`, `SHM_INFO` or `SHM_LOCK`, and keeps no
//!   times. `/proc/PID/maps` shows a write-only mapping as readable too. With several processes, a large one's
//!   resident size may be a fraction of a second old.
//! - **Sockets.** A port is the same on every address of `127.0.0.0/8`, and "any" is `127.0.0.1`, or `::1` for
//!   a socket of IPv6 alone. `MSG_PEEK` ignores `MSG_WAITALL`, with a warning. `SO_PEERCRED` gives the asker's
//!   own ids, and the VMM's process.
//! - **Signals.** A signalfd polls ready for any thread's signal. `SS_AUTODISARM` is refused, and an orphaned
//!   group that is stopped gets no `SIGHUP`. A signal whose stack cannot be written kills the process, even if
//!   `SIGSEGV` has a handler.
//! - **Processes.** The first cannot be stopped, and its parent is 1, which does not exist. No terminal has job
//!   control. Supplementary groups are only reported, and `capset` changes nothing. A thread cannot name another.

mod descriptors;
mod files;
mod futex;
mod interfaces;
mod io;
mod memory;
mod missing;
mod network;
mod numa;
mod options;
mod passing;
mod paths;
mod poll;
mod processes;
mod scheduling;
mod semaphores;
mod shared_memory;
mod signals;
mod sockets;
mod stamps;
mod system;
mod table;
mod threads;
mod time;
mod timers;

use std::sync::Arc;

use rustix::io::{Errno, Result};

use crate::files::OpenFile;
use crate::thread::{RESTART, Thread};

/// A type that a handler takes. As on Linux, an `int` is the low half of its register.
trait Argument {
    fn from_register(register: u64) -> Self;
}

/// A type that a handler returns.
trait Reply {
    fn into_register(self) -> u64;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        #[allow(clippy::cast_possible_truncation, reason = "the calling convention")]
        impl Argument for $integer {
            fn from_register(register: u64) -> Self {
                register as Self
            }
        }

        impl Reply for $integer {
            fn into_register(self) -> u64 {
                self as u64
            }
        }
    )*};
}
integers!(i32, u32, i64, u64, usize);

impl Reply for () {
    fn into_register(self) -> u64 {
        0
    }
}

/// `EINVAL` unless the condition holds.
fn valid(condition: bool) -> Result<()> {
    condition.then_some(()).ok_or(Errno::INVAL)
}

impl Thread {
    /// Serves the call in the registers. Returns its number if a signal interrupted it and it may
    /// start again.
    pub fn system_call(&mut self) -> Option<u64> {
        let r = self.regs;
        self.charge_call();
        self.release_spinners(futex::wakes_all(&r));

        let (number, arguments) = (
            r.rax.cast_signed(),
            [r.rdi, r.rsi, r.rdx, r.r10, r.r8, r.r9],
        );
        let result = self.dispatch(number, arguments);
        if let Ok(value) = result {
            self.stamp_after(number, arguments, value);
        }
        self.settle_chores();
        self.regs.rax = result.unwrap_or_else(|error| {
            let error = crate::thread::never_restart(error);
            (-error.raw_os_error()).into_register()
        });
        (result == Err(RESTART)).then_some(r.rax)
    }

    fn file(&self, descriptor: i32) -> Result<Arc<OpenFile>> {
        self.process.descriptors.get(descriptor)
    }
}
