//! The run's time, waits and wakes, and pauses.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::thread::Phase;
use super::{Clock, Effect, Owner, ThreadId, between};
use crate::Wall;

/// Idle time this short is skipped, as Linux's timers alone may be 50 µs late. That changes wall
/// time only.
const SKIPPED_IDLE: Duration = Duration::from_micros(100);

/// Why a wait ended. `Ready` may find the descriptors drained by another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    Woken,
    Ready,
    TimedOut,
}

impl Clock {
    /// Moves the run's time up, unblocks the sleepers that are due, and releases the threads that may go on.
    pub fn advance(&mut self, now: Wall) {
        let reached = match self.running.first() {
            _ if !self.emulated => self.wall_time(now),
            Some(&(slowest, _)) => slowest,
            None => self.pass_idle_time(now),
        };
        while let Some(&(deadline, id)) = self.sleepers.first().filter(|it| it.0 <= reached) {
            self.unblock(id, deadline, now);
        }
        let slowest = self.running.first().filter(|_| self.emulated);
        self.idle_since.take_if(|_| slowest.is_some());
        self.time = self.time.max(slowest.map_or(reached, |it| it.0));
        self.give_seats(now);
    }

    /// Time does not pass before the first thread starts, after the last ends, or while all are held.
    fn pass_idle_time(&mut self, now: Wall) -> EmulatedInstant {
        if self.threads.is_empty() || self.holds_all() {
            self.idle_since = None;
            return self.time;
        }
        let since = self.idle_since.replace(now).unwrap_or(now);
        let start = self.latest.max(self.time);
        let mut reached = start + (now - since).duration() * u32::from(!self.may_skip(now));
        if let Some(due) = self.next_deadline(Owner::Idler)
            && due <= reached + SKIPPED_IDLE
        {
            reached = due;
        }
        self.idle += reached - start;
        reached
    }

    /// When the driver must call [`Self::advance`] next, if no thread runs before then.
    pub fn next_advance(&self, now: Wall) -> Option<Wall> {
        let passes_by_itself = !self.emulated || self.idle_since.is_some();
        let due = passes_by_itself.then(|| self.next_deadline(Owner::Idler))??;
        let by_the_wall = now + between(self.time, due);
        Some((self.skips_from()).map_or(by_the_wall, |from| from.max(now).min(by_the_wall)))
    }

    /// Stops the threads, and with them the emulated clock; or lets them go.
    pub fn set_paused(&mut self, paused: bool, now: Wall) {
        self.advance(now);
        (self.vms.iter_mut()).for_each(|vm| vm.count_wall_time(now, self.paused));
        self.paused = paused;
        if paused {
            (self.effects).extend(self.running.iter().map(|it| (it.1, Effect::Interrupt)));
        }
        self.advance(now);
    }

    /// Starts a wait, in which the thread does not hold the run's time back. Returns false if there
    /// is nothing to wait for: a wake is pending, or the deadline has passed.
    pub fn begin_wait(
        &mut self,
        id: ThreadId,
        deadline: Option<EmulatedInstant>,
        now: Wall,
    ) -> bool {
        let is_due = deadline.is_some_and(|deadline| deadline <= self.time_of(id, now));
        let waits = !is_due
            && self
                .threads
                .get(&id)
                .is_some_and(|it| it.woken_at.is_none());
        if waits {
            self.change(id, now, |thread| thread.phase = Phase::Waiting { deadline });
            self.advance(now);
        }
        waits
    }

    /// Says that the wait which is about to begin stands for spinning.
    pub fn begin_spin(&mut self, id: ThreadId) {
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.spins_since = Some(thread.time);
            self.spinning.insert((thread.time, id));
        }
    }

    /// Whether its wait goes on, or is over and it has no seat yet.
    pub fn is_blocked(&self, id: ThreadId) -> bool {
        self.is_waiting(id) || (self.threads.get(&id)).is_some_and(|it| it.phase == Phase::Ready)
    }

    pub fn is_waiting(&self, id: ThreadId) -> bool {
        (self.threads.get(&id)).is_some_and(|thread| !thread.is_running())
    }

    /// Ends the thread's current or next wait, no earlier than `at`.
    pub fn wake(&mut self, id: ThreadId, at: EmulatedInstant, now: Wall) {
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.woken_at = thread.woken_at.max(Some(at));
            self.make_ready(id, at, now);
            self.advance(now);
        }
    }

    /// What the thread waits for became ready at `at`. A thread that does not wait is left alone.
    /// It gets a seat at the next [`Self::advance`].
    pub fn make_ready(&mut self, id: ThreadId, at: EmulatedInstant, now: Wall) {
        if self.is_waiting(id) {
            self.unblock(id, at, now);
        }
    }

    fn unblock(&mut self, id: ThreadId, at: EmulatedInstant, now: Wall) {
        self.change(id, now, |thread| {
            (thread.time, thread.phase) = (thread.time.max(at), Phase::Ready)
        });
    }

    /// Says why a wait has ended, or never began. `ready` is whether a descriptor is.
    pub fn end_wait(
        &mut self,
        id: ThreadId,
        deadline: Option<EmulatedInstant>,
        ready: bool,
        now: Wall,
    ) -> Wake {
        let is_due = deadline.is_some_and(|deadline| deadline <= self.time_of(id, now));
        match self
            .threads
            .get_mut(&id)
            .map(|thread| thread.woken_at.take())
        {
            Some(None) if is_due && !ready => Wake::TimedOut,
            Some(None) => Wake::Ready,
            Some(Some(at)) => {
                // The wake came before the wait, which has passed all the same.
                if let Some(thread) = self.threads.get(&id).filter(|it| at > it.time) {
                    self.vms[thread.vm.0].critical.stop(id);
                    self.vms[thread.vm.0].critical.start(id, at);
                }
                self.change(id, now, |thread| thread.time = thread.time.max(at));
                Wake::Woken
            }
            None => Wake::Woken,
        }
    }
}
