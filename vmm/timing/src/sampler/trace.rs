//! Following a thread a few thousand instructions ahead, and timing them on the model.
//!
//! Only the later part of a trace counts, its *measured part*. The real CPU had run ahead of the
//! stop and fetched some of what comes first, and the model's buffers start empty.
//!
//! A sample falls at a random moment, so it falls more often where the program is slow. The measured
//! part therefore lies between two times, and not two instructions: every moment of the program is
//! then as likely to be in it as any other, and a mean over samples has no bias.

use std::ops::Range;

use rand::{Rng, rngs::SmallRng};
use rustc_hash::FxHashSet;
use tiervm_cpu::{Device, LINE, Lanes};
use tiervm_lookahead::{Access, AccessKind, Lookahead, Registers, Step, Stop, Vectors};
use tiervm_units::{PAGE_BYTES, Place};

use super::effort::Effort;
use super::lines::{Lines, Source};
use super::model::{HOST, Model, Touch};
use super::program::Program;
use super::progress::Counters;
use crate::{Host, Span};

/// Where the measured part begins, and its length, as shares of a trace's usual time. An interrupt
/// waits for a stall to end, so traces tend to start at one point of a loop. These are drawn at
/// random, so that the measured part does not.
const BEGINS: Range<f32> = 0.2..0.8;
const LENGTH: Range<f32> = 0.4..0.9;
/// A search costs the host about as much as three traces.
const LONGEST_SEARCH: u32 = 6000;

/// A line that crossed to or from memory in the measured part.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub address: u64,
    pub place: Place,
    pub writes: bool,
    /// The prefetcher asked for it, so it overlapped many others.
    pub in_stream: bool,
    /// It is written, or read only in order to be.
    pub is_store: bool,
}

/// What the measured part takes on the host, and what memory has to do with it.
#[derive(Clone, Copy)]
pub struct Took {
    pub on_host: Span,
    pub dram_stall: Span,
    pub tier_delay: Span,
}

pub struct Tracer {
    host: Host,
    lookahead: Lookahead,
    model: Model,
    lines: Lines,
    /// The lines that have been read, and written, by their number within the trace.
    transferred: FxHashSet<(usize, bool)>,
    touches: Vec<Touch>,
    /// What earlier traces took on the host.
    usual_time: Option<f32>,

    pub is_blind: bool,
    pub counters: Counters,
    pub transfers: Vec<Transfer>,

    /// What the last trace had cost when it ended, if the program can be followed further.
    goes_on: Option<Effort>,
    /// A search's own, so that it changes nothing that a trace goes by.
    searched: Lines,
}

/// Times each line before the interpreter reads it.
struct Reader<'a, P> {
    program: &'a mut P,
    lines: &'a mut Lines,
    host: &'a Host,
    has_guessed: bool,
}

impl<P: Program> Reader<'_, P> {
    /// On a guessed path the program may never come here, and the page must keep its age.
    fn may_touch(&mut self, address: u64) -> bool {
        !self.has_guessed || self.lines.has_seen_page(address) || self.program.is_touched(address)
    }

    fn touch(&mut self, access: &Access, touches: &mut Vec<Touch>) {
        let Some(first) = access.address.filter(|address| self.may_touch(*address)) else {
            return;
        };
        match access.kind {
            AccessKind::Flush => return self.lines.flush(self.program, first),
            AccessKind::StreamingStore => self.lines.bypass(self.program, first),
            _ => {}
        }
        let last = first.wrapping_add(u64::from(access.bytes).saturating_sub(1));
        let next_line = (last / LINE != first / LINE).then_some(last / LINE * LINE);
        for address in std::iter::once(first).chain(next_line) {
            let (line, source) = self.lines.touch(self.program, self.host, address);
            touches.push(Touch {
                kind: access.kind,
                address,
                line,
                source,
            });
        }
    }
}

impl<P: Program> tiervm_lookahead::Program for Reader<'_, P> {
    fn code(&mut self, address: u64, into: &mut [u8]) -> usize {
        // The next page must not look touched for the sake of bytes that are not needed.
        let in_page = usize::try_from(PAGE_BYTES - address % PAGE_BYTES).unwrap_or(0);
        let length = match in_page >= into.len()
            || self
                .program
                .is_touched(address.wrapping_add(in_page as u64))
        {
            true => into.len(),
            false => in_page,
        };
        self.program.read(address, &mut into[..length])
    }

    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        if !self.may_touch(address) {
            return false;
        }
        let last = address.wrapping_add(into.len().saturating_sub(1) as u64);
        self.lines.touch(self.program, self.host, address);
        if last / LINE != address / LINE {
            self.lines.touch(self.program, self.host, last);
        }
        self.program.read(address, into) == into.len()
    }

    fn vectors(&mut self) -> Option<Box<Vectors>> {
        self.program.vectors()
    }
}

fn on_host(time: Lanes) -> f32 {
    time.to_array()[HOST]
}

/// The moment between two instructions' retirements at which the host's time is `mark`.
fn between(before: Lanes, after: Lanes, mark: f32) -> Lanes {
    let share = (mark - on_host(before)) / on_host(after - before);
    before + (after - before) * if share > 0.0 { share.min(1.0) } else { 0.0 }
}

impl Tracer {
    pub fn new(host: Host) -> Self {
        Self {
            lookahead: Lookahead::default(),
            model: Model::new(&host),
            lines: Lines::default(),
            transferred: FxHashSet::default(),
            touches: Vec::new(),
            usual_time: None,

            is_blind: false,
            counters: Counters::default(),
            transfers: Vec::new(),

            goes_on: None,
            searched: Lines::default(),
            host,
        }
    }

    /// Returns what the measured part took; none if the program could not be followed that far.
    pub fn run(
        &mut self,
        program: &mut impl Program,
        registers: &Registers,
        devices: &[Device],
        random: &mut SmallRng,
    ) -> Option<Took> {
        self.lookahead.start(registers);
        self.model.start(devices);
        self.lines.start();
        self.counters.start();
        self.transferred.clear();
        self.transfers.clear();
        let mut reader = Reader {
            program,
            lines: &mut self.lines,
            host: &self.host,
            has_guessed: false,
        };
        let usual_time = self.usual_time.unwrap_or(f32::MAX);
        let [begins, length] = [BEGINS, LENGTH].map(|it| usual_time * random.random_range(it));
        let (mut effort, mut retired) = (Effort::default(), Lanes::ZERO);
        // When the measured part could have begun, when it did, and the transfers between the two.
        let (mut beyond, mut began, mut transfers_before) = (None, None, 0);

        let stop = loop {
            let step = match self.lookahead.step(&mut reader) {
                Ok(step) => step,
                Err(stop) => break Some(stop),
            };
            self.touches.clear();
            (step.accesses().iter()).for_each(|access| reader.touch(access, &mut self.touches));
            let before = retired;
            retired += self.model.run(reader.program, step, &self.touches);
            effort.add(step, std::mem::take(&mut reader.lines.timed_misses));
            reader.has_guessed = effort.has_guessed();
            (reader.lines.is_interrupted, reader.lines.is_early) = (false, effort.is_early());

            if beyond.is_none() && effort.is_beyond_the_cpu() {
                beyond = Some(before);
                self.transfers.clear();
                self.counters.begin_measuring();
            }
            if began.is_none() && beyond.is_some() && on_host(retired) > begins {
                began = Some(between(before, retired, begins));
                transfers_before = self.transfers.len();
                self.counters.begin_measuring();
            }
            if let Some(began) = began
                && on_host(retired) > on_host(began) + length
            {
                retired = between(before, retired, on_host(began) + length);
                break None;
            }
            self.counters.see(step);
            note_transfers(
                step,
                &self.touches,
                &mut self.transferred,
                &mut self.transfers,
            );
            if effort.is_cut_off() || effort.is_lost() {
                break effort.is_lost().then_some(Stop::Lost);
            }
        };

        self.is_blind = effort.is_blind();
        self.goes_on = stop.is_none().then_some(effort);
        if stop.is_none() {
            let time = on_host(retired) / effort.spent();
            self.usual_time = Some(
                self.usual_time
                    .map_or(time, |usual| usual * (time / usual).powf(0.25)),
            );
        }
        // A trace is cut off where instructions come thick and fast. Measuring only its end would
        // make much of a short burst of them.
        if effort.is_cut_off() || began.is_none() {
            if std::mem::replace(&mut began, beyond).is_some() {
                self.counters.measure_from_before();
            }
        } else {
            self.transfers.drain(..transfers_before);
        }
        // Between dense system calls there is no more than the first part to go by.
        let began = began.or((stop == Some(Stop::Trap)).then_some(Lanes::ZERO))?;
        let [ideal, host, in_dram, in_place] =
            (retired - began).to_array().map(|it| self.model.span(it));
        (host > Span::ZERO).then(|| Took {
            on_host: host,
            dram_stall: (in_dram - ideal).positive(),
            tier_delay: (in_place - in_dram).positive(),
        })
    }

    /// Follows the program on from the last trace, with no model, to find transfers in up to
    /// `pages` more pages. Their lines are flushed again, so the program is spared nothing.
    pub fn search_for_pages(&mut self, program: &mut impl Program, pages: usize) -> Vec<Transfer> {
        let (Some(mut effort), mut found) = (self.goes_on.take(), Vec::new()) else {
            return Vec::new();
        };
        self.transferred.clear();
        self.searched.start();
        (self.searched.is_early, self.searched.is_interrupted) = (false, false);
        let mut reader = Reader {
            program,
            lines: &mut self.searched,
            host: &self.host,
            has_guessed: effort.has_guessed(),
        };
        let mut missed = 0;
        for _ in 0..LONGEST_SEARCH {
            let Ok(step) = self.lookahead.step(&mut reader) else {
                break;
            };
            self.touches.clear();
            (step.accesses().iter()).for_each(|access| reader.touch(access, &mut self.touches));
            note_transfers(step, &self.touches, &mut self.transferred, &mut found);
            missed += std::mem::take(&mut reader.lines.timed_misses) as usize;
            effort.add(step, 0);
            reader.has_guessed = effort.has_guessed();
            if missed >= pages || effort.is_lost() {
                break;
            }
        }
        for transfer in found.iter().filter(|transfer| !transfer.writes) {
            program.flush(transfer.address);
        }
        found
    }
}

fn note_transfers(
    step: &Step,
    touches: &[Touch],
    transferred: &mut FxHashSet<(usize, bool)>,
    transfers: &mut Vec<Transfer>,
) {
    for touch in touches {
        let Source::Memory(miss) = touch.source else {
            continue;
        };
        // A line that is overwritten whole, in one go, need not be read.
        let is_whole =
            |access: &Access| access.kind == touch.kind && u64::from(access.bytes) == LINE;
        let (reads, writes) = match touch.kind {
            AccessKind::Load | AccessKind::Prefetch => (true, false),
            AccessKind::Store if step.accesses().iter().any(is_whole) => (false, true),
            AccessKind::Store | AccessKind::Modify => (true, true),
            AccessKind::StreamingStore | AccessKind::Flush => (false, true),
        };
        for (writes, crosses) in [(false, reads), (true, writes)] {
            if crosses && transferred.insert((touch.line, writes)) {
                transfers.push(Transfer {
                    address: touch.address,
                    place: miss.place,
                    writes,
                    in_stream: miss.in_stream,
                    is_store: writes || touch.kind == AccessKind::Store,
                });
            }
        }
    }
}
