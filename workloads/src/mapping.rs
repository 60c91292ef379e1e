//! A mapping of a file: read-only and private, or writable and shared.

#![expect(unsafe_code, reason = "the standard library cannot map a file")]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::{io, ptr};

pub struct Mapping {
    start: *mut libc::c_void,
    length: usize,
    is_writable: bool,
}

impl Mapping {
    pub fn new(file: &File, length: usize, is_writable: bool) -> io::Result<Self> {
        let (access, sharing) = match is_writable {
            true => (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED),
            false => (libc::PROT_READ, libc::MAP_PRIVATE),
        };
        // SAFETY: the kernel picks the address, so nothing that is in use is replaced.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                length,
                access,
                sharing,
                file.as_raw_fd(),
                0,
            )
        };
        if start == libc::MAP_FAILED {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self {
                start,
                length,
                is_writable,
            })
        }
    }

    pub fn write(&mut self, offset: usize, from: &[u8]) {
        assert!(self.is_writable && offset <= self.length && from.len() <= self.length - offset);
        // SAFETY: the range was just checked to lie in a writable mapping, which `from` cannot overlap.
        unsafe {
            (self.start.cast::<u8>().add(offset))
                .copy_from_nonoverlapping(from.as_ptr(), from.len())
        }
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        assert!(offset <= self.length && into.len() <= self.length - offset);
        // SAFETY: the range was just checked to lie in the mapping, which `into` cannot overlap.
        unsafe {
            self.start
                .cast::<u8>()
                .add(offset)
                .copy_to_nonoverlapping(into.as_mut_ptr(), into.len())
        }
    }
}

/// A writable mapping that others write too.
pub struct SharedWords(Mapping);

impl SharedWords {
    pub fn new(file: &File, length: usize) -> io::Result<Self> {
        Mapping::new(file, length, true).map(Self)
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, writable and lives as long as `self`, which uses it only as atomics.
        unsafe { std::slice::from_raw_parts(self.0.start.cast(), self.0.length / 8) }
    }
}

/// Writes the word's line back if it is dirty, and drops it from the caches.
pub fn flush(word: &AtomicU64) {
    // SAFETY: every x86-64 processor has both instructions, and the address is that of a reference.
    unsafe {
        std::arch::x86_64::_mm_clflush(word.as_ptr().cast());
        std::arch::x86_64::_mm_mfence();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this value owns the mapping, and no reference into it outlives this.
        unsafe { libc::munmap(self.start, self.length) };
    }
}
