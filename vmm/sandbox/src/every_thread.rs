//! Puts every thread of the process under a Landlock ruleset.
//!
//! The kernel restricts only the calling thread and those that it starts later. So each other
//! thread is sent a signal, restricts itself in the handler, and answers through a pipe.

#![expect(unsafe_code, reason = "signals every thread")]

use std::collections::HashSet;
use std::io::{self, Read};
use std::os::fd::{IntoRawFd, OwnedFd};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use zerocopy::IntoBytes;

const PATIENCE: Duration = Duration::from_secs(30);
const BETWEEN_LOOKS: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 5_000_000,
};

// Both descriptors stay open for good, since a handler may run at any time.
static RULESET: AtomicI32 = AtomicI32::new(-1);
static ANSWERS: AtomicI32 = AtomicI32::new(-1);

/// Returns zero, or the error.
fn restrict_this_thread() -> i32 {
    // SAFETY: neither call takes a pointer.
    let done = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64) == 0
            && libc::syscall(libc::SYS_landlock_restrict_self, RULESET.load(SeqCst), 0) == 0
    };
    let error = io::Error::last_os_error().raw_os_error();
    error.filter(|_| !done).unwrap_or(0)
}

extern "C" fn on_signal(_: libc::c_int) {
    // SAFETY: `errno` is this thread's own, and `write` reads the answer and no more. Nothing
    // here allocates or takes a lock.
    unsafe {
        let errno = *libc::__errno_location();
        let answer = [libc::gettid(), restrict_this_thread()];
        libc::write(
            ANSWERS.load(SeqCst),
            answer.as_ptr().cast(),
            size_of_val(&answer),
        );
        *libc::__errno_location() = errno;
    }
}

fn outcome(error: i32) -> io::Result<()> {
    match error {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(error)),
    }
}

/// The threads that run this process's code. KVM's own workers are listed with them, and are not.
fn threads() -> io::Result<HashSet<i32>> {
    const KERNEL_WORKER_FLAGS: u64 = 0x4010;
    let own_thread = |entry: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let flags: u64 = stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse().ok()?;
        (flags & KERNEL_WORKER_FLAGS == 0).then_some(())?;
        entry.file_name().to_str()?.parse().ok()
    };
    let entries = std::fs::read_dir("/proc/self/task")?;
    Ok(entries.flatten().filter_map(own_thread).collect())
}

pub fn restrict(ruleset: OwnedFd) -> io::Result<()> {
    let (mut answers, writer) = io::pipe()?;
    RULESET.store(ruleset.into_raw_fd(), SeqCst);
    ANSWERS.store(writer.into_raw_fd(), SeqCst);
    let signal = libc::SIGRTMIN() + 1;
    // SAFETY: the handler is async-signal-safe, and nothing else uses this signal.
    unsafe { libc::signal(signal, on_signal as *const () as usize) };

    let mut asked = HashSet::from([rustix::thread::gettid().as_raw_nonzero().get()]);
    let mut done = asked.clone();
    let deadline = Instant::now() + PATIENCE;
    // Threads come and go meanwhile, so the list is read until it holds nothing new.
    loop {
        let left = &threads()? - &done;
        if left.is_empty() {
            return outcome(restrict_this_thread());
        } else if Instant::now() > deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        for &thread in left.iter().filter(|&&thread| asked.insert(thread)) {
            // SAFETY: the signal has a handler, and goes to a thread of this process or to none.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, signal) };
        }
        while !left.is_subset(&done)
            && poll(
                &mut [PollFd::new(&answers, PollFlags::IN)],
                Some(&BETWEEN_LOOKS),
            ) == Ok(1)
        {
            let mut answer = [0_i32; 2];
            answers.read_exact(answer.as_mut_bytes())?;
            outcome(answer[1])?;
            done.insert(answer[0]);
        }
    }
}
