//! Byte offsets in the page that each vCPU reaches through GS.
//!
//! It begins with the [`ClockPage`]. The guest can write the whole page, so the VMM trusts nothing
//! in it.

use crate::clock_page::ClockPage;

const _: () = assert!(size_of::<ClockPage>() as u64 <= RAX);

/// A system call's number or its result, its third argument, and where it returns to.
pub const RAX: u64 = 1024;
pub const RDX: u64 = 1032;
pub const RIP: u64 = 1040;
/// What `getcpu` reports.
pub const CPU: u64 = 1048;
/// Addresses of stubs: see [`crate::stubs`].
pub const WAY_IN: u64 = 1064;
pub const WAY_BACK: u64 = 1080;
/// What `getpid` and `gettid` answer, and how often they have.
pub const PROCESS_ID: u64 = 1088;
pub const THREAD_ID: u64 = 1096;
pub const KNOWN_CALLS: u64 = 1104;

/// RDI, RSI, R10, R8 and R9 of a posted call, or R10 and R11 at a stop. The last two words have a cache line to themselves.
pub const ARGUMENTS: u64 = 1152;
pub const DOOR: u64 = 1216;
pub const ANSWER: u64 = 1224;

/// The values of [`DOOR`]. The stub posts every call, and waits for an answer if the door was open.
#[derive(Clone, Copy)]
pub enum Door {
    Open = 0,
    Closed,
    Posted,
    /// Translated code has stopped.
    Stopped,
}

pub const TASK_STATE: u64 = 2048;

/// The translator's state.
pub const TRANSLATOR: std::ops::Range<u64> = 2304..3584;

/// The word in it that makes the next reading of the clock ask the VMM.
pub const CLOCK_EXPIRED: u64 = TRANSLATOR.start + 16 * 8;
pub const STACK_TOP: u64 = 4096;
/// An exception leaves seven words here: vector, error code, RIP, CS, RFLAGS, RSP and SS.
pub const EXCEPTION_FRAME: u64 = STACK_TOP - 7 * 8;
