//! The clock that all VMs of a run share.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tiervm_units::EmulatedInstant;

use super::affinity::Cores;
use super::schedule::{AlarmKey, Callback, Schedule, VmState};
use super::tsc;
use super::vm::VmClock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClockKind {
    Emulated,
    Real,
}

pub struct Timekeeper {
    pub(super) schedule: Mutex<Schedule>,
    /// Held, before the schedule, from making a descriptor ready to waking its waiters. So each
    /// waiter gets the time of its own cause, and threads that share nothing stay independent.
    pub(super) waking: Mutex<()>,
    /// Signalled when the floor has moved or a pause has ended.
    pub(super) moved: Condvar,
    /// Signalled when the watcher must look sooner than it meant to.
    watcher: Condvar,
    pub(super) realtime_offset: Duration,
    pub(super) cores: Cores,
}

pub(super) type Locked<'a> = MutexGuard<'a, Schedule>;

impl Timekeeper {
    pub fn new(kind: ClockKind) -> Arc<Self> {
        let time = Arc::new(Self {
            schedule: Mutex::new(Schedule::new(kind == ClockKind::Emulated)),
            waking: Mutex::new(()),
            moved: Condvar::new(),
            watcher: Condvar::new(),
            realtime_offset: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            cores: Cores::of_this_thread(),
        });
        let weak = Arc::downgrade(&time);
        std::thread::Builder::new()
            .name("tiervm-clock".into())
            .spawn(move || watch(&weak))
            .expect("a process that has just started can have a second thread");
        time
    }

    /// For threads that start from now on and read their clock all the time, takes a longer gap
    /// between two readings for the host's noise. Modelled delays are not cut.
    pub fn cut_noise_at(&self, gap: Option<Duration>) {
        self.schedule.lock().noise_cutoff = gap.map(tsc::nanoseconds);
    }

    pub fn vm(self: &Arc<Self>) -> Arc<VmClock> {
        let mut schedule = self.schedule.lock();
        schedule.vms.push(VmState::default());
        Arc::new(VmClock {
            time: self.clone(),
            index: schedule.vms.len() - 1,
            emulated: schedule.emulated,
        })
    }

    /// The time that no running thread is behind.
    pub fn now(&self) -> EmulatedInstant {
        let mut schedule = self.schedule.lock();
        self.advance(&mut schedule);
        schedule.floor()
    }

    /// Stops every vCPU, and with them the emulated clock.
    pub fn pause(&self) {
        let mut schedule = self.schedule.lock();
        self.advance(&mut schedule);
        schedule.paused = true;
        schedule.hurry_all(tsc::now());
        self.advance(&mut schedule);
    }

    pub fn resume(&self) {
        let mut schedule = self.schedule.lock();
        schedule.paused = false;
        self.moved.notify_all();
        self.advance(&mut schedule);
    }

    /// Calls `callback` on the timekeeper's own thread once the clock has reached `deadline`.
    pub(super) fn add_alarm(&self, deadline: EmulatedInstant, callback: Callback) -> AlarmKey {
        let mut schedule = self.schedule.lock();
        let key = (deadline, schedule.new_id());
        schedule.alarms.insert(key, callback);
        if schedule.emulated {
            schedule.hurry_all(tsc::now());
        }
        self.advance(&mut schedule);
        key
    }

    /// To be called after any change to the lanes or the deadlines.
    pub(super) fn advance(&self, schedule: &mut Schedule) {
        let now = tsc::now();
        schedule.advance(now);
        if schedule.held > 0 {
            self.moved.notify_all();
        }
        let next = schedule.next_deadline_on_wall(now);
        // Rounding moves a deadline by a few nanoseconds each time that it is worked out.
        let is_sooner = |next| {
            schedule
                .watch_until
                .is_none_or(|until| next + 5_000 < until)
        };
        if schedule.has_alarms_due() || next.is_some_and(is_sooner) {
            self.watcher.notify_one();
        }
    }
}

/// Moves time on while no thread does, and rings alarms. They ring here because other threads
/// look at the clock with locks held that an alarm may need.
fn watch(time: &Weak<Timekeeper>) {
    /// It must let go of the timekeeper now and then, to notice that all others have.
    const LONGEST_SLEEP: i64 = 1_000_000_000;
    while let Some(time) = time.upgrade() {
        let mut schedule = time.schedule.lock();
        time.advance(&mut schedule);
        let alarms = schedule.take_alarms_due();
        if alarms.is_empty() {
            let now = tsc::now();
            let next = schedule.next_deadline_on_wall(now).unwrap_or(i64::MAX);
            let until = next.min(now + LONGEST_SLEEP);
            schedule.watch_until = Some(until);
            (time.watcher).wait_for(&mut schedule, tsc::duration(until - now));
        } else {
            schedule.ringing = true;
            Locked::unlocked(&mut schedule, || alarms.into_iter().for_each(|ring| ring()));
            schedule.ringing = false;
            let floor = schedule.floor();
            schedule.wake_ready_waiters(floor);
        }
    }
}

/// A pending call. Dropping it cancels the call, unless that has begun.
pub struct Alarm {
    pub(super) time: Arc<Timekeeper>,
    pub(super) key: AlarmKey,
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // The callback may own other alarms, so it must be dropped with the lock released.
        let callback = self.time.schedule.lock().alarms.remove(&self.key);
        drop(callback);
    }
}
