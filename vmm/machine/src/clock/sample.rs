//! What a thread does when its timer has interrupted it: it asks the sampler, and tells the clock.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use kvm_ioctls::VcpuFd;
use tiervm_memory::HostThread;
use tiervm_units::EmulatedInstant;

use super::dial::Stretch;
use super::overhead::Seen;
use super::schedule::Schedule;
use super::thread::ThreadClock;
use super::timekeeper::Locked;
use super::tsc;
use crate::sampler::{Activity, AddressSpace, GuestProbe, RecentFaults, Sampler};

/// A sample that arrives later than this did not find the thread on a core.
const LATE_SAMPLE: i64 = 400_000;

/// How a thread must go on after a sample. Without a [`ClockPage`] it is always in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    InPlace,
    /// Through the stub that stamps the moment of its return.
    ThroughStub,
    /// Through the stub that first times the load named in its clock page.
    ThroughProbe,
}

/// What an ended thread leaves to the next. Threads that are shorter than the time between two
/// samples are then sampled as if they were one.
pub struct UnfinishedSample {
    pub sampler: Sampler,
    pub work: i64,
    pub timer_left: i64,
}

impl ThreadClock {
    /// Charges byte-addressable tiers for a copy that the VMM is about to make for this thread.
    pub fn copies(&mut self, space: &dyn AddressSpace, range: Range<u64>, writes: bool) {
        if !self.memory.uses_byte_tiers() {
            return;
        }
        let start = self.time_with_debts(&mut self.clock.time.schedule.lock());
        let delay = self.sampler.charge_copy(space, range, writes, start);
        if let Some((lane, vm)) = self.clock.time.schedule.lock().get(self.lane) {
            lane.delay(delay, self.clock.emulated);
            vm.cpus[lane.cpu].busy += lane.settle(Stretch::default());
        }
    }

    /// Takes a sample, if it was the timer that interrupted the vCPU.
    pub fn interrupted(&mut self, vcpu: &mut VcpuFd, space: &dyn AddressSpace) -> Resume {
        self.doorbell.kicked.store(false, SeqCst);
        let clock = self.clock.clone();
        let mut schedule = clock.time.schedule.lock();
        let due = schedule.get(self.lane);
        let Some((lane, vm)) = due.filter(|(lane, _)| self.exited >= lane.timer_expires) else {
            return Resume::InPlace;
        };
        let registers = vcpu.sync_regs_mut().regs;
        // Until an exception is delivered, the registers are still the program's.
        let exception = vcpu.sync_regs_mut().events.exception;
        if exception.injected != 0 || exception.pending != 0 {
            return Resume::InPlace;
        }
        let since_fault = lane.timer_expires - lane.fault_ended;
        let just_faulted = ((since_fault - self.off_core) as f64) < 2.0 * vm.overhead.unseen_cost();
        let minor_share = vm.overhead.minor_share(lane.window);
        let activity = Locked::unlocked(&mut schedule, || {
            let served = || self.memory.last_fault(HostThread::current());
            let recent = RecentFaults {
                just_served: just_faulted.then(served).flatten(),
                minor_share,
            };
            self.sampler.activity(&registers, space, recent)
        });
        let running = schedule.running().count();
        let others = schedule.lanes.iter().filter(|(id, _)| **id != self.lane);
        let awaited =
            others.filter(|(_, lane)| activity == Activity::Spinning && lane.is_running());
        let slowest_other = awaited.map(|(_, lane)| lane.time_by_now()).min();
        let Some((lane, vm)) = schedule.get(self.lane) else {
            return Resume::InPlace;
        };
        vm.breakdown.samples += 1;
        // A wait for a core follows a fault at once, or else lasts almost until the sample.
        let delay = self.exited - lane.timer_expires - vm.entry_cost();
        let set_aside = match activity {
            Activity::Faulting => since_fault < self.off_core - vm.overhead.way_back(),
            _ => self.off_core.min(delay) > vm.entry_cost(),
        };
        let window = lane.window;
        (self.pin).update(
            window.pager_faults > 1.0,
            running == 1,
            clock.time.cores,
            &vm.handlers,
        );
        let seen = match activity {
            Activity::InKernel => return Resume::InPlace,
            _ if lane.was_in_pager_at(lane.timer_expires) => Seen::Elsewhere,
            _ if set_aside && window.pager_faults > 0.0 => Seen::Elsewhere,
            _ if delay > LATE_SAMPLE && lane.faults_since_entry > 0 => Seen::Elsewhere,
            Activity::Faulting => Seen::Faulting,
            Activity::Working | Activity::Spinning => Seen::Working,
        };
        vm.overhead.learn(window, seen);
        if seen != Seen::Working {
            lane.overrun = window.overrun(delay as f64);
            return Resume::InPlace;
        }
        let work = std::mem::take(&mut lane.unsampled_work);
        if let Some(slowest) = slowest_other {
            vm.breakdown.spinning += tsc::duration(work);
            // It spins for a thread that is behind it, so the wait is of the host's making.
            let ahead = tsc::nanoseconds(lane.time_by_now() - slowest);
            lane.dial.take_back(ahead.min(work).max(0));
        }
        let page = lane.page;
        lane.in_stub = page.is_some();
        if let Some(ticks) = page.and_then(|page| page.take_probe_ticks()) {
            self.sampler.note_guest_probe(ticks);
        }
        let probe = (self.memory.uses_byte_tiers())
            .then(|| self.charge_byte_tiers(&mut schedule, &registers, space, tsc::duration(work)));
        match (page, probe.flatten()) {
            (None, _) => Resume::InPlace,
            (Some(_), None) => Resume::ThroughStub,
            (Some(page), Some(probe)) => {
                page.set_probe(probe);
                Resume::ThroughProbe
            }
        }
    }

    /// Its time, with what its clock has yet to show.
    fn time_with_debts(&self, schedule: &mut Schedule) -> EmulatedInstant {
        let owed = (schedule.get(self.lane)).map_or(0, |(lane, _)| lane.dial.behind());
        self.time_in(schedule) + tsc::duration(owed)
    }

    fn charge_byte_tiers(
        &mut self,
        schedule: &mut Locked,
        registers: &kvm_regs,
        space: &dyn AddressSpace,
        work: Duration,
    ) -> Option<GuestProbe> {
        let end = self.time_with_debts(schedule);
        let start = EmulatedInstant(end.0.saturating_sub(tiervm_units::nanos(work)));
        let charge = Locked::unlocked(schedule, || {
            self.sampler.charge(registers, space, start, work)
        });
        if let Some((lane, vm)) = schedule.get(self.lane) {
            vm.breakdown.tier_samples += 1;
            vm.breakdown.unattributed_samples += u64::from(!charge.attributed);
            lane.delay(charge.delay, self.clock.emulated);
            vm.cpus[lane.cpu].busy += lane.settle(Stretch::default());
        }
        charge.probe
    }
}
