//! The stack that a thread may give its handlers.

use rustix::io::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// With AVX-512 state and the worst alignment.
pub const LARGEST_FRAME: u64 = 3376;

/// `stack_t`; a size of zero means none.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AlternateStack {
    pub base: u64,
    pub flags: i32,
    padding: i32,
    pub size: u64,
}

impl AlternateStack {
    pub fn holds(&self, pointer: u64) -> bool {
        pointer > self.base && pointer - self.base <= self.size
    }

    /// As a thread with this stack pointer is told of it.
    pub fn seen_from(self, pointer: u64) -> Self {
        let flags = match self.size {
            0 => libc::SS_DISABLE,
            _ if self.holds(pointer) => libc::SS_ONSTACK,
            _ => 0,
        };
        Self { flags, ..self }
    }

    pub fn replace(&mut self, new: Self, pointer: u64) -> Result<(), Errno> {
        *self = match new.flags {
            _ if self.holds(pointer) => return Err(Errno::PERM),
            libc::SS_DISABLE => Self::default(),
            0 | libc::SS_ONSTACK if new.size >= libc::MINSIGSTKSZ as u64 => new,
            0 | libc::SS_ONSTACK => return Err(Errno::NOMEM),
            _ => return Err(Errno::INVAL),
        };
        Ok(())
    }
}
