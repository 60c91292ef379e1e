//! What the host has counted for the calling thread.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tiervm_timing::Span;

pub fn cpu_time() -> Span {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime))
        .unwrap_or_default()
        .into()
}

#[expect(unsafe_code, reason = "a system call that no crate wraps")]
pub fn faults() -> i64 {
    // SAFETY: an all-zero `rusage` is valid, and the call only fills it in.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    usage.ru_minflt + usage.ru_majflt
}
