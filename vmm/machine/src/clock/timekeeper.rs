//! The clock that all VMs of a run share, its lock, and its own thread.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tiervm_memory::HostThread;
use tiervm_timing::clock::{AlarmId, Clock, ClockKind, Effect, Owner, ThreadId};
use tiervm_timing::{Host, Span, Wall};
use tiervm_units::EmulatedInstant;

use super::account::Account;
use super::affinity::Cores;
use super::doorbell::Doorbell;
use super::page::ClockPage;
use super::spare::SpareCores;
use super::vm::VmClock;
use crate::{host, tsc};

pub(super) type Callback = Box<dyn FnOnce() + Send>;

/// What the host has of one of the clock's threads.
#[derive(Default)]
pub(super) struct Peer {
    pub doorbell: Arc<Doorbell>,
    pub account: Arc<Account>,
    pub thread: Option<HostThread>,
    /// The thread that serves its calls in place, and so may fault for it.
    pub helper: Option<HostThread>,
    /// Used only with the clock locked, since the thread may end at any other time.
    pub page: Option<ClockPage>,
    /// The clock knows that too, but not after a halt, when the thread must still be kicked out.
    pub in_guest: bool,
    /// The descriptors that it waits for, if any.
    pub awaited: Option<Arc<[libc::pollfd]>>,
}

pub(super) struct Shared {
    pub clock: Clock,
    pub peers: BTreeMap<ThreadId, Peer>,
    callbacks: BTreeMap<AlarmId, Callback>,
    /// When the timekeeper's own thread will next look.
    watch_until: Option<Wall>,
}

pub struct Timekeeper {
    shared: Mutex<Shared>,
    /// Held from making a descriptor ready to waking its waiters. So each waiter gets the time of
    /// its own cause, and threads that share nothing stay independent.
    pub(super) waking: Mutex<()>,
    /// Signalled when the run's time may have moved, or a pause ended.
    moved: Condvar,
    /// Signalled when the timekeeper's own thread must look sooner than it meant to.
    watcher: Condvar,
    pub(super) emulated: bool,
    pub(super) host: Host,
    pub(super) realtime_offset: Duration,
    pub(super) cores: Cores,
    pub(super) spare_cores: SpareCores,
}

impl Timekeeper {
    pub fn new(kind: ClockKind) -> Result<Arc<Self>, host::Error> {
        let host = host::measure()?;
        let time = Arc::new(Self {
            shared: Mutex::new(Shared {
                clock: Clock::new(kind, host, tsc::now()),
                peers: BTreeMap::new(),
                callbacks: BTreeMap::new(),
                watch_until: None,
            }),
            waking: Mutex::new(()),
            moved: Condvar::new(),
            watcher: Condvar::new(),
            emulated: kind == ClockKind::Emulated,
            host,
            realtime_offset: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            cores: Cores::of_this_thread(),
            spare_cores: SpareCores::new(),
        });
        let weak = Arc::downgrade(&time);
        std::thread::Builder::new()
            .name("tiervm-clock".into())
            .spawn(move || watch(&weak))
            .expect("a process that has just started can have a second thread");
        Ok(time)
    }

    /// See [`Clock::cut_noise_at`].
    pub fn cut_noise_at(&self, gap: Option<Duration>) {
        self.lock().clock.cut_noise_at(gap);
    }

    pub fn vm(self: &Arc<Self>) -> Arc<VmClock> {
        let id = self.lock().clock.add_vm();
        Arc::new(VmClock::new(self.clone(), id))
    }

    /// The time that no running thread is behind.
    pub fn now(&self) -> EmulatedInstant {
        let mut shared = self.lock();
        shared.clock.advance(tsc::now());
        shared.clock.time()
    }

    /// Stops every vCPU, and with them the emulated clock.
    pub fn pause(&self) {
        self.lock().clock.set_paused(true, tsc::now());
    }

    pub fn resume(&self) {
        self.lock().clock.set_paused(false, tsc::now());
        self.moved.notify_all();
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        let guard = self.shared.lock();
        Locked {
            time_before: guard.clock.time(),
            guard: Some(guard),
            time: self,
        }
    }

    /// Lets the threads that are held look again whether they must be.
    pub(super) fn release_held(&self) {
        self.moved.notify_all();
    }

    /// Calls `callback` on the timekeeper's own thread once the clock has reached `deadline`.
    pub(super) fn add_alarm(
        &self,
        deadline: EmulatedInstant,
        owner: Owner,
        callback: Callback,
    ) -> AlarmId {
        let mut shared = self.lock();
        let alarm = shared.clock.add_alarm(deadline, owner, tsc::now());
        shared.callbacks.insert(alarm, callback);
        alarm
    }
}

/// The clock, locked. Its effects are carried out when this is dropped.
pub(super) struct Locked<'a> {
    time: &'a Timekeeper,
    /// None only while this is being dropped.
    guard: Option<MutexGuard<'a, Shared>>,
    time_before: EmulatedInstant,
}

/// The effects that need a system call.
type Call = (Arc<Doorbell>, fn(&Doorbell));

impl<'a> Locked<'a> {
    fn guard(&mut self) -> &mut MutexGuard<'a, Shared> {
        self.guard.as_mut().expect("the clock is locked")
    }

    /// Carries out the effects that are only a store, and returns the others.
    fn apply_effects(&mut self) -> Vec<Call> {
        let Shared { clock, peers, .. } = &mut **self;
        let mut calls: Vec<Call> = Vec::new();
        for (id, effect) in clock.effects() {
            let Some(Peer { doorbell, page, .. }) = peers.get(&id) else {
                continue;
            };
            match (effect, page) {
                (Effect::Show { anchor, time, rate }, Some(page)) => page.show(anchor, time, rate),
                (Effect::Withhold(share), Some(page)) => page.withhold(share),
                (Effect::Show { .. } | Effect::Withhold(_), None) => {}
                (Effect::SetTimer(expiry), _) => {
                    doorbell.wish_timer(expiry);
                    calls.push((doorbell.clone(), Doorbell::set_timer));
                }
                (Effect::Unblock, _) => calls.push((doorbell.clone(), Doorbell::ring)),
            }
        }
        calls
    }

    /// Whether the timekeeper's own thread must look sooner than it means to.
    fn needs_watcher(&self) -> bool {
        /// Rounding moves a deadline a little each time that it is worked out.
        const SAME: Span = Span::us(5.0);
        let is_sooner = |next| self.watch_until.is_none_or(|until| next + SAME < until);
        self.clock.has_alarms_due() || self.clock.next_advance(tsc::now()).is_some_and(is_sooner)
    }

    /// Sleeps until the run's time may have moved. Nothing may have changed under this lock.
    pub fn wait_for_others(&mut self) {
        let time = self.time;
        time.moved.wait(self.guard());
        self.time_before = self.clock.time();
    }
}

impl Deref for Locked<'_> {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        self.guard.as_ref().expect("the clock is locked")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Shared {
        self.guard()
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let calls = self.apply_effects();
        let (moved, needs_watcher) = (self.clock.time() > self.time_before, self.needs_watcher());
        self.guard = None;
        calls.iter().for_each(|(doorbell, call)| call(doorbell));
        if moved {
            self.time.moved.notify_all();
        }
        if needs_watcher {
            self.time.watcher.notify_one();
        }
    }
}

/// Moves time on while no thread does, and rings alarms. They ring here because other threads
/// look at the clock with locks held that an alarm may need.
fn watch(time: &Weak<Timekeeper>) {
    /// It must let go of the timekeeper now and then, to notice that all others have.
    const LONGEST_SLEEP: Span = Span::ms(1000.0);
    while let Some(time) = time.upgrade() {
        time.skip_idle_time();
        let mut shared = time.lock();
        shared.clock.advance(tsc::now());
        let due = shared.clock.take_alarms_due().into_iter();
        let callbacks = Vec::from_iter(due.filter_map(|alarm| shared.callbacks.remove(&alarm)));
        let rung_at = shared.clock.time();
        drop(shared);
        if callbacks.is_empty() {
            let mut shared = time.shared.lock();
            let now = tsc::now();
            let latest = now + LONGEST_SLEEP;
            let until = shared.clock.next_advance(now).unwrap_or(latest).min(latest);
            shared.watch_until = Some(until);
            if !shared.clock.has_alarms_due() {
                (time.watcher).wait_for(&mut shared, (until - now).duration());
            }
        } else {
            callbacks.into_iter().for_each(|ring| ring());
            time.wake_ready_waiters(rung_at);
            time.lock().clock.alarms_rung();
        }
    }
}

/// A pending call. Dropping it cancels the call, unless that has begun.
pub struct Alarm {
    /// Weak, since the timekeeper holds the callback, and a callback may hold alarms.
    pub(super) time: Weak<Timekeeper>,
    pub(super) id: AlarmId,
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if let Some(time) = self.time.upgrade() {
            let mut shared = time.lock();
            shared.clock.cancel_alarm(self.id);
            let callback = shared.callbacks.remove(&self.id);
            // The callback may own other alarms, so it must be dropped with the lock released.
            drop(shared);
            drop(callback);
        }
    }
}
