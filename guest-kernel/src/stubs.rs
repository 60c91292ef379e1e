//! The app guest's whole kernel: stubs that hand system calls and exceptions to the VMM.

use crate::clock_page::field;
use crate::thread_page;

pub const SYSTEM_CALL_PORT: u16 = 0xe0;
pub const EXCEPTION_PORT: u16 = 0xe1;
pub const TRANSLATOR_PORT: u16 = 0xe2;

// Offsets in `code`.
/// Where `syscall` arrives, and where a rewritten one jumps to. They go on at
/// [`thread_page::WAY_IN`] and [`thread_page::REWRITTEN_WAY_IN`], each one of the next three.
pub const SYSTEM_CALL: u64 = 0;
pub const REWRITTEN_CALL: u64 = 0x20;
pub const KNOWN_OR_POSTED: u64 = 0x40;
pub const ALWAYS_POSTED: u64 = 0xc0;
pub const ALWAYS_LEAVING: u64 = 0x160;
/// A posted call goes on at [`thread_page::ANSWER`], which is one of the next two.
pub const LEAVE: u64 = 0x1a0;
pub const ANSWERED: u64 = 0x210;
/// Times a `syscall`, and then continues the program.
pub const TIME_TRAP: u64 = 0x1b0;
/// For [`thread_page::WAY_BACK`], by the ring in which `syscall` arrives.
pub const BACK_FROM_RING_3: u64 = 0x220;
pub const BACK_FROM_RING_0: u64 = 0x228;
/// Continues the program.
pub const RESUME: u64 = 0x2c0;
/// Times a load for the sampler before it does so.
pub const PROBE: u64 = 0x240;
/// The offsets of both.
pub const RESUMING: std::ops::Range<u64> = PROBE..EXCEPTION;
const EXCEPTION: u64 = 0x300;
const VECTORS: u64 = 0x400;
const VECTOR_BYTES: u64 = 16;
/// Where translated code leaves for its translator.
pub const TO_TRANSLATOR: u64 = 0x600;
const BYTES: usize = 0x640;

/// Bit N is set if the processor pushes an error code for vector N.
const VECTORS_WITH_ERROR_CODE: u32 = 0x6022_7d00;

std::arch::global_asm!(
    include_str!("stubs.s"),
    system_call = const SYSTEM_CALL,
    known_or_posted = const KNOWN_OR_POSTED,
    always_leaving = const ALWAYS_LEAVING,
    always_posted = const ALWAYS_POSTED,
    rewritten_call = const REWRITTEN_CALL,
    rewritten_way_in = const thread_page::REWRITTEN_WAY_IN,
    has_trapped = const field!(has_trapped),
    leave = const LEAVE,
    time_trap = const TIME_TRAP,
    answered = const ANSWERED,
    back_from_ring_3 = const BACK_FROM_RING_3,
    back_from_ring_0 = const BACK_FROM_RING_0,
    way_in = const thread_page::WAY_IN,
    saved_way_in = const thread_page::SAVED_WAY_IN,
    way_back = const thread_page::WAY_BACK,
    process_id = const thread_page::PROCESS_ID,
    thread_id = const thread_page::THREAD_ID,
    arguments = const thread_page::ARGUMENTS,
    door = const thread_page::DOOR,
    answer = const thread_page::ANSWER,
    posted = const thread_page::Door::Posted as u64,
    sys_getpid = const libc::SYS_getpid,
    sys_gettid = const libc::SYS_gettid,
    known_calls = const field!(known_calls),
    trap_began = const field!(trap_began),
    trap_ended = const field!(trap_ended),
    resume = const RESUME,
    probe = const PROBE,
    probe_warm_up = const field!(probe_warm_up),
    probe_target = const field!(probe_target),
    probe_began = const field!(probe_began),
    probe_ended = const field!(probe_ended),
    exception = const EXCEPTION,
    vectors = const VECTORS,
    vector_bytes = const VECTOR_BYTES,
    vectors_with_error_code = const VECTORS_WITH_ERROR_CODE,
    bytes = const BYTES,
    system_call_port = const SYSTEM_CALL_PORT,
    exception_port = const EXCEPTION_PORT,
    translator_port = const TRANSLATOR_PORT,
    to_translator = const TO_TRANSLATOR,
    exit_tsc = const field!(exit_tsc),
    entry_tsc = const field!(entry_tsc),
    saved_rax = const thread_page::RAX,
    saved_rdx = const thread_page::RDX,
    saved_rip = const thread_page::RIP,
    frame = const thread_page::EXCEPTION_FRAME,
);

// SAFETY: stubs.s defines the symbol in read-only data and pads it to this size.
unsafe extern "C" {
    safe static tiervm_stubs: [u8; BYTES];
}

/// Position-independent machine code.
pub fn code() -> &'static [u8] {
    &tiervm_stubs
}

/// The offset in [`code`] of an exception's handler.
pub fn handler(vector: u8) -> u64 {
    VECTORS + VECTOR_BYTES * u64::from(vector)
}
