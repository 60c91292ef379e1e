//! Byte offsets in the page that each vCPU reaches through GS.
//!
//! The first 1,024 bytes belong to the clock (see `clock.s`). The guest can write the whole page,
//! so the VMM trusts nothing in it.

/// The time-stamp counter just before the guest was left.
pub(crate) const EXIT_TSC: u64 = 0;
/// The time-stamp counter just after the guest was entered.
pub(crate) const ENTRY_TSC: u64 = 8;
/// The addresses that the probe loads, and the counter's low half around the second load.
pub(crate) const PROBE_WARM_UP: u64 = 72;
pub(crate) const PROBE_TARGET: u64 = 80;
pub(crate) const PROBE_BEGAN: u64 = 88;
pub(crate) const PROBE_ENDED: u64 = 92;

/// The program's RAX and RDX, while a stub uses them to read the time-stamp counter.
pub const RAX: u64 = 1024;
pub const RDX: u64 = 1032;
/// Where the resume stub continues the program.
pub const RIP: u64 = 1040;
/// What `getcpu` reports.
pub const CPU: u64 = 1048;

pub const TASK_STATE: u64 = 2048;

pub const STACK_TOP: u64 = 4096;
/// An exception leaves seven words here: vector, error code, RIP, CS, RFLAGS, RSP and SS.
pub const EXCEPTION_FRAME: u64 = STACK_TOP - 7 * 8;
