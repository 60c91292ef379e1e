//! A vCPU thread's own handle on the clock: the checkpoints around `KVM_RUN`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kvm_ioctls::{SyncReg, VcpuFd};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_memory::{HostThread, Memory};
use tiervm_units::EmulatedInstant;

use super::affinity::Pin;
use super::dial::Dial;
use super::lane::{Phase, SAMPLE_INTERVAL};
use super::page::ClockPage;
use super::sample::UnfinishedSample;
use super::schedule::{LaneId, Schedule};
use super::timekeeper::Locked;
use super::tsc::{self, Wall};
use super::usage::{Usage, own_cpu_time};
use super::vm::{ALERT_SAMPLES, VmClock};
use super::wait::{Doorbell, Waker};
use crate::kick::{self, Target, Timer};
use crate::sampler::Sampler;

/// With nothing to sample for, a thread still stops this often, to shed time that the host gave
/// to others.
const HEARTBEAT: i64 = 25_000_000;
/// Off its core for longer than this, a thread was set aside by the host.
const DESCHEDULED: i64 = 30_000;

/// A thread's place on the clock, from before its host thread exists. Dropping it gives that up.
pub struct Ticket {
    pub(super) clock: Arc<VmClock>,
    pub(super) lane: LaneId,
    pub(super) doorbell: Arc<Doorbell>,
}

impl Ticket {
    pub fn waker(&self) -> Waker {
        self.clock.waker(self.lane)
    }

    /// To be called on the host thread that will run `vcpu`.
    pub fn start(
        self,
        vcpu: &mut VcpuFd,
        memory: Arc<Memory>,
        page: Option<ClockPage>,
    ) -> io::Result<ThreadClock> {
        let (target, timer) = (Target::new(vcpu)?, Timer::new()?);
        self.doorbell.open()?;
        vcpu.set_sync_valid_reg(SyncReg::Register);
        vcpu.set_sync_valid_reg(SyncReg::VcpuEvents);
        let time = &self.clock.time;
        // The thread that made this one may have been pinned.
        time.cores.release(&[]);
        let mut schedule = time.schedule.lock();
        if let Some(page) = page {
            page.reset(schedule.emulated, tiervm_units::nanos(time.realtime_offset));
            page.publish(schedule.started, 0, Dial::new(None).set());
        }
        let mut inherited = None;
        if let Some((lane, vm)) = schedule.get(self.lane) {
            inherited = vm.unfinished_samples.pop();
            lane.unsampled_work = inherited.as_ref().map_or(0, |it| it.work);
            lane.thread = Some(HostThread::current());
            lane.timer = Some(timer);
            lane.page = page;
            lane.alert = ALERT_SAMPLES;
        }
        drop(schedule);
        let (sampler, timer_left) = match inherited {
            Some(it) => (it.sampler, Some(it.timer_left)),
            None => (Sampler::new(memory.clone()), None),
        };
        Ok(ThreadClock {
            clock: self.clock.clone(),
            lane: self.lane,
            doorbell: self.doorbell.clone(),
            sampler,
            random: SmallRng::seed_from_u64(tsc::ticks()),
            pin: Pin::default(),
            usage: Usage::now(),
            counted_until: tsc::now(),
            exited: 0,
            off_core: 0,
            timer_left,
            cpu_before: None,
            memory,
            _target: target,
            _ticket: self,
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut schedule = self.clock.time.schedule.lock();
        schedule.remove(self.lane);
        self.clock.time.advance(&mut schedule);
    }
}

/// Brackets each `KVM_RUN` with [`entering`](Self::entering) and [`exited`](Self::exited), and
/// follows one that returned `EINTR` with [`interrupted`](Self::interrupted).
pub struct ThreadClock {
    pub(super) clock: Arc<VmClock>,
    pub(super) lane: LaneId,
    pub(super) doorbell: Arc<Doorbell>,
    pub(super) memory: Arc<Memory>,
    pub(super) sampler: Sampler,
    random: SmallRng,
    pub(super) pin: Pin,
    /// As of entering the guest.
    usage: Usage,
    /// Wall time up to here is in the VM's total.
    counted_until: Wall,
    pub(super) exited: Wall,
    /// How long it was off its core between its last entry or fault and that exit.
    pub(super) off_core: i64,
    /// The sample timer stands still during a wait, or a short burst would never be sampled.
    timer_left: Option<i64>,
    /// What the thread's CPU had run for other threads.
    cpu_before: Option<Duration>,
    _target: Target,
    _ticket: Ticket,
}

impl ThreadClock {
    pub fn now(&self) -> EmulatedInstant {
        self.time_in(&mut self.clock.time.schedule.lock())
    }

    pub(super) fn time_in(&self, schedule: &mut Schedule) -> EmulatedInstant {
        match schedule.lanes.get(&self.lane) {
            _ if !schedule.emulated => schedule.wall_time(tsc::now()),
            Some(lane) => lane.time,
            None => schedule.floor(),
        }
    }

    /// The time that this thread has been on a CPU, as the guest would count it.
    pub fn cpu_time(&self) -> Duration {
        let on_cpu = self.on_cpu(&mut self.clock.time.schedule.lock());
        on_cpu.saturating_sub(self.cpu_before.unwrap_or(on_cpu))
    }

    fn on_cpu(&self, schedule: &mut Schedule) -> Duration {
        let cpu = schedule.get(self.lane).map(|(lane, vm)| vm.cpus[lane.cpu]);
        cpu.map_or(Duration::ZERO, |cpu| cpu.busy.saturating_sub(cpu.stalled))
    }

    /// Runs host code that stands for work of the guest's kernel, and counts it as the guest's.
    pub fn work<T>(&mut self, host_code: impl FnOnce() -> T) -> T {
        let began = tsc::now();
        let cpu = own_cpu_time();
        let started = tsc::now();
        let result = host_code();
        let wall = tsc::now() - started;
        // Reading the CPU time is itself work, so it is read again only if the thread blocked.
        let took = match wall {
            ..DESCHEDULED => wall,
            _ => wall.min(own_cpu_time() - cpu - (started - began)).max(0),
        };
        if let Some((lane, vm)) = self.clock.time.schedule.lock().get(self.lane) {
            lane.own_work += took;
            lane.time += tsc::duration(took);
            vm.cpus[lane.cpu].busy += tsc::duration(took);
        }
        result
    }

    /// Before the thread or its process ends: moves its time on by all that it still owes.
    pub fn settle_up(&mut self) {
        if let Some((lane, vm)) = self.clock.time.schedule.lock().get(self.lane) {
            let owed = tsc::duration(lane.dial.flush());
            lane.time += owed;
            vm.cpus[lane.cpu].busy += owed;
        }
    }

    /// Counts time that a Linux guest's vCPU spent halted as idle, and not as overhead.
    pub fn was_halted(&mut self, time: Duration) {
        if let Some((_, vm)) = self.clock.time.schedule.lock().get(self.lane) {
            vm.wall_running -= tsc::nanoseconds(time);
            vm.breakdown.idle += time;
        }
    }

    /// Leaves the wall time since `began`, which the thread spent waiting, out of all accounts.
    pub(super) fn skip_wall_time(&mut self, schedule: &mut Schedule, began: Wall) {
        self.counted_until += tsc::now() - began;
        if let Some((lane, _)) = schedule.get(self.lane) {
            self.timer_left.get_or_insert(lane.timer_expires - began);
        }
    }

    pub fn entering(&mut self) {
        let clock = self.clock.clone();
        let mut schedule = clock.time.schedule.lock();
        if self.cpu_before.is_none() {
            self.cpu_before = Some(self.on_cpu(&mut schedule));
        }
        self.pay_real_delay(&mut schedule);
        self.keep_pace(&mut schedule);

        kick::set_immediate_exit(false);
        if self.doorbell.kicked.load(SeqCst) {
            kick::set_immediate_exit(true);
        }
        self.usage = Usage::now();
        self.arm_timer(&mut schedule);
        if let Some((lane, vm)) = schedule.get(self.lane) {
            lane.phase = Phase::Guest;
            lane.entered = tsc::now();
            lane.faults_since_entry = 0;
            lane.cpu_time = self.usage.cpu;
            // A stub stamps the moment of its return; without one the usual cost is assumed.
            let entry = vm.entry_cost() * i64::from(!lane.in_stub);
            lane.resume(lane.entered, entry, clock.emulated);
        }
    }

    fn pay_real_delay(&mut self, schedule: &mut Locked) {
        if let Some((lane, vm)) = schedule.get(self.lane)
            && lane.real_delay > 0
        {
            let began = tsc::now();
            let until = began + std::mem::take(&mut lane.real_delay);
            vm.cpus[lane.cpu].busy += tsc::duration(until - began);
            Locked::unlocked(schedule, || tsc::stall_until(until));
            self.skip_wall_time(schedule, began);
        }
    }

    /// Waits out a pause, or for the slowest thread to come near.
    fn keep_pace(&mut self, schedule: &mut Locked) {
        let clock = self.clock.clone();
        clock.time.advance(schedule);
        while schedule.paused || schedule.is_too_far_ahead(self.lane) {
            let (began, paused) = (tsc::now(), schedule.paused);
            schedule.held += 1;
            clock.time.moved.wait(schedule);
            schedule.held -= 1;
            let counted_until = self.counted_until;
            self.skip_wall_time(schedule, began);
            if !paused {
                self.counted_until = counted_until;
            }
        }
    }

    fn arm_timer(&mut self, schedule: &mut Schedule) {
        let together = schedule.emulated && schedule.running().count() > 1;
        let deadline = schedule.next_deadline().filter(|_| schedule.emulated);
        let Some((lane, vm)) = schedule.get(self.lane) else {
            return;
        };
        let now = tsc::now();
        let left = self.timer_left.take();
        if left.is_none() && now < lane.timer_expires {
            return;
        }
        let left = left.filter(|left| (1..3 * SAMPLE_INTERVAL).contains(left));
        let interval = left.unwrap_or_else(|| {
            // A window that ended outside the program says nothing about its faults.
            lane.end_window();
            let jittered = SAMPLE_INTERVAL / 2 + self.random.random_range(0..SAMPLE_INTERVAL);
            let needed = lane.alert > 0 || !lane.dial.is_settled() || self.pin.is_pinned();
            if needed || together {
                return jittered + vm.entry_cost();
            }
            // Each sample also leaves the caches a little colder, which counts as the guest's work.
            if self.memory.uses_byte_tiers() {
                return 2 * jittered;
            }
            let until_due = deadline.map_or(HEARTBEAT, |due| tsc::nanoseconds(due - lane.time));
            until_due.min(HEARTBEAT).max(jittered)
        });
        lane.set_timer(now, interval);
    }

    pub fn exited(&mut self) {
        let now = tsc::now();
        let usage = Usage::now();
        self.exited = now;
        let mut schedule = self.clock.time.schedule.lock();
        let Some((lane, vm)) = schedule.get(self.lane) else {
            return;
        };
        self.off_core = now - lane.fault_ended.max(lane.entered) - (usage.cpu - lane.cpu_time);
        let during_run = |stamp: &Wall| (lane.entered..=now).contains(stamp);
        let stub_entered = lane.page.map(|page| page.entered()).filter(during_run);
        let stub_exited = lane.page.map(|page| page.exited()).filter(during_run);
        if let Some(stamp) = stub_entered.filter(|_| lane.in_stub) {
            vm.note_entry(stamp - lane.entered);
        }
        // Kicked out before its stub had stamped the return, the program has not run at all.
        let never_ran = lane.in_stub && stub_entered.is_none() && stub_exited.is_none();
        lane.in_stub = stub_exited.is_some() || never_ran;
        vm.breakdown.traps += u64::from(stub_exited.is_some());
        let started = stub_entered.unwrap_or(lane.entered + vm.entry_cost());
        let ended = match stub_exited {
            _ if never_ran => lane.entered,
            Some(stamp) => stamp,
            None => (now - vm.entry_cost()).min(lane.timer_expires),
        };

        let mut stretch = lane.stretch(now, ended, self.clock.emulated);
        let mut in_guest = (ended - started).max(0);
        if stub_entered.is_some() && stub_exited.is_some() {
            let trap = vm.note_trap(ended - started);
            stretch.length -= trap.min(stretch.length - stretch.observed).max(0);
            stretch.work = stretch.length;
        }
        // What exceeds the thread's time on a core, the host gave to something else.
        // Each switch also costs a way out of the guest and a way back in, and cold caches.
        let switches =
            (usage.preemptions - self.usage.preemptions) * i64::from(lane.faults_since_entry == 0);
        let on_core = usage.cpu - lane.cpu_time - (2 + 4 * switches) * vm.entry_cost();
        if stretch.length - on_core > DESCHEDULED {
            let seen_working = stretch.observed - stretch.long;
            stretch.work = stretch.work.min(on_core.max(seen_working));
            in_guest -= stretch.length - stretch.work;
            lane.window.set_aside += (stretch.length - stretch.work) as f64;
        }
        let minor_faults = (usage.minor_faults - self.usage.minor_faults) as f64;
        if minor_faults > 0.0 {
            let hidden = tsc::whole(minor_faults * vm.overhead.minor_fault());
            stretch.work -= hidden.min(in_guest.max(0));
            lane.alert = ALERT_SAMPLES;
        }
        vm.cut_noise(lane, &mut stretch);
        lane.window.minor_faults += minor_faults;
        lane.window.in_guest += in_guest as f64;
        lane.phase = Phase::Host;
        vm.cpus[lane.cpu].busy += lane.settle(stretch);
        vm.wall_running += now - std::mem::replace(&mut self.counted_until, now);
    }
}

impl Drop for ThreadClock {
    fn drop(&mut self) {
        let clock = self.clock.clone();
        let sampler = std::mem::replace(&mut self.sampler, Sampler::new(self.memory.clone()));
        let mut schedule = clock.time.schedule.lock();
        if let Some((lane, vm)) = schedule.get(self.lane) {
            vm.unfinished_samples.push(UnfinishedSample {
                sampler,
                work: lane.unsampled_work,
                timer_left: self.timer_left.unwrap_or(lane.timer_expires - self.exited),
            });
        }
        if self.pin.is_pinned() {
            (clock.time.cores).release(&schedule.vms[clock.index].handlers);
        }
    }
}
