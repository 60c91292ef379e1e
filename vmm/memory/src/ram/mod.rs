//! Guest RAM on the host: a sparse memfd, mapped shared and watched by userfaultfd.
//!
//! The pager reads and writes the file, never the mapping, so that its own work neither faults
//! nor counts as a touch. Pages that are mapped ahead are the one exception.

mod mapping;
mod small_pages;
pub(crate) mod userfault;

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::{FallocateFlags, MemfdFlags};
use rustix::mm::Advice;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageRange};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap, VolatileMemory};

use crate::error::{Error, Result, failed_to};
use crate::locks::assert_unlocked;
use crate::ram::userfault::Userfault;
use mapping::Mapping;
pub use small_pages::HugeSharedMemory;
use small_pages::SecondMapping;

/// As the host's lists of mappings show it.
pub const RAM_FILE_NAME: &str = "tiervm-ram";

pub(crate) const PAGEMAP_PRESENT: u64 = 1 << 63;
/// A swap entry that names a file's page: the host is moving it to another frame.
const PAGEMAP_MIGRATING: u64 = 1 << 62 | 1 << 61;

/// Says whether this host lets the pager work.
pub fn check_host() -> Result<()> {
    Ram::new(PAGE_BYTES).map(drop)
}

pub struct Ram {
    file: Arc<File>,
    mapping: Mapping,
    /// Only where the host would give the file huge pages.
    second: Option<SecondMapping>,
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
        let file = rustix::fs::memfd_create(RAM_FILE_NAME, MemfdFlags::CLOEXEC)
            .map(|fd| Arc::new(File::from(fd)))
            .map_err(failed_to("create guest RAM"))?;
        file.set_len(pages.bytes())
            .map_err(failed_to("size guest RAM"))?;
        let mapping = Mapping::new(&file, pages)?;
        let guest = GuestRegionMmap::with_arc(mapping.region().clone(), GuestAddress(0))
            .and_then(|region| GuestMemoryMmap::from_regions(vec![region]).ok())
            .ok_or(Error::TooLarge(bytes))?;
        let second = (HugeSharedMemory::setting().is_guarded_against())
            .then(|| SecondMapping::new(Mapping::new(&file, pages)?));
        Ok(Self {
            userfault: Userfault::register(mapping.region().clone())?,
            pagemap: File::open("/proc/self/pagemap")
                .map_err(failed_to("open /proc/self/pagemap"))?,
            second: second.transpose()?,
            file,
            mapping,
            guest,
            pages,
        })
    }

    pub fn guest(&self) -> &GuestMemoryMmap {
        &self.guest
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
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

    /// Puts whole pages in a hole, each in one step, without mapping them.
    pub(crate) fn put(&self, page: Page, data: &[u8]) -> Result<()> {
        match &self.second {
            Some(second) => second.put(page, data),
            None => self.overwrite(page, data),
        }
    }

    /// The pages must be in the file.
    pub(crate) fn overwrite(&self, page: Page, data: &[u8]) -> Result<()> {
        assert_unlocked();
        self.file
            .write_all_at(data, page.address())
            .map_err(failed_to("write guest RAM"))
    }

    /// Puts zeroed pages in place without mapping them: a touch then needs no pager.
    pub fn allocate(&self, range: PageRange) -> Result<()> {
        match &self.second {
            Some(second) => second.allocate(range),
            None => (self.fallocate(range, FallocateFlags::empty()))
                .map_err(failed_to("find memory for the guest")),
        }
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
        let region = self.mapping.region();
        let line = |offset: usize| region.get_ref::<[u64; 8]>(offset).map(|it| it.load());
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
        self.mapping.advise(range, Advice::LinuxDontNeed)
    }

    /// For each page, whether anything has touched it since it was allocated or unmapped.
    pub fn mapped(&self, range: PageRange) -> Result<Vec<bool>> {
        let entries = self.pagemap(range)?;
        let is_mapped = |entry: u64| {
            entry & PAGEMAP_PRESENT != 0 || entry & PAGEMAP_MIGRATING == PAGEMAP_MIGRATING
        };
        Ok(entries.map(is_mapped).collect())
    }

    /// The kernel's pagemap entry for each page.
    pub(crate) fn pagemap(&self, range: PageRange) -> Result<impl Iterator<Item = u64>> {
        assert_unlocked();
        let mut entries = vec![[0_u8; 8]; range.count as usize];
        let first = self.mapping.region().as_ptr() as u64 / PAGE_BYTES + u64::from(range.start.0);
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
}
