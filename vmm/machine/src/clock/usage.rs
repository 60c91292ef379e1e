//! What the host has counted for a thread.

use tiervm_memory::HostThread;

/// The calling thread's time on a core, in nanoseconds, and the faults that needed no pager.
#[derive(Clone, Copy)]
pub struct Usage {
    pub cpu: i64,
    pub minor_faults: i64,
    /// How often the host has set it aside for something else.
    pub preemptions: i64,
}

impl Usage {
    pub fn now() -> Self {
        // SAFETY: an all-zero `rusage` is valid, and the call only fills it in.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage
        };
        Self {
            cpu: own_cpu_time(),
            minor_faults: usage.ru_minflt,
            preemptions: usage.ru_nivcsw,
        }
    }
}

pub fn own_cpu_time() -> i64 {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Zero for a thread that has ended.
pub fn cpu_time_of(thread: HostThread) -> i64 {
    /// How Linux names a thread's clock of time scheduled, after the inverted id.
    const THREAD_SCHEDULED: i32 = 0b110;
    read_clock(!thread.0 << 3 | THREAD_SCHEDULED)
}

fn read_clock(clock: libc::clockid_t) -> i64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only fills in `time`, and refuses a clock that does not exist.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}
