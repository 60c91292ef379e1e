//! Keeping guest RAM in small pages on a host that gives shared memory huge ones.
//!
//! There `fallocate` and `write` fill a whole huge page, whatever a mapping has advised. The other
//! pages in it then read as zeros with no fault, even those whose data is in a tier. Userfaultfd
//! always allocates small pages, but it maps them too, which would look like a touch. So it works
//! through a second mapping, which no guest sees.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::mm::Advice;
use tiervm_units::{PAGE_SIZE, Page, PageRange};

use super::mapping::Mapping;
use crate::error::{Result, failed_to};
use crate::ram::userfault::Userfault;

const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";
/// Under `advise` only a mapping can ask for huge pages.
const SMALL_ONLY: [&str; 3] = ["[never]", "[deny]", "[advise]"];

/// The host's setting, which stays readable once the VMM is confined.
pub struct HugeSharedMemory(io::Result<File>);

impl HugeSharedMemory {
    pub fn setting() -> Self {
        Self(File::open(SETTING))
    }

    /// True too where that cannot be known.
    pub fn is_on(&self) -> bool {
        let mut text = [0; 128];
        match &self.0 {
            Ok(file) => !file.read_at(&mut text, 0).is_ok_and(|length| {
                let text = String::from_utf8_lossy(&text[..length]);
                SMALL_ONLY.iter().any(|choice| text.contains(choice))
            }),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    /// Whether guest RAM that is made now allocates through its second mapping.
    pub fn is_guarded_against(&self) -> bool {
        self.is_on() || !Path::new("/sys/kernel/mm").exists()
    }
}

pub(super) struct SecondMapping {
    mapping: Mapping,
    userfault: Userfault,
}

impl SecondMapping {
    pub fn new(mapping: Mapping) -> Result<Self> {
        Ok(Self {
            userfault: Userfault::register(mapping.region().clone())?,
            mapping,
        })
    }

    /// Leaves the pages that are there already as they are.
    pub fn allocate(&self, range: PageRange) -> Result<()> {
        let allocate_one = |page: Page| match self.userfault.fill_zeros(page.into()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other,
        };
        (self.userfault.fill_zeros(range))
            .or_else(|_| range.pages().try_for_each(allocate_one))
            .map_err(failed_to("find memory for the guest"))?;
        self.mapping.advise(range, Advice::LinuxDontNeed)
    }

    pub fn put(&self, page: Page, data: &[u8]) -> Result<()> {
        self.userfault.fill(page, data, false)?;
        let count = u32::try_from(data.len() / PAGE_SIZE).unwrap_or(u32::MAX);
        (self.mapping).advise(PageRange::new(page, count), Advice::LinuxDontNeed)
    }
}
