//! Which of the lines that a trace touches are in a cache.
//!
//! The program has not touched them yet, so timing a load of each shows what it is about to meet.
//! That fails for *streams*, lines in a row, because the host's prefetchers fetch those ahead of
//! the program and ahead of the timed loads too. A stream misses if its first line did, or else if
//! a line well ahead of it does.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use tiervm_cpu::LINE;
use tiervm_units::{PAGE_BYTES, Place};

use super::hot::HotLines;
use super::program::Program;
use crate::{Host, Span};

pub const LINES_A_PAGE: u64 = PAGE_BYTES / LINE;
/// Lines that follow each other with a gap of at most one are a stream, whatever their steps.
const NEAR: i64 = 2;
/// How far ahead of a stream its line is timed: beyond any prefetcher's reach.
const PAGES_AHEAD: i64 = 4;
/// Hits in a row after which the rest of a page's stream is taken to hit, untimed.
const ENOUGH_HITS: u32 = 3;
const REMEMBERED_PAGES_AHEAD: usize = 64;

#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// A cache, in this time or the first level's if that is longer.
    Cache(Span),
    Memory(Miss),
}

#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub place: Place,
    /// It follows another line, so a prefetcher has asked for it.
    pub in_stream: bool,
}

/// The latest lines in a row within one page.
#[derive(Clone, Copy)]
struct LinesInARow {
    last: u64,
    /// Zero until it has two lines.
    step: i64,
    verdict: Verdict,
    /// It is more than two lines, or began before the trace, so it is not just one small object.
    is_established: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Misses,
    /// This many lines in a row were cached.
    Hits(u32),
    /// Its first line was cached, but so early in the trace that a prefetcher may have done that.
    Open,
}

impl LinesInARow {
    fn step_to(&self, line: u64) -> Option<i64> {
        let step = line.wrapping_sub(self.last).cast_signed();
        let is_near =
            step.abs_diff(0) <= NEAR.unsigned_abs() && step.signum() != -self.step.signum();
        (is_near || step == self.step).then_some(step)
    }
}

#[derive(Default)]
pub struct Lines {
    /// By line: its index in `sources`, which is in the order of first touches.
    known: FxHashMap<u64, usize>,
    sources: Vec<Source>,
    /// By page.
    streams: FxHashMap<u64, LinesInARow>,
    hot: HotLines,

    /// The pages that were timed ahead of streams, in this trace and those before it.
    pages_ahead: VecDeque<u64>,
    /// The trace is still within what the CPU may have run ahead through.
    pub is_early: bool,
    /// The trace is at the instruction that was interrupted. That is more likely one that stalls, and
    /// part of its stall is over, so its lines are taken to have arrived.
    pub is_interrupted: bool,
    /// Loads that were timed and missed, since this was last reset.
    pub timed_misses: u32,
}

impl Lines {
    pub fn start(&mut self) {
        self.known.clear();
        self.sources.clear();
        self.streams.clear();
        self.hot.start_trace();
        self.timed_misses = 0;
        (self.is_early, self.is_interrupted) = (true, true);
    }

    pub fn has_seen_page(&self, address: u64) -> bool {
        self.streams.contains_key(&(address / PAGE_BYTES))
    }

    /// The line's number within the trace, and where it comes from. Call it before the line is read.
    pub fn touch(
        &mut self,
        program: &mut impl Program,
        host: &Host,
        address: u64,
    ) -> (usize, Source) {
        let line = address / LINE;
        if let Some(&index) = self.known.get(&line) {
            return (index, self.sources[index]);
        }
        let source = self.find_source(program, host, line);
        (self.add(line, source), source)
    }

    /// The program itself flushes the line, so its next touch misses.
    pub fn flush(&mut self, program: &mut impl Program, address: u64) {
        if let Some(place) = program.place(address) {
            let miss = Miss {
                place,
                in_stream: false,
            };
            self.add(address / LINE, Source::Memory(miss));
        }
    }

    /// The program writes the line past the caches, wherever it was.
    pub fn bypass(&mut self, program: &mut impl Program, address: u64) {
        let known = self.known.get(&(address / LINE));
        if !known.is_some_and(|index| matches!(self.sources[*index], Source::Memory(_))) {
            self.flush(program, address);
        }
    }

    fn add(&mut self, line: u64, source: Source) -> usize {
        self.known.insert(line, self.sources.len());
        self.sources.push(source);
        self.sources.len() - 1
    }

    fn find_source(&mut self, program: &mut impl Program, host: &Host, line: u64) -> Source {
        let (address, page) = (line * LINE, line / LINES_A_PAGE);
        // A page that is not there yet is about to be filled, which leaves it in the cache.
        let Some(place) = program.place(address) else {
            return Source::Cache(Span::ZERO);
        };

        let mut stream = self.stream_of(line);
        if stream.verdict == Verdict::Open && stream.step != 0 {
            (stream.verdict, stream.is_established) = (Verdict::Hits(0), true);
            if self.misses_ahead(program, host, page, stream.step) {
                stream.verdict = Verdict::Misses;
            }
        }
        let mut time = Span::ZERO;
        if !self.is_interrupted
            && let Verdict::Hits(..ENOUGH_HITS) | Verdict::Open = stream.verdict
        {
            time = self.time_load(program, host, line);
            // One lost line must not turn a stream that has been hitting into one that misses.
            if time > host.slowest_hit
                && stream.is_established
                && !self.misses_ahead(program, host, page, stream.step)
            {
                time = Span::ZERO;
            }
            if time > host.slowest_hit {
                self.timed_misses += 1;
                stream.verdict = Verdict::Misses;
            } else if let Verdict::Hits(count) = &mut stream.verdict {
                *count += 1;
            }
        }
        self.streams.insert(page, stream);
        match stream.verdict {
            Verdict::Misses => Source::Memory(Miss {
                place,
                in_stream: stream.step != 0,
            }),
            _ => Source::Cache(time),
        }
    }

    fn time_load(&mut self, program: &mut impl Program, host: &Host, line: u64) -> Span {
        let time = program.time_load(line * LINE).unwrap_or_default();
        if time <= host.slowest_hit {
            self.hot.note_hit(line);
        } else if self.hot.excuses(line) {
            return Span::ZERO;
        }
        time
    }

    /// The stream that the line goes on with, in its page or from a neighbour; or else a new one.
    fn stream_of(&mut self, line: u64) -> LinesInARow {
        let page = line / LINES_A_PAGE;
        let before = [page, page.wrapping_sub(1), page + 1]
            .into_iter()
            .find_map(|page| {
                let stream = self.streams.get(&page)?;
                Some((page, *stream, stream.step_to(line)?))
            });
        match before {
            Some((its_page, stream, step)) if its_page == page => LinesInARow {
                last: line,
                step,
                is_established: stream.step != 0,
                ..stream
            },
            Some((_, stream, step)) => LinesInARow {
                last: line,
                step,
                is_established: stream.step != 0,
                verdict: match stream.verdict {
                    Verdict::Hits(_) => Verdict::Hits(0),
                    verdict => verdict,
                },
            },
            None => LinesInARow {
                last: line,
                step: 0,
                verdict: if self.is_early {
                    Verdict::Open
                } else {
                    Verdict::Hits(0)
                },
                is_established: false,
            },
        }
    }

    fn misses_ahead(
        &mut self,
        program: &mut impl Program,
        host: &Host,
        page: u64,
        step: i64,
    ) -> bool {
        let page = page.wrapping_add_signed(step.signum() * PAGES_AHEAD);
        // A long stream is hardly ever sampled twice at one page. So this is a loop over a small
        // array, and the page lies beyond its end.
        if self.pages_ahead.contains(&page) {
            return false;
        }
        self.pages_ahead.truncate(REMEMBERED_PAGES_AHEAD - 1);
        self.pages_ahead.push_front(page);
        let address = page.wrapping_mul(PAGE_BYTES);
        let is_slow = |time| time > host.slowest_hit;
        program.place(address).is_some()
            && (!program.is_touched(address) || program.time_load(address).is_some_and(is_slow))
    }
}
