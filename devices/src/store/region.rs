//! A byte buffer whose unused end really goes back to the host, which an allocator's need not.

#![expect(unsafe_code, reason = "maps host memory")]

use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::{io, slice};

use rustix::mm::{self, Advice, MapFlags, MremapFlags, ProtFlags};
use tiervm_units::PAGE_SIZE;

const FIRST_MAPPING: usize = 64 * PAGE_SIZE;

/// The first `len` bytes of a private mapping. No whole page past them is resident.
pub struct Region {
    start: NonNull<u8>,
    len: usize,
    mapped: usize,
}

// SAFETY: a region is the only owner of its mapping, as a `Vec` is of its buffer.
unsafe impl Send for Region {}

impl Region {
    pub fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            mapped: 0,
        }
    }

    pub fn grow(&mut self, len: usize) -> io::Result<()> {
        if len > self.mapped {
            self.map(len.next_power_of_two().max(FIRST_MAPPING))?;
        }
        self.len = self.len.max(len);
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        let held = self.len.next_multiple_of(PAGE_SIZE);
        self.len = self.len.min(len);
        let kept = self.len.next_multiple_of(PAGE_SIZE);
        if kept < held {
            // SAFETY: `kept..held` lies in the mapping, and `&mut self` rules out borrows of it.
            // The call fails only for locked memory, which then merely stays resident.
            let _ = unsafe {
                mm::madvise(
                    self.start.add(kept).as_ptr().cast(),
                    held - kept,
                    Advice::LinuxDontNeed,
                )
            };
        }
    }

    fn map(&mut self, size: usize) -> io::Result<()> {
        let start = if self.mapped == 0 {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
            // SAFETY: the kernel picks an address that nothing else uses.
            unsafe { mm::mmap_anonymous(ptr::null_mut(), size, access, flags) }
        } else {
            // SAFETY: this is the whole mapping, and `&mut self` rules out borrows of it.
            unsafe {
                mm::mremap(
                    self.start.as_ptr().cast(),
                    self.mapped,
                    size,
                    MremapFlags::MAYMOVE,
                )
            }
        }?;
        self.start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        self.mapped = size;
        // A huge page would hold more than is reported. Kernels without them refuse the advice.
        // SAFETY: the advice covers this mapping alone and changes no contents.
        let _ = unsafe { mm::madvise(start, size, Advice::LinuxNoHugepage) };
        Ok(())
    }
}

impl Deref for Region {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `len` never exceeds what is mapped, and anonymous memory is initialised.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Region {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `&mut self` makes the borrow exclusive.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.mapped > 0 {
            // SAFETY: this is the whole mapping, and no borrow of it outlives `self`.
            let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.mapped) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resident_pages(region: &Region) -> usize {
        let mut pages = vec![0_u8; region.mapped / PAGE_SIZE];
        // SAFETY: the range is the mapping, and `pages` has a byte for each page of it.
        let status = unsafe {
            libc::mincore(
                region.start.as_ptr().cast(),
                region.mapped,
                pages.as_mut_ptr(),
            )
        };
        assert_eq!(status, 0);
        pages.iter().filter(|&&page| page & 1 == 1).count()
    }

    #[test]
    fn the_host_holds_only_the_pages_in_use() {
        let mut region = Region::new();
        region.grow(10).unwrap();
        region.fill(7);
        region.grow(1500 * PAGE_SIZE).unwrap();
        region[10..].fill(9);
        assert_eq!(resident_pages(&region), 1500);
        region.truncate(PAGE_SIZE + 1);
        assert_eq!(resident_pages(&region), 2);
        assert_eq!((region[9], region[PAGE_SIZE]), (7, 9));
    }
}
