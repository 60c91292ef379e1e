//! What a profile chooses among, for the crates that carry it out.

/// With less DRAM, the pages that one instruction needs might never be in it together.
pub const SMALLEST_DRAM: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClockKind {
    Emulated,
    Real,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackerKind {
    Auto,
    Hardware,
    Software,
}

/// What spares the host a fault for each page. Each includes the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortcuts {
    None,
    /// Pages are mapped ahead of their first touch, where counts stay exact.
    FirstTouch,
    /// Also where they do not; and scans sample a large working set, while the policy reads no ages.
    All,
}
