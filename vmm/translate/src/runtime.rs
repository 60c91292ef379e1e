//! The routines at the start of the arena, which all translated code shares.

#![expect(unsafe_code, reason = "assembly")]

use std::ops::Range;

use crate::layout::{self, slot};

/// By their offsets. Each takes the program's next address in R10, and goes on there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Routine {
    SystemCall = 0,

    Jump = 0x100,
    /// Ends the turn, after a flush that the embedder is to carry out.
    Flushed = SPENT,
    Pause = 0x180,
    Random = 0x280,
    Cpuid = 0x340,
    /// The clock: in ticks for the program, and in nanoseconds for the embedder's code.
    Counter = 0xb00,
    Nanoseconds = 0xb20,
}

impl Routine {
    /// Whether it calls the embedder's code, and so wants the budget parked.
    pub fn calls_out(self) -> bool {
        parks_budget(self as u32)
    }
}

/// The number of the call by which the clock has the log read. Linux has no such call.
pub const CLOCK_CALL: u64 = 0x7370;
/// Where the clock makes it, and all that may be in the middle of a reading.
const CLOCK_CALLS_OUT: Range<u32> = 0xc80..0xcc0;
pub const READING: Range<u32> = Routine::Counter as u32..0xd00;

/// Elsewhere in the runtime the budget is in R11.
pub fn parks_budget(offset: u32) -> bool {
    offset < Routine::Jump as u32 || CLOCK_CALLS_OUT.contains(&offset)
}

pub const AFTER_CALL: u32 = 0x60;
/// Where a block goes that finds the budget spent, with its address in R10.
pub const SPENT: u32 = 0x160;
/// Where a lookup goes that has found nothing, or the pad of another address.
pub const SEARCH_RETURN: u32 = 0x400;
pub const SEARCH_JUMP: u32 = 0x410;
/// These make the record that the thread's state holds. The first two are for a plain load and a plain
/// store that have missed the filter, and change the flags. The last changes nothing.
pub const MISSED_LOAD: u32 = 0x580;
pub const MISSED_STORE: u32 = 0x680;
pub const RECORD: u32 = 0x780;
pub const RECORDING: Range<u32> = MISSED_LOAD..Routine::Counter as u32;
const BYTES: usize = READING.end as usize;

/// Why the runtime has left. The first two are the values of [`Way`](crate::Way).
pub mod reason {
    pub const MISSING_JUMP: u64 = 0;
    pub const MISSING_RETURN: u64 = 1;
    pub const SPIN: u64 = 2;
    pub const RANDOM: u64 = 3;
    pub const LOG_IS_FULL: u64 = 4;
    pub const SPENT: u64 = 5;
}

/// So many pauses within so many instructions are a spin.
pub const PAUSES_A_LOOK: u64 = 16;
const SPIN_INSTRUCTIONS: u64 = 64 * PAUSES_A_LOOK;

/// An address's bucket is the top of its product with this.
pub const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

std::arch::global_asm!(
    include_str!("runtime.s"),
    system_call = const Routine::SystemCall as u32,
    after_call = const AFTER_CALL,
    counter = const Routine::Counter as u32,
    nanoseconds = const Routine::Nanoseconds as u32,
    clock_call = const CLOCK_CALL,
    clock_leaves = const CLOCK_CALLS_OUT.start,
    clock_returns = const CLOCK_CALLS_OUT.end,
    missed_load = const MISSED_LOAD,
    missed_store = const MISSED_STORE,
    record = const RECORD,
    used_tags = const layout::USED_TAGS,
    written_tags = const layout::WRITTEN_TAGS,
    spare_tags = const layout::SPARE_TAGS,
    spare_bits = const layout::SPARE_BITS,
    more = const layout::MORE,
    traced = const layout::TRACED,
    cursor = const slot::CURSOR,
    limit = const slot::LIMIT,
    word = const slot::WORD,
    tag = const slot::TAG,
    kept = const slot::KEPT,
    full_reason = const reason::LOG_IS_FULL,
    near = const layout::NEAR,
    costly = const layout::COSTLY,
    fraction = const crate::clock::FRACTION,
    anchor = const slot::ANCHOR,
    origin = const slot::ORIGIN,
    an_instruction = const slot::AN_INSTRUCTION,
    a_reading = const slot::A_READING,
    tick_rate = const slot::TICK_RATE,
    factor = const slot::FACTOR,
    readings = const slot::READINGS,
    shown = const slot::SHOWN,
    most_instructions = const slot::MOST_INSTRUCTIONS,
    expired = const slot::EXPIRED,
    jump = const Routine::Jump as u32,
    spent = const SPENT,
    spent_reason = const reason::SPENT,
    pause = const Routine::Pause as u32,
    random = const Routine::Random as u32,
    cpuid = const Routine::Cpuid as u32,
    search_return = const SEARCH_RETURN,
    search_jump = const SEARCH_JUMP,
    bytes = const BYTES,
    hooks = const layout::HOOKS,
    leaves = const layout::CPUID.start,
    buckets = const layout::BUCKETS,
    bucket_bits = const layout::BUCKET_BITS,
    spread = const SPREAD,
    mapped = const layout::MAPPED,
    filter_lines = const layout::FILTER_LINES,
    record_bytes = const layout::RECORD_BYTES,
    writes = const layout::WRITES,
    unfiltered = const layout::UNFILTERED,
    registers = const slot::REGISTERS,
    budget = const slot::BUDGET,
    table = const slot::TABLE,
    next = const slot::NEXT,
    continue_at = const slot::CONTINUE,
    flags = const slot::FLAGS,
    reason = const slot::REASON,
    stack = const slot::STACK,
    pauses_left = const slot::PAUSES_LEFT,
    paused_at = const slot::PAUSED_AT,
    random_left = const slot::RANDOM_LEFT,
    random_words = const slot::RANDOM,
    pauses_a_look = const PAUSES_A_LOOK,
    spin_instructions = const SPIN_INSTRUCTIONS,
    spin_reason = const reason::SPIN,
    random_reason = const reason::RANDOM,
);

// SAFETY: runtime.s defines the symbol in read-only data and pads it to this size.
unsafe extern "C" {
    safe static tiervm_runtime: [u8; BYTES];
}

/// Position-independent machine code.
pub fn code() -> &'static [u8] {
    &tiervm_runtime
}
