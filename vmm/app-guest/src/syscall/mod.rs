//! System calls, a file for each subject. A new one is a method there and a line in `table`.
//!
//! Every pointer and length comes from the guest. Pointers are used only through `Space`, which
//! checks them, and no length sizes an allocation before it has been limited.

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
