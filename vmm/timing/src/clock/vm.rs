//! One VM's totals.

use std::time::Duration;

use super::overhead::Overhead;
use super::thread::{Thread, UnfinishedWindow};
use super::{Clock, ThreadId, VmId};
use crate::{Host, Span};

/// With fewer, the mean cost of a fault is still mostly the first guess.
const ENOUGH_FAULTS: u64 = 50;

/// Where a VM's time went. Durations are summed over its threads.
#[derive(Clone, Debug, Default)]
pub struct Breakdown {
    pub own_work: Duration,
    /// Time stalled on misses as if every page were in the profile's DRAM; `own_work` is the work
    /// outside such stalls. Zero where the host's DRAM stays in `own_work`.
    pub dram_stall: Duration,
    /// The sampling variance of the byte-addressable tiers' total delay, in seconds squared.
    pub tier_delay_variance: f64,
    /// The part of `own_work` and `dram_stall` in which the program could not be followed.
    pub unattributed: Duration,
    /// Own work done while faults to the pager were frequent.
    pub work_in_fault_windows: Duration,
    /// Pager faults taken while several threads of the run were running.
    pub faults_on_shared_cores: u64,
    /// Emulated time in which no thread of the run was running, or a Linux vCPU's halted time.
    pub idle: Duration,
    /// Wall time that threads neither worked nor waited for the guest's own reasons. The emulated
    /// clock leaves it out, and the real one does not.
    pub overhead: Duration,
    /// The mean wall time of a fault that goes to the pager, once there have been enough to tell.
    pub fault_floor: Option<Duration>,
    /// What `time.noise_cutoff` took out of the own work.
    pub noise_cut: Duration,
    /// Own work that samples found to be one thread spinning for another.
    pub spinning: Duration,
    /// The app guest's system calls and exceptions.
    pub traps: u64,
    pub pager_faults: u64,
    /// Those that the host's kernel served by itself, as after a scan.
    pub minor_faults: u64,
    pub samples: u64,
    /// Those at which the sampler traced the program.
    pub tier_samples: u64,
    /// Those among them at which it could not follow the program.
    pub unattributed_samples: u64,
}

/// One guest CPU's totals since the VM started.
#[derive(Clone, Copy, Debug, Default)]
pub struct CpuTime {
    /// Not idle: running or stalled.
    pub busy: Duration,
    /// Waiting for a page or for reclaim.
    pub stalled: Duration,
    /// The part of that which is memory pressure, and the part that waits for a device.
    pub under_pressure: Duration,
    pub in_io: Duration,
}

impl CpuTime {
    /// What the guest would count as CPU time.
    pub fn on_cpu(self) -> Duration {
        self.busy.saturating_sub(self.stalled)
    }
}

pub(super) struct Vm {
    pub cpus: Vec<CpuTime>,
    pub overhead: Overhead,
    pub breakdown: Breakdown,
    /// The own work of the threads that have ended.
    pub past_work: Span,
    /// The host's own memory stalls, which the threads' own work includes and the result does not.
    pub host_stall: Span,
    pub work_in_fault_windows: Span,
    /// Wall time that threads were not waiting, and the part of it in which the pager was at work.
    pub wall_running: Span,
    pub in_pager: Span,
    pub unfinished_windows: Vec<UnfinishedWindow>,
    pub halted: bool,
}

impl Vm {
    pub fn new(host: &Host) -> Self {
        Self {
            cpus: Vec::new(),
            overhead: Overhead::new(host),
            breakdown: Breakdown::default(),
            past_work: Span::ZERO,
            host_stall: Span::ZERO,
            work_in_fault_windows: Span::ZERO,
            wall_running: Span::ZERO,
            in_pager: Span::ZERO,
            unfinished_windows: Vec::new(),
            halted: false,
        }
    }

    /// Returns what the CPU has run for earlier threads.
    pub fn open_cpu(&mut self, cpu: usize) -> CpuTime {
        (self.cpus).resize(self.cpus.len().max(cpu + 1), CpuTime::default());
        self.cpus[cpu]
    }

    /// Moves a thread's time on by `step`, for which its CPU was busy.
    pub fn run_for(&mut self, thread: &mut Thread, step: Span) {
        thread.time += step.duration();
        self.cpus[thread.cpu].busy += step.duration();
    }
}

impl Clock {
    pub fn breakdown(&self, id: VmId) -> Breakdown {
        let vm = &self.vms[id.0];
        let own_work = vm.past_work + self.threads_of(id).map(|thread| thread.own_work).sum();
        let faults = vm.breakdown.pager_faults;
        let floor = vm.overhead.unseen_cost() + vm.in_pager / faults.max(1) as f64;
        Breakdown {
            own_work: (own_work - vm.host_stall).duration(),
            work_in_fault_windows: vm.work_in_fault_windows.duration(),
            idle: self.idle + vm.breakdown.idle,
            overhead: (vm.wall_running - own_work.positive()).duration(),
            fault_floor: (faults >= ENOUGH_FAULTS).then_some(floor.duration()),
            ..vm.breakdown.clone()
        }
    }

    /// Indexed by CPU; the list never shrinks.
    pub fn cpus(&self, vm: VmId) -> &[CpuTime] {
        &self.vms[vm.0].cpus
    }

    /// The time that a thread has been on a CPU, as the guest would count it.
    pub fn cpu_time_of(&self, id: ThreadId) -> Duration {
        self.threads.get(&id).map_or(Duration::ZERO, |thread| {
            let on_cpu = self.cpus(thread.vm)[thread.cpu].on_cpu();
            on_cpu.saturating_sub(thread.cpu_time_before)
        })
    }

    pub fn tier_delay_of(&self, id: ThreadId) -> Duration {
        (self.threads.get(&id)).map_or(Duration::ZERO, |thread| thread.tier_delay.duration())
    }

    pub fn running_threads(&self, vm: VmId) -> usize {
        self.running().filter(|thread| thread.vm == vm).count()
    }
}
