//! What each thread can set for itself, and passes on to the threads and processes that it starts.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

/// Apart from the CPUs that `getcpu` names, these are only reported: no thread waits for a CPU.
#[derive(Clone, Default)]
pub struct Traits {
    /// Padded with zeros.
    pub name: [u8; 16],
    /// A bit for each CPU; none while it may use all.
    pub affinity: Option<Vec<u8>>,
    /// When it got those CPUs, and its CPU time then.
    pub bound_since: (EmulatedInstant, Duration),
    pub niceness: i32,
    /// With `SCHED_RESET_ON_FORK`, if that was given.
    pub policy: i32,
    pub priority: i32,
    /// In nanoseconds. Timers use none of it.
    pub timer_slack: u64,
    pub gains_no_privileges: bool,
}

impl Traits {
    pub fn is_real_time(policy: i32) -> bool {
        [libc::SCHED_FIFO, libc::SCHED_RR].contains(&(policy & !libc::SCHED_RESET_ON_FORK))
    }

    pub fn for_child(mut self, now: EmulatedInstant) -> Self {
        self.bound_since = (now, Duration::ZERO);
        if self.policy & libc::SCHED_RESET_ON_FORK != 0 {
            (self.policy, self.priority) = match Self::is_real_time(self.policy) {
                true => (libc::SCHED_OTHER, 0),
                false => (self.policy & !libc::SCHED_RESET_ON_FORK, 0),
            };
            self.niceness = self.niceness.max(0);
        }
        self
    }

    /// As a mask of whole words, on a machine with so many CPUs.
    pub fn cpus(&self, cpus: u32) -> Vec<u8> {
        self.affinity.clone().unwrap_or_else(|| {
            let mut mask = vec![0_u8; cpus.div_ceil(64) as usize * 8];
            (0..cpus as usize).for_each(|cpu| mask[cpu / 8] |= 1 << (cpu % 8));
            mask
        })
    }
}
