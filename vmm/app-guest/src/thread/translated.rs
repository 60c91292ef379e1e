//! A thread's way into translated code, and what it comes out for.
//!
//! While it is outside, [`Thread::regs`] are the program's, so the rest of the kernel need not know
//! of the translator. A fault that can be mended, an interruption and a reading of the clock leave it inside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use tiervm_clock::{AddressSpace, Observer, ThreadClock};
use tiervm_cpu::{Call, Processor, Turn};
use tiervm_firmware::memory_map::log;
use tiervm_host::kvm::{general_registers, set_general_registers};
use tiervm_symbols::Stopped;
use tiervm_translate::layout::FILTER;
use tiervm_translate::{Context, Detail, Fault, Log, RANDOM_WORDS, Refusal, Registers, Stop};
use zerocopy::IntoBytes;

use super::Thread;
use crate::base::{Error, page_floor};
use crate::machine::{Exception, Protection, Translator, Vcpu};
use crate::process::Kernel;
use crate::space;
use crate::space::{Space, take_chores};

/// How long a thread sleeps between looks at a full arena.
const WAIT_FOR_ROOM: Duration = Duration::from_micros(50);

/// Code that was written is looked at after so many instructions.
const SETTLING: u64 = 1 << 25;

pub struct Translated {
    translator: Arc<Translator>,
    pub context: Context,
    /// What it records.
    detail: Detail,
    /// Its count when its space's written code was last looked at.
    guarded_at: u64,
    /// Its space, and that one's unmappings, as its log's filter knows them.
    filtered_for: (u64, u64),
    /// Whether its log is read as it runs. With other threads about, their faults would wait for that.
    lends_log: bool,
}

fn random_words(kernel: &Kernel) -> Result<[u64; RANDOM_WORDS], Error> {
    let mut words = [0; RANDOM_WORDS];
    let filled = kernel.chance.fill(words.as_mut_bytes());
    filled.map_err(|cause| Error::host("get random bytes")(cause.into()))?;
    Ok(words)
}

impl Translated {
    pub fn new(
        kernel: &Kernel,
        vcpu: &Vcpu,
        clock: &mut ThreadClock,
    ) -> Result<Option<Self>, Error> {
        let machine = &kernel.machine;
        let Some(translator) = machine.translator.clone() else {
            return Ok(None);
        };
        let (state, address) = (vcpu.page_words(), vcpu.page_address());
        let mut context = Context::new(
            translator.cache.clone(),
            state,
            address,
            &random_words(kernel)?,
        );
        let [filter, records] = [
            address + u64::from(FILTER.start)..address + u64::from(FILTER.end),
            log(vcpu.index),
        ]
        .map(|range| machine.map_for_translator(None, range));
        context.log = Some(Log::new(filter?, records?, log(vcpu.index).start));
        clock.follow(context.progress());
        // An earlier thread of this host thread's may have left some.
        take_chores();
        Ok(Some(Self {
            translator,
            context,
            detail: Detail::Counts,
            guarded_at: 0,
            filtered_for: (0, 0),
            lends_log: false,
        }))
    }

    /// Chooses what the thread is to record, and returns for how many instructions.
    fn take_turn(&mut self, clock: &mut ThreadClock, space: &Space, regs: &kvm_regs) -> u64 {
        let unmappings = (space.root(), space.unmappings());
        if std::mem::replace(&mut self.filtered_for, unmappings) != unmappings {
            self.context.log.iter().for_each(Log::forget_lines);
        }
        let budget;
        (self.detail, budget) = match clock.turn(
            space,
            Stopped {
                rip: regs.rip,
                rsp: regs.rsp,
                rbp: regs.rbp,
            },
        ) {
            Turn::Count(budget) => (Detail::Counts, budget),
            Turn::Warm(budget) => (Detail::Lines, budget),
            Turn::Time(budget) => (Detail::Trace, budget),
        };
        self.lends_log = self.detail != Detail::Counts && clock.is_alone() && !clock.is_in_step();
        budget.max(1)
    }

    fn set_clock(&self, clock: &mut ThreadClock) {
        if clock.take_dax_news() {
            self.context.log.iter().for_each(Log::forget_lines);
        }
        self.context.begin_stretch(clock.rates(), || clock.now().0);
    }
}

fn registers(regs: &kvm_regs, vcpu: &Vcpu) -> Registers {
    Registers {
        general: general_registers(regs),
        rip: regs.rip,
        thread_pointer: vcpu.thread_pointer(),
    }
}

fn with(regs: &kvm_regs, registers: &Registers) -> kvm_regs {
    let mut regs = kvm_regs {
        rip: registers.rip,
        ..*regs
    };
    set_general_registers(&mut regs, registers.general);
    regs
}

impl Thread {
    /// Brings the thread out in this `way`. None if it runs untranslated.
    fn come_out<T>(
        &mut self,
        way: impl FnOnce(&mut Context, &mut Registers, &mut Observer) -> T,
    ) -> Option<T> {
        let own = self.translated.as_mut()?;
        let mut registers = registers(&self.regs, &self.vcpu);
        let result = way(
            &mut own.context,
            &mut registers,
            &mut self.clock.observer(&*self.process.space),
        );
        self.regs = with(&self.regs, &registers);
        self.end_stretch();
        Some(result)
    }

    /// Just before the thread goes on in the guest.
    pub fn lend_log(&mut self) {
        let own = self.translated.as_mut().filter(|it| it.lends_log);
        if let Some(log) = own.and_then(|it| it.context.lend_log(self.vcpu.thread_pointer())) {
            self.clock.lend(log, self.process.space.clone());
        }
    }

    /// As soon as it has stopped. Returns how long the log of a thread that lends it has become.
    pub fn take_log_back(&mut self) -> usize {
        let own = self.translated.as_mut().filter(|it| it.lends_log);
        own.map_or(0, |own| {
            (self.clock.take_back().into_iter()).for_each(|log| own.context.take_back(log));
            own.context.records()
        })
    }

    /// After the log has been read.
    fn end_stretch(&mut self) {
        let Some(own) = &mut self.translated else {
            return;
        };
        let (stretch, space) = (own.context.end_stretch(), &*self.process.space);
        own.translator
            .instructions
            .fetch_add(stretch.instructions, Relaxed);
        let known_calls = self.vcpu.take_known_calls();
        if let Some(processor) = (known_calls > 0).then(|| self.clock.processor()).flatten() {
            processor.work(processor.spec().kernel.call(Call::Simple) * known_calls);
        }
        self.clock.settle(space, stretch);
        if own.context.instructions().wrapping_sub(own.guarded_at) >= SETTLING {
            own.guarded_at = own.context.instructions();
            space.guard_settled_code();
        }
        self.sit_out_poll();
    }

    /// Makes the next run continue the program with [`Self::regs`].
    pub fn resume_program(&mut self) -> Result<(), Error> {
        self.settle_chores();
        self.clock.await_turn();
        let Some(own) = &mut self.translated else {
            self.vcpu.resume(&self.regs);
            return Ok(());
        };
        let budget = own.take_turn(&mut self.clock, &self.process.space, &self.regs);
        let (lookups, program) = (
            self.process.space.lookups(own.detail)?,
            registers(&self.regs, &self.vcpu),
        );
        while !self.process.has_ended() {
            if let Some(inside) = own.context.enter(lookups, &program, budget) {
                own.set_clock(&mut self.clock);
                self.vcpu.resume(&with(&self.regs, &inside));
                break;
            }
            // The threads inside may be held until this one's time has moved.
            if !own.translator.cache.make_room() {
                let soon = self.clock.now() + WAIT_FOR_ROOM;
                self.clock.wait(&mut [], Some(soon));
            }
        }
        Ok(())
    }

    /// Whether the system call in the registers is the clock's, which asks for the log to be read.
    pub fn is_clocks_call(&self) -> bool {
        (self.translated.as_ref()).is_some_and(|it| !it.context.is_programs_call(self.regs.rip))
    }

    /// At a system call of the program's.
    pub fn take_call(&mut self) {
        self.come_out(|it, registers, observer| it.called(registers, observer));
    }

    /// Serves the clock's call, or empties a full log. The thread stays inside, and needs [`Self::go_on_inside`].
    pub fn read_log(&mut self) {
        let mut registers = registers(&self.regs, &self.vcpu);
        let Some(own) = self.translated.as_mut().filter(|it| it.context.is_inside()) else {
            return;
        };
        let is_reading = !own.context.is_log_full();
        own.context.read_log(
            &mut registers,
            &mut self.clock.observer(&*self.process.space),
        );
        if is_reading {
            self.clock.processor().map(Processor::wait_for_earlier);
        }
        self.regs = with(&self.regs, &registers);
        self.end_stretch();
        self.release_spinners(false);
    }

    pub fn go_on_inside(&mut self) {
        let is_joined = |it: &Translated| it.lends_log && !self.clock.is_alone();
        let must_stop = self.must_come_out()
            || self.translated.as_ref().is_some_and(is_joined)
            || self.clock.must_fall_in_step(self.space().maps_dax());
        let mut registers = registers(&self.regs, &self.vcpu);
        if let Some(own) = self.translated.as_mut().filter(|it| it.context.is_inside()) {
            let most = if must_stop {
                0
            } else {
                self.clock.rest_of_turn()
            };
            own.context.limit_budget(most, &mut registers);
            own.set_clock(&mut self.clock);
        }
        self.regs = with(&self.regs, &registers);
    }

    pub fn is_log_full(&self) -> bool {
        (self.translated.as_ref()).is_some_and(|it| it.context.is_log_full())
    }

    /// After a call that was served in place. False if the thread must leave the guest.
    pub fn resumes_in_place(&mut self) -> bool {
        self.translated.as_mut().is_none_or(|own| {
            let budget = own.take_turn(&mut self.clock, &self.process.space, &self.regs);
            let lookups = self.process.space.lookups(own.detail);
            lookups.is_ok_and(|lookups| own.context.resume_call(lookups, budget)) && {
                own.set_clock(&mut self.clock);
                true
            }
        })
    }

    /// Whether a stop needs none of the program's registers, and is not there to wait.
    pub fn may_serve_stop_in_place(&self) -> bool {
        let is_spinning = |it: &Translated| it.context.stop_reason() == Stop::Spinning;
        // A window's call stack is found from the registers.
        self.translated.as_ref().is_some_and(|it| !is_spinning(it))
            && !self.kernel.platform.memory.wants_sites()
    }

    /// After a stop that was served in place, the registers to go on with.
    pub fn enter_in_place(&mut self) -> Option<kvm_regs> {
        let own = self.translated.as_mut()?;
        let budget = own.take_turn(&mut self.clock, &self.process.space, &self.regs);
        let lookups = self.process.space.lookups(own.detail).ok()?;
        let inside = (own.context).enter(lookups, &registers(&self.regs, &self.vcpu), budget)?;
        own.set_clock(&mut self.clock);
        Some(with(&self.regs, &inside))
    }

    /// Returns the address that the program cannot execute, if that is why it has stopped.
    pub fn serve_translator(&mut self) -> Result<Option<u64>, Error> {
        let (stop, own) = (
            self.come_out(|it, registers, observer| it.left(registers, observer)),
            self.translated.as_ref(),
        );
        match stop.zip(own) {
            Some((Stop::Missing(way), own)) => {
                let outcome = (self.space()).translate_code(self.regs.rip, way, own.detail)?;
                if let Err(Refusal::Fetch(address)) = outcome {
                    return Ok(Some(address));
                }
            }
            Some((Stop::Spent, _)) => self.release_spinners(false),
            Some((Stop::OutOfRandom, own)) => own.context.give_random(&random_words(&self.kernel)?),
            Some((Stop::Spinning, _)) => self.sit_out_spin(),
            None => self.die(libc::SIGSEGV, None),
        }
        Ok(None)
    }

    /// Returns whether the thread is now outside, with its signals to be seen to.
    pub fn serve_exception(&mut self, mut exception: Exception) -> Result<bool, Error> {
        let fault = (self.translated.as_ref()).map(|own| own.context.fault_at(self.regs.rip));
        // A file's stamp needs the thread's exact time, which is known only outside.
        let stamps = || self.stored_to(exception.address, exception.access());
        if fault.is_some_and(|fault| fault != Fault::Stopped)
            && exception.vector == Exception::PAGE_FAULT
            && (fault != Some(Fault::Instruction) || stamps().is_none())
        {
            match self.mend_page_fault(exception) {
                Ok(())
                    if fault == Some(Fault::Instruction) && self.stores_to_own_page(exception) =>
                {
                    self.come_out(|it, registers, observer| it.faulted(registers, observer));
                    return Ok(true);
                }
                Ok(()) => {
                    if self.charge_chores() {
                        self.translated
                            .iter()
                            .for_each(|own| own.context.progress().expire());
                    }
                    self.vcpu.resume(&self.regs);
                    return Ok(false);
                }
                Err(space::Fault::Failed(error)) => return Err(error),
                Err(_) => {}
            }
        }
        self.come_out(|it, registers, observer| it.faulted(registers, observer));
        match fault {
            Some(Fault::Stopped) => {
                self.release_spinners(false);
                return Ok(true);
            }
            Some(Fault::Fetch) if exception.vector == Exception::PAGE_FAULT => {
                exception = Exception::of_fetch(page_floor(exception.address).max(self.regs.rip))
            }
            _ => {}
        }
        self.exception(exception).map(|()| true)
    }

    /// Then the rest of its block may be about to change.
    fn stores_to_own_page(&self, fault: Exception) -> bool {
        let own = || {
            self.kernel
                .machine
                .translator
                .as_ref()?
                .cache
                .original_of(self.regs.rip)
        };
        fault.access() == Protection::WRITE
            && own().map(page_floor) == Some(page_floor(fault.address))
    }

    fn must_come_out(&self) -> bool {
        self.has_to_stop()
            || (self.translated.as_ref()).is_some_and(|own| own.translator.cache.is_full())
    }

    /// After a kick. What must be seen to waits for the thread to stop by itself.
    pub fn stop_soon(&mut self) {
        let must_stop = self.must_come_out() || self.clock.is_winding_down();
        let Some(own) = self.translated.as_mut().filter(|_| must_stop) else {
            return;
        };
        let regs = self
            .vcpu
            .interrupted_at()
            .filter(|_| own.context.is_inside());
        let stopped = regs.and_then(|regs| {
            let mut registers = registers(&regs, &self.vcpu);
            own.context
                .stop(&mut registers)
                .then(|| with(&regs, &registers))
        });
        match stopped {
            Some(regs) => self.vcpu.resume(&regs),
            None => self.clock.hurry(),
        }
    }
}
