//! From a program's addresses to the lines that the caches hold.

use tiervm_units::{HUGE_PAGES, PAGE_BYTES, Page, Place};

use super::cache::KEY_BITS;
use crate::{LINE, hash, index_of};

pub const LINES_A_PAGE: u64 = PAGE_BYTES / LINE;

/// What the guest's kernel has to do before a page can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It maps a page that exists.
    Minor,
    /// It takes a new page, and fills it with zeros.
    FirstTouch,
}

#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub page: Page,
    pub place: Place,
    pub is_huge: bool,
    /// Its frame in the machine, where DRAM is a cache.
    pub machine_frame: Option<u32>,
    pub fault: Option<Fault>,
}

/// A thread's address space.
pub trait Pages {
    /// Tells it from the VM's others.
    fn id(&self) -> u64;

    /// The page that an access goes to. Each fault is reported once.
    fn touch(&self, address: u64, writes: bool) -> Option<Mapping>;

    /// The same for a prefetch, which finds no page where an access would fault.
    fn peek(&self, address: u64) -> Option<Mapping>;

    /// False only if no DAX device has been used there.
    fn may_be_dax(&self, _address: u64) -> bool {
        false
    }

    /// Has the host fetch what those need to answer for this address.
    fn expect(&self, _address: u64) {}
}

/// A page, as the caches know it.
#[derive(Clone, Copy, Default)]
pub struct Frame {
    pub page: Page,
    pub first_line: u64,
    /// By [`index_of`]. It is so wide that copies of this have no padding to step round.
    pub place: u16,
    pub is_huge: bool,
    /// It is in the half of all pages that a study moves to a tier.
    pub is_in_far_half: bool,
}

/// A virtual page, as the TLB knows it.
#[derive(Clone, Copy, Default)]
pub struct Virtual {
    pub key: u64,
    /// In the TLB's first level.
    pub place: usize,
}

/// Linux hands out frames in no order, so which pages share sets is a matter of chance.
pub fn scatter(key: u64, lines: u64) -> u64 {
    let mixed = hash(hash(key) ^ hash(key) >> 29);
    (mixed >> (u64::BITS - KEY_BITS)) / lines * lines
}

/// A line's key has its machine frame above the bits that choose its sets.
const MACHINE_FRAME_SHIFT: u32 = 22;

pub fn in_machine_frame(line: u64, frame: u32) -> u64 {
    // Zero is no key.
    let frame = (u64::from(frame) + 1) % (1 << (KEY_BITS - MACHINE_FRAME_SHIFT));
    (frame << MACHINE_FRAME_SHIFT) | (line % (1 << MACHINE_FRAME_SHIFT))
}

/// One at random for a line that was given none, such as a page table's.
pub fn machine_frame_of(line: u64) -> u64 {
    (line >> MACHINE_FRAME_SHIFT).wrapping_sub(1)
}

impl Frame {
    /// `vm` tells one VM's pages from another's.
    pub fn new(mapping: Mapping, vm: u64) -> Self {
        let number = u64::from(mapping.page.0);
        let within = if mapping.is_huge {
            number % u64::from(HUGE_PAGES)
        } else {
            0
        };
        let key = vm << 32 | (number - within);
        let first_line = match mapping.is_huge {
            true => scatter(key, u64::from(HUGE_PAGES) * LINES_A_PAGE) + within * LINES_A_PAGE,
            false => scatter(key, LINES_A_PAGE),
        };
        Self {
            page: mapping.page,
            first_line: (mapping.machine_frame)
                .map_or(first_line, |frame| in_machine_frame(first_line, frame)),
            place: index_of(mapping.place)
                .try_into()
                .expect("there are few places"),
            is_huge: mapping.is_huge,
            is_in_far_half: hash(first_line) >> 63 == 1,
        }
    }

    pub fn line(&self, address: u64) -> u64 {
        self.first_line + address / LINE % LINES_A_PAGE
    }
}
