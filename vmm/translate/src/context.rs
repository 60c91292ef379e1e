//! One thread's way into translated code and out again.
//!
//! Outside, its registers are the program's. Inside they are the translator's, and only this module
//! knows how to turn one into the other.

use std::sync::Arc;

use iced_x86::Register;
use tiervm_cpu::Event;

use crate::layout::{self, STATE, slot};
use crate::log::Note;
use crate::mark::{Mark, Role};
use crate::runtime::{self, Routine, reason};
use crate::{Backlog, Cache, Log, Lookups, Observe, Progress, Rates, Stretch, Way, Words};

const RCX: usize = 1;
const R10: usize = 10;
const R11: usize = 11;
/// The check needs the budget's upper half to be zero.
const LARGEST_BUDGET: u64 = u32::MAX as u64;

pub const RANDOM_WORDS: usize = 32;
const _: () = assert!(slot::RANDOM as usize + 8 * RANDOM_WORDS + 512 <= STATE.end as usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    /// In the order of their numbers: RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8 and so on.
    pub general: [u64; 16],
    pub rip: u64,
    /// The base of FS, which translated code leaves alone, as it does the flags and the vectors.
    pub thread_pointer: u64,
}

/// Why a thread has come out through [`Hooks::leave`](crate::Hooks::leave).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Its next instruction must be [translated](Cache::translate).
    Missing(Way),
    /// It has run the instructions that it was given, or [a flush](Cache::stopping_at_flushes).
    Spent,
    /// It has just made many pauses with little between them.
    Spinning,
    /// It needs [`Context::give_random`].
    OutOfRandom,
}

/// What a fault in translated code is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The program's instruction raised it.
    Instruction,
    /// The program's next instruction could not be fetched.
    Fetch,
    /// The translator's own way to stop a thread between blocks. The program is not to know.
    Stopped,
    /// It came where no instruction of the program's stands, which takes a race or a wild store.
    Passing,
}

pub struct Context {
    cache: Arc<Cache>,
    state: Words,
    /// For each [`Detail`](crate::Detail) but counts.
    pub log: Option<Log>,
    /// While the thread is inside.
    lookups: Option<Arc<Lookups>>,
    instructions: u64,
    /// What `instructions` would be with a budget of 0.
    end_of_budget: u64,
    /// What it was when the last stretch ended.
    stretch_began: u64,
}

impl Context {
    /// `state` is what GS points to, at `address`.
    pub fn new(
        cache: Arc<Cache>,
        state: Words,
        address: u64,
        random: &[u64; RANDOM_WORDS],
    ) -> Self {
        state.set(slot::STACK, address + u64::from(STATE.end));
        state.fill(slot::CURSOR.into(), (slot::VECTOR - slot::CURSOR).into(), 0);
        let context = Self {
            cache,
            state,
            log: None,
            lookups: None,
            instructions: 0,
            end_of_budget: 0,
            stretch_began: 0,
        };
        context.allow_pauses(0);
        context.give_random(random);
        context
    }

    /// As of the last time that the thread came out, or had its log read.
    pub fn instructions(&self) -> u64 {
        self.instructions
    }

    pub fn is_inside(&self) -> bool {
        self.lookups.is_some()
    }

    /// What `rdrand` and `rdseed` give next.
    pub fn give_random(&self, words: &[u64; RANDOM_WORDS]) {
        (slot::RANDOM..)
            .step_by(8)
            .zip(words)
            .for_each(|(at, word)| self.state.set(at, *word));
        self.state.set(slot::RANDOM_LEFT, RANDOM_WORDS as u64);
    }

    /// Lets so many pauses go by before the thread is next taken to spin.
    pub fn allow_pauses(&self, count: u64) {
        self.state.set(slot::PAUSES_LEFT, count);
    }

    /// The registers with which the program goes on, until it has run `budget` more instructions and
    /// comes to a block that may close a cycle. None while the cache [is full](Cache::is_full).
    pub fn enter(
        &mut self,
        lookups: &Arc<Lookups>,
        program: &Registers,
        budget: u64,
    ) -> Option<Registers> {
        self.resume_call(lookups, budget).then_some(())?;
        let mut registers = *program;
        for number in [R10, R11] {
            self.state
                .set(slot::register(number), program.general[number]);
        }
        (registers.general[R10], registers.general[R11]) =
            (program.rip, self.state.get(slot::BUDGET));
        registers.rip = self.cache.base + Routine::Jump as u64;
        Some(registers)
    }

    /// As [`Self::enter`], for a thread that is still in the hook for system calls and comes back by
    /// itself.
    pub fn resume_call(&mut self, lookups: &Arc<Lookups>, budget: u64) -> bool {
        assert!(!self.is_inside());
        if !self.cache.admit(lookups) {
            return false;
        }
        let budget = budget.min(LARGEST_BUDGET).wrapping_sub(1);
        self.end_of_budget = self.instructions.wrapping_add(budget);
        self.state.set(slot::BUDGET, budget);
        self.state.set(slot::PROGRESS, budget);
        self.state.set(slot::REASON, reason::MISSING_JUMP);
        self.state.set(
            slot::TABLE,
            layout::lookups(self.cache.base, lookups.detail) / 8,
        );
        self.log.iter_mut().for_each(|log| log.rewind(&self.state));
        self.lookups = Some(lookups.clone());
        true
    }

    pub fn progress(&self) -> Progress {
        Progress(self.state.clone())
    }

    /// Sets the thread's clock, after it has entered or its log has been [read](Self::read_log). `now` is
    /// asked for the time in nanoseconds.
    pub fn begin_stretch(&self, rates: Rates, now: impl FnOnce() -> u64) {
        self.progress().begin(rates, now);
    }

    /// After the thread has come out, or its log has been read.
    pub fn end_stretch(&mut self) -> Stretch {
        let began = std::mem::replace(&mut self.stretch_began, self.instructions);
        self.progress().end(self.instructions.wrapping_sub(began))
    }

    /// For the time that a thread which is inside runs. Its log must be [given back](Self::take_back)
    /// before anything else is asked of this.
    pub fn lend_log(&mut self, thread_pointer: u64) -> Option<Backlog> {
        Some(Backlog {
            log: self.log.take_if(|_| self.lookups.is_some())?,
            state: self.state.clone(),
            cache: self.cache.clone(),
            thread_pointer,
        })
    }

    pub fn take_back(&mut self, backlog: Backlog) {
        self.log = Some(backlog.log);
    }

    /// The records that the present stretch has made.
    pub fn records(&self) -> usize {
        self.log.as_ref().map_or(0, |log| log.count(&self.state))
    }

    /// Whether a thread that has come to [`Hooks::leave`](crate::Hooks::leave) only needs its log read.
    pub fn is_log_full(&self) -> bool {
        self.is_inside() && self.state.get(slot::REASON) == reason::LOG_IS_FULL
    }

    /// Where the runtime goes on when it has made its record.
    fn after_record(&self) -> u64 {
        self.cache.base + (self.state.get(slot::TAG) >> 32)
    }

    /// Reads the log of a thread that stays inside: one whose log [is full](Self::is_log_full), or that has
    /// made the clock's call. It is to go on with `registers`, after [`Self::limit_budget`].
    pub fn read_log(&mut self, registers: &mut Registers, observer: &mut impl Observe) {
        if self.is_log_full() {
            self.state.set(slot::REASON, reason::MISSING_JUMP);
            registers.rip = self.after_record();
        }
        let mark = self.mark_at(registers.rip);
        let budget = self.budget_in(mark.and_then(|it| it.budget), registers);
        let unretired = mark.map_or(0, |it| it.unretired.into());
        self.instructions = self
            .end_of_budget
            .wrapping_sub(budget)
            .wrapping_sub(unretired);
        self.state
            .set(slot::PROGRESS, budget.wrapping_add(unretired));
        if let Some(log) = self.log.as_mut().filter(|_| self.lookups.is_some()) {
            log.finish(
                &self.state,
                &self.cache.contents().notes,
                registers.thread_pointer,
                observer,
            );
        }
    }

    /// After [`Self::read_log`], lets the thread run no more than so many instructions before it stops.
    pub fn limit_budget(&mut self, most: u64, registers: &mut Registers) {
        let home = self.mark_at(registers.rip).and_then(|it| it.budget);
        if (most..=LARGEST_BUDGET).contains(&self.budget_in(home, registers)) {
            self.change_budget(home, most.wrapping_sub(1), registers);
        }
    }

    /// Whether a system call with this way back is the program's, and not the clock's.
    pub fn is_programs_call(&self, way_back: u64) -> bool {
        way_back == self.cache.base + u64::from(runtime::AFTER_CALL)
    }

    /// The thread is in the hook for system calls. Leaves the registers as `syscall` does.
    pub fn called(&mut self, registers: &mut Registers, observer: &mut impl Observe) {
        registers.rip = self.state.get(slot::NEXT);
        registers.general[RCX] = registers.rip;
        registers.general[R11] = self.state.get(slot::register(R11));
        self.come_out(self.state.get(slot::BUDGET), None, registers, observer);
    }

    /// The thread has come to [`Hooks::leave`](crate::Hooks::leave).
    pub fn left(&mut self, registers: &mut Registers, observer: &mut impl Observe) -> Stop {
        self.recover(
            Mark::between(Role::Passing, registers.general[R10]),
            registers,
            observer,
        );
        self.stop_reason()
    }

    /// What [`Self::left`] is going to return.
    pub fn stop_reason(&self) -> Stop {
        match self.state.get(slot::REASON) {
            reason::MISSING_JUMP => Stop::Missing(Way::Jump),
            reason::MISSING_RETURN => Stop::Missing(Way::Return),
            reason::SPENT => Stop::Spent,
            reason::SPIN => Stop::Spinning,
            _ => Stop::OutOfRandom,
        }
    }

    fn mark_at(&self, rip: u64) -> Option<Mark> {
        self.cache
            .contents()
            .mark_at(rip.checked_sub(self.cache.base)?)
    }

    /// What a fault at `rip` is. Unless it is [`Fault::Stopped`], the thread may just try again.
    pub fn fault_at(&self, rip: u64) -> Fault {
        match self.mark_at(rip).map(|mark| mark.role) {
            Some(Role::Instruction) => Fault::Instruction,
            Some(Role::Fetch) => Fault::Fetch,
            Some(Role::Start | Role::Check | Role::Stale) => Fault::Stopped,
            Some(Role::Passing) | None => Fault::Passing,
        }
    }

    /// Brings the thread out after a fault. The instruction that raised it has not been counted.
    pub fn faulted(&mut self, registers: &mut Registers, observer: &mut impl Observe) {
        let next = || Mark::between(Role::Passing, self.state.get(slot::NEXT));
        let mark = self.mark_at(registers.rip).unwrap_or_else(next);
        if let (Role::Start | Role::Stale, Some(lookups)) = (mark.role, &self.lookups) {
            (self.cache).forget_block(lookups, mark.address, mark.role == Role::Stale);
        }
        self.recover(mark, registers, observer);
    }

    /// Ends the budget of a thread that was interrupted inside, anywhere but in the hook to leave. False
    /// if it is reading its clock, and must be interrupted again.
    pub fn stop(&mut self, registers: &mut Registers) -> bool {
        let offset = u32::try_from(registers.rip.wrapping_sub(self.cache.base)).unwrap_or(u32::MAX);
        if runtime::READING.contains(&offset) {
            return false;
        }
        let is_in_runtime = offset < layout::HOOKS && !runtime::parks_budget(offset);
        let place = match runtime::RECORDING.contains(&offset) {
            true => self.after_record(),
            false => registers.rip,
        };
        let home =
            (self.mark_at(place)).map_or(is_in_runtime.then_some(Register::R11), |it| it.budget);
        self.change_budget(home, u64::MAX, registers);
        true
    }

    fn change_budget(&mut self, home: Option<Register>, budget: u64, registers: &mut Registers) {
        let change = budget.wrapping_sub(self.budget_in(home, registers));
        self.end_of_budget = self.end_of_budget.wrapping_add(change);
        (self.log.iter_mut()).for_each(|log| log.keep_origin(&self.state));
        self.progress().shift(change);
        match home {
            Some(register) => registers.general[register.number()] = budget,
            None => self.state.set(slot::BUDGET, budget),
        }
    }

    fn budget_in(&self, home: Option<Register>, registers: &Registers) -> u64 {
        home.map_or_else(
            || self.state.get(slot::BUDGET),
            |it| registers.general[it.number()],
        )
    }

    fn recover(&mut self, mark: Mark, registers: &mut Registers, observer: &mut impl Observe) {
        let budget = self.budget_in(mark.budget, registers);
        for number in mark.parked.iter().map(Register::number) {
            registers.general[number] = self.state.get(slot::register(number));
        }
        registers.rip = mark.address;
        self.come_out(
            budget.wrapping_add(mark.unretired.into()),
            Some(mark),
            registers,
            observer,
        );
    }

    fn come_out(
        &mut self,
        budget: u64,
        mark: Option<Mark>,
        registers: &Registers,
        observer: &mut impl Observe,
    ) {
        if self.lookups.take().is_none() {
            return;
        }
        self.instructions = self.end_of_budget.wrapping_sub(budget);
        if let Some(log) = &mut self.log {
            let notes = &self.cache.contents().notes;
            log.finish(&self.state, notes, registers.thread_pointer, observer);
            log.break_off(registers, observer);
            if let Some(Mark {
                block: Some(note),
                unretired,
                ..
            }) = mark
                && let Note::Block(block) = &notes[note as usize]
                && let retired @ 1.. = block.ops.len() - usize::from(unretired)
            {
                observer.observe(Event::Block(block.address, &block.ops[..retired]));
            }
        }
        self.cache.release();
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if self.is_inside() {
            self.cache.release();
        }
    }
}
