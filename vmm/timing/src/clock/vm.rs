//! One VM's totals.

use std::collections::BTreeSet;
use std::time::Duration;

use tiervm_units::{CpuTime, EmulatedInstant};

use super::cores::Cores;
use super::critical::CriticalPath;
use super::{Clock, ThreadId, VmId, Work};
use crate::{Host, Span, Wall};

/// With fewer, the mean cost of a fault says little.
const ENOUGH_FAULTS: u64 = 50;

/// Where a VM's time went. Durations are summed over its threads.
#[derive(Clone, Debug, Default)]
pub struct Breakdown {
    /// What the program and its kernel would take if nothing missed the last level of cache. On the real
    /// clock it is the threads' time on the host's cores.
    pub own_work: Duration,
    /// What misses add to that, as if every page were in the profile's DRAM.
    pub dram_stall: Duration,
    pub first_touches: Duration,
    /// The sampling variances of those three together, and of the byte-addressable tiers' delay, in
    /// seconds squared.
    pub variances: [f64; 2],
    /// What tiers and reclaim have delayed the threads by, and how much later that has made the VM.
    pub delay: Duration,
    pub critical_delay: Duration,
    /// Emulated time in which no thread of the run was running, or a Linux vCPU's halted time.
    pub idle: Duration,
    /// Time that threads waited for each other in loops that were not run.
    pub spinning: Duration,
    /// Time that threads waited for one of the VM's cores, of which there are so many.
    pub core_wait: Duration,
    pub cores: usize,
    /// Time that threads waited for a lock or a line that another had, beyond their waits in the kernel.
    pub contention: Duration,
    /// Wall time that threads neither worked nor waited for the guest's own reasons.
    pub overhead: Duration,
    /// The mean wall time of a fault that goes to the pager, once there have been enough to tell.
    pub fault_floor: Option<Duration>,
    /// The app guest's system calls and signals.
    pub traps: u64,
    /// The processor's windows, or the real clock's samples.
    pub samples: u64,
    /// Those in which the program was followed.
    pub tier_samples: u64,
    /// Those of the real clock's in which it could not be, and the work that they stood for.
    pub unattributed_samples: u64,
    pub unattributed: Duration,
}

pub(super) struct Vm {
    pub threads: BTreeSet<ThreadId>,
    running: usize,
    pub cores: Cores,
    /// What its threads have had of those, as the guest would count it.
    pub cpu_time: Duration,
    free_numbers: BTreeSet<usize>,
    pub spent: Work,
    pub critical: CriticalPath,
    pub counts: Breakdown,
    /// Wall time that threads have had seats, and up to when that is counted.
    pub wall_running: Span,
    counted_until: Wall,
    pub in_pager: Span,
    pub pager_faults: u64,
    pub halted: bool,
}

impl Vm {
    pub fn new(cores: usize) -> Self {
        Self {
            threads: BTreeSet::new(),
            running: 0,
            cores: Cores::new(cores),
            cpu_time: Duration::ZERO,
            free_numbers: BTreeSet::new(),
            spent: Work::default(),
            critical: CriticalPath::default(),
            counts: Breakdown::default(),
            wall_running: Span::ZERO,
            counted_until: Wall::ORIGIN,
            in_pager: Span::ZERO,
            pager_faults: 0,
            halted: false,
        }
    }

    /// Returns the thread's number.
    pub fn admit(&mut self, id: ThreadId) -> usize {
        self.threads.insert(id);
        (self.free_numbers.pop_first()).unwrap_or(self.threads.len() - 1)
    }

    pub fn dismiss(&mut self, id: ThreadId, number: usize) {
        self.threads.remove(&id);
        self.free_numbers.insert(number);
    }

    fn uncounted(&self, now: Wall, is_paused: bool) -> Span {
        (now - self.counted_until) * if is_paused { 0.0 } else { self.running as f64 }
    }

    pub fn count_wall_time(&mut self, now: Wall, is_paused: bool) {
        self.wall_running += self.uncounted(now, is_paused);
        self.counted_until = now;
    }

    /// A thread starts to run, or stops.
    pub fn count_running(&mut self, starts: bool, now: Wall, is_paused: bool) {
        self.count_wall_time(now, is_paused);
        self.running = if starts {
            self.running + 1
        } else {
            self.running - 1
        };
    }
}

impl Clock {
    pub fn breakdown(&self, id: VmId, host: &Host, now: Wall) -> Breakdown {
        let vm = &self.vms[id.0];
        let floor = host.pager_fault + vm.in_pager / vm.pager_faults.max(1) as f64;
        Breakdown {
            own_work: vm.spent.own.duration(),
            dram_stall: vm.spent.dram_stall.duration(),
            first_touches: vm.spent.first_touches.duration(),
            delay: vm.critical.delay.duration(),
            critical_delay: vm.critical.lag().duration(),
            core_wait: vm.cores.waited,
            cores: vm.cores.count,
            idle: self.idle + vm.counts.idle,
            overhead: (vm.wall_running + vm.uncounted(now, self.paused) - vm.spent.own).duration(),
            fault_floor: (vm.pager_faults >= ENOUGH_FAULTS).then_some(floor.duration()),
            ..vm.counts.clone()
        }
    }

    /// Indexed by core; the list never shrinks.
    pub fn cpus(&self, vm: VmId) -> impl Iterator<Item = CpuTime> {
        // The real clock's work is reported late, so none of it lies ahead.
        let until = if self.emulated {
            self.time
        } else {
            EmulatedInstant(u64::MAX)
        };
        self.vms[vm.0].cores.totals(until)
    }

    /// The time that a VM's threads have been on a CPU, as the guest would count it.
    pub fn cpu_time(&self, vm: VmId) -> Duration {
        self.vms[vm.0].cpu_time
    }

    /// What its threads have waited for cores on which reclaim ran.
    pub fn lost_to_reclaim(&self, vm: VmId) -> Duration {
        let cores = &self.vms[vm.0].cores;
        cores.lost_to_reclaim.min(cores.waited)
    }

    /// The time that a thread has been on a CPU, as the guest would count it.
    pub fn cpu_time_of(&self, id: ThreadId) -> Duration {
        self.threads
            .get(&id)
            .map_or(Duration::ZERO, |thread| thread.cpu_time)
    }

    pub fn tier_delay_of(&self, id: ThreadId) -> Duration {
        (self.threads.get(&id)).map_or(Duration::ZERO, |thread| thread.tier_delay.duration())
    }

    pub fn thread_count(&self, vm: VmId) -> usize {
        self.vms[vm.0].threads.len()
    }
}
