//! Which threads the host may run.
//!
//! A thread needs one of the *seats* for all that it does, in the guest or for a system call. They go to the
//! threads that are furthest behind. With one seat nothing happens at once, so every run takes the same course.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::thread::Phase;
use super::{Clock, Effect, Owner, ThreadId};
use crate::Wall;

/// How far a thread may be ahead of the slowest when it enters the guest, and ahead of one that has no seat.
const LEAD: Duration = Duration::from_millis(1);
const LEAD_IN_A_QUEUE: Duration = Duration::from_micros(50);
/// How long a thread runs before it reports: at least, beside others, and at most.
const SHORTEST_RUN: Duration = Duration::from_micros(5);
const RUN_TOGETHER: Duration = Duration::from_micros(250);
const LONGEST_RUN: Duration = Duration::from_millis(4);
/// A thread that is to stop is held where it is after so many more stalls, as within a long `rep`.
const MOST_OVERRUNS: u32 = 16;
/// A spinning thread learns of a write at the writer's next report. That is late by one such part of its wait.
const SPIN_PRECISION: u32 = 8;

impl Clock {
    /// The real clock has as many as it has threads.
    pub fn set_seats(&mut self, count: usize) {
        if self.emulated {
            self.seats = count.max(1);
        }
    }

    pub(super) fn seated(&self) -> usize {
        self.running.len() - self.held.len()
    }

    pub(super) fn holds_all(&self) -> bool {
        self.paused || self.emulated && (self.alarms.is_busy() || self.has_alarms_due())
    }

    fn is_ahead(&self, time: EmulatedInstant) -> bool {
        self.emulated && time > self.time + LEAD
    }

    pub(super) fn give_seats(&mut self, now: Wall) {
        while let Some(&(time, id)) = self.held.first()
            && self.seated() < self.seats
            && !self.holds_all()
            && !self.is_ahead(time)
        {
            self.effects.push((id, self.threads[&id].phase.way_out()));
            self.change(id, now, |thread| thread.phase = Phase::Running);
        }
    }

    /// Whether its own time has come so far that something else must happen first.
    fn is_overdue(&self, time: EmulatedInstant) -> bool {
        let is_passing = |first: &(EmulatedInstant, _)| time > first.0 + LEAD_IN_A_QUEUE;
        self.emulated && self.has_alarms_due()
            || self.is_ahead(time)
            || self.seated() >= self.seats && self.held.first().is_some_and(is_passing)
    }

    /// Whether the thread must stay out of the guest: while all do, or for slower ones to come near.
    pub fn must_hold(&self, id: ThreadId) -> bool {
        self.threads.get(&id).is_some_and(|thread| {
            let is_out_of_step =
                thread.keeps_step && self.held.first().is_some_and(|it| it.0 < thread.time);
            thread.phase != Phase::Running
                || self.holds_all()
                || self.is_overdue(thread.time)
                || is_out_of_step
        })
    }

    /// Whether the thread is to start a stretch only while none is behind it. That needs a clock with one seat.
    pub fn keep_in_step(&mut self, id: ThreadId, keeps_step: bool) {
        (self.threads.get_mut(&id).into_iter()).for_each(|it| it.keeps_step = keeps_step);
    }

    /// The earliest time at which another thread is known to go on.
    pub fn next_of_others(&self, id: ThreadId) -> Option<EmulatedInstant> {
        let first = |queue: &super::Queue| queue.iter().find(|it| it.1 != id).map(|it| it.0);
        first(&self.running)
            .into_iter()
            .chain(first(&self.sleepers))
            .min()
    }

    /// Whether the thread must wait for [`Effect::Release`], and then ask again.
    pub fn hold(&mut self, id: ThreadId, now: Wall) -> bool {
        (self.threads.get_mut(&id).into_iter()).for_each(|it| it.overruns = 0);
        if self.must_hold(id) && !self.is_held(id) {
            self.change(id, now, |thread| thread.phase = Phase::Held);
            self.give_seats(now);
        }
        self.is_held(id)
    }

    pub fn is_held(&self, id: ThreadId) -> bool {
        (self.threads.get(&id)).is_some_and(|thread| thread.phase == Phase::Held)
    }

    /// The thread's fault has been served. If its stall has taken it too far, it is interrupted, and is
    /// to end its stretch. Hosts differ in whether an instruction faults once or twice, which anything
    /// that happened in between would show.
    pub fn check_turn(&mut self, id: ThreadId) {
        let is_overdue = (self.threads.get(&id)).is_some_and(|it| self.is_overdue(it.time));
        if let Some(thread) = self.threads.get_mut(&id)
            && std::mem::take(&mut thread.has_stalled)
            && is_overdue
        {
            thread.overruns += 1;
            if thread.overruns == 1 || thread.overruns > MOST_OVERRUNS {
                self.effects.push((id, Effect::Interrupt));
            }
        }
    }

    /// Whether it is to run on to the next place at which it can report, and not be held before that.
    pub fn is_winding_down(&self, id: ThreadId) -> bool {
        (self.threads.get(&id)).is_some_and(|it| (1..=MOST_OVERRUNS).contains(&it.overruns))
    }

    /// How long the thread may run before its next report.
    pub fn allowance(&self, id: ThreadId) -> Duration {
        let most = if self.is_alone(id) {
            LONGEST_RUN
        } else {
            RUN_TOGETHER
        };
        let Some(thread) = self.threads.get(&id) else {
            return most;
        };
        // A sleeper wakes at its own time, though others have passed that.
        let sleepers = self.sleepers.first().map(|it| it.0 + LEAD_IN_A_QUEUE);
        let due = sleepers
            .into_iter()
            .chain(self.next_alarm(Owner::Emulator))
            .min();
        let to_deadline = due.map(|due| due - thread.time);
        let for_spinners = (self.spinning.last()).map(|it| (thread.time - it.0) / SPIN_PRECISION);
        let limits = to_deadline.into_iter().chain(for_spinners);
        limits.fold(most, Duration::min).max(SHORTEST_RUN)
    }

    /// Whether no other thread of the run is running.
    pub fn is_alone(&self, id: ThreadId) -> bool {
        self.running.iter().all(|it| it.1 == id)
    }

    /// The threads that the host is to run at once.
    pub fn seats_wanted(&self) -> usize {
        self.running.len().min(self.seats)
    }
}
