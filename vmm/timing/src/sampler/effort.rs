//! How much a trace has cost the host so far, and whether it is still the program's.

use tiervm_lookahead::{AccessKind, Step};

/// A trace is meant to end after this many instructions or timed misses, which each cost the host
/// some tens of microseconds.
const INSTRUCTIONS: f32 = 2000.0;
const TIMED_MISSES: f32 = 48.0;
/// Stores stall nothing until they fill the store buffer, so a trace takes in more of their misses.
const STORE_MISS: f32 = 1.0 / 3.0;
/// It is cut off at these multiples of that. After a miss it may go further, since many
/// instructions in a row may then be only a short burst between misses.
const CUT_OFF: f32 = 2.0;
const CUT_OFF_AFTER_A_MISS: f32 = 4.0;
/// More instructions than any CPU has in flight.
const BEYOND_THE_CPU: u32 = 600;
/// With more branches guessed, the trace is no longer the program's.
const MOST_GUESSES: u32 = 32;
/// A few accesses to unknown addresses follow any unknown result, and hide little.
const MOST_UNSEEN: f32 = 16.0;

#[derive(Clone, Copy, Default)]
pub struct Effort {
    instructions: u32,
    misses: f32,
    guesses: u32,
    unseen: usize,
}

impl Effort {
    pub fn add(&mut self, step: &Step, timed_misses: u32) {
        let accesses = step.accesses();
        let only_stores = accesses.iter().all(|it| it.kind == AccessKind::Store);
        self.instructions += 1;
        self.misses += timed_misses as f32 * if only_stores { STORE_MISS } else { 1.0 };
        self.guesses += u32::from(step.branch.is_some_and(|branch| branch.guessed));
        self.unseen += accesses.iter().filter(|it| it.address.is_none()).count();
    }

    /// As a share of what a trace is meant to cost.
    pub fn spent(&self) -> f32 {
        (self.instructions as f32 / INSTRUCTIONS).max(self.misses / TIMED_MISSES)
    }

    pub fn is_cut_off(&self) -> bool {
        let most = if self.misses > 0.0 {
            CUT_OFF_AFTER_A_MISS
        } else {
            CUT_OFF
        };
        self.spent() >= most
    }

    /// The CPU may have run this far ahead of the stop.
    pub fn is_early(&self) -> bool {
        self.instructions < BEYOND_THE_CPU
    }

    /// It has not, as the distance or a miss shows.
    pub fn is_beyond_the_cpu(&self) -> bool {
        !self.is_early() || self.misses > 0.0
    }

    pub fn has_guessed(&self) -> bool {
        self.guesses > 0
    }

    pub fn is_lost(&self) -> bool {
        self.guesses > MOST_GUESSES
    }

    /// Most of the accesses that may have missed had unknown addresses.
    pub fn is_blind(&self) -> bool {
        self.unseen as f32 > MOST_UNSEEN.max(self.misses)
    }
}
