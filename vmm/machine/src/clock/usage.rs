//! What the host has counted for a thread.

use tiervm_memory::HostThread;
use tiervm_timing::Span;
use tiervm_timing::clock::Usage;

pub fn of_this_thread() -> Usage {
    // SAFETY: an all-zero `rusage` is valid, and the call only fills it in.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    Usage {
        cpu: own_cpu_time(),
        minor_faults: usage.ru_minflt.cast_unsigned(),
        guest_faults: None,
        preemptions: usage.ru_nivcsw.cast_unsigned(),
    }
}

pub fn own_cpu_time() -> Span {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Zero for a thread that has ended.
pub fn cpu_time_of(thread: HostThread) -> Span {
    /// How Linux names a thread's clock of time scheduled, after the inverted id.
    const THREAD_SCHEDULED: i32 = 0b110;
    read_clock(!thread.0 << 3 | THREAD_SCHEDULED)
}

fn read_clock(clock: libc::clockid_t) -> Span {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only fills in `time`, and refuses a clock that does not exist.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Span::ns((time.tv_sec * 1_000_000_000 + time.tv_nsec) as f64)
}
