//! A thread's way into translated code, and what it comes out for.
//!
//! While it is outside, [`Thread::regs`] are the program's, so the rest of the kernel need not know
//! of the translator. A fault that can be mended, and a timer's interruption, leave it inside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use tiervm_firmware::memory_map::{LOGS, TRANSLATIONS};
use tiervm_machine::kvm::{general_registers, set_general_registers};
use tiervm_translate::layout::LOG_BYTES;
use tiervm_translate::{
    Context, Detail, Event, Fault, Log, RANDOM_WORDS, Refusal, Registers, Stop,
};
use zerocopy::IntoBytes;

use super::Translator;
use crate::Error;
use crate::cpu::{Exception, Machine, Vcpu};
use crate::space::{self, Protection, page_floor};
use crate::thread::Thread;

/// How long a thread sleeps between looks at a full arena.
const WAIT_FOR_ROOM: Duration = Duration::from_micros(50);

pub struct Translated {
    translator: Arc<Translator>,
    pub context: Context,
    /// What it has added to the guest's count.
    reported: u64,
    /// How many budgets it has spent, and the count at which this one ends.
    turns: u64,
    deadline: u64,
    detail: Detail,
}

fn random_words() -> Result<[u64; RANDOM_WORDS], Error> {
    let mut words = [0; RANDOM_WORDS];
    let filled =
        rustix::rand::getrandom(words.as_mut_bytes(), rustix::rand::GetRandomFlags::empty());
    filled.map_err(|cause| Error::host("get random bytes")(cause.into()))?;
    Ok(words)
}

impl Translated {
    pub fn new(machine: &Machine, vcpu: &Vcpu) -> Result<Option<Self>, Error> {
        let Some(translator) = machine.translator.clone() else {
            return Ok(None);
        };
        let (state, address) = (vcpu.page_words(), vcpu.page_address());
        let mut context = Context::new(translator.cache.clone(), state, address, &random_words()?);
        let (detail, deadline) = translator.mode.turn(0);
        if detail != Detail::Counts {
            let start = LOGS + u64::from(vcpu.index) * LOG_BYTES;
            let range = Some(start..start + LOG_BYTES).filter(|it| it.end <= TRANSLATIONS);
            let words = machine.map_for_translator(None, range.ok_or(Error::Exhausted)?)?;
            context.log = Some(Log::new(words, start));
        }
        Ok(Some(Self {
            translator,
            context,
            reported: 0,
            turns: 0,
            deadline,
            detail,
        }))
    }

    fn budget(&self) -> u64 {
        self.deadline
            .saturating_sub(self.context.instructions())
            .max(1)
    }

    fn report(&mut self) {
        let count = self.context.instructions();
        let added = count.wrapping_sub(std::mem::replace(&mut self.reported, count));
        self.translator.instructions.fetch_add(added, Relaxed);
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
        way: impl FnOnce(&mut Context, &mut Registers, &mut dyn FnMut(Event)) -> T,
    ) -> Option<T> {
        let own = self.translated.as_mut()?;
        let mut registers = registers(&self.regs, &self.vcpu);
        // No model of a processor takes the log yet.
        let result = way(&mut own.context, &mut registers, &mut |_| {});
        self.regs = with(&self.regs, &registers);
        own.report();
        if own.context.instructions() >= own.deadline {
            own.turns += 1;
            let (detail, budget) = own.translator.mode.turn(own.turns);
            (own.detail, own.deadline) =
                (detail, own.context.instructions().saturating_add(budget));
            self.process.space.guard_settled_code();
        }
        Some(result)
    }

    /// Makes the next run continue the program with [`Self::regs`].
    pub fn resume_program(&mut self) -> Result<(), Error> {
        let Some(own) = &mut self.translated else {
            self.vcpu.resume(&self.regs);
            return Ok(());
        };
        let (lookups, program) = (
            self.process.space.lookups(own.detail)?,
            registers(&self.regs, &self.vcpu),
        );
        while !self.process.has_ended() {
            if let Some(inside) = own.context.enter(lookups, &program, own.budget()) {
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

    /// At a system call. False if it is not the program's, but the clock's behind an `rdtsc`.
    pub fn takes_call(&mut self) -> bool {
        let way_back = self.regs.rip;
        let is_programs =
            (self.translated.as_ref()).is_none_or(|it| it.context.is_programs_call(way_back));
        if is_programs {
            self.come_out(Context::called);
        }
        is_programs
    }

    /// The clock's call asks for nothing but an exit.
    pub fn answer_clock(&mut self) {
        self.vcpu.resume(&self.regs);
    }

    /// After a call that was served in place. False if the thread must leave the guest.
    pub fn resumes_in_place(&mut self) -> bool {
        self.translated.as_mut().is_none_or(|own| {
            let (lookups, budget) = (self.process.space.lookups(own.detail), own.budget());
            lookups.is_ok_and(|lookups| own.context.resume_call(lookups, budget))
        })
    }

    pub fn serve_translator(&mut self) -> Result<(), Error> {
        let (stop, own) = (self.come_out(Context::left), self.translated.as_ref());
        match stop.zip(own) {
            Some((Stop::Missing(way), own)) => {
                match self
                    .space()
                    .translate_code(self.regs.rip, way, own.detail)?
                {
                    Err(Refusal::Fetch(address)) => self.exception(Exception::of_fetch(address))?,
                    Ok(()) | Err(Refusal::Full) => {}
                }
            }
            Some((Stop::OutOfRandom, own)) => own.context.give_random(&random_words()?),
            Some((Stop::Spinning, _)) => self.sit_out_spin(),
            None => self.die(libc::SIGSEGV, None),
        }
        Ok(())
    }

    /// Returns whether the thread is now outside, with its signals to be seen to.
    pub fn serve_exception(&mut self, mut exception: Exception) -> Result<bool, Error> {
        let fault = (self.translated.as_ref()).map(|own| own.context.fault_at(self.regs.rip));
        if fault.is_some_and(|fault| fault != Fault::Stopped)
            && exception.vector == Exception::PAGE_FAULT
        {
            match self.mend_page_fault(exception) {
                Ok(())
                    if fault == Some(Fault::Instruction) && self.stores_to_own_page(exception) =>
                {
                    self.come_out(Context::faulted);
                    return Ok(true);
                }
                Ok(()) => {
                    self.vcpu.resume(&self.regs);
                    return Ok(false);
                }
                Err(space::Fault::Failed(error)) => return Err(error),
                Err(_) => {}
            }
        }
        self.come_out(Context::faulted);
        match fault {
            Some(Fault::Stopped) => return Ok(true),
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

    /// After a timer or a kick. What must be seen to waits for the thread to stop by itself.
    pub fn look_inside(&mut self) {
        let must_stop = self.has_to_stop();
        let Some(own) = &mut self.translated else {
            return;
        };
        let must_stop = must_stop || own.translator.cache.is_full();
        match self
            .vcpu
            .interrupted_at()
            .filter(|_| own.context.is_inside())
        {
            Some(regs) => {
                let mut registers = registers(&regs, &self.vcpu);
                own.context.look(&mut registers, must_stop);
                own.report();
                if must_stop {
                    self.vcpu.resume(&with(&regs, &registers));
                }
            }
            None if must_stop => self.clock.hurry(),
            None => {}
        }
    }
}
