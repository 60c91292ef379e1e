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

/// What may be inferred, where seeing it would cost a fault for each page. Each includes the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortcuts {
    None,
    /// Pages are mapped ahead of their first touch.
    FirstTouch,
    /// Scans sample a large working set, while the policy reads no ages.
    All,
}
