//! How long a trace takes on an out-of-order core, in several [`Case`]s at once.
//!
//! An instruction enters a window in order, runs when its inputs are ready, and retires in order.
//! Misses overlap as far as the window, their addresses and the core's buffers let them. The model
//! is used only for the ratios between the cases, so it need not know the host's core: its sizes
//! are those that Intel publishes for Ice Lake, a server core of middle age.

mod branches;
mod memory;
mod times;

use rustc_hash::FxHashMap;
use tiervm_lookahead::{AccessKind, Branch, Order, RegisterSet, Step};

use super::lines::Source;
use crate::{Host, Span};
use branches::Predictor;
use memory::Memory;
pub use memory::{Latencies, Latency, PREFETCH_DISTANCE};
use times::Queue;
pub use times::{Case, Times};

/// Instructions that enter the window in a cycle, and that it holds.
const WIDTH: f32 = 5.0;
const WINDOW: usize = 352;
/// Stores that may wait to be written to the cache, which happens in order.
const STORE_BUFFER: usize = 72;
const STORES_A_CYCLE: f32 = 2.0;
/// In cycles: a load from the first level of cache or from a store, and a mispredicted branch.
const NEAREST_LOAD: f32 = 5.0;
const MISPREDICTION: f32 = 16.0;

/// What the model needs of a [`Step`].
#[derive(Clone, Copy)]
pub struct Instruction {
    address: u64,
    inputs: RegisterSet,
    address_inputs: RegisterSet,
    outputs: RegisterSet,
    branch: Option<Branch>,
    cycles: u8,
    slots: u8,
    order: Order,
    stores: bool,
    has_plain_store: bool,
}

impl From<&Step> for Instruction {
    fn from(step: &Step) -> Self {
        use AccessKind::{Modify, Store, StreamingStore};
        let has = |kinds: &[AccessKind]| step.accesses().iter().any(|it| kinds.contains(&it.kind));
        Self {
            address: step.address,
            inputs: step.inputs,
            address_inputs: step.address_inputs,
            outputs: step.outputs,
            branch: step.branch,
            cycles: step.cycles,
            slots: step.slots,
            order: step.order,
            stores: has(&[Store, Modify, StreamingStore]),
            has_plain_store: has(&[Store]),
        }
    }
}

/// One access of an instruction, to one line.
#[derive(Clone, Copy)]
pub struct Touch {
    pub kind: AccessKind,
    pub address: u64,
    /// The line's number within the trace.
    pub line: usize,
    pub source: Source,
}

/// The host, as the program has lately found it.
#[derive(Clone, Copy)]
pub struct HostNow<'a> {
    /// Longer than the core's own where the program gets less done in one than the model would.
    pub cycle: Span,
    /// What recent misses took, each with its page walk. There is at least one.
    pub misses: &'a [Span],
    pub streamed_line: Span,
}

pub struct Core {
    cycle: f32,
    predictor: Predictor,
    memory: Memory,
    /// When each register's value is ready.
    registers: [Times; 64],
    /// When the latest instruction entered the window, and when it retired.
    entered: Times,
    retired: Times,
    window: Queue<WINDOW>,
    /// When the latest store was written, and when the latest fence let loads go on.
    written: Times,
    fenced: Times,
    store_buffer: Queue<STORE_BUFFER>,
    /// For each word that a store wrote, when its value was ready.
    stored: FxHashMap<u64, Times>,
}

impl Core {
    pub fn new(host: &Host) -> Self {
        Self {
            cycle: 0.0,
            predictor: Predictor::default(),
            memory: Memory::new(host),
            registers: [Times::ZERO; 64],
            entered: Times::ZERO,
            retired: Times::ZERO,
            window: Queue::default(),
            written: Times::ZERO,
            fenced: Times::ZERO,
            store_buffer: Queue::default(),
            stored: FxHashMap::default(),
        }
    }

    /// Begins a trace at time zero, with nothing in flight.
    pub fn start(&mut self, latencies: &Latencies, host: HostNow) {
        self.cycle = times::nanoseconds(host.cycle);
        self.memory.start(latencies, host);
        self.registers.fill(Times::ZERO);
        [self.entered, self.retired, self.written, self.fenced] = [Times::ZERO; 4];
        self.window.clear();
        self.store_buffer.clear();
        self.stored.clear();
    }

    /// Returns when the instruction retires.
    pub fn run(&mut self, step: &Instruction, touches: &[Touch]) -> Times {
        use AccessKind::{Load, Modify, Prefetch};
        self.enter(step.slots, step.stores);

        let earliest = match step.order {
            Order::Free => self.entered,
            Order::AfterStores => self.retired.max(self.written).max(self.entered),
            Order::Alone => self.retired.max(self.entered),
        };
        let addressed = self.ready(step.address_inputs, earliest);
        let inputs = self.ready(step.inputs, earliest);
        let mut loaded = inputs;
        for touch in touches {
            let issued = addressed.max(self.fenced);
            match touch.kind {
                Load | Modify => loaded = loaded.max(self.load(touch, issued)),
                // It retires once it is under way.
                Prefetch => self.retired = self.retired.max(self.memory.prefetch(touch, issued)),
                _ => {}
            }
        }
        let latency = f32::from(step.cycles) * self.cycle;
        let done = loaded + latency;
        // What is copied from memory to memory passes through no register.
        let result = if step.has_plain_store {
            inputs + latency
        } else {
            done
        };
        (step.outputs.iter()).for_each(|register| self.registers[register] = result);

        self.retired = self.retired.max(done).max(addressed);
        (0..step.slots).for_each(|_| self.window.push(self.retired));
        if step.stores {
            self.write(touches, done.max(addressed));
        }
        match step.order {
            Order::Free => {}
            Order::AfterStores => self.fenced = done,
            Order::Alone => self.entered = done,
        }
        if (step.branch).is_some_and(|branch| !self.predictor.predicts(step.address, &branch)) {
            self.entered = done + MISPREDICTION * self.cycle;
        }
        self.retired
    }

    fn enter(&mut self, slots: u8, stores: bool) {
        self.entered = self.entered + f32::from(slots) * self.cycle / WIDTH;
        self.entered = self.entered.max(self.window.next_free());
        if stores {
            self.entered = self.entered.max(self.store_buffer.next_free());
        }
    }

    fn ready(&self, registers: RegisterSet, earliest: Times) -> Times {
        (registers.iter()).fold(earliest, |time, register| {
            time.max(self.registers[register])
        })
    }

    fn load(&mut self, touch: &Touch, issued: Times) -> Times {
        let nearest = NEAREST_LOAD * self.cycle;
        match self.stored.get(&(touch.address / 8)) {
            Some(ready) => issued.max(*ready) + nearest,
            None => self.memory.load(touch, issued).max(issued + nearest),
        }
    }

    /// A store retires without waiting. It is written afterwards, once the core has its line.
    fn write(&mut self, touches: &[Touch], ready: Times) {
        self.written = (self.written + self.cycle / STORES_A_CYCLE).max(self.retired);
        for touch in touches {
            let accepted = match touch.kind {
                AccessKind::Store | AccessKind::Modify => self.memory.store(touch, self.retired),
                AccessKind::StreamingStore => self.memory.stream_out(touch, self.retired),
                _ => continue,
            };
            self.written = self.written.max(accepted);
            self.stored.insert(touch.address / 8, ready);
        }
        self.store_buffer.push(self.written);
    }
}
