//! The app guest's whole kernel: stubs that hand system calls and exceptions to the VMM.

#![expect(unsafe_code, reason = "assembly")]

use crate::thread_page;

pub const SYSTEM_CALL_PORT: u16 = 0xe0;
pub const EXCEPTION_PORT: u16 = 0xe1;
pub const TRANSLATOR_PORT: u16 = 0xe2;

// Offsets in `code`.
/// Where `syscall` arrives, and where translated code jumps to in its place. It goes on at
/// [`thread_page::WAY_IN`], which is the next one or [`LEAVE`].
pub const SYSTEM_CALL: u64 = 0;
pub const KNOWN_OR_POSTED: u64 = 0x40;
/// A posted call goes on at [`thread_page::ANSWER`], which is one of the next two.
pub const LEAVE: u64 = 0x1a0;
pub const ANSWERED: u64 = 0x1c0;
/// For [`thread_page::WAY_BACK`], by the ring in which `syscall` arrives.
pub const BACK_FROM_RING_3: u64 = 0x220;
pub const BACK_FROM_RING_0: u64 = 0x228;
const VECTORS: u64 = 0x400;
const VECTOR_BYTES: u64 = 16;
/// Where translated code leaves for its translator.
pub const TO_TRANSLATOR: u64 = 0x600;
/// What [`LEAVE`] and [`ANSWERED`] are to a call, these are to such a stop.
pub const STOP_LEAVES: u64 = 0x680;
pub const STOP_ANSWERED: u64 = 0x6a0;
const BYTES: usize = 0x6e0;

/// Bit N is set if the processor pushes an error code for vector N.
const VECTORS_WITH_ERROR_CODE: u32 = 0x6022_7d00;

std::arch::global_asm!(
    include_str!("stubs.s"),
    system_call = const SYSTEM_CALL,
    known_or_posted = const KNOWN_OR_POSTED,

    leave = const LEAVE,
    answered = const ANSWERED,
    back_from_ring_3 = const BACK_FROM_RING_3,
    back_from_ring_0 = const BACK_FROM_RING_0,
    way_in = const thread_page::WAY_IN,
    way_back = const thread_page::WAY_BACK,
    process_id = const thread_page::PROCESS_ID,
    thread_id = const thread_page::THREAD_ID,
    arguments = const thread_page::ARGUMENTS,
    door = const thread_page::DOOR,
    answer = const thread_page::ANSWER,
    posted = const thread_page::Door::Posted as u64,
    stopped = const thread_page::Door::Stopped as u64,
    stop_leaves = const STOP_LEAVES,
    stop_answered = const STOP_ANSWERED,
    sys_getpid = const libc::SYS_getpid,
    sys_gettid = const libc::SYS_gettid,
    known_calls = const thread_page::KNOWN_CALLS,
    clock_expired = const thread_page::CLOCK_EXPIRED,
    vectors = const VECTORS,
    vector_bytes = const VECTOR_BYTES,
    vectors_with_error_code = const VECTORS_WITH_ERROR_CODE,
    bytes = const BYTES,
    system_call_port = const SYSTEM_CALL_PORT,
    exception_port = const EXCEPTION_PORT,
    translator_port = const TRANSLATOR_PORT,
    to_translator = const TO_TRANSLATOR,
    saved_rax = const thread_page::RAX,
    saved_rdx = const thread_page::RDX,
    saved_rip = const thread_page::RIP,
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
