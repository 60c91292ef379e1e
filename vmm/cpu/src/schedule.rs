//! When the core is timed.
//!
//! A window comes after a *gap*. Gaps are counted in instructions, with each miss to memory as many,
//! so that slow code is not seldom seen. They grow with the run, and are short again where a phase is
//! likely to have begun. Where windows fall depends on the program and the seed, and hardly on its time, so
//! two runs that are compared share their sampling errors.

use std::ops::Range;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{Detail, hash};

/// A window's instructions: those that fill the core's buffers, and those that are measured after them.
/// A window's start sets off waves of prefetches, so the first part varies, or the second would keep step with them.
const WARMING: Range<u64> = 1_000..4_000;
const MEASURED: u64 = 4_500;
const SHORTEST_GAP: u64 = 40_000;
const LONGEST_GAP: u64 = 16_000_000;
/// A gap is at most this part of the run so far.
const GAPS_A_RUN: u64 = 256;
const A_MISS: u64 = 32;
/// A program that reads its clock after so long without, or after one such part of its run, is likely to be
/// timing something new.
const RARE_READING: u64 = 8_000_000;
const RARE_READINGS_A_RUN: u64 = 8;

/// What a thread is to record next, and for how many instructions at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Count(u64),
    /// The accesses that are not near.
    Warm(u64),
    /// Every access and every block.
    Time(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// With so much of it left.
    Gap(u64),
    /// With so many instructions run.
    Window(u64),
}

pub struct Schedule {
    detail: Detail,
    state: State,
    /// The length of the run, and where in it the last phase began and the clock was last read.
    length: u64,
    phase_began: u64,
    read_at: u64,
    /// The length at which the next regular window is due. Windows that come at once do not move it.
    due: u64,
    /// The instructions in the last gap.
    skipped: u64,
    /// Of the present window.
    warming: u64,
    seed: u64,
    random: SmallRng,
}

impl Schedule {
    pub fn new(detail: Detail, seed: u64) -> Self {
        Self {
            detail,
            state: State::Gap(0),
            length: 0,
            phase_began: 0,
            read_at: 0,
            due: 0,
            skipped: 0,
            warming: 0,
            seed,
            random: SmallRng::seed_from_u64(seed),
        }
    }

    /// From the next turn on.
    pub fn set_detail(&mut self, detail: Detail) {
        self.detail = detail;
    }

    #[inline]
    pub fn is_timing(&self) -> bool {
        matches!(self.state, State::Window(_))
    }

    /// Whether the present turn is over.
    pub fn is_due(&self) -> bool {
        match (self.detail, self.state) {
            (Detail::Counted, _) | (Detail::Full, State::Window(_)) => false,
            (_, State::Gap(left)) => left == 0,
            (_, State::Window(run)) => run >= self.warming + MEASURED,
        }
    }

    /// The instructions that have been measured, if they are enough to learn from.
    pub fn measured(&self) -> Option<u64> {
        let State::Window(run) = self.state else {
            return None;
        };
        Some(run.saturating_sub(self.warming)).filter(|it| *it >= MEASURED)
    }

    /// Whether the next turn would be a window that follows a gap.
    pub fn is_window_due(&self) -> bool {
        self.detail == Detail::Sampled && self.state == State::Gap(0)
    }

    /// Leaves out that window, and the next ones up to so many in all.
    pub fn leave_out(&mut self, windows: u32) {
        let mut until = self.length;
        for _ in 0..windows {
            until = self.next_window_after(until);
        }
        self.state = State::Gap(until - self.length);
    }

    /// Begins the next turn, after any learning.
    pub fn turn(&mut self) -> Turn {
        self.state = match (self.detail, self.state) {
            (Detail::Counted, _) => return Turn::Count(u64::MAX),
            (Detail::Full, _) if self.measured().is_some() => State::Window(0),
            (Detail::Full, State::Gap(_)) => State::Window(0),
            (_, State::Gap(0)) => {
                self.warming = WARMING.start
                    + (hash(self.seed ^ self.due) >> 32) % (WARMING.end - WARMING.start);
                State::Window(0)
            }
            (_, State::Window(_)) if self.is_due() => {
                self.skipped = 0;
                State::Gap(self.next_window_after(self.length) - self.length)
            }
            (_, state) => state,
        };
        match self.state {
            State::Gap(left) => Turn::Warm(left),
            State::Window(_) if self.detail == Detail::Full => Turn::Time(u64::MAX),
            State::Window(run) => Turn::Time(self.warming + MEASURED - run),
        }
    }

    /// At random, so that no loop of the program's keeps step with the windows.
    fn next_window_after(&mut self, length: u64) -> u64 {
        while self.due <= length {
            let mean = (self.due / GAPS_A_RUN).min(self.due - self.phase_began);
            let mean = mean.clamp(SHORTEST_GAP, LONGEST_GAP);
            self.due +=
                WARMING.end + MEASURED + self.random.random_range(mean / 2..mean + mean / 2);
        }
        self.due
    }

    /// In a window, a block of so many instructions is about to run. Returns whether it is the first
    /// that is measured.
    pub fn begins_measuring(&mut self, instructions: u64) -> bool {
        let State::Window(run) = self.state else {
            return false;
        };
        self.state = State::Window(run + instructions);
        (run..run + instructions).contains(&self.warming)
    }

    /// How many instructions each one of the present window stands for.
    pub fn scale(&self) -> f64 {
        1.0 + self.skipped as f64 / (self.warming + MEASURED) as f64
    }

    /// Returns whether a new phase is likely to begin.
    pub fn end_stretch(&mut self, instructions: u64, misses: u64, has_read_clock: bool) -> bool {
        let length = instructions.saturating_add(misses * A_MISS);
        self.length = self.length.saturating_add(length);
        if let State::Gap(left) = &mut self.state {
            *left = left.saturating_sub(length);
            self.skipped = self.skipped.saturating_add(instructions);
        }
        has_read_clock
            && self.length - std::mem::replace(&mut self.read_at, self.length)
                > RARE_READING.min(self.length / RARE_READINGS_A_RUN)
    }

    /// Goes on with the run that `earlier` has followed so far, in a new phase.
    pub fn take_over_from(&mut self, earlier: &Self) {
        (self.length, self.read_at) = (earlier.length, earlier.read_at);
        self.begin_phase();
    }

    pub fn begin_phase(&mut self) {
        (self.phase_began, self.due) = (self.length, self.length);
        self.end_gap();
    }

    pub fn end_gap(&mut self) {
        if let State::Gap(left) = &mut self.state {
            *left = 0;
        }
    }
}
