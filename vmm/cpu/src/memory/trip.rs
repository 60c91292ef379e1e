//! The parts of an access, as the core times them.

use crate::spent::PLACES;

pub const SOURCES: usize = 256;

/// What a trip waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(u8);

const READS: u8 = 8;
const WRITES: u8 = 48;
const TRANSFERS: u8 = 88;
const FAR_HALF: u8 = 128;
const _: () = assert!(TRANSFERS as usize + PLACES <= FAR_HALF as usize);
const _: () =
    assert!(PLACES <= (WRITES - READS) as usize && PLACES <= (TRANSFERS - WRITES) as usize);

#[expect(clippy::cast_possible_truncation, reason = "there are few places")]
impl Source {
    pub const FIRST_LEVEL: Self = Self(0);
    pub(crate) const TLB: Self = Self(1);
    pub(crate) const WALKER: Self = Self(2);
    pub const SECOND_LEVEL: Self = Self(3);
    pub const LAST_LEVEL: Self = Self(4);
    /// A tier has just read the line with the rest of its block.
    pub(crate) const DEVICE_BUFFER: Self = Self(5);

    /// By [`index_of`](crate::index_of) the place.
    pub fn read(place: usize) -> Self {
        Self(READS + place as u8)
    }

    pub fn write(place: usize) -> Self {
        Self(WRITES + place as u8)
    }

    /// A read for which the device must first ask another VM's caches.
    pub(crate) fn transfer(place: usize) -> Self {
        Self(TRANSFERS + place as u8)
    }

    /// The same for a page in a random half of all, which advice moves to a tier.
    pub(crate) fn in_far_half(self) -> Self {
        Self(self.0 | FAR_HALF)
    }

    pub(crate) fn is_in_far_half(self) -> bool {
        self.0 >= FAR_HALF
    }

    pub(crate) fn index(self) -> usize {
        self.0.into()
    }

    pub(crate) fn is_memory(self) -> bool {
        self.0 > Self::LAST_LEVEL.0
    }

    pub(crate) fn is_beyond_core(self) -> bool {
        self.0 >= Self::LAST_LEVEL.0
    }

    /// DRAM's index for anything but a read or a write of memory.
    pub(crate) fn place(self) -> usize {
        match self.0 % FAR_HALF {
            code @ TRANSFERS.. => code - TRANSFERS,
            code @ WRITES.. => code - WRITES,
            code => code.saturating_sub(READS),
        }
        .into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// These come before the access: a look at the TLB's second level or the start of a walk, and
    /// an entry of the page tables.
    Translation,
    Entry,
    Load,
    Store,
    /// A load and a store of the same bytes.
    Modify,
    /// The program's own prefetch.
    Hint,
    /// A flush or a non-temporal store sends the line to memory. Only a fence waits for that.
    WriteOut,
    /// These follow from the access.
    Prefetch,
    WriteBack,
}

#[derive(Clone, Copy, Debug)]
pub struct Trip {
    /// Of the access that it is part of.
    pub instruction: u64,
    /// Virtual.
    pub address: u64,
    pub purpose: Purpose,
    pub source: Source,
    /// Where a prefetcher got the line from, if this is its first use; otherwise the source.
    pub origin: Source,
}

impl Trip {
    pub fn new(instruction: u64, address: u64, purpose: Purpose, source: Source) -> Self {
        Self {
            instruction,
            address,
            purpose,
            source,
            origin: source,
        }
    }
}
