//! Gathers a thread's misses for advice, with their call stacks.
//!
//! Calls and returns are seen only in windows. So a miss gets the stack that its instruction last had in one.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tiervm_clock::{AddressSpace, CoreWitness, View};
use tiervm_cpu::{Event, Flow, KERNEL, Sampling, Spent, Studied};
use tiervm_memory::Memory;
use tiervm_policies::{LOAD_PERIOD, STORE_PERIOD};
use tiervm_symbols::{Frame, Stopped, unwind};
use tiervm_timing::Span;
use tiervm_timing::clock::Work;
use tiervm_timing::sampler::Program;
use tiervm_units::{EmulatedInstant, Page};

use super::recorder::{Job, Look, Miss, Recorder};
use super::uses::Uses;

/// Advice replays `memtis`, so it takes that policy's samples, and the stores that miss for their delay.
const SAMPLING: Sampling = Sampling {
    loads: Some(LOAD_PERIOD),
    store_misses: Some(LOAD_PERIOD),
    stores: Some(STORE_PERIOD),
};
const DEEPEST_STACK: usize = 64;
const LENGTH: Span = Span::ms(2.0);

/// The way from the stack at the start of a window to an instruction in it.
#[derive(Clone, Default)]
struct Path {
    start: Arc<[Frame]>,
    /// How many of those frames have returned, and the calls that are open on the rest, outermost first.
    returns: usize,
    calls: Vec<u64>,
}

pub struct Looks {
    recorder: Arc<Recorder>,
    uses: Uses,
    /// None outside a window.
    here: Option<Path>,
    paths: FxHashMap<u64, Path>,
    // Since the last look.
    start: Option<EmulatedInstant>,
    work: Work,
    studied: Studied,
    bytes: [u64; 2],
    misses: Vec<Miss>,
    stores: Vec<(Page, f32)>,
    stacks: FxHashMap<Vec<Frame>, f32>,
}

impl Looks {
    pub fn new(recorder: Arc<Recorder>) -> Self {
        Self {
            recorder,
            uses: Uses::default(),
            here: None,
            paths: FxHashMap::default(),
            start: None,
            work: Work::default(),
            studied: Studied::default(),
            bytes: [0; 2],
            misses: Vec::new(),
            stores: Vec::new(),
            stacks: FxHashMap::default(),
        }
    }

    fn stack_of(&self, space: &dyn AddressSpace, instruction: u64) -> Vec<Frame> {
        let none = Path::default();
        let path = self.paths.get(&instruction).unwrap_or(&none);
        let inner = std::iter::once(&instruction).chain(path.calls.iter().rev());
        let outer = path.start.iter().skip(1 + path.returns).cloned();
        (inner
            .map(|address| space.frame_at(*address))
            .chain(outer)
            .take(DEEPEST_STACK))
        .collect()
    }
}

#[expect(clippy::cast_possible_truncation, reason = "seven digits are enough")]
impl CoreWitness for Looks {
    fn sampling(&self) -> Sampling {
        SAMPLING
    }

    fn copied(&mut self, range: Range<u64>, writes: bool) {
        self.uses.range(range, writes);
    }

    fn read_frames(&mut self, range: Range<u64>) {
        self.uses.read_frames(range);
    }

    fn begin_window(&mut self, memory: &Memory, space: &dyn AddressSpace, at: Stopped) {
        let mut view = View::new(memory, space, None);
        let read_word = |address| {
            let mut word = [0; 8];
            (view.read(address, &mut word) == word.len()).then(|| u64::from_le_bytes(word))
        };
        let start = unwind(
            at,
            DEEPEST_STACK,
            |address| space.frame_at(address),
            read_word,
        )
        .into();
        self.here = Some(Path {
            start,
            ..Path::default()
        });
    }

    fn observe(&mut self, event: Event) {
        if let Event::Access(access) = &event {
            self.uses.access(access);
        }
        let Some(here) = &mut self.here else {
            return;
        };
        match event {
            Event::Access(access) if !access.is_near => {
                let known = self.paths.entry(access.instruction).or_default();
                if !Arc::ptr_eq(&known.start, &here.start) {
                    known.clone_from(here);
                }
            }
            Event::Block(address, [before @ .., last]) => match last.flow {
                Flow::Call | Flow::IndirectCall => {
                    here.calls
                        .push(address + before.iter().map(|op| u64::from(op.bytes)).sum::<u64>());
                }
                Flow::Return if here.calls.pop().is_none() => here.returns += 1,
                _ => {}
            },
            _ => {}
        }
    }

    fn end_stretch(
        &mut self,
        memory: &Memory,
        space: Option<&dyn AddressSpace>,
        start: EmulatedInstant,
        (spent, work): (&Spent, Work),
    ) {
        self.uses.hand_on(memory, space, start);
        self.here = None;
        self.start.get_or_insert(start);
        self.work.own += work.own + work.first_touches;
        self.work.dram_stall += work.dram_stall;
        self.studied.add(&spent.studied);
        for traffic in &spent.traffic {
            self.bytes = [
                self.bytes[0] + traffic.read,
                self.bytes[1] + traffic.written,
            ];
        }
        for miss in &spent.misses {
            // Only a sample of all stores, cached or not, stands for so many.
            if miss.count >= STORE_PERIOD.into() {
                self.stores.push((miss.page, miss.count as f32));
                continue;
            }
            // Even a miss that is hidden well has some share.
            let weight = (miss.weight + miss.count) as f32;
            self.misses.push(Miss {
                page: miss.page,
                is_store: miss.is_store,
                lines: miss.count as f32,
                weight,
                after: miss.after,
                more_alone: miss.more_alone as f32 / weight,
            });
            let space = space.filter(|_| miss.instruction != KERNEL);
            let stack = space.map_or_else(Vec::new, |space| self.stack_of(space, miss.instruction));
            *self.stacks.entry(stack).or_default() += weight;
        }
        if self.work.total() >= LENGTH {
            self.flush(memory);
        }
    }

    fn flush(&mut self, memory: &Memory) {
        let Some(start) = self.start.take() else {
            return;
        };
        let (work, mut misses) = (
            std::mem::take(&mut self.work),
            std::mem::take(&mut self.misses),
        );
        // A delay waits for a miss to be put down to.
        let studied = if misses.is_empty() {
            Studied::default()
        } else {
            std::mem::take(&mut self.studied)
        };
        let whole: f32 = misses.iter().map(|miss| miss.weight).sum();
        misses.iter_mut().for_each(|miss| miss.weight /= whole);
        let seconds = |nanoseconds: f64| (nanoseconds.max(0.0) / 1e9) as f32;
        let look = Look {
            start,
            seconds: seconds(work.total().as_ns()),
            stall: seconds(work.dram_stall.as_ns()),
            delays: studied.delays.map(seconds),
            bytes: std::mem::take(&mut self.bytes).map(|it| it as f32),
            misses,
            stores: std::mem::take(&mut self.stores),
        };
        let stacks = self
            .stacks
            .drain()
            .map(|(stack, weight)| (stack, weight / whole));
        self.recorder
            .send(Some(memory), Job::Look(look, stacks.collect()));
    }
}
