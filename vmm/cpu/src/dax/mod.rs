//! The lines of DAX devices, which are the same in every VM.

mod directory;
mod polls;

use tiervm_units::{PAGE_BYTES, Page};

use crate::LINE;
pub use directory::Directory;
pub use polls::Poll;
pub(crate) use polls::Polls;

/// The devices' pages have numbers beyond those of any guest's RAM.
const FIRST_PAGE: u32 = 0xf400_0000;
const PAGES: u32 = 0x0800_0000;
pub const MOST_DAX_BYTES: u64 = PAGES as u64 * PAGE_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deed {
    Load,
    Store,
    /// A load and a store of the same bytes.
    Modify,
    /// A non-temporal store.
    Stream,
    /// The line goes to the device if it is dirty. A flush also drops it.
    Flush,
    WriteBack,
}

/// One access to one line, or all that a copy or a fill does to some that follow each other.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    pub instruction: u64,
    /// The first line's, from the start of the first device, and where the last ends.
    pub offset: u64,
    pub end: u64,
    /// A bit for each byte of a line that the access covers.
    pub bytes: u64,
    pub deed: Deed,
    /// The VM had to ask the device for the line, or for the right to write it.
    pub has_asked: bool,
    /// When the instruction retired, in nanoseconds from the stretch's start.
    pub at: f64,
}

/// What a stretch has done to the devices.
#[derive(Clone, Debug, Default)]
pub struct DaxUse {
    pub touches: Vec<Touch>,
    /// The loop that it has ended in. That is in none of the stretch's times, and its touches are left out.
    pub poll: Option<Poll>,
}

/// The offset of the line with this address in a device's `page`.
pub(crate) fn line_offset(page: Page, address: u64) -> u64 {
    u64::from(page.0 - FIRST_PAGE) * PAGE_BYTES + address % PAGE_BYTES / LINE * LINE
}

/// The page at this offset from the start of the first device.
pub fn dax_page(offset: u64) -> Page {
    Page(FIRST_PAGE + (offset % MOST_DAX_BYTES / PAGE_BYTES) as u32)
}

#[inline(always)]
pub fn is_dax(page: Page) -> bool {
    page.0.wrapping_sub(FIRST_PAGE) < PAGES
}
