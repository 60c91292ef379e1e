//! Keeping the threads together: the run's time, waits and wakes, pauses and alarms.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::thread::Phase;
use super::{Clock, ThreadId};
use crate::{Span, Wall};

/// How far a thread may be ahead of the slowest when it enters the guest: a little over a window,
/// so that threads of equal speed seldom wait for each other.
const LEAD: Duration = Duration::from_micros(1200);
/// Idle time this short is skipped, as Linux's timers alone may be 50 µs late. That changes wall
/// time only.
const SKIPPED_IDLE: Duration = Duration::from_micros(100);

/// Alarms sort by when they are due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AlarmId {
    pub(super) due: EmulatedInstant,
    number: u64,
    pub(super) owner: Owner,
}

/// Only a guest's alarm can end its wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Guest,
    Emulator,
    /// The emulator's, and of use only while no thread runs. None is stopped for it.
    Idler,
}

/// Why a wait ended. `Ready` may find the descriptors drained by another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    Woken,
    Ready,
    TimedOut,
}

impl Clock {
    /// Moves the run's time up, and unblocks the sleepers that are due.
    pub fn advance(&mut self, now: Wall) {
        let reached = if !self.emulated {
            self.wall_time(now)
        } else if let Some(slowest) = self.running().map(|thread| thread.time).min() {
            self.idle_since = None;
            slowest
        } else {
            self.pass_idle_time(now)
        };
        let mut slowest = reached;
        for thread in self.threads.values_mut() {
            if let Phase::Waiting {
                deadline: Some(deadline),
            } = thread.phase
                && deadline <= reached
            {
                thread.unblock(deadline);
                if self.emulated {
                    slowest = slowest.min(thread.time);
                    self.idle_since = None;
                }
            }
        }
        self.time = self.time.max(slowest);
    }

    /// Time does not pass before the first thread starts, after the last ends, or in a pause.
    fn pass_idle_time(&mut self, now: Wall) -> EmulatedInstant {
        let latest = self.threads.values().map(|thread| thread.time).max();
        let Some(latest) = latest.filter(|_| !self.paused && !self.ringing) else {
            self.idle_since = None;
            return self.time;
        };
        let since = self.idle_since.replace(now).unwrap_or(now);
        let start = latest.max(self.time);
        let mut reached = start + (now - since).duration();
        if let Some(due) = self.next_deadline()
            && due <= reached + SKIPPED_IDLE
        {
            reached = due;
        }
        self.idle += reached - start;
        reached
    }

    /// The earliest time at which a sleeper or an alarm is due.
    pub(super) fn next_deadline(&self) -> Option<EmulatedInstant> {
        self.next_deadline_among(|_| true)
    }

    pub(super) fn next_urgent_deadline(&self) -> Option<EmulatedInstant> {
        self.next_deadline_among(|owner| owner != Owner::Idler)
    }

    pub(super) fn next_deadline_among(&self, counts: fn(Owner) -> bool) -> Option<EmulatedInstant> {
        let sleepers = self.threads.values().filter_map(|it| match it.phase {
            Phase::Waiting { deadline } => deadline,
            _ => None,
        });
        let alarm = self.alarms.iter().find(|it| counts(it.owner));
        sleepers.chain(alarm.map(|it| it.due)).min()
    }

    /// When the driver must call [`Self::advance`] next, if no thread runs before then.
    pub fn next_advance(&self, now: Wall) -> Option<Wall> {
        let passes_by_itself = !self.emulated || self.idle_since.is_some();
        let due = passes_by_itself.then(|| self.next_deadline())??;
        let by_the_wall = now + Span::from(due - self.time);
        Some(
            self.skips_from()
                .map_or(by_the_wall, |from| from.max(now).min(by_the_wall)),
        )
    }

    pub fn hurry(&mut self, id: ThreadId, now: Wall) {
        (self.threads.get_mut(&id).into_iter()).for_each(|thread| thread.hurry(now, 2));
    }

    /// Has every running thread come to a checkpoint within a window.
    pub(super) fn hurry_all(&mut self, now: Wall) {
        (self.threads.values_mut()).for_each(|thread| thread.hurry(now, 1));
    }

    /// Stops the threads at their next checkpoints, and with them the emulated clock; or lets them go.
    pub fn set_paused(&mut self, paused: bool, now: Wall) {
        self.advance(now);
        self.paused = paused;
        if paused {
            self.hurry_all(now);
        }
        self.advance(now);
    }

    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// Each mapping that a scan drops interrupts the cores that run the guest, and the host counts
    /// that as their threads' time. So the emulated clock holds them until [`Self::end_long_scan`].
    pub fn begin_long_scan(&mut self, now: Wall) {
        self.long_scans += 1;
        if self.emulated {
            self.hurry_all(now);
        }
    }

    pub fn end_long_scan(&mut self) {
        self.long_scans -= 1;
    }

    /// Whether the thread must stay out of the guest: for a pause, a long scan, or the slowest to
    /// come near.
    pub fn must_hold(&self, id: ThreadId) -> bool {
        let is_ahead = (self.threads.get(&id)).is_some_and(|it| it.time > self.time + LEAD);
        self.paused || self.emulated && (is_ahead || self.long_scans > 0)
    }

    /// The thread has been held for a scan or the slowest since `began`, which is overhead.
    pub fn was_held(&mut self, id: ThreadId, began: Wall) {
        if let Some((thread, _)) = self.get(id) {
            (thread.timer_left).get_or_insert(thread.timer_expires - began);
        }
    }

    /// The thread has waited from `began` until `now` for a reason of the guest's or the user's, so
    /// that time is in no account.
    pub fn waited(&mut self, id: ThreadId, began: Wall, now: Wall) {
        self.was_held(id, began);
        if let Some((thread, _)) = self.get(id) {
            thread.counted_until += now - began;
        }
    }

    /// Starts a wait, in which the thread does not hold the run's time back. Returns false if there
    /// is nothing to wait for: a wake is pending, or the deadline has passed.
    pub fn begin_wait(
        &mut self,
        id: ThreadId,
        deadline: Option<EmulatedInstant>,
        now: Wall,
    ) -> bool {
        let time = self.time_of(id, now);
        let Some((thread, vm)) = self.get(id) else {
            return false;
        };
        if thread.woken_at.is_some() || deadline.is_some_and(|deadline| deadline <= time) {
            return false;
        }
        let step = thread.slew.before_wait();
        vm.run_for(thread, step);
        thread.phase = Phase::Waiting { deadline };
        self.advance(now);
        true
    }

    /// Whether no other thread of the run is running.
    pub fn is_alone(&self, id: ThreadId) -> bool {
        self.running().all(|thread| thread.id == id)
    }

    pub fn running_count(&self) -> usize {
        self.running().count()
    }

    pub fn is_waiting(&self, id: ThreadId) -> bool {
        (self.threads.get(&id)).is_some_and(|thread| !thread.is_running())
    }

    /// Ends the thread's current or next wait, no earlier than `at`.
    pub fn wake(&mut self, id: ThreadId, at: EmulatedInstant, now: Wall) {
        if let Some((thread, _)) = self.get(id) {
            thread.woken_at = thread.woken_at.max(Some(at));
            self.make_ready(id, at, now);
            self.advance(now);
        }
    }

    /// What the thread waits for became ready at `at`. A thread that does not wait is left alone.
    pub fn make_ready(&mut self, id: ThreadId, at: EmulatedInstant, now: Wall) {
        if let Some((thread, _)) = self.get(id).filter(|(thread, _)| !thread.is_running()) {
            thread.unblock(at);
            self.hurry_all(now);
        }
    }

    /// Says why a wait has ended, or never began. `ready` is whether a descriptor is.
    pub fn end_wait(
        &mut self,
        id: ThreadId,
        deadline: Option<EmulatedInstant>,
        ready: bool,
        now: Wall,
    ) -> Wake {
        let time = self.time_of(id, now);
        let Some((thread, _)) = self.get(id) else {
            return Wake::Woken;
        };
        match thread.woken_at.take() {
            Some(at) => {
                thread.time = thread.time.max(at);
                Wake::Woken
            }
            None if !ready && deadline.is_some_and(|deadline| deadline <= time) => Wake::TimedOut,
            None => Wake::Ready,
        }
    }

    pub fn add_alarm(&mut self, due: EmulatedInstant, owner: Owner, now: Wall) -> AlarmId {
        let alarm = AlarmId {
            due,
            number: self.new_id(),
            owner,
        };
        self.alarms.insert(alarm);
        if self.emulated && owner != Owner::Idler {
            self.hurry_all(now);
        }
        self.advance(now);
        alarm
    }

    pub fn cancel_alarm(&mut self, alarm: AlarmId) {
        self.alarms.remove(&alarm);
    }

    pub fn has_alarms_due(&self) -> bool {
        self.alarms.first().is_some_and(|it| it.due <= self.time)
    }

    /// Takes the alarms that are due. If there are any, idle time stands still until
    /// [`Self::alarms_rung`].
    pub fn take_alarms_due(&mut self) -> Vec<AlarmId> {
        let alarms = Vec::from_iter(self.alarms.extract_if(.., |it| it.due <= self.time));
        self.ringing = !alarms.is_empty();
        alarms
    }

    pub fn alarms_rung(&mut self) {
        self.ringing = false;
    }
}
