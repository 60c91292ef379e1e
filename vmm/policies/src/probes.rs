//! For a policy that looks at single accessed bits, and acts on ranges of addresses.

use std::ops::Range;
use std::time::Duration;

use crate::{MoveCost, PageKind, Place, TierSet};

/// What addresses, which count pages, are of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    /// The guest's pages by their numbers, which they keep as they move. Like virtual addresses,
    /// those run in sequence through a mapping.
    Virtual,
    /// The frames of DRAM or of a byte-addressable tier. A page that comes there takes the lowest
    /// free one.
    Physical(Place),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub space: Space,
    pub addresses: Range<u32>,
}

/// Its page's accessed bit is cleared, and read before the next tick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub space: Space,
    pub address: u32,
}

#[derive(Clone, Debug, Default)]
pub struct ProbeResults {
    /// For each probe since the last tick, in order. A page that has come there since is accessed,
    /// and an address with no page in memory is not.
    pub accessed: Vec<bool>,
    /// The addresses that have been in use so far, ascending within each space.
    pub used: Vec<Span>,
}

/// Goes through a span, and sends its pages elsewhere.
#[derive(Clone, Debug, PartialEq)]
pub struct Sweep {
    pub span: Span,
    pub kind: PageKind,
    pub filter: Option<Filter>,
    pub to: Destination,
}

/// A look at each page's accessed bit, which clears it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filter {
    /// Whether the pages that go are the accessed ones, or the idle ones.
    pub takes_accessed: bool,
    pub cost: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// As for [`crate::Moves`].
    Moved(Place, MoveCost),
    /// To page tiers, as by a [`crate::Demotion`], at this cost a page beside its write.
    Evicted(TierSet, Duration),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Swept {
    /// Those that were evicted, or queued to be moved.
    pub pages: u64,
    /// What it took the policy's thread, which has a core of its own. Moves are not in it.
    pub time: Duration,
}
