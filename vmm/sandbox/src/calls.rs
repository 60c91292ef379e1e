//! The seccomp filter. Any other call fails with `ENOSYS`, which makes the C library fall back
//! from newer calls to those listed here.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch,
};

use super::Error;

#[rustfmt::skip]
const WITH_ANY_ARGUMENTS: &[c_long] = &[
    // Memory
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_mincore, SYS_memfd_create,
    // Threads and signals
    SYS_futex, SYS_exit, SYS_exit_group, SYS_set_robust_list, SYS_rseq, SYS_gettid, SYS_getpid,
    SYS_sched_yield, SYS_sched_getaffinity, SYS_sched_setaffinity, SYS_getcpu, SYS_wait4,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_restart_syscall,
    // Time
    SYS_clock_gettime, SYS_clock_nanosleep, SYS_nanosleep, SYS_gettimeofday, SYS_getrusage,
    SYS_timer_create, SYS_timer_settime, SYS_timer_delete, SYS_timerfd_create, SYS_timerfd_settime,
    // Descriptors
    SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_preadv, SYS_pwritev,
    SYS_lseek, SYS_close, SYS_dup, SYS_dup3, SYS_pipe2, SYS_eventfd2, SYS_poll, SYS_ppoll,
    SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_wait, SYS_epoll_pwait, SYS_fstat, SYS_fstatfs,
    SYS_getdents64, SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync, SYS_flock, SYS_fchmod,
    SYS_fchown, SYS_getrandom, SYS_tee, SYS_inotify_init1, SYS_inotify_add_watch,
    SYS_inotify_rm_watch,
    // Paths
    SYS_open, SYS_openat, SYS_openat2, SYS_stat, SYS_newfstatat, SYS_statx, SYS_access,
    SYS_faccessat, SYS_readlink, SYS_readlinkat, SYS_getcwd, SYS_mkdir, SYS_mkdirat, SYS_mknodat,
    SYS_unlink, SYS_unlinkat, SYS_rename, SYS_renameat, SYS_renameat2, SYS_linkat, SYS_symlinkat,
    SYS_fchmodat, SYS_chmod, SYS_fchownat, SYS_utimensat,
    // Sockets
    SYS_socketpair, SYS_bind, SYS_listen, SYS_connect, SYS_accept4, SYS_shutdown, SYS_getsockname,
    SYS_getpeername, SYS_setsockopt, SYS_getsockopt, SYS_sendto, SYS_recvfrom, SYS_sendmsg,
    SYS_recvmsg,
    // The user's identity
    SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getpgid, SYS_getpgrp,
];

#[rustfmt::skip]
const DESCRIPTOR_COMMANDS: &[c_int] = &[
    F_DUPFD_CLOEXEC, F_GETFD, F_SETFD, F_GETFL, F_SETFL, F_OFD_GETLK, F_OFD_SETLK,
    F_GETPIPE_SZ, F_SETPIPE_SZ,
];

#[rustfmt::skip]
const TERMINAL_REQUESTS: &[Ioctl] = &[
    TCGETS, TCSETS, TCSETSW, TCSETSF, TCGETS2, TCSETS2, TCSETSW2, TCSETSF2, TIOCGWINSZ, TIOCGPGRP,
    TIOCOUTQ, FIONREAD, FIONBIO,
];

/// The second byte of every request of KVM, and of userfaultfd.
const REQUEST_FAMILIES: [u64; 2] = [0xae00, 0xaa00];

/// An argument's index, a comparison and a value.
type Test = (u8, SeccompCmpOp, u64);

fn value(constant: c_int) -> u64 {
    constant.cast_unsigned().into()
}

fn one_of(argument: u8, values: &[c_int]) -> Vec<Vec<Test>> {
    (values.iter().map(|&n| vec![(argument, Eq, value(n))])).collect()
}

/// Calls that pass if all the tests of any one alternative hold.
fn with_some_arguments() -> Vec<(c_long, Vec<Vec<Test>>)> {
    let not_executable = vec![vec![(2, MaskedEq(value(PROT_EXEC)), 0)]];
    let a_thread = (0, MaskedEq(value(CLONE_THREAD)), value(CLONE_THREAD));
    let terminal = TERMINAL_REQUESTS.iter().map(|&n| vec![(1, Eq, n)]);
    let families = REQUEST_FAMILIES.map(|family| vec![(1, MaskedEq(0xff00), family)]);
    let stream = (1, MaskedEq(0xf), value(SOCK_STREAM));
    let tcp = |family| vec![(0, Eq, value(family)), stream.clone(), (2, Eq, 0)];
    let unix = vec![(0, Eq, value(AF_UNIX))];
    vec![
        (SYS_mmap, not_executable.clone()),
        (SYS_mprotect, not_executable),
        (SYS_clone, vec![vec![a_thread]]),
        (SYS_tgkill, one_of(0, &[std::process::id().cast_signed()])),
        (SYS_prctl, one_of(0, &[PR_SET_NAME, PR_SET_TIMERSLACK])),
        (SYS_fcntl, one_of(1, DESCRIPTOR_COMMANDS)),
        (SYS_ioctl, terminal.chain(families).collect()),
        (SYS_socket, vec![unix, tcp(AF_INET), tcp(AF_INET6)]),
    ]
}

fn rule(tests: Vec<Test>) -> Result<SeccompRule, BackendError> {
    let condition = |(argument, comparison, value)| {
        SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value)
    };
    SeccompRule::new(tests.into_iter().map(condition).collect::<Result<_, _>>()?)
}

fn compile() -> Result<BpfProgram, BackendError> {
    let mut rules = BTreeMap::from_iter(WITH_ANY_ARGUMENTS.iter().map(|&call| (call, Vec::new())));
    for (call, alternatives) in with_some_arguments() {
        let alternatives = alternatives.into_iter().map(rule);
        rules.insert(call, alternatives.collect::<Result<_, _>>()?);
    }
    let refuse = SeccompAction::Errno(ENOSYS.cast_unsigned());
    SeccompFilter::new(rules, refuse, SeccompAction::Allow, TargetArch::x86_64)?.try_into()
}

pub fn limit() -> Result<(), Error> {
    Ok(seccompiler::apply_filter_all_threads(&compile()?)?)
}
