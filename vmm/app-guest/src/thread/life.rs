//! A thread's part in giving its process another program, and in ending it.

use std::sync::Arc;
use std::time::Duration;

use rustix::io::{Errno, Result};
use tiervm_cpu::Processor;
use tiervm_guest::GuestEvent;

use super::Thread;
use crate::machine::FloatState;
use crate::process::{Ending, Process, Program, load};
use crate::signal::AlternateStack;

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
        self.vcpu.switch_to(new.space.root());
        self.vcpu.set_thread_pointer(0);
        (self.id, self.regs) = (new.id, regs);
        (self.clear_on_exit, self.robust_list) = (0, 0);
        (self.alternate_stack, self.process) = (AlternateStack::default(), new);
        self.leave_program(&old);
        self.clock.processor().map(Processor::begin_phase);
        (self.vcpu.set_float_state(&FloatState::initial())).map_err(|error| kernel.fail(error))
    }
}
