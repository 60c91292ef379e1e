//! Keeps the fault handler on the core of a thread that faults often, which halves what a fault
//! costs: neither has to wake an idle core.

use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use tiervm_memory::HostThread;

/// Samples after which the scheduler may choose the core anew: another job may have come to it.
const LEASE: u32 = 150;
/// So many without faults end it early.
const QUIET_SAMPLES: u32 = 10;

/// The cores that the process was given.
#[derive(Clone, Copy)]
pub struct Cores(Option<CpuSet>);

impl Cores {
    pub fn of_this_thread() -> Self {
        Self(sched_getaffinity(None).ok())
    }

    /// Lets the calling thread and the handlers run on any of them.
    pub fn release(self, handlers: &[HostThread]) {
        if let Some(cores) = self.0 {
            confine(&cores, handlers);
        }
    }
}

/// Affinity is only for speed, so a refusal changes nothing that matters.
fn confine(cores: &CpuSet, handlers: &[HostThread]) {
    let _ = sched_setaffinity(None, cores);
    for handler in handlers.iter().filter_map(|thread| Pid::from_raw(thread.0)) {
        let _ = sched_setaffinity(Some(handler), cores);
    }
}

#[derive(Default)]
pub struct Pin {
    samples_left: u32,
}

impl Pin {
    /// Called at each sample. Only a thread that runs `alone` has the handlers to itself.
    pub fn update(
        &mut self,
        faulting: bool,
        alone: bool,
        cores: Cores,
        handlers: impl FnOnce() -> Vec<HostThread>,
    ) {
        if self.samples_left == 1 || self.samples_left > 0 && !alone {
            self.samples_left = 0;
            cores.release(&handlers());
        } else if self.samples_left > 0 {
            let used = if faulting { 1 } else { LEASE / QUIET_SAMPLES };
            self.samples_left = self.samples_left.saturating_sub(used).max(1);
        } else if faulting && alone {
            confine(&crate::host::this_core(), &handlers());
            self.samples_left = LEASE;
        }
    }

    pub fn is_pinned(&self) -> bool {
        self.samples_left > 0
    }
}
