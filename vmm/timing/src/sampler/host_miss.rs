//! What misses take on the host: one by itself, page walk included, and each of a stream.
//!
//! Both drift, and the first depends on how much memory the program roams over. So the guest itself
//! times a load as it goes back to work: of a line that the program missed a while ago, flushed since.

use std::collections::VecDeque;

use tiervm_units::PAGE_BYTES;

use super::program::{LINE, Program};
use crate::{Host, Span};

/// Samples for which a flushed line waits, until the caches have forgotten how the sampler found
/// its page. The first few wait less, so that a short run has a figure too.
const WAIT: usize = 16;
/// The mean rests on this many loads, which brings its noise to a few percent.
const MEMORY: u32 = 48;
/// What took this many times as long as at the start was interrupted, or faulted.
const SLOWEST: f64 = 12.0;

/// Leads to a page under the same page table, whose entry is in another line of it.
const NEIGHBOUR: u64 = 16 * PAGE_BYTES + 16 * LINE;

/// A load to be timed inside the guest.
#[derive(Clone, Copy, Debug)]
pub struct GuestProbe {
    /// Loaded first, to warm the upper levels of the page tables again after the exit.
    pub warm_up: u64,
    pub target: u64,
}

/// The mean of the latest timings. Its first value is only a guess, which the first timing replaces.
struct Mean {
    time: Span,
    count: u32,
}

impl Mean {
    fn guess(time: Span) -> Self {
        Self { time, count: 0 }
    }

    fn add(&mut self, time: Span) {
        self.count = (self.count + 1).min(MEMORY);
        self.time += (time - self.time) / f64::from(self.count);
    }
}

pub struct HostMiss {
    host: Host,
    alone: Mean,
    streamed: Mean,
    /// The line that the program was about to miss at the last sample, and those before it.
    latest: Option<u64>,
    flushed: VecDeque<u64>,
}

impl HostMiss {
    pub fn new(host: Host) -> Self {
        Self {
            host,
            alone: Mean::guess(host.miss),
            streamed: Mean::guess(host.streamed_line),
            latest: None,
            flushed: VecDeque::new(),
        }
    }

    pub fn time(&self) -> Span {
        self.alone.time
    }

    pub fn streamed_line(&self) -> Span {
        self.streamed.time
    }

    pub fn note_streamed_line(&mut self, time: Span) {
        if time < self.host.streamed_line * SLOWEST {
            self.streamed.add(time);
        }
    }

    pub fn note_probe(&mut self, time: Span) {
        if (self.host.slowest_hit..self.host.miss * SLOWEST).contains(&time) {
            self.alone.add(time);
        }
    }

    /// Takes in a line that the program is about to miss, and returns a probe if one is due.
    pub fn next_probe(
        &mut self,
        program: &mut impl Program,
        missed: Option<u64>,
    ) -> Option<GuestProbe> {
        if let Some(line) = std::mem::replace(&mut self.latest, missed)
            && program.is_touched(line)
        {
            program.flush(line);
            self.flushed.push_back(line);
        }
        missed?;
        let is_due = self.flushed.len() > WAIT.min(self.alone.count as usize / 2 + 1);
        let target = is_due.then(|| self.flushed.pop_front())??;
        let warm_up = target ^ NEIGHBOUR;
        let may_be_loaded = program.is_touched(target) && program.is_touched(warm_up);
        may_be_loaded.then_some(GuestProbe { warm_up, target })
    }
}
