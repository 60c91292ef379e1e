//! What a thread has spent. It outlasts the thread's place on the clock, which ends with its VM.

use std::ops::Add;
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_memory::FaultKind;
use tiervm_timing::clock::{Clock, ThreadId};

#[derive(Clone, Copy, Debug, Default)]
pub struct Spending {
    /// Its time on a CPU, as the guest would count it.
    pub cpu_time: Duration,
    pub tier_delay: Duration,
    /// By [`FaultKind`].
    pub faults: [u64; 2],
}

impl Add for Spending {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cpu_time: self.cpu_time + other.cpu_time,
            tier_delay: self.tier_delay + other.tier_delay,
            faults: [0, 1].map(|kind| self.faults[kind] + other.faults[kind]),
        }
    }
}

/// Nothing else is locked while this is.
#[derive(Default)]
pub(super) struct Account(Mutex<Spending>);

impl Account {
    /// Takes over the clock's figures, while it has any.
    pub fn settle(&self, clock: &Clock, id: ThreadId) -> Spending {
        let mut spent = self.0.lock();
        if !clock.has_ended(id) {
            (spent.cpu_time, spent.tier_delay) = (clock.cpu_time_of(id), clock.tier_delay_of(id));
        }
        *spent
    }

    pub fn count_faults(&self, kind: FaultKind, count: u64) {
        self.0.lock().faults[kind as usize] += count;
    }
}
