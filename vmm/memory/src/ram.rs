//! Guest RAM on the host: a sparse memfd, mapped shared and watched by userfaultfd.
//!
//! The pager reads and writes the file, never the mapping, so that its own work neither faults
//! nor counts as a touch. Pages that are mapped ahead are the one exception.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::{FallocateFlags, MemfdFlags};
use rustix::mm::Advice;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageRange};
use vm_memory::{
    FileOffset, GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion, VolatileMemory,
};

use crate::error::{Error, Result, failed_to};
use crate::locks::assert_unlocked;
use crate::userfault::Userfault;

const PAGEMAP_PRESENT: u64 = 1 << 63;

/// Says whether this host lets the pager work.
pub fn check_host() -> Result<()> {
    Ram::new(PAGE_BYTES).map(drop)
}

pub struct Ram {
    file: Arc<File>,
    mapping: Arc<MmapRegion>,
    guest: GuestMemoryMmap,
    pagemap: File,
    pages: PageRange,
    pub userfault: Userfault,
}

impl Ram {
    pub fn new(bytes: u64) -> Result<Self> {
        let count =
            u32::try_from(bytes.div_ceil(PAGE_BYTES)).map_err(|_| Error::TooLarge(bytes))?;
        let pages = PageRange::new(Page(0), count);
        let file = rustix::fs::memfd_create("tiervm-ram", MemfdFlags::CLOEXEC)
            .map(|fd| Arc::new(File::from(fd)))
            .map_err(failed_to("create guest RAM"))?;
        file.set_len(pages.bytes())
            .map_err(failed_to("size guest RAM"))?;
        let source = FileOffset::from_arc(file.clone(), 0);
        let mapping = MmapRegion::from_file(source, count as usize * PAGE_SIZE)
            .map(Arc::new)
            .map_err(|_| Error::TooLarge(bytes))?;
        let guest = GuestRegionMmap::with_arc(mapping.clone(), GuestAddress(0))
            .and_then(|region| GuestMemoryMmap::from_regions(vec![region]).ok())
            .ok_or(Error::TooLarge(bytes))?;
        let ram = Self {
            userfault: Userfault::register(mapping.clone())?,
            pagemap: File::open("/proc/self/pagemap")
                .map_err(failed_to("open /proc/self/pagemap"))?,
            file,
            mapping,
            guest,
            pages,
        };
        // A huge page would make 512 pages look touched. Kernels without them refuse the advice.
        let _ = ram.advise(pages, Advice::LinuxNoHugepage);
        ram.advise(pages, Advice::LinuxDontDump)?;
        Ok(ram)
    }

    pub fn guest(&self) -> &GuestMemoryMmap {
        &self.guest
    }

    /// The part of `range` that lies in RAM.
    pub(crate) fn clip(&self, range: PageRange) -> PageRange {
        let start = range.start.min(self.pages.end());
        PageRange::new(start, range.end().min(self.pages.end()).0 - start.0)
    }

    /// What the host really holds for this guest.
    pub(crate) fn host_bytes(&self) -> u64 {
        assert_unlocked();
        self.file.metadata().map_or(0, |file| file.blocks() * 512)
    }

    /// Holes read as zeros and stay holes.
    pub fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        assert_unlocked();
        self.file
            .read_exact_at(into, address)
            .map_err(failed_to("read guest RAM"))
    }

    pub(crate) fn write(&self, page: Page, data: &[u8]) -> Result<()> {
        assert_unlocked();
        self.file
            .write_all_at(data, page.address())
            .map_err(failed_to("write guest RAM"))
    }

    /// Puts zeroed pages in place without mapping them: a touch then needs no pager.
    pub fn allocate(&self, range: PageRange) -> Result<()> {
        self.fallocate(range, FallocateFlags::empty())
            .map_err(failed_to("find memory for the guest"))
    }

    /// The same, and maps them if the host will.
    pub(crate) fn allocate_mapped(&self, range: PageRange) -> Result<()> {
        (self.userfault.fill_zeros(range)).or_else(|_| self.allocate(range))
    }

    pub(crate) fn holds_zeros(&self, page: Page) -> Result<bool> {
        let mut data = [0; PAGE_SIZE];
        self.read(page.address(), &mut data)?;
        Ok(data == [0; PAGE_SIZE])
    }

    /// The same with no system call, for a page that is in the file and may as well look touched.
    pub(crate) fn holds_zeros_in_place(&self, page: Page) -> bool {
        let line = |offset: usize| self.mapping.get_ref::<[u64; 8]>(offset).map(|it| it.load());
        let mut lines = (page.index() * PAGE_SIZE..)
            .step_by(64)
            .take(PAGE_SIZE / 64);
        lines.all(|offset| line(offset).is_ok_and(|words| words == [0; 8]))
    }

    /// Gives the pages back to the host; the next touch is a missing-page fault.
    pub fn punch(&self, range: PageRange) -> Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.fallocate(range, mode)
            .map_err(failed_to("free guest pages"))
    }

    /// Drops the host's and KVM's mappings. The data and its write protection stay.
    pub fn unmap(&self, range: PageRange) -> Result<()> {
        self.advise(range, Advice::LinuxDontNeed)
    }

    /// For each page, whether anything has touched it since it was allocated or unmapped.
    pub fn mapped(&self, range: PageRange) -> Result<Vec<bool>> {
        let entries = self.pagemap(range)?;
        Ok(entries.map(|entry| entry & PAGEMAP_PRESENT != 0).collect())
    }

    /// The kernel's pagemap entry for each page.
    pub(crate) fn pagemap(&self, range: PageRange) -> Result<impl Iterator<Item = u64>> {
        assert_unlocked();
        let mut entries = vec![[0_u8; 8]; range.count as usize];
        let first = self.mapping.as_ptr() as u64 / PAGE_BYTES + u64::from(range.start.0);
        self.pagemap
            .read_exact_at(entries.as_flattened_mut(), first * 8)
            .map_err(failed_to("read /proc/self/pagemap"))?;
        Ok(entries.into_iter().map(u64::from_ne_bytes))
    }

    fn fallocate(&self, range: PageRange, mode: FallocateFlags) -> rustix::io::Result<()> {
        assert_unlocked();
        rustix::io::retry_on_intr(|| {
            rustix::fs::fallocate(&self.file, mode, range.start.address(), range.bytes())
        })
    }

    fn advise(&self, range: PageRange, advice: Advice) -> Result<()> {
        assert_unlocked();
        let range = self.clip(range);
        let start = (self.mapping.as_ptr()).wrapping_add(range.start.index() * PAGE_SIZE);
        // SAFETY: the range lies in our mapping, which is shared, so no advice here loses data.
        unsafe { rustix::mm::madvise(start.cast(), range.count as usize * PAGE_SIZE, advice) }
            .map_err(failed_to("change the mapping of guest RAM"))
    }
}
