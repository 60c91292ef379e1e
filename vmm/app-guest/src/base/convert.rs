//! Conversions between what the guest and the host count in.

use std::time::Duration;

use rustix::io::Errno;
use tiervm_units::{PAGE_BYTES, nanos};

#[expect(clippy::cast_possible_truncation, reason = "the host is x86-64")]
pub fn to_usize(value: u64) -> usize {
    value as usize
}

pub fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

pub fn page_floor(address: u64) -> u64 {
    address & !(PAGE_BYTES - 1)
}

pub const TICKS_A_SECOND: u64 = 100;

pub fn ticks(time: Duration) -> u64 {
    nanos(time) / (1_000_000_000 / TICKS_A_SECOND)
}
