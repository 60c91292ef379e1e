//! The start of a thread's page: what its clock shares with the VMM.
//!
//! This is the one definition of the layout. The assembly takes its offsets from here.

use std::sync::atomic::{AtomicU32, AtomicU64};

/// Times are in ticks of the time-stamp counter, unless their names end in `_ns`.
#[repr(C)]
pub struct ClockPage {
    /// Stamped by the stubs just before the guest is left, and just after it is entered.
    pub exit_tsc: AtomicU64,
    pub entry_tsc: AtomicU64,
    /// All ones if the clock stands still until `entry_tsc`, and otherwise zero.
    pub entry_mask: AtomicU64,

    /// Rises after each change of the VMM's, so that a reading that it interrupted starts again.
    pub generation: AtomicU64,
    /// The clock read `anchor_ns` at `anchor_tsc`.
    pub anchor_tsc: AtomicU64,
    pub anchor_ns: AtomicU64,
    /// Nanoseconds a tick, with 32 bits of fraction.
    pub scale: AtomicU64,
    pub realtime_offset_ns: AtomicU64,

    /// The guest's last reading, and when it was made.
    pub last_ns: AtomicU64,
    pub last_tsc: AtomicU64,
    /// Of what a gap between readings exceeds `long_gap` by, a share is left out; it has 32 bits
    /// of fraction. After a `very_long_gap` the guest makes an exit.
    pub long_gap: AtomicU64,
    pub very_long_gap: AtomicU64,
    pub withheld_share: AtomicU64,
    /// Sums since the anchor: of long gaps' excess, and of what was left out.
    pub long_total: AtomicU64,
    pub withheld_total: AtomicU64,

    /// The addresses that the probe loads, and the counter's low half around the second load.
    pub probe_warm_up: AtomicU64,
    pub probe_target: AtomicU64,
    pub probe_began: AtomicU32,
    pub probe_ended: AtomicU32,
    /// The same around a `syscall` that does nothing.
    pub trap_began: AtomicU32,
    pub trap_ended: AtomicU32,
    /// The system calls that the stub has answered by itself.
    pub known_calls: AtomicU64,
    /// Not zero if the last call came by `syscall`, and not by a jump.
    pub has_trapped: AtomicU32,
}

/// A field's offset, as an operand of `global_asm!`.
macro_rules! field {
    ($name:ident) => {
        std::mem::offset_of!($crate::clock_page::ClockPage, $name)
    };
}
pub(crate) use field;
