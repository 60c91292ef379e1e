//! Which handler serves which system call, and with which of its arguments.

use rustix::io::{Errno, Result};

use super::{Argument, Reply};
use crate::thread::Thread;

// Arguments that the older forms of a call leave implicit.
const HERE: u64 = (libc::AT_FDCWD as i64).cast_unsigned();
const NO_FOLLOW: u64 = libc::AT_SYMLINK_NOFOLLOW as u64;
const REMOVE_FOLDER: u64 = libc::AT_REMOVEDIR as u64;
const CREATE: u64 = (libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC) as u64;
const AS_VFORK: u64 = (libc::CLONE_VM | libc::CLONE_VFORK) as u64;
/// For an offset, the file's own position; for an id, no change.
const NONE: u64 = u64::MAX;

macro_rules! calls {
    ($thread:ident, $number:ident: $($($name:ident)|+ => $handler:ident($($argument:expr),*);)*) => {
        match $number {
            $($(libc::$name)|+ => {
                $thread.$handler($(Argument::from_register($argument)),*).map(Reply::into_register)
            })*
            _ => $thread.missing($number),
        }
    };
}

impl Thread {
    pub fn dispatch(&mut self, number: i64, [a, b, c, d, e, f]: [u64; 6]) -> Result<u64> {
        calls! { self, number:
            SYS_brk => set_break(a);
            SYS_mmap => map(a, b, c, d, e, f);
            SYS_munmap => unmap(a, b);
            SYS_mprotect => protect(a, b, c);
            SYS_mremap => remap(a, b, c, d, e);
            SYS_madvise => advise(a, b, c);
            SYS_msync => sync_mapping(a, b, c);
            SYS_mincore => residency(a, b, c);
            SYS_mlock => lock_memory(a, b, 0, 1);
            SYS_mlock2 => lock_memory(a, b, c, 1);
            SYS_munlock => lock_memory(a, b, 0, 0);
            SYS_mlockall => lock_all_memory(a);
            SYS_munlockall => unlock_all_memory();
            SYS_process_vm_readv => copy_between_processes(a, b, c, d, e, f, 0);
            SYS_process_vm_writev => copy_between_processes(a, b, c, d, e, f, 1);
            SYS_membarrier => memory_barrier(a);

            SYS_get_mempolicy => memory_policy(a, b, c, d, e);
            SYS_set_mempolicy => set_memory_policy(a, b, c);
            SYS_mbind => bind_memory(a, b, c, d, e, f);
            SYS_move_pages => move_pages(a, b, c, d, e, f);
            SYS_migrate_pages => migrate_pages(a, b, c, d);

            SYS_shmget => get_segment(a, b, c);
            SYS_shmat => attach_segment(a, b, c);
            SYS_shmdt => detach_segment(a);
            SYS_shmctl => control_segment(a, b, c);
            SYS_semget => get_semaphores(a, b, c);
            SYS_semop => operate_semaphores(a, b, c, 0);
            SYS_semtimedop => operate_semaphores(a, b, c, d);
            SYS_semctl => control_semaphores(a, b, c, d);

            SYS_read => read(a, b, c);
            SYS_write => write(a, b, c);
            SYS_pread64 => read_at(a, b, c, d);
            SYS_pwrite64 => write_at(a, b, c, d);
            SYS_readv => read_vector(a, b, c, NONE, 0);
            SYS_writev => write_vector(a, b, c, NONE, 0);
            SYS_preadv => read_vector(a, b, c, d, 0);
            SYS_pwritev => write_vector(a, b, c, d, 0);
            SYS_preadv2 => read_vector(a, b, c, d, f);
            SYS_pwritev2 => write_vector(a, b, c, d, f);
            SYS_sendfile => send_file(a, b, c, d);
            SYS_splice => splice(a, b, c, d, e, f);

            SYS_close => close(a);
            SYS_close_range => close_range(a, b, c);
            SYS_dup => duplicate(a);
            SYS_dup2 => duplicate_to(a, b);
            SYS_dup3 => duplicate_with_flags(a, b, c);
            SYS_fcntl => control_descriptor(a, b, c);
            SYS_ioctl => control_device(a, b, c);
            SYS_pipe => pipe(a, 0);
            SYS_pipe2 => pipe(a, b);
            SYS_eventfd => event_counter(a, 0);
            SYS_eventfd2 => event_counter(a, b);
            SYS_memfd_create => memory_file(a, b);
            SYS_signalfd => signal_file(a, b, c, 0);
            SYS_signalfd4 => signal_file(a, b, c, d);
            SYS_inotify_init => create_watcher(0);
            SYS_inotify_init1 => create_watcher(a);
            SYS_inotify_add_watch => add_watch(a, b, c);
            SYS_inotify_rm_watch => remove_watch(a, b);

            SYS_lseek => seek(a, b, c);
            SYS_fstat => file_status(a, b);
            SYS_fstatfs => file_system_of(a, b);
            SYS_getdents64 => list_folder(a, b, c);
            SYS_ftruncate => truncate_file(a, b);
            SYS_fallocate => allocate(a, b, c, d);
            SYS_fsync | SYS_fdatasync | SYS_sync_file_range => sync_file(a);
            SYS_sync => sync_all();
            SYS_syncfs => sync_file_system(a);
            SYS_fadvise64 => advise_file(a, b, c, d);
            SYS_readahead => read_ahead(a, b, c);
            SYS_flock => lock_file(a, b);
            SYS_fchmod => change_open_mode(a, b);
            SYS_fchown => change_file_owner(a, b, c);

            SYS_open => open(HERE, a, b, c);
            SYS_creat => open(HERE, a, CREATE, b);
            SYS_openat => open(a, b, c, d);
            SYS_stat => status(HERE, a, b, 0);
            SYS_lstat => status(HERE, a, b, NO_FOLLOW);
            SYS_newfstatat => status(a, b, c, d);
            SYS_statx => extended_status(a, b, c, e);
            SYS_statfs => file_system_at(a, b);
            SYS_access => access(HERE, a, b, 0);
            SYS_faccessat => access(a, b, c, 0);
            SYS_faccessat2 => access(a, b, c, d);
            SYS_readlink => read_link(HERE, a, b, c);
            SYS_readlinkat => read_link(a, b, c, d);
            SYS_getcwd => current_folder(a, b);
            SYS_chdir => change_folder(a);
            SYS_fchdir => change_folder_to(a);
            SYS_mkdir => make_folder(HERE, a, b);
            SYS_mkdirat => make_folder(a, b, c);
            SYS_mknod => make_node(HERE, a, b);
            SYS_mknodat => make_node(a, b, c);
            SYS_rmdir => unlink(HERE, a, REMOVE_FOLDER);
            SYS_unlink => unlink(HERE, a, 0);
            SYS_unlinkat => unlink(a, b, c);
            SYS_rename => rename(HERE, a, HERE, b, 0);
            SYS_renameat => rename(a, b, c, d, 0);
            SYS_renameat2 => rename(a, b, c, d, e);
            SYS_link => link(HERE, a, HERE, b, 0);
            SYS_linkat => link(a, b, c, d, e);
            SYS_symlink => symbolic_link(a, HERE, b);
            SYS_symlinkat => symbolic_link(a, b, c);
            SYS_truncate => truncate(a, b);
            SYS_chmod => change_mode(HERE, a, b);
            SYS_fchmodat => change_mode(a, b, c);
            SYS_chown => change_owner(HERE, a, b, c, 0);
            SYS_lchown => change_owner(HERE, a, b, c, NO_FOLLOW);
            SYS_fchownat => change_owner(a, b, c, d, e);
            SYS_utimensat => change_times(a, b, c, d);
            SYS_umask => set_umask(a);

            SYS_poll => poll(a, b, c);
            SYS_ppoll => poll_with_mask(a, b, c, d);
            SYS_select => select(a, b, c, d, e);
            SYS_pselect6 => select_with_mask(a, b, c, d, e, f);
            SYS_epoll_create => create_epoll(0);
            SYS_epoll_create1 => create_epoll(a);
            SYS_epoll_ctl => control_epoll(a, b, c, d);
            SYS_epoll_wait => wait_on_epoll(a, b, c, d, 0);
            SYS_epoll_pwait => wait_on_epoll(a, b, c, d, e);
            SYS_epoll_pwait2 => wait_on_epoll_precisely(a, b, c, d, e);

            SYS_socket => socket(a, b, c);
            SYS_socketpair => socket_pair(a, b, d);
            SYS_bind => bind(a, b, c);
            SYS_listen => listen(a, b);
            SYS_connect => connect(a, b, c);
            SYS_accept => accept(a, b, c, 0);
            SYS_accept4 => accept(a, b, c, d);
            SYS_shutdown => shut_down(a, b);
            SYS_getsockname => socket_name(a, b, c);
            SYS_getpeername => peer_name(a, b, c);
            SYS_setsockopt => set_socket_option(a, b, c, d, e);
            SYS_getsockopt => socket_option(a, b, c, d, e);
            SYS_sendto => send_to(a, b, c, d, e, f);
            SYS_recvfrom => receive_from(a, b, c, d, e, f);
            SYS_sendmsg => send_message(a, b, c);
            SYS_recvmsg => receive_message(a, b, c);

            SYS_clone => clone_thread(a, b, c, d, e);
            SYS_clone3 => clone_with_arguments(a, b);
            SYS_fork => fork(0);
            SYS_vfork => fork(AS_VFORK);
            SYS_execve => execute(HERE, a, b, c, 0);
            SYS_execveat => execute(a, b, c, d, e);
            SYS_wait4 => wait_for_child(a, b, c, d);
            SYS_waitid => wait_with_info(a, b, c, d, e);
            SYS_exit => exit_thread(a);
            SYS_exit_group => exit(a);
            SYS_gettid => thread_id();
            SYS_set_tid_address => set_exit_word(a);
            SYS_set_robust_list => set_robust_list(a);
            SYS_arch_prctl => control_processor(a, b);
            SYS_prctl => control_thread(a, b);
            SYS_personality => set_personality(a);
            SYS_sched_yield => yield_now();
            SYS_sched_getaffinity => affinity(a, b, c);
            SYS_sched_setaffinity => set_affinity(a, b, c);
            SYS_getpriority => priority(a, b);
            SYS_setpriority => set_priority(a, b, c);
            SYS_sched_getparam => scheduling_parameters(a, b);
            SYS_sched_setparam => set_scheduling_parameters(a, b);
            SYS_sched_getscheduler => scheduler(a);
            SYS_sched_setscheduler => set_scheduler(a, b, c);
            SYS_sched_get_priority_min => priority_bound(a, 0);
            SYS_sched_get_priority_max => priority_bound(a, 1);
            SYS_getcpu => current_cpu(a, b);
            SYS_futex => futex(a, b, c, d, e, f);

            SYS_rt_sigaction => signal_action(a, b, c, d);
            SYS_rt_sigprocmask => signal_mask(a, b, c, d);
            SYS_rt_sigreturn => signal_return();
            SYS_rt_sigpending => pending_signals(a);
            SYS_rt_sigsuspend => suspend(a);
            SYS_pause => suspend(0);
            SYS_rt_sigtimedwait => wait_for_signal(a, b, c);
            SYS_sigaltstack => signal_stack(a, b);
            SYS_kill => kill(a, b);
            SYS_tkill => kill_thread(NONE, a, b);
            SYS_tgkill => kill_thread(a, b, c);
            SYS_rt_sigqueueinfo => queue_signal(a, 0, b, c);
            SYS_rt_tgsigqueueinfo => queue_signal(a, b, c, d);

            SYS_clock_gettime => clock_time(a, b);
            SYS_clock_getres => clock_resolution(a, b);
            SYS_gettimeofday => time_of_day(a, b);
            SYS_time => seconds(a);
            SYS_nanosleep => sleep(libc::CLOCK_MONOTONIC as u64, 0, a, b);
            SYS_clock_nanosleep => sleep(a, b, c, d);
            SYS_times => process_times(a);
            SYS_getrusage => resource_usage(a, b);

            SYS_alarm => alarm(a);
            SYS_setitimer => interval_timer(a, b, c);
            SYS_getitimer => interval_timer(a, 0, b);
            SYS_timer_create => create_timer(a, b, c);
            SYS_timer_settime => set_timer(a, b, c, d);
            SYS_timer_gettime => set_timer(a, 0, 0, b);
            SYS_timer_getoverrun => timer_overruns(a);
            SYS_timer_delete => delete_timer(a);
            SYS_timerfd_create => create_timer_file(a, b);
            SYS_timerfd_settime => set_timer_file(a, b, c, d);
            SYS_timerfd_gettime => set_timer_file(a, 0, 0, b);

            SYS_getpid => process_id();
            SYS_getppid => parent_id();
            SYS_getpgrp => group(0);
            SYS_getpgid => group(a);
            SYS_setpgid => set_group(a, b);
            SYS_getsid => session(a);
            SYS_setsid => start_session();
            SYS_getuid => user_id(0);
            SYS_geteuid => user_id(1);
            SYS_getgid => group_id(0);
            SYS_getegid => group_id(1);
            SYS_getresuid => user_ids(a, b, c);
            SYS_getresgid => group_ids(a, b, c);
            SYS_setuid => set_user_ids(a, a, a);
            SYS_setgid => set_group_ids(a, a, a);
            SYS_setreuid => set_two_user_ids(a, b);
            SYS_setregid => set_two_group_ids(a, b);
            SYS_setresuid => set_user_ids(a, b, c);
            SYS_setresgid => set_group_ids(a, b, c);
            SYS_getgroups => groups(a, b);
            SYS_setgroups => set_groups(a, b);
            SYS_capget => capabilities(a, b);
            SYS_getrlimit => resource_limit(0, a, 0, b);
            SYS_setrlimit => resource_limit(0, a, b, 0);
            SYS_prlimit64 => resource_limit(a, b, c, d);
            SYS_uname => system_name(a);
            SYS_sysinfo => system_information(a);
            SYS_getrandom => random_bytes(a, b);

            // The host checks access, with the VMM's capabilities.
            SYS_capset => succeed();
            SYS_getxattr | SYS_lgetxattr | SYS_fgetxattr | SYS_listxattr | SYS_llistxattr
            | SYS_flistxattr | SYS_setxattr | SYS_lsetxattr | SYS_fsetxattr | SYS_removexattr
            | SYS_lremovexattr | SYS_fremovexattr => refuse(libc::EOPNOTSUPP as u64);
            // Libraries try these and do without them, so a warning would only be noise.
            SYS_rseq | SYS_copy_file_range | SYS_pkey_alloc | SYS_io_uring_setup | SYS_openat2
            | SYS_fchmodat2 | SYS_pidfd_open => refuse(libc::ENOSYS as u64);
        }
    }

    fn succeed(&self) -> Result<()> {
        Ok(())
    }

    fn refuse(&self, error: i32) -> Result<()> {
        Err(Errno::from_raw_os_error(error))
    }
}
