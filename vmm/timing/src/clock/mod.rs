//! The run's clock.
//!
//! On the emulated clock a thread's time is its *own work*, which is what it would have run for
//! with no emulator under it, plus the delays that the profile states. Exits, faults, copies and
//! the host's scheduler are *overhead*, and are left out. On the real clock every thread shows the
//! wall's time, and delays are real stalls.
//!
//! Each thread has a time of its own, as if it had a core to itself. These hold:
//!
//! - A thread's time never runs backwards, and a thread that is woken is never behind its waker.
//! - The *run's time* is that of the slowest running thread, and no running thread is more than a
//!   few milliseconds ahead of it. So a thread that the host sets aside costs the others wall
//!   time, and no emulated time.
//! - While every thread waits, time passes as it does on the wall, unless it can be skipped.
//!
//! Four more words are used throughout:
//!
//! - A *checkpoint* is a moment at which the VMM sees a thread: an exit, a fault or a sample.
//! - A *slice* is what a thread runs between two checkpoints.
//! - A *window* is what it runs between two samples, which a timer takes about once a millisecond.
//! - A *stub* is the guest kernel's code around a system call. It stamps the wall time at which it
//!   leaves the guest and at which it is back, so the cost of that exit is known exactly.
//!
//! The events are methods of [`Clock`], by subject: `running` has entries and exits, `fault` page
//! faults, `sample` the timer, `schedule` waits, wakes and alarms, `idle` skipping, and `spinning`
//! waits for a word of memory. After any of them the driver
//! carries out [`Clock::effects`]. An event for a thread that has ended is ignored.

mod fault;
mod idle;
mod overhead;
mod running;
mod sample;
mod schedule;
mod slew;
mod spinning;
mod steadiness;
mod thread;
mod vm;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tiervm_units::EmulatedInstant;

pub use running::{DESCHEDULED, Exit, Usage};
pub use sample::{RecentFaults, Sampled, Sampling};
pub use schedule::{AlarmId, Owner, Wake};
pub use slew::Rate;
pub use spinning::Runner;
pub use thread::Stamps;
pub use vm::{Breakdown, CpuTime};

use crate::{Host, Span, Wall};
use slew::Slew;
use thread::Thread;
use vm::Vm;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClockKind {
    Emulated,
    Real,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ThreadId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VmId(usize);

/// What the driver must do to a thread.
#[derive(Clone, Copy, Debug)]
pub enum Effect {
    /// From `anchor` on, the guest is to read `time` plus the wall time since, at `rate`.
    Show {
        anchor: Wall,
        time: EmulatedInstant,
        rate: Rate,
    },
    /// Changes [`Rate::withheld`] alone, while the guest runs.
    Withhold(f64),
    /// Interrupts the thread at this moment, and not at any that was asked for before.
    SetTimer(Wall),
    /// Its wait is over.
    Unblock,
}

/// The clock that all VMs of a run share.
pub struct Clock {
    emulated: bool,
    host: Host,
    started: Wall,
    noise_cutoff: Option<Span>,
    threads: BTreeMap<ThreadId, Thread>,
    vms: Vec<Vm>,
    alarms: BTreeSet<AlarmId>,
    next_id: u64,
    paused: bool,
    /// Scans that keep the threads out of the guest.
    long_scans: u32,
    /// Alarms are being rung, and may yet wake a thread at the time that they were due.
    ringing: bool,
    skipping: idle::Skipping,
    /// The run's time.
    time: EmulatedInstant,
    /// The emulated time that passed with no thread running.
    idle: Duration,
    /// Set while time passes with the wall: the moment up to which that has been counted.
    idle_since: Option<Wall>,
}

impl Clock {
    pub fn new(kind: ClockKind, host: Host, now: Wall) -> Self {
        Self {
            emulated: kind == ClockKind::Emulated,
            host,
            started: now,
            noise_cutoff: None,
            threads: BTreeMap::new(),
            vms: Vec::new(),
            alarms: BTreeSet::new(),
            next_id: 0,
            paused: false,
            long_scans: 0,
            ringing: false,
            skipping: idle::Skipping::default(),
            time: EmulatedInstant::START,
            idle: Duration::ZERO,
            idle_since: None,
        }
    }

    /// For threads that start from now on and read their clock all the time, takes a longer gap
    /// between two readings for the host's noise. Modelled delays are not cut.
    pub fn cut_noise_at(&mut self, gap: Option<Duration>) {
        self.noise_cutoff = gap.map(Span::from);
    }

    pub fn add_vm(&mut self) -> VmId {
        self.vms.push(Vm::new(&self.host));
        VmId(self.vms.len() - 1)
    }

    /// Adds a thread, which counts as running from `start` on. A halted VM's has ended at once.
    pub fn add_thread(&mut self, vm: VmId, start: EmulatedInstant, now: Wall) -> ThreadId {
        let id = ThreadId(self.new_id());
        let is_free = |cpu: &usize| self.threads_of(vm).all(|thread| thread.cpu != *cpu);
        let cpu = (0..).find(is_free).unwrap_or_default();
        if !self.vms[vm.0].halted {
            self.hurry_all(now);
            let slew = Slew::new(self.host.faultless_gap(), self.noise_cutoff);
            let mut thread = Thread::new(id, vm, cpu, start.max(self.time), slew);
            thread.cpu_time_before = self.vms[vm.0].open_cpu(cpu).on_cpu();
            self.threads.insert(id, thread);
        }
        id
    }

    /// The thread's host thread exists, and is about to enter the guest for the first time.
    pub fn start_thread(&mut self, id: ThreadId, now: Wall) {
        let started = self.started;
        let emulated = self.emulated;
        if let Some((thread, vm)) = self.get(id) {
            if !emulated {
                thread.show_wall_time(started);
            }
            thread.start(vm.unfinished_windows.pop(), now);
        }
    }

    pub fn end_thread(&mut self, id: ThreadId, now: Wall) {
        self.remove(id);
        self.advance(now);
    }

    /// The VM has ended, and its threads must no longer hold the run's time back.
    pub fn halt(&mut self, vm: VmId, now: Wall) {
        self.vms[vm.0].halted = true;
        let own = Vec::from_iter(self.threads_of(vm).map(|thread| thread.id));
        own.into_iter().for_each(|id| self.remove(id));
        self.advance(now);
    }

    pub fn has_ended(&self, id: ThreadId) -> bool {
        !self.threads.contains_key(&id)
    }

    /// The run's time, as of the last [`Self::advance`].
    pub fn time(&self) -> EmulatedInstant {
        self.time
    }

    /// What a thread's clock shows.
    pub fn time_of(&self, id: ThreadId, now: Wall) -> EmulatedInstant {
        match self.threads.get(&id) {
            _ if !self.emulated => self.wall_time(now),
            Some(thread) => thread.time,
            None => self.time,
        }
    }

    /// Takes all that the driver has yet to do. Each thread's effects are in order.
    pub fn effects(&mut self) -> impl Iterator<Item = (ThreadId, Effect)> {
        let threads = self.threads.iter_mut();
        threads.flat_map(|(id, thread)| thread.effects.drain(..).map(|effect| (*id, effect)))
    }

    fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    fn get(&mut self, id: ThreadId) -> Option<(&mut Thread, &mut Vm)> {
        let thread = self.threads.get_mut(&id)?;
        let vm = &mut self.vms[thread.vm.0];
        Some((thread, vm))
    }

    fn running(&self) -> impl Iterator<Item = &Thread> {
        self.threads.values().filter(|thread| thread.is_running())
    }

    fn threads_of(&self, vm: VmId) -> impl Iterator<Item = &Thread> {
        self.threads.values().filter(move |thread| thread.vm == vm)
    }

    fn threads_of_mut(&mut self, vm: VmId) -> impl Iterator<Item = &mut Thread> {
        (self.threads.values_mut()).filter(move |thread| thread.vm == vm)
    }

    fn wall_time(&self, now: Wall) -> EmulatedInstant {
        EmulatedInstant::START + (now - self.started)
    }

    fn remove(&mut self, id: ThreadId) {
        if let Some(thread) = self.threads.remove(&id) {
            let vm = &mut self.vms[thread.vm.0];
            vm.past_work += thread.own_work;
            vm.unfinished_windows.extend(thread.unfinished_window());
            // With no thread left to follow, the run's time is that of the last to end.
            if self.threads.is_empty() {
                self.time = self.time.max(thread.time);
            }
        }
    }
}
