//! A vCPU thread's own handle on the clock: the checkpoints around `KVM_RUN`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kvm_ioctls::{SyncReg, VcpuFd};
use tiervm_host::kick::{self, Target, Timer};
use tiervm_host::toucher::Checkpoints;
use tiervm_host::tsc;
use tiervm_memory::{HostThread, Memory};
use tiervm_timing::Span;
use tiervm_timing::clock::{ThreadId, Work};
use tiervm_units::EmulatedInstant;

use super::account::Account;
use super::affinity::Pin;
use super::counting::Counting;
use super::doorbell::Doorbell;
use super::in_step::InStep;
use super::page::ClockPage;
use super::reader::Reader;
use super::sample::Sampling;
use super::spare::SpareCore;
use super::timekeeper::{Locked, Peer};
use super::view::AddressSpace;
use super::vm::VmClock;
use super::wait::Waker;

/// A thread that could not be stopped is tried again after this long.
const SOON: Duration = Duration::from_micros(100);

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
        let (target, vm, time) = (Target::new(vcpu)?, &self.vm, &self.vm.time);
        self.doorbell.reserve_descriptor()?;
        vcpu.set_sync_valid_reg(SyncReg::Register);
        vcpu.set_sync_valid_reg(SyncReg::SystemRegister);
        vcpu.set_sync_valid_reg(SyncReg::VcpuEvents);
        // The thread that made this one may have been pinned.
        time.cores.release(&[]);

        let mut shared = time.lock();
        shared.name(self.id, HostThread::current(), |peer| &mut peer.thread);
        shared.await_turn(self.id);
        let reader = shared.peers.entry(self.id).or_default().reader.clone();
        let origin = (!time.emulated).then(|| shared.clock.started());
        drop(shared);
        page.iter()
            .for_each(|page| page.set(origin, time.realtime_offset));
        Ok(ThreadClock {
            id: self.id,
            meter: match time.emulated {
                true => vm.take_core(&memory).map_or(Meter::None, Meter::Counting),
                false => Meter::Sampling(Box::new(Sampling::new(time.host))),
            },
            reader,
            in_step: None,
            timer: Timer::new()?,
            is_hurried: false,
            pin: Pin::default(),
            host_thread: HostThread::current(),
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
        shared.forget(self.id);
        shared.clock.end_thread(self.id, tsc::now());
    }
}

/// Where a thread's time comes from.
pub(super) enum Meter {
    /// Its work is free.
    None,
    Counting(Box<Counting>),
    Sampling(Box<Sampling>),
}

/// Brackets each `KVM_RUN` with [`entering`](Self::entering) and [`exited`](Self::exited), and
/// follows one that returned `EINTR` with [`interrupted`](Self::interrupted).
pub struct ThreadClock {
    pub(super) id: ThreadId,
    pub(super) memory: Arc<Memory>,
    pub(super) meter: Meter,
    pub(super) reader: Arc<Reader>,
    pub(super) in_step: Option<InStep>,
    timer: Timer,
    is_hurried: bool,
    pin: Pin,
    pub(super) host_thread: HostThread,
    _target: Target,
    pub(super) ticket: Ticket,
}

impl ThreadClock {
    pub(super) fn lock(&self) -> Locked<'_> {
        self.ticket.vm.time.lock()
    }

    pub(super) fn with_peer(&self, change: impl FnOnce(&mut Peer)) {
        self.lock().peers.get_mut(&self.id).map(change);
    }

    pub fn now(&self) -> EmulatedInstant {
        self.lock().clock.time_of(self.id, tsc::now())
    }

    /// The time that this thread has been on a CPU, as the guest would count it.
    pub fn cpu_time(&self) -> Duration {
        self.lock().clock.cpu_time_of(self.id)
    }

    /// Counts system calls and signals.
    pub fn count_traps(&self, count: u64) {
        self.lock().clock.count(self.ticket.vm.id).traps += count;
    }

    /// Has the thread interrupted again in a moment.
    pub fn hurry(&mut self) {
        self.sampling().into_iter().for_each(Sampling::stop_timer);
        self.is_hurried = true;
    }

    /// Before a wait: the timer would interrupt whichever thread has this core by then.
    pub(super) fn stop_timer(&mut self) {
        if let Some(sampling) = self.sampling() {
            sampling.stop_timer();
            self.timer.stop();
        }
    }

    /// Lets those go first that should, before the thread is told how far it may run.
    pub fn await_turn(&self) {
        if self.ticket.vm.time.emulated {
            self.notice_descriptors();
            self.lock().await_turn(self.id);
        }
    }

    /// Whether no other thread of the run is running.
    pub fn is_alone(&self) -> bool {
        self.lock().clock.is_alone(self.id)
    }

    /// Whether the thread is to stop at the end of a block.
    pub fn is_winding_down(&self) -> bool {
        self.lock().clock.is_winding_down(self.id)
    }

    pub fn entering(&mut self) {
        let stall = self.lock().clock.take_stall(self.id);
        if stall > Span::ZERO {
            tsc::stall_until(tsc::now() + stall);
            self.sampling().map(Sampling::take_cpu_time);
        }
        let mut shared = self.lock();
        if !shared.clock.is_winding_down(self.id) && !self.ticket.vm.time.shares_dax.load(SeqCst) {
            shared.await_turn(self.id);
        }
        // Before the timer is set and the kick is looked at, so that neither signal is lost.
        kick::set_immediate_exit(false);
        if self.ticket.doorbell.kicked.load(SeqCst) {
            kick::set_immediate_exit(true);
        }
        let peer = shared.peers.entry(self.id).or_default();
        peer.in_guest = true;
        let (faults, is_alone) = (
            std::mem::take(&mut peer.faults),
            shared.clock.is_alone(self.id),
        );
        drop(shared);

        let vm = &self.ticket.vm;
        let is_helped = vm.time.spare_cores.are_lent();
        (self.pin).update(faults, is_alone, is_helped, vm.time.cores, || {
            vm.handlers.lock().clone()
        });
        if std::mem::take(&mut self.is_hurried) {
            self.timer.set(SOON);
        } else if let Meter::Sampling(_) = self.meter {
            let is_needed = self.needs_samples();
            if let Some(time) = self.sampling().and_then(|it| it.next_timer(is_needed)) {
                self.timer.set(time.duration());
            }
        }
    }

    pub fn exited(&mut self) {
        let exit = self.ticket.vm.time.host.entry * 2.0;
        let own = self.sampling().map(|it| it.exited(exit));
        let mut shared = self.lock();
        shared.peers.entry(self.id).or_default().in_guest = false;
        if let Some(own) = own {
            (shared.clock).add_work(
                self.id,
                Work {
                    own,
                    ..Work::default()
                },
                tsc::now(),
            );
        }
    }

    pub fn interrupted(&mut self, vcpu: &mut VcpuFd, space: &dyn AddressSpace) {
        self.ticket.doorbell.kicked.store(false, SeqCst);
        self.sample(vcpu, space);
    }

    /// What a system call's way out of the guest and back takes.
    pub fn exit_cost(&self) -> Duration {
        (self.ticket.vm.time.host.entry * 2.0).duration()
    }

    /// A core on which a helper can serve the thread's calls while it stays in the guest.
    pub fn core_for_helper(&self) -> Option<SpareCore> {
        let time = &self.ticket.vm.time;
        (time.emulated && !time.shares_dax.load(SeqCst)).then(|| SpareCore::take(time))?
    }

    /// To be called on the helper's thread.
    pub fn helper_starts(&self) {
        self.lock()
            .name(self.id, HostThread::current(), |peer| &mut peer.helper);
    }

    /// After a helper has served a call: whether the thread must leave the guest, to be held there.
    pub fn must_hold(&self) -> bool {
        self.notice_descriptors();
        self.lock().clock.must_hold(self.id)
    }
}

impl Drop for ThreadClock {
    fn drop(&mut self) {
        self.notice_descriptors();
        self.keep_in_step(false);
        let vm = &self.ticket.vm;
        if let Meter::Counting(mut core) = std::mem::replace(&mut self.meter, Meter::None) {
            core.hand_on(&self.memory);
            vm.return_core(core);
        }
        if self.pin.is_pinned() {
            let handlers = vm.handlers.lock().clone();
            vm.time.cores.release(&handlers);
        }
    }
}

impl Checkpoints for ThreadClock {
    fn entering(&mut self) {
        self.entering();
    }

    fn exited(&mut self) {
        self.exited();
    }

    fn interrupted(&mut self, vcpu: &mut VcpuFd) {
        self.interrupted(vcpu, &super::Physical);
    }
}
