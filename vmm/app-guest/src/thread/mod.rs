//! One guest thread: a host thread that runs a vCPU and serves what makes it stop.

mod costs;
mod helper;
mod life;
mod output;
mod signal_frame;
mod signals;
mod spin;
mod translated;
mod yields;

use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;
use tiervm_clock::{ThreadClock, Ticket, Wake, Waker};
use tiervm_host::kick;
use tiervm_units::EmulatedInstant;

use crate::base::{Error, ThreadId, Waiter};
use crate::files::{Kind, OpenFile};
use crate::machine::{Exception, FloatState, Trap, Vcpu};
use crate::net::Channel;
use crate::process::{Kernel, Process, Program, load};
use crate::signal::{AlternateStack, SignalSet};
use crate::space::Space;
use helper::{Demand, Helper, Served};
use spin::Spin;
use translated::Translated;
use yields::Yields;

/// A signal interrupted the call, and it starts again unless the handler asks otherwise.
pub const RESTART: Errno = Errno::from_raw_os_error(512);

/// The host may keep data back this long on the wall, for an acknowledgement that it delays.
const TCP_DELAYS: Duration = Duration::from_millis(250);

pub struct Thread {
    pub kernel: Arc<Kernel>,
    pub process: Arc<Process>,
    pub id: ThreadId,
    pub clock: ThreadClock,
    pub waker: Waker,
    pub vcpu: Vcpu,
    /// The program's registers, while the VMM serves a trap.
    pub regs: kvm_regs,
    /// A word to clear and wake when the thread ends.
    pub clear_on_exit: u64,
    pub robust_list: u64,
    pub alternate_stack: AlternateStack,
    /// The mask to go back to, after a call that waited under another one.
    pub saved_mask: Option<SignalSet>,
    pub exit_code: Option<i32>,
    pub yields: Yields,
    pub spin: Spin,
    pub demand: Demand,
    pub served: Option<Served>,
    pub translated: Option<Translated>,
}

/// A thread that has an id, a vCPU and a place on the clock, and has yet to run.
pub struct NewThread {
    process: Arc<Process>,
    pub id: ThreadId,
    /// None once the thread has it.
    vcpu: Option<Vcpu>,
    ticket: Option<Ticket>,
}

impl NewThread {
    /// None when there are as many threads as KVM allows vCPUs, or the VMM has no descriptor left.
    pub fn new(
        process: &Arc<Process>,
        id: ThreadId,
        start: EmulatedInstant,
        mask: SignalSet,
    ) -> Result<Option<Self>, Error> {
        let ticket = process.kernel.platform.clock.ticket(start);
        // A new vCPU needs a descriptor too.
        let has_room =
            ticket.reserve_descriptor().is_ok() && eventfd(0, EventfdFlags::CLOEXEC).is_ok();
        let vcpu = has_room.then(|| process.kernel.machine.take_vcpu());
        Ok(vcpu.transpose()?.flatten().map(|mut vcpu| {
            process.signals.add_thread(id, mask, ticket.waker());
            vcpu.switch_to(process.space.root());
            Self {
                id,
                process: process.clone(),
                vcpu: Some(vcpu),
                ticket: Some(ticket),
            }
        }))
    }

    /// Starts it on its vCPU's host thread, where `prepare` gives the thread its registers.
    pub fn spawn(
        self,
        prepare: impl FnOnce(&mut Thread) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let kernel = self.process.kernel.clone();
        let driver = self.vcpu.as_ref().map(|vcpu| vcpu.driver.clone());
        let life = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| self.live(prepare)));
            if let Err(error) = outcome.unwrap_or(Err(Error::ThreadDied)) {
                kernel.fail(error);
            }
        };
        driver.ok_or(Error::ThreadDied)?.run(life)
    }

    fn live(mut self, prepare: impl FnOnce(&mut Thread) -> Result<(), Error>) -> Result<(), Error> {
        let (Some(mut vcpu), Some(ticket)) = (self.vcpu.take(), self.ticket.take()) else {
            return Ok(());
        };
        let (kernel, waker) = (self.process.kernel.clone(), ticket.waker());
        let (memory, page) = (kernel.platform.memory.clone(), vcpu.clock_page());
        let clock = ticket.start(&mut vcpu.fd, memory, Some(page));
        let mut clock = clock.map_err(Error::host("start a thread's clock"))?;
        let mut thread = Thread {
            process: self.process.clone(),
            id: self.id,
            translated: Translated::new(&kernel, &vcpu, &mut clock)?,
            clock,
            kernel,
            waker,
            vcpu,
            regs: kvm_regs::default(),
            clear_on_exit: 0,
            robust_list: 0,
            alternate_stack: AlternateStack::default(),
            saved_mask: None,
            exit_code: None,
            yields: Yields::default(),
            spin: Spin::default(),
            demand: Demand::default(),
            served: None,
        };
        drop(self);
        thread.show_cpu();
        prepare(&mut thread)?;
        let thread = Mutex::new(thread);
        std::thread::scope(|scope| run(&mut thread.lock(), &mut Helper::new(scope, &thread)))?;
        // Its turn lasts until all that it had is freed.
        drop(thread.into_inner().finish());
        Ok(())
    }
}

impl Drop for NewThread {
    fn drop(&mut self) {
        if let Some(vcpu) = self.vcpu.take() {
            self.process.kernel.machine.return_vcpu(vcpu);
        }
    }
}

pub fn start_first(process: &Arc<Process>, program: Program) -> Result<(), Error> {
    let first = NewThread::new(process, process.id, process.kernel.now(), SignalSet::EMPTY)?;
    first.ok_or(Error::Exhausted)?.spawn(move |thread| {
        thread.wait_for_server();
        thread.vcpu.set_float_state(&FloatState::initial())?;
        thread.regs = load::load(&thread.process, &program)
            .map_err(|cause| Error::cannot_run(program.executable(), cause))?;
        Ok(())
    })
}

fn run(thread: &mut MutexGuard<Thread>, helper: &mut Helper) -> Result<(), Error> {
    let run_vcpu = thread.vcpu.runner();
    thread.deliver_signals(None)?;
    while thread.exit_code.is_none() && !thread.process.has_ended() {
        thread.clock.entering();
        thread.lend_log();
        let outcome = MutexGuard::unlocked(thread, &run_vcpu);
        let thread = &mut **thread;
        let records = thread.take_log_back();
        helper.note_log(thread, records);
        thread.clock.exited();
        match thread.vcpu.trap(outcome, &mut thread.regs)? {
            Trap::SystemCall if thread.is_clocks_call() => {
                thread.serve_log();
                helper.note_exit(thread);
            }
            Trap::SystemCall => {
                thread.take_call();
                let was_needless = thread.may_serve_in_place(&thread.regs);
                thread.serve_call()?;
                if was_needless {
                    helper.note_exit(thread);
                }
            }
            Trap::Exception(exception) => {
                if kick::held_off(|| thread.serve_exception(exception))? {
                    thread.deliver_signals(None)?;
                }
            }
            Trap::Translator => {
                let was_needless = thread.served.is_none() && thread.may_serve_stop_in_place();
                thread.serve_stop()?;
                if was_needless {
                    helper.note_exit(thread);
                }
            }
            Trap::Interrupted => thread.serve_interruption()?,
        }
    }
    thread.translated = None;
    Ok(())
}

impl Thread {
    pub fn space(&self) -> &Space {
        &self.process.space
    }

    fn serve_log(&mut self) {
        if self.served.take().is_none() {
            self.read_log();
        }
        self.clock.await_turn();
        self.go_on_inside();
        self.vcpu.resume(&self.regs);
    }

    fn serve_stop(&mut self) -> Result<(), Error> {
        if let Some(Served::Log(regs) | Served::Stop(regs, _)) = self.served {
            (self.regs.rip, self.regs.r10, self.regs.r11) = (regs.rip, regs.r10, regs.r11);
        }
        if matches!(self.served, Some(Served::Log(_))) || self.is_log_full() {
            self.serve_log();
            return Ok(());
        }
        kick::held_off(|| {
            let refused = match self.served.take() {
                Some(Served::Stop(_, refused)) => refused,
                _ => self.serve_translator()?,
            };
            refused.map_or(Ok(()), |it| self.exception(Exception::of_fetch(it)))
        })?;
        self.deliver_signals(None)
    }

    fn serve_call(&mut self) -> Result<(), Error> {
        let interrupted = match self.served.take() {
            Some(Served::Call {
                result,
                interrupted,
            }) => {
                self.regs.rax = result;
                interrupted
            }
            _ => kick::held_off(|| self.system_call()),
        };
        if self.exit_code.is_none() {
            self.deliver_signals(interrupted)?;
            self.vcpu.show_ids(self.process.id, self.id);
        }
        Ok(())
    }

    fn serve_interruption(&mut self) -> Result<(), Error> {
        (self.clock).interrupted(&mut self.vcpu.fd, &*self.process.space);
        if self.translated.is_some() {
            self.stop_soon();
        } else if self.has_to_stop() {
            match self.vcpu.interrupted_at() {
                Some(regs) => {
                    self.regs = regs;
                    self.deliver_signals(None)?;
                }
                // It is in a stub. A call that it posts is refused, or else it is stopped again.
                None => self.clock.hurry(),
            }
        }
        Ok(())
    }

    /// Whether something must be seen to before the program goes on.
    pub fn has_to_stop(&self) -> bool {
        let signals = &self.process.signals;
        self.process.has_ended() || signals.is_stopped() || signals.is_signalled(self.id)
    }

    fn finish(mut self) -> Option<ThreadClock> {
        if self.kernel.has_ended() {
            return None;
        }
        self.kernel.platform.memory.charge_first_touches();

        // A thread that joins this one may do so with no system call. It must not be behind.
        let now = self.wait_for_slowest();
        self.abandon_robust_locks();
        let (space, signals) = (self.process.space.clone(), self.process.signals.clone());
        // The last thread may free the memory as soon as this one is off the list.
        space.join();
        // Before it leaves the list: a thread in `execve` then takes over the first one's id.
        self.kernel.processes.forget_thread(self.id);
        let last_code = signals.remove_thread(self.id, self.process.id, self.exit_code, now);
        self.wake_joiner();
        space.leave();
        if let Some(code) = last_code {
            self.bury_process(code);
        }
        self.kernel.machine.return_vcpu(self.vcpu);
        Some(self.clock)
    }

    /// Waits once for a file to be ready, a wake-up or the deadline; it may also return early.
    /// Returns whether the deadline has passed, or [`RESTART`] when a signal must be handled.
    pub fn pause(
        &mut self,
        files: &[(&OpenFile, i16)],
        deadline: Option<EmulatedInstant>,
    ) -> Result<bool, Errno> {
        if self.sit_out_stop() {
            return Ok(false);
        }
        if self.process.has_ended() || self.process.signals.claim(self.id) {
            return Err(RESTART);
        }
        let entry = |&(file, events): &(&OpenFile, i16)| libc::pollfd {
            fd: file.host.as_raw_fd(),
            events,
            revents: 0,
        };
        let mut entries = Vec::from_iter(files.iter().map(entry));
        let is_outside = |(file, _): &(&OpenFile, i16)| matches!(file.kind, Kind::Inherited);
        let _hold = (files.iter().any(is_outside)).then(|| self.kernel.platform.clock.hold_idle());
        let (before, wake) = (self.clock.now(), self.clock.wait(&mut entries, deadline));
        if self.clock.now() > before {
            self.clock.kernel_work(|kernel| kernel.context_switch);
        }
        Ok(matches!(wake, Wake::TimedOut))
    }

    /// Waits until no thread of the run is behind this one, and returns that time.
    pub fn wait_for_slowest(&mut self) -> EmulatedInstant {
        let now = self.clock.now() + Duration::from_nanos(1);
        while !self.process.has_ended()
            && !matches!(self.clock.wait(&mut [], Some(now)), Wake::TimedOut)
        {}
        now
    }

    pub fn as_waiter(&self) -> Waiter {
        (self.id, self.waker.clone())
    }

    /// Moves this thread's clock up to that of the thread that woke it.
    pub fn catch_up(&mut self, time: EmulatedInstant) {
        if self.clock.now() < time {
            self.waker.wake(time);
            self.clock.wait(&mut [], Some(time));
        }
    }

    pub fn sending_on(&self, channel: Channel) {
        if matches!(channel, Channel::Tcp { .. }) {
            self.kernel.platform.clock.hold_idle_for(TCP_DELAYS);
        }
        let slowest = || self.kernel.now();
        self.kernel
            .messages(channel)
            .note(channel, self.clock.now(), slowest);
    }

    /// Gives up a descriptor's hold on a file. Another thread may be waiting for its end.
    pub fn let_go(&mut self, file: Arc<OpenFile>) {
        if let Some(channel) = Channel::of(&file, true) {
            if file.is_writable() {
                self.sending_on(channel);
            }
            self.clock.waking(|| drop(file));
        }
    }

    pub fn received_on(&mut self, channel: Channel) {
        if let Some(sent) = self.kernel.messages(channel).latest(channel) {
            self.catch_up(sent);
        }
    }
}

/// For calls that a handled signal always ends.
pub fn never_restart(error: Errno) -> Errno {
    if error == RESTART { Errno::INTR } else { error }
}
