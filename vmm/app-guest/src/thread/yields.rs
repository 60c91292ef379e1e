//! Shortens loops that wait by calling `sched_yield`.
//!
//! A turn of such a loop costs the host a hundred times what it costs the guest, and other threads
//! cannot run far ahead of it. So a long spin rests between turns, and ends at most an eighth late.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

/// With more than this between two calls, the thread is doing work.
const LONGEST_TURN: Duration = Duration::from_micros(10);
const TURNS_BEFORE_RESTING: u32 = 16;
const LONGEST_REST: Duration = Duration::from_micros(200);

#[derive(Default)]
pub struct Yields {
    began: EmulatedInstant,
    last: EmulatedInstant,
    turns: u32,
}

impl Yields {
    pub fn rest_until(&mut self, now: EmulatedInstant) -> Option<EmulatedInstant> {
        if now - self.last > LONGEST_TURN {
            (self.began, self.turns) = (now, 0);
        }
        (self.last, self.turns) = (now, self.turns.saturating_add(1));
        let rest = ((now - self.began) / 8).min(LONGEST_REST);
        (self.turns > TURNS_BEFORE_RESTING).then(|| now + rest)
    }

    pub fn rested(&mut self, now: EmulatedInstant) {
        self.last = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turns that a loop takes to wait for a millisecond, and when it ends.
    fn wait(turn: Duration) -> (u32, EmulatedInstant) {
        let (mut spin, mut now, mut turns) = (Yields::default(), EmulatedInstant::START, 0);
        while now.0 < 1_000_000 {
            now = spin.rest_until(now + turn).unwrap_or(now + turn);
            spin.rested(now);
            turns += 1;
        }
        (turns, now)
    }

    #[test]
    fn a_spin_rests_and_a_loop_that_works_does_not() {
        let (turns, end) = wait(Duration::from_nanos(200));
        assert!(turns < 100 && end.0 <= 1_126_000);
        assert_eq!(wait(Duration::from_micros(20)).0, 50);
    }
}
