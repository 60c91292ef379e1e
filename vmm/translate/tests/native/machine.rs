//! An embedder: a program's memory, an arena, and loops that run the program with and without it.
//!
//! The program's handler of signals skips the instruction. It ends on reaching the end of its code.

use std::cell::Cell;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic};
use libc::{PROT_EXEC, PROT_NONE, PROT_READ, PROT_WRITE, SIGILL, SIGSEGV, SIGTRAP};
use tiervm_cpu::{Access, Event, Spec};
use tiervm_translate::layout::{self, FILTER, LOG_SLACK, LOOKUPS_BYTES, TRIPWIRE};
use tiervm_translate::*;

use crate::memory::{Mapping, length, protect, read, write};
use crate::processor::{ARITHMETIC_FLAGS, Processor, Signal, State, TRAP_FLAG};

pub const PAGE: u64 = 4096;
pub const DETAILS: [Detail; 3] = [Detail::Counts, Detail::Lines, Detail::Trace];
/// Code and its data are within reach of absolute addresses, or not.
pub const PLACES: [u64; 2] = [0x1000_0000, 0x100_0000_0000];
pub const CODE_BYTES: u64 = 64 * PAGE;
/// From the code to the data, past a page that is not mapped.
pub const DATA: u64 = CODE_BYTES + PAGE;
pub const DATA_BYTES: u64 = 32 * PAGE;
pub const CPU: u64 = 5;
/// The clock starts at so many nanoseconds, and goes on by the prices of instructions and readings.
pub const START: u64 = 0x56_0000_1234;
pub const AN_INSTRUCTION: u64 = 3;
pub const A_READING: u64 = 20;
pub const TICKS_A_NANOSECOND: u64 = 2;
pub static LEAVES: LazyLock<Vec<Leaf>> = LazyLock::new(|| leaves(&Spec::of(&[]), 4));

const ARENA: u64 = 0x2000_0000_0000;
const STATE: u64 = 0x2001_0000_0000;
const LOG: u64 = 0x2003_0000_0000;
const HOOKS: u64 = 0x2004_0000_0000;
const MOST_SIGNALS: usize = 400;

pub fn decode(address: u64) -> Instruction {
    let bytes = read(address, 15.min(CODE_BYTES - address % CODE_BYTES));
    Decoder::with_ip(64, &bytes, address, DecoderOptions::NONE).decode()
}

/// What a run did.
#[derive(Default)]
pub struct Run {
    /// Each with the state that its handler would see, the last one included.
    pub signals: Vec<(Signal, State)>,
    /// For each, the flags that a check of the budget or a look at the filter may have changed.
    loose_flags: Vec<u64>,
    pub data: Vec<u8>,
    pub instructions: u64,
    /// Of those that completed. Translated code tells only if it is traced.
    pub addresses: Vec<u64>,
    /// Untranslated, the registers before each of those, and before each that faulted.
    pub registers: Vec<Registers>,
    pub accesses: Vec<Access>,
    pub stops: Vec<Stop>,
    /// The counts at which budgets ended.
    pub ends_of_budgets: Vec<u64>,
    pub calls: Vec<State>,
    pub exchanges: Vec<tiervm_cpu::Exchange>,
    /// The times that the log was read because it was full, and because the clock asked.
    pub full_logs: u64,
    pub clock_calls: u64,
    /// Those of them whose last record was an access, and no block.
    pub split_blocks: u64,
    ends_in_access: bool,
    /// The records that were read while it was stepped.
    pub read_ahead: usize,
    readings: u64,
}

impl Observe for Run {
    fn observe(&mut self, event: Event) {
        if !matches!(event, Event::Coming(_)) {
            self.ends_in_access = !matches!(event, Event::Block(..));
        }
        match event {
            Event::Coming(_) => {}
            Event::Access(access) => self.accesses.push(access),
            Event::Exchange(exchange) => self.exchanges.push(exchange),
            Event::Block(mut address, ops) => {
                for op in ops {
                    self.addresses.push(address);
                    address += u64::from(op.bytes);
                }
            }
        }
    }
}

impl Run {
    pub fn last(&self) -> &State {
        &self.signals.last().unwrap().1
    }

    pub fn register(&self, register: iced_x86::Register) -> u64 {
        self.last().registers.general[register.number()]
    }

    #[track_caller]
    pub fn assert_same_as(&self, native: &Self, case: &str) {
        for (index, (own, theirs)) in self.signals.iter().zip(&native.signals).enumerate() {
            let what = format!("{case}, signal {index} at {:#x}", theirs.1.registers.rip);
            let loose = self.loose_flags[index];
            let shown = |(signal, state): &(Signal, State)| {
                (*signal, state.registers, state.flags & !loose)
            };
            assert!(
                shown(own) == shown(theirs),
                "{what}:\n{:x?}\n{:x?}",
                shown(own),
                shown(theirs)
            );
            let differs = (own.1.vectors.iter().zip(&theirs.1.vectors)).position(|(a, b)| a != b);
            assert_eq!(differs, None, "{what}: the vectors' byte");
        }
        assert_eq!(self.signals.len(), native.signals.len(), "{case}: signals");
        let differs = self.data.iter().zip(&native.data).position(|(a, b)| a != b);
        assert_eq!(differs, None, "{case}: the data's byte");
        assert_eq!(
            self.instructions, native.instructions,
            "{case}: instructions"
        );
    }

    fn set_clock(&mut self, context: &mut Context, options: &Options) {
        let rates = Rates {
            an_instruction: options.prices_instructions.then_some(AN_INSTRUCTION as f64),
            a_reading: A_READING as f64,
            a_tick: 1.0 / TICKS_A_NANOSECOND as f64,
        };
        self.readings += context.end_stretch().readings;
        let now = START + context.instructions() * AN_INSTRUCTION + self.readings * A_READING;
        context.begin_stretch(rates, || now);
    }
}

#[derive(Clone)]
pub struct Program {
    pub code: Vec<u8>,
    pub data: Vec<u8>,
    pub state: State,
    pub ends_at_first_signal: bool,
    pub may_write_code: bool,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// They take turns at each end of a budget.
    pub details: Vec<Detail>,
    pub origin: Origin,
    pub region_bytes: u64,
    pub budget: u64,
    /// After so many of the processor's instructions, each time, the thread is told to stop.
    pub interrupts: Option<u64>,
    /// The log is full when it holds so much.
    pub log_bytes: u64,
    /// If not, every reading of the clock is a call.
    pub prices_instructions: bool,
}

impl Options {
    pub fn of(detail: Detail) -> Self {
        Self {
            details: vec![detail],
            origin: Origin::Fixed,
            region_bytes: CODE_BYTES,
            budget: u64::MAX,
            interrupts: None,
            log_bytes: 256 << 10,
            prices_instructions: true,
        }
    }
}

pub struct Machine {
    pub code: u64,
    pub cache: Arc<Cache>,
    pub lookups: [Arc<Lookups>; 3],
    pub processor: Processor,
    /// The times that the arena was full.
    pub clearings: Cell<u64>,
    state: Words,
    filter: Words,
    _mappings: [Mapping; 4],
    /// The addresses are fixed, and a random program may store anywhere near them.
    _alone: MutexGuard<'static, ()>,
}

struct Pages(Range<u64>);

impl Text for Pages {
    fn page(&mut self, address: u64) -> Option<Box<[u8; 4096]>> {
        self.0
            .contains(&address)
            .then(|| read(address, PAGE).try_into().unwrap())
    }
}

impl Machine {
    pub fn new(code: u64, arena_bytes: u64) -> Self {
        static ALONE: Mutex<()> = Mutex::new(());
        let alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
        let (data, all) = (PROT_READ | PROT_WRITE, PROT_READ | PROT_WRITE | PROT_EXEC);
        let mappings = [
            (code, CODE_BYTES, all),
            (code + DATA, DATA_BYTES, data),
            (HOOKS, PAGE, all),
            (
                STATE + TRIPWIRE.start,
                TRIPWIRE.end - TRIPWIRE.start,
                PROT_NONE,
            ),
        ];
        let mappings = mappings.map(|(start, bytes, rights)| Mapping::new(start, bytes, rights));
        write(HOOKS, code!("ud2", "ud2"));
        let hooks = Hooks {
            leave: HOOKS,
            system_call: HOOKS + 2,
            cpu: 8,
        };
        let state = Words::new(Mapping::new(STATE, PAGE, data));
        write(STATE + 8, &CPU.to_le_bytes());
        let arena = Words::new(Mapping::new(ARENA, arena_bytes, all));
        let lookups = |detail| Mapping::new(layout::lookups(ARENA, detail), LOOKUPS_BYTES, data);
        Self {
            code,
            cache: Arc::new(Cache::new(arena, ARENA, hooks, &LEAVES)),
            lookups: DETAILS
                .map(|detail| Arc::new(Lookups::new(detail, Words::new(lookups(detail))))),
            processor: Processor::new(),
            clearings: Cell::new(0),
            state,
            filter: Words::new(Mapping::new(
                STATE + u64::from(FILTER.start),
                FILTER.len() as u64,
                data,
            )),
            _mappings: mappings,
            _alone: alone,
        }
    }

    pub fn at(code: u64) -> Self {
        Self::new(code, 16 << 20)
    }

    pub fn data(&self) -> u64 {
        self.code + DATA
    }

    /// It starts with RDI at its data, and a stack at their end.
    pub fn program(&self, code: &[u8]) -> Program {
        let mut state = State::zeroed();
        state.registers.rip = self.code;
        state.registers.general[7] = self.data();
        state.registers.general[4] = self.data() + DATA_BYTES - 256;
        Program {
            code: code.to_vec(),
            data: vec![0; length(DATA_BYTES)],
            state,
            ends_at_first_signal: false,
            may_write_code: true,
        }
    }

    pub fn forget(&self) {
        (self.lookups.iter()).for_each(|it| self.cache.forget(it, &(self.code..self.data())));
    }

    pub fn load(&self, program: &Program) -> State {
        let mut code = program.code.clone();
        code.extend([0x0f, 0x0b].repeat(length(CODE_BYTES) / 2));
        protect(self.code, CODE_BYTES, PROT_READ | PROT_WRITE | PROT_EXEC);
        write(self.code, &code[..length(CODE_BYTES)]);
        if !program.may_write_code {
            protect(self.code, CODE_BYTES, PROT_READ | PROT_EXEC);
        }
        write(self.data(), &program.data);
        let mut state = program.state.clone();
        state.registers.thread_pointer = self.processor.thread_pointer();
        state
    }

    /// Returns whether the program goes on.
    fn handle(&self, program: &Program, signal: Signal, state: &mut State, run: &mut Run) -> bool {
        let mut seen = state.clone();
        seen.normalise();
        run.signals.push((signal, seen));
        let rip = &mut state.registers.rip;
        let code = self.code..self.code + program.code.len() as u64;
        let is_in_code = code.contains(rip) && !program.ends_at_first_signal;
        // Flags that the program was about to overwrite may be anything, so the handler clears them.
        let may_be_dead =
            is_in_code && !matches!(decode(*rip).mnemonic(), Mnemonic::Ud2 | Mnemonic::Hlt);
        if may_be_dead {
            state.flags &= !ARITHMETIC_FLAGS;
        }
        (run.loose_flags).push(ARITHMETIC_FLAGS * u64::from(may_be_dead));
        if is_in_code && signal.number != SIGTRAP {
            *rip = decode(*rip).next_ip();
        }
        is_in_code && run.signals.len() < MOST_SIGNALS
    }

    /// One instruction at a time, to count them.
    pub fn untranslated(&self, program: &Program) -> Run {
        let (mut state, mut run) = (self.load(program), Run::default());
        self.processor.set_gs(0);
        let mut before = state.registers;
        loop {
            state.flags |= TRAP_FLAG;
            let signal = self.processor.run(&mut state);
            let is_step = signal.number == SIGTRAP && signal.code == libc::TRAP_TRACE;
            if is_step
                && state.registers.rip == before.rip
                && decode(before.rip).is_string_instruction()
            {
                continue;
            }
            if signal.number == SIGTRAP {
                run.addresses.push(before.rip);
            }
            run.registers.push(before);
            if !is_step && !self.handle(program, signal, &mut state, &mut run) {
                break;
            }
            before = state.registers;
        }
        run.instructions = run.addresses.len() as u64;
        run.data = read(self.data(), DATA_BYTES);
        run
    }

    pub fn translated(&self, program: &Program, options: &Options) -> Run {
        self.forget();
        self.translated_with(program, options, |_| {})
    }

    /// Keeps earlier translations. `kernel` serves each system call.
    pub fn translated_with(
        &self,
        program: &Program,
        options: &Options,
        mut kernel: impl FnMut(&mut Registers),
    ) -> Run {
        let (mut state, mut run) = (self.load(program), Run::default());
        self.processor.set_gs(STATE);
        let mut random = (1_u64..).map(|n| n * 0x0101_0101_0101);
        let mut random = || std::array::from_fn(|_| random.next().unwrap());
        let mut context = Context::new(self.cache.clone(), self.state.clone(), STATE, &random());
        let records = Mapping::new(LOG, options.log_bytes + LOG_SLACK, PROT_READ | PROT_WRITE);
        context.log = Some(Log::new(self.filter.clone(), Words::new(records), LOG));
        let mut deadline = options.budget;
        loop {
            let detail = options.details[run.ends_of_budgets.len() % options.details.len()];
            let lookups = &self.lookups[detail as usize];
            let budget = deadline.saturating_sub(context.instructions()).max(1);
            state.registers = context.enter(lookups, &state.registers, budget).unwrap();
            let mut signal = self.run_inside(&mut context, &mut state, options, &mut run);
            let registers = &mut state.registers;
            if registers.rip == HOOKS + 2 {
                context.called(registers, &mut run);
                run.calls.push(state.clone());
                kernel(&mut state.registers);
                continue;
            } else if registers.rip == HOOKS {
                let stop = context.left(registers, &mut run);
                run.stops.extend((stop != Stop::Spent).then_some(stop));
                let refusal = match stop {
                    Stop::Missing(way) => self.translate(lookups, registers.rip, way, options),
                    Stop::OutOfRandom => {
                        context.give_random(&random());
                        Ok(())
                    }
                    Stop::Spent => {
                        run.ends_of_budgets.push(context.instructions());
                        deadline = context.instructions().saturating_add(options.budget);
                        Ok(())
                    }
                    Stop::Spinning => Ok(()),
                };
                let Err(address) = refusal else { continue };
                let is_mapped = (self.data()..self.data() + DATA_BYTES).contains(&address);
                signal = Signal {
                    number: SIGSEGV,
                    code: 1 + i32::from(is_mapped),
                    address,
                };
            } else {
                let fault = context.fault_at(registers.rip);
                assert_ne!(fault, Fault::Passing, "{signal:x?}, {registers:x?}");
                context.faulted(registers, &mut run);
                if fault == Fault::Stopped {
                    if signal.number != SIGILL {
                        run.ends_of_budgets.push(context.instructions());
                        deadline = context.instructions().saturating_add(options.budget);
                    }
                    continue;
                }
            }
            if !self.handle(program, signal, &mut state, &mut run) {
                break;
            }
        }
        run.instructions = context.instructions();
        run.data = read(self.data(), DATA_BYTES);
        run
    }

    /// Serves all that leaves the thread inside.
    fn run_inside(
        &self,
        context: &mut Context,
        state: &mut State,
        options: &Options,
        run: &mut Run,
    ) -> Signal {
        let mut steps_left = options.interrupts;
        run.set_clock(context, options);
        loop {
            state.flags |= TRAP_FLAG * u64::from(options.interrupts.is_some());
            let signal = self.processor.run(state);
            let registers = &mut state.registers;
            if (signal.number, signal.code) == (SIGTRAP, libc::TRAP_TRACE) {
                steps_left = steps_left.map(|left| left.saturating_sub(1));
                if let Some(mut backlog) = context.lend_log(registers.thread_pointer) {
                    run.read_ahead += backlog.read(3, run);
                    context.take_back(backlog);
                }
                if steps_left == Some(0) && registers.rip != HOOKS && context.stop(registers) {
                    steps_left = None;
                }
                continue;
            }
            let way_back = registers.general[1];
            if registers.rip == HOOKS && context.is_log_full() {
                run.full_logs += 1;
            } else if registers.rip == HOOKS + 2 && !context.is_programs_call(way_back) {
                assert_eq!(registers.general[0], CLOCK_CALL);
                registers.rip = way_back;
                run.clock_calls += 1;
            } else {
                return signal;
            }
            context.read_log(registers, run);
            run.split_blocks += u64::from(run.ends_in_access);
            run.set_clock(context, options);
        }
    }

    pub fn translate(
        &self,
        lookups: &Lookups,
        address: u64,
        way: Way,
        options: &Options,
    ) -> Result<(), u64> {
        let code = self.code..self.code + CODE_BYTES;
        code.contains(&address).then_some(()).ok_or(address)?;
        let start = address / options.region_bytes * options.region_bytes;
        let source = Source {
            range: start..start + options.region_bytes,
            origin: options.origin,
        };
        match self
            .cache
            .translate(lookups, (address, way), &source, &mut Pages(code))
        {
            Err(Refusal::Fetch(address)) => return Err(address),
            Err(Refusal::Full) => {
                assert!(self.cache.make_room());
                self.clearings.update(|it| it + 1);
            }
            Ok(()) => {}
        }
        Ok(())
    }
}
