//! Host memory as the medium of whole pages: slot N is a sparse mapping's Nth page.

#![expect(unsafe_code, reason = "maps host memory")]

use std::arch::x86_64::{__m128i, _mm_sfence, _mm_stream_si128};
use std::io;

use rustix::mm::{Advice, madvise};
use tiervm_units::{PAGE_SIZE, PageData};
use vm_memory::{MmapRegion, VolatileMemory, VolatileSlice};

use super::whole::Medium;
use super::{Slot, StoreError};

pub struct PageMapping(MmapRegion);

impl PageMapping {
    pub fn new(capacity: u64) -> io::Result<Self> {
        // Slots that are being discarded cannot be used meanwhile, so it may need twice as many.
        let size = usize::try_from(capacity.saturating_mul(2)).map_err(io::Error::other)?;
        let mapping = MmapRegion::new(size.max(PAGE_SIZE)).map_err(io::Error::other)?;
        // Slots are taken from the front, and huge pages spare the host a fault for each.
        // SAFETY: the advice covers this mapping alone and changes no contents.
        let _ = unsafe { madvise(mapping.as_ptr().cast(), size, Advice::LinuxHugepage) };
        Ok(Self(mapping))
    }

    fn pages(&self, first: Slot, count: usize) -> Result<VolatileSlice<'_>, StoreError> {
        let slice = self
            .0
            .get_slice(first.index() * PAGE_SIZE, count * PAGE_SIZE);
        slice.map_err(|_| StoreError::Full)
    }
}

impl Medium for PageMapping {
    fn describe(&self) -> String {
        "the host memory behind an rdma tier".into()
    }

    /// Past the caches, as a network card would: it is faster, and spares the guest's own lines.
    fn write(&self, slot: Slot, page: &PageData) -> Result<(), StoreError> {
        let target = self.pages(slot, 1)?.ptr_guard_mut();
        let (from, to) = (
            page.as_ptr().cast::<__m128i>(),
            target.as_ptr().cast::<__m128i>(),
        );
        // SAFETY: both are whole pages, the target is aligned, and its slot has one owner.
        unsafe {
            for index in 0..PAGE_SIZE / size_of::<__m128i>() {
                _mm_stream_si128(to.add(index), from.add(index).read_unaligned());
            }
            _mm_sfence();
        }
        Ok(())
    }

    fn read(&self, slot: Slot, into: &mut PageData) -> Result<(), StoreError> {
        self.pages(slot, 1)?.copy_to(into);
        Ok(())
    }

    fn discard(&self, first: Slot, count: usize) {
        if let Ok(pages) = self.pages(first, count) {
            let start = pages.ptr_guard_mut().as_ptr().cast();
            // SAFETY: these are whole pages of the mapping, which is only ever copied from and to.
            let _ = unsafe { madvise(start, pages.len(), Advice::LinuxDontNeed) };
        }
    }
}
