//! Keeps the fault handler on the core of a thread that faults often, which halves what a fault
//! costs: neither has to wake an idle core. It also keeps the handler off a helper's core.

use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use tiervm_memory::HostThread;

/// After this long the scheduler may choose the core anew: another job may have come to it.
const LEASE: Duration = Duration::from_millis(150);
/// Faults are frequent if there is one for each such time.
const FREQUENT: Duration = Duration::from_millis(1);
const FEWEST_FAULTS: u32 = 8;

/// The cores that the process was given.
#[derive(Clone, Copy)]
pub struct Cores(Option<CpuSet>);

impl Cores {
    pub fn of_this_thread() -> Self {
        Self(sched_getaffinity(None).ok())
    }

    /// Lets the calling thread run on any of them but this one.
    pub fn avoid(self, core: usize) {
        if let Some(mut cores) = self.0.filter(|_| core < CpuSet::MAX_CPU) {
            cores.unset(core);
            confine(&cores, &[]);
        }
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
    /// When the lease or the count of faults began.
    since: Option<Instant>,
    faults: u32,
    is_pinned: bool,
}

impl Pin {
    /// Called at each entry, with the faults since the last. Only a thread that runs `alone` has the
    /// handlers to itself.
    pub fn update(
        &mut self,
        faults: u32,
        alone: bool,
        is_helped: bool,
        cores: Cores,
        handlers: impl FnOnce() -> Vec<HostThread>,
    ) {
        self.faults = self.faults.saturating_add(faults);
        if !self.is_pinned && !is_helped && self.faults < FEWEST_FAULTS {
            return;
        }
        let passed = self.since.map_or(Duration::MAX, |since| since.elapsed());
        let is_faulting = is_helped
            || passed < FREQUENT.saturating_mul(self.faults.saturating_add(FEWEST_FAULTS));
        match (self.is_pinned, is_faulting && alone) {
            (true, true) if passed < LEASE => return,
            (false, true) => confine(&tiervm_host::costs::this_core(), &handlers()),
            (true, _) => cores.release(&handlers()),
            (false, false) => {}
        }
        let is_pinned = !self.is_pinned && is_faulting && alone;
        *self = Self {
            since: Some(Instant::now()),
            faults: 0,
            is_pinned,
        };
    }

    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }
}
