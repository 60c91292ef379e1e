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
/// Timings that are kept, which brings the noise of their mean to a few percent.
const MEMORY: usize = 48;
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

/// The latest timings; at first, a guess.
struct Timings {
    latest: VecDeque<Span>,
    is_guess: bool,
}

impl Timings {
    fn guess(time: Span) -> Self {
        Self {
            latest: [time].into(),
            is_guess: true,
        }
    }

    fn add(&mut self, time: Span) {
        let kept = if std::mem::take(&mut self.is_guess) {
            0
        } else {
            MEMORY - 1
        };
        self.latest.truncate(kept);
        self.latest.push_front(time);
    }
}

pub struct HostMiss {
    host: Host,
    alone: Timings,
    streamed: Timings,
    /// The line that the program was about to miss at the last sample, and those before it.
    latest: Option<u64>,
    flushed: VecDeque<u64>,
}

impl HostMiss {
    pub fn new(host: Host) -> Self {
        Self {
            host,
            alone: Timings::guess(host.miss),
            streamed: Timings::guess(host.streamed_line),
            latest: None,
            flushed: VecDeque::new(),
        }
    }

    /// Not their mean, since misses that overlap wait for the slowest.
    pub fn times(&mut self) -> &[Span] {
        self.alone.latest.make_contiguous()
    }

    pub fn streamed_line(&self) -> Span {
        let times = &self.streamed.latest;
        times.iter().copied().sum::<Span>() / times.len() as f64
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
        let is_due = self.flushed.len() > WAIT.min(self.alone.latest.len() / 2 + 1);
        let target = is_due.then(|| self.flushed.pop_front())??;
        let warm_up = target ^ NEIGHBOUR;
        let may_be_loaded = program.is_touched(target) && program.is_touched(warm_up);
        may_be_loaded.then_some(GuestProbe { warm_up, target })
    }
}
