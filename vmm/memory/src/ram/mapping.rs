//! One shared mapping of all of guest RAM.

use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::mm::Advice;
use tiervm_units::{PAGE_SIZE, PageRange};
use vm_memory::{FileOffset, MmapRegion};

use crate::error::{Error, Result, failed_to};
use crate::locks::assert_unlocked;

pub(super) struct Mapping(Arc<MmapRegion>);

impl Mapping {
    pub fn new(file: &Arc<File>, pages: PageRange) -> Result<Self> {
        let source = FileOffset::from_arc(file.clone(), 0);
        let region = MmapRegion::from_file(source, pages.count as usize * PAGE_SIZE);
        let region = region.map_err(|cause| Error::NotMapped {
            bytes: pages.bytes(),
            source: io::Error::other(cause),
        })?;
        let mapping = Self(Arc::new(region));
        // A huge page would make 512 pages look touched. Kernels without them refuse the advice.
        let _ = mapping.advise(pages, Advice::LinuxNoHugepage);
        mapping.advise(pages, Advice::LinuxDontDump)?;
        Ok(mapping)
    }

    pub fn region(&self) -> &Arc<MmapRegion> {
        &self.0
    }

    /// What lies beyond the end is left out.
    #[expect(unsafe_code, reason = "drops the mappings of guest RAM")]
    pub fn advise(&self, range: PageRange, advice: Advice) -> Result<()> {
        assert_unlocked();
        let [start, end] =
            [range.start, range.end()].map(|page| (page.index() * PAGE_SIZE).min(self.0.size()));
        let address = self.0.as_ptr().wrapping_add(start);
        // SAFETY: the range lies in our mapping, which is shared, so no advice here loses data.
        unsafe { rustix::mm::madvise(address.cast(), end - start, advice) }
            .map_err(failed_to("change the mapping of guest RAM"))
    }
}
