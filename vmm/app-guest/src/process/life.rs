//! How a process is copied, given another program, and ended.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use tiervm_clock::Waker;
use tiervm_cpu::Processor;
use tiervm_guest::GuestEvent;
use tiervm_units::EmulatedInstant;

use super::{Command, Ending, Process, ProcessId};
use crate::Error;
use crate::cpu::FloatState;
use crate::load::{self, Program};
use crate::signal::AlternateStack;
use crate::space::Space;
use crate::syscall::Timers;
use crate::thread::Thread;

/// Lets a parent go on from `vfork`.
pub struct Release {
    waker: Waker,
    at: OnceLock<EmulatedInstant>,
}

impl Release {
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            waker,
            at: OnceLock::new(),
        })
    }

    pub fn time(&self) -> Option<EmulatedInstant> {
        self.at.get().copied()
    }
}

impl Process {
    /// A child with no thread yet. It runs in `space`, or else in this one's.
    pub fn fork(&self, id: ProcessId, space: Option<Space>, release: Option<Arc<Release>>) -> Self {
        let space = match space {
            Some(space) => Arc::new(space),
            None => {
                self.space.join();
                self.space.clone()
            }
        };
        Self {
            kernel: self.kernel.clone(),
            id,
            started: self.kernel.now(),
            command: self.command.clone(),
            space,
            descriptors: self.descriptors.fork(),
            locks: Arc::default(),
            signals: Arc::new(self.signals.fork()),
            timers: Timers::default(),
            settings: Mutex::new(self.settings.lock().clone()),
            release,
            stack_bytes: Mutex::new(*self.stack_bytes.lock()),
            ending: OnceLock::new(),
        }
    }

    /// The same process with an empty address space, for `program`.
    fn successor(&self, program: &Program) -> std::result::Result<Self, Error> {
        let space = self.kernel.new_space()?;
        space.set_own_policy(self.space.own_policy());
        space.shun_huge_pages(self.space.shuns_huge_pages());
        let mut settings = self.settings.lock().clone();
        (settings.ids.keeps_privilege, settings.is_dumpable) = (false, true);
        Ok(Self {
            kernel: self.kernel.clone(),
            id: self.id,
            started: self.started,
            command: Command::of(program),
            space: Arc::new(space),

            descriptors: self.descriptors.fork(),
            locks: self.locks.clone(),
            signals: self.signals.clone(),
            timers: self.timers.kept_by_exec(),
            settings: Mutex::new(settings),
            release: None,
            stack_bytes: Mutex::new(0),
            ending: OnceLock::new(),
        })
    }

    /// Has every thread stop. Returns false if another ending came first.
    fn begin_ending(&self, ending: Ending, now: EmulatedInstant) -> bool {
        let is_first = self.ending.set(ending).is_ok();
        self.signals.interrupt_all(now);
        is_first
    }
}

impl Thread {
    pub fn exit_process(&mut self, code: i32) {
        self.end_process(Ending::Exited(code), GuestEvent::Exited(code));
    }

    pub fn die(&mut self, signal: i32, address: Option<u64>) {
        let instruction = self.regs.rip;
        let event = GuestEvent::Killed {
            signal,
            address,
            instruction,
        };
        self.end_process(Ending::Killed(signal), event);
    }

    /// The first process takes the guest with it, with its memory as it is.
    fn end_process(&mut self, ending: Ending, event: GuestEvent) {
        self.clock.flush_witness();
        if !self.process.is_first() {
            self.process.begin_ending(ending, self.clock.now());
        } else if self.process.ending.set(ending).is_ok() {
            self.kernel.end(Some(event));
        }
    }

    /// After a process's last thread has left: frees what it had, and tells its parent.
    pub fn bury_process(&mut self, code: i32) {
        self.exit_process(code);
        let process = self.process.clone();
        if let Some(&ending) = process.ending.get().filter(|_| !self.kernel.has_ended()) {
            let spent = process.spent_in_all();
            self.undo_semaphores();
            self.leave_program(&process);
            process.locks.clear();
            let (kernel, now) = (self.kernel.clone(), self.clock.now());
            (self.clock).waking(|| kernel.processes.bury(process.id, ending, spent, now));
        }
    }

    fn leave_program(&mut self, process: &Process) {
        process.timers.clear();
        process.space.leave();
        self.settle_chores();
        for file in process.descriptors.remove_all() {
            self.kernel.finish_report(&file);
            self.let_go(file);
        }
        if let Some(release) = &process.release {
            (release.waker).wake(*release.at.get_or_init(|| self.clock.now()));
        }
    }

    /// Runs `program` in place of the process's. After an error the old one is as it was.
    pub fn replace_program(&mut self, program: &Program) -> Result<()> {
        let (old, kernel) = (self.process.clone(), self.kernel.clone());
        let new = Arc::new(old.successor(program).map_err(|_| Errno::NOMEM)?);
        let regs = load::load(&new, program)?;
        if !old.begin_ending(Ending::Replaced, self.clock.now()) {
            return Err(Errno::INTR);
        }
        while old.signals.thread_ids().len() > 1 && !kernel.has_ended() {
            let soon = self.clock.now() + Duration::from_micros(20);
            self.clock.wait(&mut [], Some(soon));
        }
        self.abandon_robust_locks();
        self.wake_joiner();
        // After `vfork` the memory was the parent's.
        let peak_bytes = old
            .release
            .as_ref()
            .map_or_else(|| old.spent_in_all().peak_bytes, |_| 0);
        old.signals.begin_program(self.id, old.id);
        let mut traits = self.traits(0).unwrap_or_default();
        traits.name = new.name();
        kernel.processes.forget_thread(self.id);
        kernel.processes.add_thread(new.id, traits);
        kernel.processes.replace(new.clone(), peak_bytes);
        for file in new.descriptors.remove_those_closed_on_exec() {
            new.locks.release(&file);
        }
        self.vcpu.switch_to(&new.space);
        self.vcpu.set_thread_pointer(0);
        (self.id, self.regs) = (new.id, regs);
        (self.clear_on_exit, self.robust_list) = (0, 0);
        (self.alternate_stack, self.process) = (AlternateStack::default(), new);
        self.leave_program(&old);
        self.clock.processor().map(Processor::begin_phase);
        (self.vcpu.set_float_state(&FloatState::initial())).map_err(|error| kernel.fail(error))
    }
}
