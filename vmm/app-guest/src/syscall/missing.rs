//! What the guest does not offer, and how the user hears of it.

use rustix::io::{Errno, Result};

use crate::thread::Thread;

macro_rules! named {
    ($($name:ident)*) => { &[$((libc::$name, stringify!($name))),*] };
}

const MISSING: &[(i64, &str)] = named! {
    SYS_msgget SYS_msgsnd SYS_msgrcv SYS_msgctl SYS_getdents SYS_ptrace SYS_syslog SYS_setfsuid
    SYS_setfsgid SYS_utime SYS_ustat SYS_sysfs SYS_sched_rr_get_interval SYS_vhangup
    SYS_modify_ldt SYS_pivot_root SYS_adjtimex SYS_chroot SYS_acct SYS_settimeofday SYS_mount
    SYS_umount2 SYS_swapon SYS_swapoff SYS_reboot SYS_sethostname SYS_setdomainname SYS_iopl
    SYS_ioperm SYS_init_module SYS_delete_module SYS_quotactl SYS_set_thread_area SYS_io_setup
    SYS_io_destroy SYS_io_getevents SYS_io_submit SYS_io_cancel SYS_get_thread_area
    SYS_remap_file_pages SYS_clock_settime SYS_utimes SYS_mq_open SYS_mq_unlink SYS_mq_timedsend
    SYS_mq_timedreceive SYS_mq_notify SYS_mq_getsetattr SYS_kexec_load SYS_add_key SYS_request_key
    SYS_keyctl SYS_ioprio_set SYS_ioprio_get SYS_futimesat SYS_unshare SYS_get_robust_list SYS_tee
    SYS_vmsplice SYS_perf_event_open SYS_recvmmsg SYS_fanotify_init SYS_fanotify_mark
    SYS_name_to_handle_at SYS_open_by_handle_at SYS_clock_adjtime SYS_sendmmsg SYS_setns
    SYS_kcmp SYS_finit_module SYS_sched_setattr
    SYS_sched_getattr SYS_seccomp SYS_kexec_file_load SYS_bpf SYS_userfaultfd SYS_pkey_mprotect
    SYS_pkey_free SYS_pidfd_send_signal SYS_io_uring_enter SYS_io_uring_register SYS_open_tree
    SYS_move_mount SYS_fsopen SYS_fsconfig SYS_fsmount SYS_fspick SYS_pidfd_getfd
    SYS_process_madvise SYS_mount_setattr SYS_quotactl_fd SYS_landlock_create_ruleset
    SYS_landlock_add_rule SYS_landlock_restrict_self SYS_memfd_secret SYS_process_mrelease
    SYS_futex_waitv SYS_set_mempolicy_home_node SYS_mseal
};

impl Thread {
    pub fn missing(&self, number: i64) -> Result<u64> {
        let what = match MISSING.iter().find(|(known, _)| *known == number) {
            Some((_, name)) => format!("the system call {}", name.trim_start_matches("SYS_")),
            None => format!("system call {number}"),
        };
        Err(self.lacks(&what, Errno::NOSYS))
    }

    /// Names a missing feature once, and returns the error that the program gets for it.
    pub fn lacks(&self, what: &str, error: Errno) -> Errno {
        self.kernel.warn(what, || {
            let error = if error == Errno::NOSYS {
                "ENOSYS"
            } else {
                "an error"
            };
            format!(
                "the app guest lacks {what}, so the program got {error}; if it needs that, run it \
                 with --guest linux"
            )
        });
        error
    }
}
