//! The run's clock.
//!
//! On the emulated clock a thread's time is what the profile's machine takes for its work, which the
//! driver counts and reports, and the stalls of its page faults. On the real clock every thread shows
//! the wall's time, and delays are real stalls.
//!
//! Each thread has a time of its own. These hold:
//!
//! - A thread's time never runs backwards, and a thread that is woken is never behind its waker.
//! - The *run's time* is that of the slowest running thread, and a thread that is far ahead of it is
//!   *held*. So a thread that the host sets aside costs the others wall time, and no emulated time.
//! - What is due at some time, such as a scan, is done while all threads are held, one thing at a time.
//! - While every thread waits, time passes as it does on the wall, unless it can be skipped.
//!
//! The events are methods of [`Clock`], by subject: `work` has what threads spend and `cores` where, `schedule`
//! waits and wakes, `turns` holds, `alarms` what is due, and `idle` skipping; `critical` follows what delays cost a VM. After any of them the driver
//! carries out [`Clock::effects`]. An event for a thread that has ended is ignored.

mod alarms;
mod cores;
mod critical;
mod idle;
mod schedule;
mod thread;
mod turns;
mod vm;
mod work;

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tiervm_units::{ClockKind, EmulatedInstant};

use crate::{Span, Wall};
pub use alarms::{AlarmId, Owner};
pub use schedule::Wake;
use thread::{Phase, Thread};
pub use vm::Breakdown;
use vm::Vm;
pub use work::{Stall, Work};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VmId(usize);

impl VmId {
    pub fn number(self) -> u64 {
        self.0 as u64
    }
}

/// What the driver must do to a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Its wait is over.
    Unblock,
    /// It need be held no longer.
    Release,
    /// Its time has moved on, which it must see at its next reading.
    Expire,
    /// It must leave the guest, to be held or stalled.
    Interrupt,
}

/// Threads in the order of some time of theirs.
type Queue = BTreeSet<(EmulatedInstant, ThreadId)>;

/// The clock that all VMs of a run share.
pub struct Clock {
    emulated: bool,
    started: Wall,
    threads: FxHashMap<ThreadId, Thread>,
    /// By their own times, but for the sleepers, which are by their deadlines.
    running: Queue,
    held: Queue,
    sleepers: Queue,
    /// The waiting threads that spin, by when they began to.
    spinning: Queue,
    seats: usize,
    vms: Vec<Vm>,
    alarms: alarms::Alarms,
    effects: Vec<(ThreadId, Effect)>,
    next_id: u64,
    paused: bool,
    skipping: idle::Skipping,
    /// The run's time, and the latest that any thread has had.
    time: EmulatedInstant,
    latest: EmulatedInstant,
    /// The emulated time that passed with no thread running.
    idle: Duration,
    /// Set while time passes with the wall: the moment up to which that has been counted.
    idle_since: Option<Wall>,
}

impl Clock {
    pub fn new(kind: ClockKind, now: Wall) -> Self {
        Self {
            emulated: kind == ClockKind::Emulated,
            started: now,
            threads: FxHashMap::default(),
            running: Queue::new(),
            held: Queue::new(),
            sleepers: Queue::new(),
            spinning: Queue::new(),
            seats: usize::MAX,
            vms: Vec::new(),
            alarms: alarms::Alarms::default(),
            effects: Vec::new(),
            next_id: 0,
            paused: false,
            skipping: idle::Skipping::default(),
            time: EmulatedInstant::START,
            latest: EmulatedInstant::START,
            idle: Duration::ZERO,
            idle_since: None,
        }
    }

    /// When the real clock read zero.
    pub fn started(&self) -> Wall {
        self.started
    }

    pub fn add_vm(&mut self, cores: usize) -> VmId {
        self.vms.push(Vm::new(cores));
        VmId(self.vms.len() - 1)
    }

    /// Adds a thread, which is held, and counts as running from `start` on. A halted VM's has ended at once.
    pub fn add_thread(&mut self, vm: VmId, start: EmulatedInstant, now: Wall) -> ThreadId {
        let id = ThreadId(self.new_id());
        if !self.vms[vm.0].halted {
            let number = self.vms[vm.0].admit(id);
            let core = number % self.vms[vm.0].cores.count;
            self.threads.insert(id, Thread::new(vm, number, core));
            let start = start.max(self.time);
            self.change(id, now, |thread| {
                (thread.time, thread.phase) = (start, Phase::Held)
            });
            self.give_seats(now);
        }
        id
    }

    pub fn end_thread(&mut self, id: ThreadId, now: Wall) {
        self.remove(id, now);
        self.advance(now);
    }

    /// The VM has ended, and its threads must no longer hold the run's time back.
    pub fn halt(&mut self, vm: VmId, now: Wall) {
        self.vms[vm.0].halted = true;
        for id in self.vms[vm.0].threads.clone() {
            self.effects.push((id, self.threads[&id].phase.way_out()));
            self.remove(id, now);
        }
        self.advance(now);
    }

    pub fn has_ended(&self, id: ThreadId) -> bool {
        !self.threads.contains_key(&id)
    }

    /// The run's time, as of the last [`Self::advance`].
    pub fn time(&self) -> EmulatedInstant {
        self.time
    }

    /// What a thread's clock shows, as of its last report.
    pub fn time_of(&self, id: ThreadId, now: Wall) -> EmulatedInstant {
        match self.threads.get(&id) {
            _ if !self.emulated => self.wall_time(now),
            Some(thread) => thread.time,
            None => self.time,
        }
    }

    /// Takes all that the driver has yet to do, in order.
    pub fn effects(&mut self) -> impl Iterator<Item = (ThreadId, Effect)> {
        self.effects.drain(..)
    }

    fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    fn wall_time(&self, now: Wall) -> EmulatedInstant {
        EmulatedInstant::START + (now - self.started)
    }

    /// The one way to change a thread's time or phase, which keeps the queues in order.
    fn change(&mut self, id: ThreadId, now: Wall, change: impl FnOnce(&mut Thread)) {
        let Some(thread) = self.threads.get_mut(&id) else {
            return;
        };
        let (old, was_seated) = ((thread.time, thread.phase), thread.phase == Phase::Running);
        change(thread);
        for (time, phase, joins) in [(old.0, old.1, false), (thread.time, thread.phase, true)] {
            let places = match phase {
                Phase::Running => [Some((&mut self.running, time)), None],
                Phase::Held | Phase::Ready => [
                    Some((&mut self.running, time)),
                    Some((&mut self.held, time)),
                ],
                Phase::Waiting { deadline } => [deadline.map(|it| (&mut self.sleepers, it)), None],
            };
            for (queue, time) in places.into_iter().flatten() {
                _ = if joins {
                    queue.insert((time, id))
                } else {
                    queue.remove(&(time, id))
                };
            }
        }
        self.latest = self.latest.max(thread.time);
        let path = &mut self.vms[thread.vm.0].critical;
        match (matches!(old.1, Phase::Waiting { .. }), thread.is_running()) {
            (true, true) => path.start(id, thread.time),
            (false, false) => path.stop(id),
            _ => {}
        }
        if was_seated != (thread.phase == Phase::Running) {
            self.vms[thread.vm.0].count_running(!was_seated, now, self.paused);
        }
    }

    fn remove(&mut self, id: ThreadId, now: Wall) {
        self.change(id, now, |thread| {
            thread.phase = Phase::Waiting { deadline: None }
        });
        if let Some(thread) = self.threads.remove(&id) {
            self.vms[thread.vm.0].dismiss(id, thread.number);
            thread
                .spins_since
                .map(|since| self.spinning.remove(&(since, id)));
            // With no thread left to follow, the run's time is that of the last to end.
            if self.threads.is_empty() {
                self.time = self.time.max(thread.time);
            }
        }
    }
}

fn between(earlier: EmulatedInstant, later: EmulatedInstant) -> Span {
    (later - earlier).into()
}
