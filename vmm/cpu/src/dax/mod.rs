//! The lines of DAX devices, which are the same in every VM.

use tiervm_units::{PAGE_BYTES, Page};

/// The devices' pages have numbers beyond those of any guest's RAM.
const FIRST_PAGE: u32 = 0xf400_0000;
const PAGES: u32 = 0x0800_0000;
pub const MOST_DAX_BYTES: u64 = PAGES as u64 * PAGE_BYTES;

/// The page at this offset from the start of the first device.
#[expect(clippy::cast_possible_truncation, reason = "a remainder is small")]
pub fn dax_page(offset: u64) -> Page {
    Page(FIRST_PAGE + (offset % MOST_DAX_BYTES / PAGE_BYTES) as u32)
}

#[inline(always)]
pub fn is_dax(page: Page) -> bool {
    page.0.wrapping_sub(FIRST_PAGE) < PAGES
}
