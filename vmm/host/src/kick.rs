//! Getting a vCPU out of `KVM_RUN`: on request, or when its timer runs out.
//!
//! Both send the thread one signal. Its handler sets `immediate_exit`, so that a signal that comes
//! just before the thread enters the guest is not lost.

#![expect(unsafe_code, reason = "signals and timers")]

use std::cell::Cell;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use kvm_ioctls::VcpuFd;
use tiervm_memory::HostThread;

thread_local! {
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) };
}

extern "C" fn on_signal(_: libc::c_int) {
    set_immediate_exit(true);
}

pub fn runs_a_vcpu() -> bool {
    !IMMEDIATE_EXIT.get().is_null()
}

/// Makes this thread's next `KVM_RUN` return at once, or not.
pub fn set_immediate_exit(exit: bool) {
    let flag = IMMEDIATE_EXIT.get();
    if !flag.is_null() {
        // SAFETY: a `Target` on this thread set the pointer into its vCPU's mapping, and clears it
        // before that mapping goes.
        unsafe { AtomicU8::from_ptr(flag) }.store(exit.into(), SeqCst);
    }
}

fn install_handler() -> io::Result<()> {
    static INSTALLED: OnceLock<bool> = OnceLock::new();
    let install = || {
        // SAFETY: an all-zero `sigaction` is valid, and the handler only stores one byte.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_RESTART;
            libc::sigaction(libc::SIGRTMIN(), &action, std::ptr::null_mut()) == 0
        }
    };
    (INSTALLED.get_or_init(install).then_some(())).ok_or_else(io::Error::last_os_error)
}

/// Keeps the signal from this thread during `work`. On a network file system it would cut reads
/// and writes short, or fail them.
pub fn held_off<T>(work: impl FnOnce() -> T) -> T {
    // Neither call can fail for this signal.
    let _ = vmm_sys_util::signal::block_signal(libc::SIGRTMIN());
    let result = work();
    let _ = vmm_sys_util::signal::unblock_signal(libc::SIGRTMIN());
    result
}

pub fn kick(thread: HostThread) {
    // SAFETY: the signal has a handler, and goes to a thread of this process or to none.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread.0, libc::SIGRTMIN()) };
}

/// Lets the signal reach the vCPU that this thread runs, for as long as it lives.
pub struct Target {
    /// A mapping of our own, so that it does not matter whether the `VcpuFd` is dropped first.
    _run: kvm_ioctls::KvmRunWrapper,
}

impl Target {
    pub fn new(vcpu: &VcpuFd) -> io::Result<Self> {
        install_handler()?;
        let size = size_of::<kvm_bindings::kvm_run>();
        let mut run = kvm_ioctls::KvmRunWrapper::mmap_from_fd(vcpu, size)?;
        IMMEDIATE_EXIT.set(&raw mut run.as_mut_ref().immediate_exit);
        vmm_sys_util::signal::unblock_signal(libc::SIGRTMIN())
            .map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self { _run: run })
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        set_immediate_exit(false);
        IMMEDIATE_EXIT.set(std::ptr::null_mut());
    }
}

/// A one-shot timer on the wall clock that kicks the thread that made it.
pub struct Timer(libc::timer_t);

// SAFETY: the handle is the kernel's id of the timer, which any thread of the process may use.
unsafe impl Send for Timer {}

impl Timer {
    pub fn new() -> io::Result<Self> {
        install_handler()?;
        let mut timer = std::ptr::null_mut();
        // SAFETY: an all-zero `sigevent` is valid, and both pointers outlive the call.
        let created = unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = libc::SIGRTMIN();
            event.sigev_notify_thread_id = HostThread::current().0;
            libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer)
        };
        (created == 0)
            .then(|| Self(timer))
            .ok_or_else(io::Error::last_os_error)
    }

    pub fn set(&self, after: Duration) {
        self.set_or_stop(after.max(Duration::from_nanos(1)));
    }

    pub fn stop(&self) {
        self.set_or_stop(Duration::ZERO);
    }

    fn set_or_stop(&self, after: Duration) {
        let time = |span: Duration| libc::timespec {
            tv_sec: span.as_secs().cast_signed(),
            tv_nsec: span.subsec_nanos().into(),
        };
        let setting = libc::itimerspec {
            it_interval: time(Duration::ZERO),
            it_value: time(after),
        };
        // SAFETY: the timer is alive, and the setting is valid, so the call cannot fail.
        unsafe { libc::timer_settime(self.0, 0, &setting, std::ptr::null_mut()) };
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: the timer is alive, and is not used again.
        unsafe { libc::timer_delete(self.0) };
    }
}
