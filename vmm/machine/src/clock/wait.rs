//! How a guest thread sleeps, waits for descriptors, and is woken.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use rustix::event::EventfdFlags;
use tiervm_units::EmulatedInstant;

use super::lane::{Lane, Phase};
use super::schedule::{LaneId, Schedule};
use super::thread::ThreadClock;
use super::timekeeper::{Locked, Timekeeper};
use super::tsc;
use crate::kick;

/// Why a wait ended. `Ready` may find the descriptors drained by another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    Woken,
    Ready,
    TimedOut,
}

#[derive(Default)]
pub struct Doorbell {
    event: OnceLock<OwnedFd>,
    pub kicked: AtomicBool,
}

impl Doorbell {
    pub fn open(&self) -> io::Result<()> {
        let event = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        self.event.get_or_init(|| event);
        Ok(())
    }

    pub fn ring(&self) {
        if let Some(event) = self.event.get() {
            // It fails only if it has been rung 2^64 times unanswered.
            let _ = rustix::io::write(event, &1_u64.to_ne_bytes());
        }
    }

    /// Blocks until it is rung or a descriptor is ready, and says whether one is.
    fn wait(&self, descriptors: &mut [libc::pollfd]) -> bool {
        let event = self.event.get().expect("a started thread has a doorbell");
        let mut all = descriptors.to_vec();
        all.push(libc::pollfd {
            fd: event.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        });
        poll(&mut all, -1);
        if all.pop().is_some_and(|bell| bell.revents != 0) {
            let _ = rustix::io::read(event, &mut [0; 8]);
        }
        descriptors.copy_from_slice(&all);
        any_ready(descriptors)
    }
}

/// A failure, which is an interruption, leaves nothing ready.
fn poll(descriptors: &mut [libc::pollfd], timeout_ms: libc::c_int) {
    descriptors.iter_mut().for_each(|entry| entry.revents = 0);
    if !descriptors.is_empty() {
        // SAFETY: the pointer and the length describe one live slice.
        unsafe { libc::poll(descriptors.as_mut_ptr(), descriptors.len() as _, timeout_ms) };
    }
}

fn any_ready(descriptors: &[libc::pollfd]) -> bool {
    descriptors.iter().any(|entry| entry.revents != 0)
}

impl Lane {
    /// Makes a waiting thread run again, from `at` or its own time if that is later.
    pub(super) fn end_wait(&mut self, at: EmulatedInstant) {
        if at > self.time {
            self.time = at;
            self.dial.forgive();
        }
        self.phase = Phase::Host;
        self.doorbell.ring();
    }
}

impl Schedule {
    /// Wakes the threads whose descriptors a thread made ready at time `at`. Left to the host,
    /// they would wake later, and the delay would count as emulated time.
    pub(super) fn wake_ready_waiters(&mut self, at: EmulatedInstant) {
        let mut woke = false;
        for lane in self.lanes.values_mut() {
            if let Phase::Waiting { descriptors, .. } = &mut lane.phase {
                poll(descriptors, 0);
                if any_ready(descriptors) {
                    lane.end_wait(at);
                    woke = true;
                }
            }
        }
        if woke {
            self.hurry_all(tsc::now());
        }
    }
}

/// Reaches a thread from any other.
#[derive(Clone)]
pub struct Waker {
    pub(super) time: Arc<Timekeeper>,
    pub(super) lane: LaneId,
}

impl Waker {
    /// Ends the thread's current or next wait, no earlier than `at`.
    pub fn wake(&self, at: EmulatedInstant) {
        let mut schedule = self.time.schedule.lock();
        let Some((lane, _)) = schedule.get(self.lane) else {
            return;
        };
        lane.woken_at = lane.woken_at.max(Some(at));
        if !lane.is_running() {
            lane.end_wait(at);
            schedule.hurry_all(tsc::now());
            self.time.advance(&mut schedule);
        }
    }

    /// Makes the thread's current or next `KVM_RUN` return `EINTR`.
    pub fn kick(&self) {
        if let Some((lane, _)) = self.time.schedule.lock().get(self.lane) {
            lane.doorbell.kicked.store(true, SeqCst);
            if let Some(thread) = lane.thread.filter(|_| lane.is_in_guest()) {
                kick::kick(thread);
            }
        }
    }
}

impl ThreadClock {
    /// Blocks until a descriptor is ready, the deadline comes, or a [`Waker`] ends the wait.
    /// Meanwhile the thread does not hold the other threads' time back.
    pub fn wait(
        &mut self,
        descriptors: &mut [libc::pollfd],
        deadline: Option<EmulatedInstant>,
    ) -> Wake {
        let began = tsc::now();
        poll(descriptors, 0);
        let clock = self.clock.clone();
        let mut schedule = clock.time.schedule.lock();
        let mut ready = any_ready(descriptors);
        let now = self.time_in(&mut schedule);
        if let Some((lane, vm)) = schedule.get(self.lane)
            && !ready
            && lane.woken_at.is_none()
            && deadline.is_none_or(|deadline| deadline > now)
        {
            let owed = tsc::duration(lane.dial.rest());
            lane.time += owed;
            vm.cpus[lane.cpu].busy += owed;
            lane.phase = Phase::Waiting {
                deadline,
                descriptors: descriptors.to_vec(),
            };
            ready = self.block(&mut schedule, descriptors);
            self.skip_wall_time(&mut schedule, began);
        }
        let Some((lane, _)) = schedule.get(self.lane) else {
            // The VM has halted. Its threads have nothing more to do, and must not spin.
            drop(schedule);
            std::thread::sleep(std::time::Duration::from_millis(10));
            return Wake::Woken;
        };
        match lane.woken_at.take() {
            Some(at) => {
                lane.time = lane.time.max(at);
                Wake::Woken
            }
            None if !ready && deadline.is_some_and(|deadline| deadline <= lane.time.max(now)) => {
                Wake::TimedOut
            }
            None => Wake::Ready,
        }
    }

    /// Returns whether a descriptor is ready.
    fn block(&self, schedule: &mut Locked, descriptors: &mut [libc::pollfd]) -> bool {
        let time = &self.clock.time;
        let is_waiting = |schedule: &Schedule| {
            (schedule.lanes.get(&self.lane)).is_some_and(|lane| !lane.is_running())
        };
        time.advance(schedule);
        let mut ready = false;
        while is_waiting(schedule) {
            if ready {
                // The cause lies outside the guest, so it came at the run's time.
                let floor = schedule.floor();
                if let Some((lane, _)) = schedule.get(self.lane) {
                    lane.end_wait(floor);
                }
                schedule.hurry_all(tsc::now());
            } else {
                ready = Locked::unlocked(schedule, || {
                    let ready = self.doorbell.wait(descriptors);
                    // If a guest's thread is the cause, it is about to end this wait at its time.
                    drop(ready.then(|| time.waking.lock()));
                    ready
                });
            }
            time.advance(schedule);
        }
        if !ready {
            poll(descriptors, 0);
        }
        any_ready(descriptors)
    }

    /// Makes a host call that does not block and may make descriptors ready. The threads that
    /// wait for those go on at this thread's time.
    pub fn waking<T>(&mut self, call: impl FnOnce(&mut Self) -> T) -> T {
        let clock = self.clock.clone();
        if !clock.emulated {
            return call(self);
        }
        let _one_at_a_time = clock.time.waking.lock();
        let result = call(self);
        let mut schedule = clock.time.schedule.lock();
        let now = self.time_in(&mut schedule);
        schedule.wake_ready_waiters(now);
        result
    }
}
