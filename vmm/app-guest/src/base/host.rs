//! Host calls whose arguments pass between guest and host as plain bytes.
//!
//! Each takes a buffer of the VMM's own, never a guest's pointer.

#![expect(unsafe_code, reason = "system calls that no crate wraps")]

use super::convert::errno;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::io::Result;

/// Room for any structure that the calls below exchange.
#[repr(C, align(8))]
pub struct Record(pub [u8; Record::BYTES]);

impl Record {
    pub const BYTES: usize = 256;

    pub fn new() -> Self {
        Self([0; Self::BYTES])
    }

    /// A `struct flock` of type `F_UNLCK` for the whole file.
    pub fn unlocking_all() -> Self {
        let mut record = Self::new();
        record.0[0] = libc::F_UNLCK.to_le_bytes()[0];
        record
    }
}

/// A path by which the host reaches exactly what a descriptor names.
pub fn through_descriptor(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

fn checked(result: libc::c_int) -> Result<()> {
    match result {
        -1 => Err(errno(std::io::Error::last_os_error())),
        _ => Ok(()),
    }
}

fn length(bytes: &[u8]) -> libc::socklen_t {
    bytes.len().try_into().unwrap_or(libc::socklen_t::MAX)
}

/// A request of a terminal, pipe or socket that reads or fills one flat structure.
#[derive(Clone, Copy)]
pub struct Control {
    request: libc::Ioctl,
    pub bytes: usize,
    pub is_query: bool,
}

impl Control {
    /// None for every request that a guest may not make, such as typing into the terminal.
    pub fn permitted(request: u32) -> Option<Self> {
        let request = libc::Ioctl::from(request);
        let (bytes, is_query) = match request {
            libc::TCGETS => (36, true),
            libc::TCGETS2 => (44, true),
            libc::TIOCGWINSZ => (8, true),
            libc::FIONREAD | libc::TIOCOUTQ | libc::TIOCGPGRP => (4, true),
            libc::TCSETS | libc::TCSETSW | libc::TCSETSF => (36, false),
            libc::TCSETS2 | libc::TCSETSW2 | libc::TCSETSF2 => (44, false),
            _ => return None,
        };
        Some(Self {
            request,
            bytes,
            is_query,
        })
    }

    pub fn apply(self, file: &File, record: &mut Record) -> Result<()> {
        // SAFETY: every permitted request uses only the first `bytes` of its argument, and that
        // holds no pointer.
        checked(unsafe { libc::ioctl(file.as_raw_fd(), self.request, record.0.as_mut_ptr()) })
    }
}

#[derive(Clone, Copy)]
pub enum Lock {
    Test,
    Set,
}

/// Tests or sets the record lock that a `struct flock` describes, without waiting. It belongs to
/// the open file description.
pub fn record_lock(file: &File, lock: Lock, record: &mut Record) -> Result<()> {
    let command = match lock {
        Lock::Test => libc::F_OFD_GETLK,
        Lock::Set => libc::F_OFD_SETLK,
    };
    // SAFETY: these commands use one `struct flock`, which is smaller than a record.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), command, record.0.as_mut_ptr()) })
}

/// Makes `target`'s descriptor name what `source`'s does, for everyone who shares `target`.
pub fn redirect(target: &File, source: &File) -> Result<()> {
    // SAFETY: both descriptors are open, and `target`'s stays open and owned as it was.
    checked(unsafe { libc::dup3(source.as_raw_fd(), target.as_raw_fd(), libc::O_CLOEXEC) })
}

/// The caller permits only options whose values hold no pointer.
pub fn set_socket_option(socket: &File, level: i32, name: i32, value: &[u8]) -> Result<()> {
    let (fd, bytes) = (socket.as_raw_fd(), length(value));
    // SAFETY: the kernel reads at most `bytes` from `value`.
    checked(unsafe { libc::setsockopt(fd, level, name, value.as_ptr().cast(), bytes) })
}

/// The caller permits only options whose values hold no pointer.
pub fn socket_option(socket: &File, level: i32, name: i32, room: usize) -> Result<Vec<u8>> {
    let mut value = vec![0_u8; room.min(Record::BYTES)];
    let (fd, mut bytes) = (socket.as_raw_fd(), length(&value));
    // SAFETY: the kernel writes at most `bytes` to `value`.
    checked(unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut bytes) })?;
    value.truncate(bytes as usize);
    Ok(value)
}
