//! Byte offsets in the page that each vCPU reaches through GS.
//!
//! It begins with the [`ClockPage`]. The guest can write the whole page, so the VMM trusts nothing
//! in it.

use crate::clock_page::ClockPage;

const _: () = assert!(size_of::<ClockPage>() as u64 <= RAX);

/// The program's RAX and RDX, while a stub uses them to read the time-stamp counter.
pub const RAX: u64 = 1024;
pub const RDX: u64 = 1032;
/// Where the resume stub continues the program.
pub const RIP: u64 = 1040;
/// What `getcpu` reports.
pub const CPU: u64 = 1048;
/// Ticks of the time-stamp counter a nanosecond, with 32 bits of fraction.
pub const TICK_RATE: u64 = 1056;

/// Addresses of stubs: see [`crate::stubs`].
pub const WAY_IN: u64 = 1064;
pub(crate) const SAVED_WAY_IN: u64 = 1072;
pub const WAY_BACK: u64 = 1080;
pub const REWRITTEN_WAY_IN: u64 = 1128;
/// What `getpid` and `gettid` answer.
pub const PROCESS_ID: u64 = 1088;
pub const THREAD_ID: u64 = 1096;

/// How many more times `pause` goes by before the time is looked at, and the counter's low half
/// when it last was. If no more than `SPIN_TICKS` lie between, the thread makes [`SPIN_CALL`].
pub const PAUSES_LEFT: u64 = 1104;
pub(crate) const PAUSED_AT: u64 = 1112;
pub const SPIN_TICKS: u64 = 1120;
pub const PAUSES_A_LOOK: u64 = 16;
/// A system call that Linux does not have.
pub const SPIN_CALL: u64 = 0x7370;

/// RDI, RSI, R10, R8 and R9 of a posted call. The last two words have a cache line to themselves.
pub const ARGUMENTS: u64 = 1152;
pub const DOOR: u64 = 1216;
pub const ANSWER: u64 = 1224;

/// The values of [`DOOR`]. The stub posts every call, and waits for an answer if the door was open.
#[derive(Clone, Copy)]
pub enum Door {
    Open = 0,
    Closed,
    Posted,
}

pub const TASK_STATE: u64 = 2048;

/// The translator's state.
pub const TRANSLATOR: std::ops::Range<u64> = 2304..3584;

pub const STACK_TOP: u64 = 4096;
/// An exception leaves seven words here: vector, error code, RIP, CS, RFLAGS, RSP and SS.
pub const EXCEPTION_FRAME: u64 = STACK_TOP - 7 * 8;
