//! A vCPU thread's own handle on the clock: the checkpoints around `KVM_RUN`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kvm_ioctls::{SyncReg, VcpuFd};
use tiervm_memory::{HostThread, Memory};
use tiervm_symbols::Frame;
use tiervm_timing::clock::{Clock, Exit, Sampling, ThreadId, Usage};
use tiervm_timing::sampler::Sampler;
use tiervm_timing::{Span, Wall};
use tiervm_units::EmulatedInstant;

use super::account::Account;
use super::affinity::Pin;
use super::doorbell::Doorbell;
use super::fault_count::FaultCount;
use super::page::ClockPage;
use super::timekeeper::Locked;
use super::usage::{self, own_cpu_time};
use super::vm::VmClock;
use super::wait::Waker;
use crate::kick::{self, Target};
use crate::tsc;

/// A thread's place on the clock, from before its host thread exists. Dropping it gives that up.
pub struct Ticket {
    pub(super) vm: Arc<VmClock>,
    pub(super) id: ThreadId,
    pub(super) doorbell: Arc<Doorbell>,
    pub(super) account: Arc<Account>,
}

impl Ticket {
    pub fn waker(&self) -> Waker {
        Waker {
            time: self.vm.time.clone(),
            id: self.id,
            account: self.account.clone(),
        }
    }

    /// Takes the descriptor that `start` needs, while its lack can still be reported to a parent.
    pub fn reserve_descriptor(&self) -> io::Result<()> {
        self.doorbell.reserve_descriptor()
    }

    /// To be called on the host thread that will run `vcpu`.
    pub fn start(
        self,
        vcpu: &mut VcpuFd,
        memory: Arc<Memory>,
        page: Option<ClockPage>,
    ) -> io::Result<ThreadClock> {
        let target = Target::new(vcpu)?;
        self.doorbell.open()?;
        vcpu.set_sync_valid_reg(SyncReg::Register);
        vcpu.set_sync_valid_reg(SyncReg::SystemRegister);
        vcpu.set_sync_valid_reg(SyncReg::VcpuEvents);
        let time = &self.vm.time;
        // The thread that made this one may have been pinned.
        time.cores.release(&[]);
        if let Some(page) = page {
            page.reset(time.emulated, time.realtime_offset);
        }
        let thread = Some(HostThread::current());
        let mut shared = time.lock();
        if let Some(peer) = shared.peers.get_mut(&self.id) {
            (peer.thread, peer.page) = (thread, page);
        }
        shared.clock.start_thread(self.id, tsc::now());
        drop(shared);
        let spare = self.vm.spare_samplers.lock().pop();
        Ok(ThreadClock {
            id: self.id,
            sampler: Some(spare.unwrap_or_else(|| Sampler::new(time.host))),
            traced_stack: Vec::new(),
            pin: Pin::default(),
            has_worked: false,
            host_thread: HostThread::current(),
            fault_count: page.and_then(|_| FaultCount::of(vcpu)),
            page,
            memory,
            _target: target,
            ticket: self,
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut shared = self.vm.time.lock();
        self.account.settle(&shared.clock, self.id);
        shared.peers.remove(&self.id);
        shared.clock.end_thread(self.id, tsc::now());
    }
}

/// Brackets each `KVM_RUN` with [`entering`](Self::entering) and [`exited`](Self::exited), and
/// follows one that returned `EINTR` with [`interrupted`](Self::interrupted).
pub struct ThreadClock {
    pub(super) id: ThreadId,
    pub(super) memory: Arc<Memory>,
    pub(super) page: Option<ClockPage>,
    /// None only once it has been handed on, as the thread ends.
    pub(super) sampler: Option<Sampler>,
    /// Where the last trace began, if traces are recorded.
    pub(super) traced_stack: Vec<Frame>,
    pub(super) pin: Pin,
    has_worked: bool,
    pub(super) host_thread: HostThread,
    pub(super) fault_count: Option<FaultCount>,
    _target: Target,
    pub(super) ticket: Ticket,
}

impl ThreadClock {
    pub(super) fn lock(&self) -> Locked<'_> {
        self.ticket.vm.time.lock()
    }

    pub fn now(&self) -> EmulatedInstant {
        self.lock().clock.time_of(self.id, tsc::now())
    }

    /// The time that this thread has been on a CPU, as the guest would count it.
    pub fn cpu_time(&self) -> Duration {
        self.lock().clock.cpu_time_of(self.id)
    }

    /// Runs host code that stands for work of the guest's kernel, and counts it as the guest's.
    pub fn work<T>(&mut self, host_code: impl FnOnce() -> T) -> T {
        let began = tsc::now();
        let cpu = own_cpu_time();
        let started = tsc::now();
        let result = host_code();
        let on_core = || own_cpu_time() - cpu - (started - began);
        let work = Clock::own_work_in(tsc::now() - started, on_core);
        self.lock().clock.add_work(self.id, work);
        self.has_worked = true;
        result
    }

    /// Ends a system call. One with no [`Self::work`] costs what the least call of the host's does.
    pub fn count_call(&mut self) {
        if !std::mem::take(&mut self.has_worked) {
            (self.lock().clock).add_work(self.id, self.ticket.vm.time.host.null_call);
        }
    }

    /// Before the thread or its process ends: moves its time on by all that it has yet to show.
    pub fn catch_up(&mut self) {
        self.lock().clock.catch_up(self.id);
    }

    /// Brings the thread's next checkpoint to within a few milliseconds.
    pub fn hurry(&self) {
        self.lock().clock.hurry(self.id, tsc::now());
    }

    /// See [`Clock::was_halted`].
    pub fn was_halted(&mut self, time: Option<Duration>) {
        self.lock().clock.was_halted(self.id, time.map(Span::from));
    }

    pub(super) fn guest_faults(&self) -> Option<u64> {
        self.fault_count.as_ref().and_then(FaultCount::read)
    }

    fn usage(&self) -> Usage {
        Usage {
            guest_faults: self.guest_faults(),
            ..usage::of_this_thread()
        }
    }

    pub fn entering(&mut self) {
        let sampling = Sampling {
            often: self.pin.is_pinned(),
            misses: self.needs_traces(),
            addresses: self.wanted().sample_period.is_some(),
        };
        let mut shared = self.lock();
        let (stall, began) = (shared.clock.take_stall(self.id), tsc::now());
        shared.clock.advance(began);
        if stall > Span::ZERO || shared.clock.must_hold(self.id) {
            drop(shared);
            self.sit_through(stall, began);
            shared = self.keep_pace();
        }
        // Before the timer is set and the kick is looked at, so that neither signal is lost.
        kick::set_immediate_exit(false);
        shared.clock.start_timer(self.id, tsc::now(), sampling);
        // That sets the timer, which is no part of the guest's time.
        drop(shared);

        let usage = self.usage();
        let mut shared = self.lock();
        if self.ticket.doorbell.kicked.load(SeqCst) {
            kick::set_immediate_exit(true);
        }
        shared.peers.entry(self.id).or_default().in_guest = true;
        shared.clock.enter(self.id, tsc::now(), usage);
    }

    fn sit_through(&self, stall: Span, began: Wall) {
        if stall > Span::ZERO {
            tsc::stall_until(began + stall);
            self.lock().clock.waited(self.id, began, tsc::now());
        }
    }

    /// Waits out a pause or a long scan, or for the slowest thread to come near.
    fn keep_pace(&self) -> Locked<'_> {
        let mut shared = self.lock();
        while shared.clock.must_hold(self.id) {
            let (began, paused) = (tsc::now(), shared.clock.is_paused());
            shared.wait_for_others();
            match paused {
                true => shared.clock.waited(self.id, began, tsc::now()),
                false => shared.clock.was_held(self.id, began),
            }
        }
        shared
    }

    pub fn exited(&mut self) {
        self.checkpoint(tsc::now(), self.usage(), false);
    }

    pub(super) fn checkpoint(&self, at: Wall, usage: Usage, is_in_place: bool) {
        let exit = Exit {
            at,
            usage,
            stamps: self.page.map(|page| page.stamps()),
            is_in_place,
        };
        let mut shared = self.lock();
        if let Some(time) = self.page.and_then(|page| page.take_trap_time()) {
            shared.clock.note_trap(self.ticket.vm.id, time);
        }
        shared.peers.entry(self.id).or_default().in_guest &= is_in_place;
        shared.clock.exit(self.id, exit);
    }
}

impl Drop for ThreadClock {
    fn drop(&mut self) {
        let vm = &self.ticket.vm;
        vm.spare_samplers.lock().extend(self.sampler.take());
        if self.pin.is_pinned() {
            let handlers = vm.handlers.lock().clone();
            vm.time.cores.release(&handlers);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::engine;
    use crate::toucher::Toucher;

    #[test]
    #[ignore = "needs KVM"]
    fn a_thread_that_has_ended_leaves_no_hold_on_its_memory() {
        let (memory, vm) = engine(1 << 20).unwrap();
        let holders = Arc::strong_count(&memory);
        let mut guest = Toucher::new(memory.ram()).unwrap();
        let clock = (vm.ticket(vm.now())).start(&mut guest.vcpu, memory.clone(), None);
        drop(clock.unwrap());
        assert_eq!(vm.spare_samplers.lock().len(), 1);
        assert_eq!(Arc::strong_count(&memory), holders);
    }
}
