//! Finds the loop in which a stretch has ended, if that only waits for a line of a device to change.

use super::{Deed, Touch};
use crate::op::Class;
use crate::timer::Total;
use crate::{Access, Op, hash};

/// A longer loop is taken to do work.
const MOST_BLOCKS: usize = 16;
const MOST_INSTRUCTIONS: u64 = 64;
const FEWEST_TURNS: usize = 3;

/// The turns of a loop, after its first, that read the same lines of a device and write none.
#[derive(Clone, Debug)]
pub struct Poll {
    pub offsets: Vec<u64>,
    pub nanoseconds: f64,
    pub instructions: u64,
    /// It changes nothing but general registers.
    pub is_plain: bool,
}

struct Step {
    /// Of the block's address and those of its accesses.
    hash: u64,
    instructions: u64,
    is_plain: bool,
    /// The stretch's touches and its time, up to the block's end.
    touches: usize,
    time: Total,
}

#[derive(Default)]
pub(crate) struct Polls {
    steps: Vec<Step>,
    /// Of the block that is yet to be noted.
    hash: u64,
    has_stored: bool,
}

fn is_plain(op: &Op) -> bool {
    use Class::{Address, Branch, Free, Integer, LoadFence, MemoryFence, Pause, Shift, StoreFence};
    op.x87.is_none()
        && matches!(
            op.class,
            Free | Integer
                | Shift
                | Address
                | Branch
                | MemoryFence
                | StoreFence
                | LoadFence
                | Pause
        )
}

impl Polls {
    pub fn note_access(&mut self, access: &Access) {
        self.hash = hash(self.hash.rotate_left(32) ^ access.address);
        self.has_stored |= access.writes;
    }

    pub fn note_block(&mut self, address: u64, ops: &[Op], touches: usize, time: Total) {
        self.steps.push(Step {
            hash: hash(std::mem::take(&mut self.hash).rotate_left(32) ^ address),
            instructions: ops.len() as u64,
            is_plain: !std::mem::take(&mut self.has_stored) && ops.iter().all(is_plain),
            touches,
            time,
        });
    }

    /// Ends a stretch. If that was polling, this takes the loop's touches away, and also returns its time.
    pub fn end(&mut self, touches: &mut Vec<Touch>) -> Option<(Poll, Total)> {
        let found = (1..=MOST_BLOCKS).find_map(|period| self.poll_of(period, touches));
        self.steps.clear();
        found
    }

    fn poll_of(&self, period: usize, touches: &mut Vec<Touch>) -> Option<(Poll, Total)> {
        let (steps, last) = (&self.steps, self.steps.last()?);
        let pairs = steps.iter().rev().zip(steps.iter().rev().skip(period));
        let repeats = pairs.take_while(|(a, b)| a.hash == b.hash).count();
        if repeats < (FEWEST_TURNS - 1) * period || last.touches != touches.len() {
            return None;
        }
        let (before, rest) = (
            &steps[steps.len() - repeats - 1],
            &steps[steps.len() - repeats..],
        );
        let (turn, touched) = (
            &rest[..period],
            &touches[before.touches..rest[period - 1].touches],
        );
        let count = |steps: &[Step]| steps.iter().map(|it| it.instructions).sum::<u64>();
        let loads = touched.iter().filter(|it| it.deed == Deed::Load);
        let offsets = Vec::from_iter(loads.map(|it| it.offset));
        let writes = |it: &Touch| matches!(it.deed, Deed::Store | Deed::Modify | Deed::Stream);
        if offsets.is_empty() || touched.iter().any(writes) || count(turn) > MOST_INSTRUCTIONS {
            return None;
        }
        touches.truncate(before.touches);
        let poll = Poll {
            offsets,
            nanoseconds: 0.0,
            instructions: count(rest),
            is_plain: turn.iter().all(|it| it.is_plain),
        };
        Some((poll, last.time.less(before.time)))
    }
}
