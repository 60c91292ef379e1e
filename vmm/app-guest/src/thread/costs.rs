//! Charges a thread what the profile states for its kernel's work.

use tiervm_cpu::Call;
use tiervm_translate::Stretch;

use super::Thread;
use crate::files::Kind;
use crate::space::{Chore, take_chores};

impl Thread {
    /// Before the call in the registers is served.
    pub fn charge_call(&mut self) {
        self.clock.count_traps(1);
        if self.translated.is_some() {
            let kind = self.kind_of_call();
            self.clock.kernel_work(|kernel| kernel.call(kind));
        }
    }

    #[expect(non_upper_case_globals, reason = "the names of system calls")]
    fn kind_of_call(&self) -> Call {
        use libc::*;
        let first = self.regs.rdi;
        let is_socket = || {
            let file = i32::try_from(first)
                .ok()
                .and_then(|it| self.process.descriptors.get(it).ok());
            file.is_some_and(|file| matches!(file.kind, Kind::Socket(_)))
        };
        let of_clone = |flags: u64| match flags & CLONE_VM as u64 {
            0 => Call::Process,
            _ => Call::Thread,
        };
        match self.regs.rax.cast_signed() {
            SYS_write | SYS_writev | SYS_sendfile if is_socket() => Call::Socket,
            SYS_socket | SYS_socketpair | SYS_connect | SYS_accept | SYS_accept4 | SYS_shutdown
            | SYS_sendto | SYS_sendmsg => Call::Socket,
            SYS_read | SYS_write | SYS_pread64 | SYS_pwrite64 | SYS_readv | SYS_writev
            | SYS_preadv | SYS_pwritev | SYS_preadv2 | SYS_pwritev2 | SYS_sendfile | SYS_splice
            | SYS_recvfrom | SYS_recvmsg | SYS_close | SYS_fstat | SYS_ioctl | SYS_poll
            | SYS_ppoll | SYS_select | SYS_pselect6 | SYS_epoll_ctl | SYS_epoll_wait
            | SYS_epoll_pwait | SYS_epoll_pwait2 | SYS_futex | SYS_sched_yield | SYS_nanosleep
            | SYS_clock_nanosleep | SYS_getrandom | SYS_semop | SYS_semtimedop | SYS_kill
            | SYS_tkill | SYS_tgkill | SYS_wait4 | SYS_waitid => Call::File,
            SYS_open | SYS_creat | SYS_openat | SYS_stat | SYS_lstat | SYS_newfstatat
            | SYS_statx | SYS_statfs | SYS_access | SYS_faccessat | SYS_faccessat2
            | SYS_readlink | SYS_readlinkat | SYS_chdir | SYS_mkdir | SYS_mkdirat | SYS_mknod
            | SYS_mknodat | SYS_rmdir | SYS_unlink | SYS_unlinkat | SYS_rename | SYS_renameat
            | SYS_renameat2 | SYS_link | SYS_linkat | SYS_symlink | SYS_symlinkat
            | SYS_truncate | SYS_ftruncate | SYS_fallocate | SYS_chmod | SYS_fchmodat
            | SYS_chown | SYS_lchown | SYS_fchownat | SYS_utimensat | SYS_getdents64
            | SYS_fsync | SYS_fdatasync | SYS_pipe | SYS_pipe2 | SYS_memfd_create => Call::Path,
            SYS_brk | SYS_mmap | SYS_munmap | SYS_mprotect | SYS_mremap | SYS_madvise
            | SYS_msync | SYS_mincore | SYS_mlock | SYS_mlock2 | SYS_munlock | SYS_mbind
            | SYS_move_pages | SYS_shmat | SYS_shmdt => Call::Mapping,
            SYS_clone => of_clone(first),
            SYS_clone3 => self.space().get(first).map_or(Call::Simple, of_clone),
            SYS_vfork => Call::Thread,
            SYS_fork => Call::Process,
            SYS_execve | SYS_execveat => Call::Program,
            _ => Call::Simple,
        }
    }

    /// Charges for what has been done to pages on this host thread. It is on the clock after the next
    /// settlement. Returns whether there was anything.
    pub fn charge_chores(&mut self) -> bool {
        let chores = take_chores();
        let (space, Some(processor)) = (
            &*self.process.space,
            (!chores.is_empty())
                .then(|| self.clock.processor())
                .flatten(),
        ) else {
            return false;
        };
        let kernel = processor.spec().kernel.clone();
        for (root, chore) in chores {
            match chore {
                Chore::Released(pages) => processor.work(kernel.page_release * pages),
                Chore::Shared(pages) => processor.work(kernel.page_share * pages),
                // Another process's pages are paid for when that uses them.
                _ if root != space.root() => {}
                Chore::Touched { range, writes } => processor.populate(space, range, writes),
                Chore::Copied { address, frames } => {
                    processor.copy_on_write(space, address, frames.map(|it| space.mapping_of(it)));
                }
            }
        }
        true
    }

    /// The same while the thread is outside, where the clock can move at once.
    pub fn settle_chores(&mut self) {
        if self.charge_chores() {
            self.clock.settle(&*self.process.space, Stretch::default());
        }
    }
}
