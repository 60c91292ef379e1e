//! One VM's view of the clock, and the pager's.

use std::sync::Arc;
use std::time::Duration;

use tiervm_memory::{Clock, CpuTime, HostThread};
use tiervm_units::EmulatedInstant;

use super::dial::Dial;
use super::lane::Lane;
use super::schedule::Schedule;
use super::thread::Ticket;
use super::timekeeper::{Alarm, Timekeeper};
use super::tsc;
use super::usage::cpu_time_of;
use super::wait::Waker;

/// Samples at the full rate after a fault or a scan, in case more faults follow.
pub(super) const ALERT_SAMPLES: u32 = 10;

/// Where a VM's time went. Durations are summed over its threads.
#[derive(Clone, Debug, Default)]
pub struct Breakdown {
    pub own_work: Duration,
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
    pub samples: u64,
    /// Samples of the program at work while a byte-addressable tier held pages.
    pub tier_samples: u64,
    /// Those among them for which the sampler could not find the memory that was waited for.
    pub unattributed_samples: u64,
}

pub struct VmClock {
    pub(super) time: Arc<Timekeeper>,
    pub(super) index: usize,
    pub(super) emulated: bool,
}

impl VmClock {
    pub fn now(&self) -> EmulatedInstant {
        self.time.now()
    }

    /// Adds a thread, which counts as running from `start` on.
    pub fn ticket(self: &Arc<Self>, start: EmulatedInstant) -> Ticket {
        let mut schedule = self.time.schedule.lock();
        let own = || schedule.lanes.values().filter(|lane| lane.vm == self.index);
        let cpu = (0..).find(|cpu| own().all(|lane| lane.cpu != *cpu));
        let cpu = cpu.unwrap_or_default();
        let id = schedule.new_id();
        let start = start.max(schedule.floor());
        let lane = Lane::new(self.index, cpu, start, Dial::new(schedule.noise_cutoff));
        let doorbell = lane.doorbell.clone();
        let vm = &mut schedule.vms[self.index];
        let cpus = vm.cpus.len().max(cpu + 1);
        vm.cpus.resize(cpus, CpuTime::default());
        if !vm.halted {
            schedule.hurry_all(tsc::now());
            schedule.lanes.insert(id, lane);
        }
        Ticket {
            clock: self.clone(),
            lane: id,
            doorbell,
        }
    }

    /// Calls `callback`, on a thread of the clock's, once the run's time has reached `deadline`.
    pub fn alarm(&self, deadline: EmulatedInstant, callback: Box<dyn FnOnce() + Send>) -> Alarm {
        Alarm {
            key: self.time.add_alarm(deadline, callback),
            time: self.time.clone(),
        }
    }

    /// `CLOCK_REALTIME` less the run's time.
    pub fn realtime_offset(&self) -> Duration {
        self.time.realtime_offset
    }

    /// The time that the VM's threads have been on a CPU, as the guest would count it.
    pub fn cpu_time(&self) -> Duration {
        let cpus = self.cpus().into_iter();
        cpus.map(|cpu| cpu.busy.saturating_sub(cpu.stalled)).sum()
    }

    pub fn breakdown(&self) -> Breakdown {
        const ENOUGH_FAULTS: u64 = 50;
        let mut schedule = self.time.schedule.lock();
        let live: i64 = self.lanes(&mut schedule).map(|lane| lane.own_work).sum();
        let vm = &schedule.vms[self.index];
        let own_work = tsc::duration(vm.past_work + live);
        let in_pager = vm.in_pager / vm.breakdown.pager_faults.max(1).cast_signed();
        let floor = tsc::duration(tsc::whole(vm.overhead.unseen_cost()) + in_pager);
        Breakdown {
            own_work,
            idle: schedule.idle + vm.breakdown.idle,
            overhead: tsc::duration(vm.wall_running).saturating_sub(own_work),
            fault_floor: (vm.breakdown.pager_faults >= ENOUGH_FAULTS).then_some(floor),
            ..vm.breakdown.clone()
        }
    }

    pub(super) fn waker(&self, lane: u64) -> Waker {
        let time = self.time.clone();
        Waker { time, lane }
    }

    fn lanes<'a>(&self, schedule: &'a mut Schedule) -> impl Iterator<Item = &'a mut Lane> {
        let index = self.index;
        (schedule.lanes.values_mut()).filter(move |lane| lane.vm == index)
    }
}

impl Clock for VmClock {
    fn now(&self) -> EmulatedInstant {
        self.time.now()
    }

    fn is_real(&self) -> bool {
        !self.emulated
    }

    fn call_at(&self, deadline: EmulatedInstant, wake: Box<dyn FnOnce() + Send>) {
        self.time.add_alarm(deadline, wake);
    }

    fn handles_faults(&self, handler: HostThread) {
        let mut schedule = self.time.schedule.lock();
        schedule.vms[self.index].handlers.push(handler);
    }

    fn fault_begins(&self, thread: HostThread) -> EmulatedInstant {
        let now = tsc::now();
        let mut schedule = self.time.schedule.lock();
        let wall_time = schedule.wall_time(now);
        let Some((lane, vm)) = schedule.lane_of(thread).and_then(|id| schedule.get(id)) else {
            self.time.advance(&mut schedule);
            return schedule.floor();
        };
        if lane.is_in_guest() {
            let unseen = vm.overhead.way_out();
            let left = (now - unseen).min(lane.timer_expires);
            let mut stretch = lane.stretch(now, left, self.emulated);
            // What exceeds the thread's time on a core, the host gave to something else.
            let cpu = cpu_time_of(thread);
            let on_core = cpu - std::mem::replace(&mut lane.cpu_time, cpu) - unseen;
            let lost = (stretch.length - on_core).max(0);
            lane.window.in_guest -= lost as f64;
            lane.window.set_aside += lost as f64;
            stretch.work -= lost;
            vm.cut_noise(lane, &mut stretch);
            vm.cpus[lane.cpu].busy += lane.settle(stretch);
            lane.window.pager_faults += 1.0;
            lane.faults_since_entry += 1;
            lane.hurry(now, ALERT_SAMPLES);
            vm.breakdown.pager_faults += 1;
        }
        lane.faulting = true;
        lane.fault_began = now;
        if self.emulated { lane.time } else { wall_time }
    }

    fn fault_ends(&self, thread: HostThread, began: EmulatedInstant, resume: EmulatedInstant) {
        let mut schedule = self.time.schedule.lock();
        let mut stall = resume - began;
        if !self.emulated && !stall.is_zero() {
            // The way out of the guest and back in is part of the stall, as the guest sees it.
            let unseen = tsc::whole(schedule.vms[self.index].overhead.unseen_cost());
            let until = schedule.started + tsc::nanoseconds(resume - EmulatedInstant::START);
            super::timekeeper::Locked::unlocked(&mut schedule, || tsc::stall_until(until - unseen));
            stall = schedule.wall_time(tsc::now() + unseen) - began;
        }
        let now = tsc::now();
        let (cpu, vm) = match schedule.lane_of(thread).and_then(|id| schedule.get(id)) {
            Some((lane, vm)) => {
                lane.faulting = false;
                lane.fault_ended = now;
                lane.time = lane.time.max(resume);
                if lane.is_in_guest() {
                    let in_pager = now - lane.fault_began.max(lane.entered);
                    lane.window.in_pager += in_pager as f64;
                    let stalled = tsc::nanoseconds(stall) * i64::from(!self.emulated);
                    vm.in_pager += (now - lane.fault_began - stalled).max(0);
                    lane.resume(now, vm.overhead.way_back(), self.emulated);
                }
                (lane.cpu, vm)
            }
            // KVM's own workers and device threads fault on behalf of some vCPU.
            None => (0, &mut schedule.vms[self.index]),
        };
        if let Some(cpu) = vm.cpus.get_mut(cpu) {
            cpu.busy += stall;
            cpu.stalled += stall;
        }
        self.time.advance(&mut schedule);
    }

    fn steal(&self, time: Duration) {
        let mut schedule = self.time.schedule.lock();
        let (mut payers, waiting): (Vec<_>, Vec<_>) = self
            .lanes(&mut schedule)
            .partition(|lane| lane.is_running());
        if payers.is_empty() {
            payers.extend(waiting.into_iter().max_by_key(|lane| lane.time));
        }
        let share = time / u32::try_from(payers.len().max(1)).unwrap_or(u32::MAX);
        for lane in payers {
            lane.delay(share, self.emulated);
            lane.hurry(tsc::now(), 1);
        }
    }

    fn running_threads(&self) -> u32 {
        let mut schedule = self.time.schedule.lock();
        let running = self.lanes(&mut schedule).filter(|lane| lane.is_running());
        running.count().try_into().unwrap_or(u32::MAX)
    }

    fn cpus(&self) -> Vec<CpuTime> {
        self.time.schedule.lock().vms[self.index].cpus.clone()
    }

    fn costs_changed(&self) {
        let now = tsc::now();
        let mut schedule = self.time.schedule.lock();
        self.lanes(&mut schedule)
            .for_each(|lane| lane.hurry(now, ALERT_SAMPLES));
    }

    fn mappings_dropped(&self) {
        self.costs_changed();
        let mut schedule = self.time.schedule.lock();
        (self.lanes(&mut schedule)).for_each(|lane| lane.expect_faults(self.emulated));
    }

    fn halt(&self) {
        let mut schedule = self.time.schedule.lock();
        schedule.vms[self.index].halted = true;
        let own = (schedule.lanes.iter()).filter(|(_, lane)| lane.vm == self.index);
        for id in own.map(|(id, _)| *id).collect::<Vec<_>>() {
            schedule.remove(id);
        }
        self.time.moved.notify_all();
        self.time.advance(&mut schedule);
    }
}
