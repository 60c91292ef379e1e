//! The clock that all VMs of a run share, its lock, and its own thread.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use tiervm_host::{costs, kick, tsc};
use tiervm_memory::HostThread;
use tiervm_timing::clock::{AlarmId, Clock, Effect, Owner, ThreadId};
use tiervm_timing::{Host, Span, Wall};
use tiervm_translate::Progress;
use tiervm_units::{ClockKind, EmulatedInstant};

use super::account::Account;
use super::affinity::Cores;
use super::counting::Socket;
use super::doorbell::Doorbell;
use super::reader::Reader;
use super::spare::SpareCores;
use super::vm::VmClock;

const DAY: Duration = Duration::from_secs(24 * 3600);
/// 2036: after the dates of the host's files, and before 32-bit times end.
const SEEDED_YEAR: Duration = Duration::from_secs(2_082_758_400);

pub(super) type Callback = Box<dyn FnOnce() + Send>;

/// What the host has of one of the clock's threads.
#[derive(Default)]
pub(super) struct Peer {
    pub doorbell: Arc<Doorbell>,
    pub account: Arc<Account>,
    pub reader: Arc<Reader>,
    pub thread: Option<HostThread>,
    /// The thread that serves its calls in place, and so may fault for it.
    pub helper: Option<HostThread>,
    /// How far it has come in the guest, what its instructions have lately taken, and how long it was to run.
    pub progress: Option<Progress>,
    pub pace: Span,
    pub allowance: Span,
    /// Since it last entered the guest.
    pub faults: u32,
    pub released: Arc<Condvar>,

    pub in_guest: bool,
}

impl Peer {
    /// About what it has run since it last reported.
    pub fn unreported(&self) -> Span {
        let instructions = self.progress.as_ref().map_or(0, Progress::instructions);
        (self.pace * instructions as f64).min(self.allowance)
    }
}

pub(super) struct Shared {
    pub clock: Clock,
    pub peers: FxHashMap<ThreadId, Peer>,
    /// The descriptors that threads wait for.
    pub awaited: BTreeMap<ThreadId, Arc<[libc::pollfd]>>,
    by_host_thread: FxHashMap<HostThread, ThreadId>,
    callbacks: BTreeMap<AlarmId, Callback>,
    /// When the timekeeper's own thread will next look.
    watch_until: Option<Wall>,
}

impl Shared {
    /// Says that a host thread works for one of the clock's, in this role.
    pub fn name(
        &mut self,
        id: ThreadId,
        thread: HostThread,
        role: fn(&mut Peer) -> &mut Option<HostThread>,
    ) {
        *role(self.peers.entry(id).or_default()) = Some(thread);
        self.by_host_thread.insert(thread, id);
    }

    pub fn find(&mut self, thread: HostThread) -> Option<(ThreadId, &mut Peer)> {
        let id = *self.by_host_thread.get(&thread)?;
        Some((id, self.peers.get_mut(&id)?))
    }

    pub fn forget(&mut self, id: ThreadId) {
        let threads = self
            .peers
            .remove(&id)
            .into_iter()
            .flat_map(|peer| [peer.thread, peer.helper]);
        threads
            .flatten()
            .for_each(|thread| _ = self.by_host_thread.remove(&thread));
    }
}

pub struct Timekeeper {
    shared: Mutex<Shared>,
    /// Held from making a descriptor ready to waking its waiters. So each waiter gets the time of
    /// its own cause, and threads that share nothing stay independent.
    pub(super) waking: Mutex<()>,

    /// Signalled when the timekeeper's own thread must look sooner than it meant to.
    watcher: Condvar,
    pub(super) emulated: bool,
    /// Threads run one at a time.
    pub(super) in_turn: bool,
    /// They do so too for the sake of a DAX device, and none gives way in the middle of a stretch.
    pub(super) shares_dax: AtomicBool,
    pub(super) host: Host,
    pub(super) realtime_offset: Duration,
    pub(super) cores: Cores,
    pub(super) spare_cores: SpareCores,
}

impl Timekeeper {
    /// With a `seed`, threads run in turn, and the date follows from that.
    pub fn new(kind: ClockKind, seed: Option<u64>) -> Result<Arc<Self>, costs::Error> {
        let (host, spare_cores) = (costs::measure()?, SpareCores::new());
        let mut clock = Clock::new(kind, tsc::now());
        clock.set_seats(seed.map_or(spare_cores.total, |_| 1));
        let today = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let time = Arc::new(Self {
            shared: Mutex::new(Shared {
                clock,
                awaited: BTreeMap::new(),
                peers: FxHashMap::default(),
                by_host_thread: FxHashMap::default(),
                callbacks: BTreeMap::new(),
                watch_until: None,
            }),
            waking: Mutex::new(()),

            watcher: Condvar::new(),
            emulated: kind == ClockKind::Emulated,
            host,
            in_turn: seed.is_some(),
            shares_dax: AtomicBool::new(false),
            realtime_offset: seed
                .map_or_else(today, |seed| SEEDED_YEAR + DAY * (seed % 365) as u32),
            cores: Cores::of_this_thread(),
            spare_cores,
        });
        let weak = Arc::downgrade(&time);
        std::thread::Builder::new()
            .name("tiervm-clock".into())
            .spawn(move || watch(&weak))
            .expect("a process that has just started can have a second thread");
        Ok(time)
    }

    /// With no `socket`, work takes no emulated time.
    pub fn vm(self: &Arc<Self>, socket: Option<Socket>, cores: u32) -> Arc<VmClock> {
        let id = self.lock().clock.add_vm(cores as usize);
        Arc::new(VmClock::new(self.clone(), id, socket))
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
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        Locked {
            guard: Some(self.shared.lock()),
            time: self,
        }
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
}

/// An effect that needs a system call.
enum Call {
    Ring(Arc<Doorbell>),
    Release(Arc<Condvar>),
    Kick(HostThread),
}

impl<'a> Locked<'a> {
    fn guard(&mut self) -> &mut MutexGuard<'a, Shared> {
        self.guard.as_mut().expect("the clock is locked")
    }

    /// Carries out the effects that are only a store, and returns the others.
    fn apply_effects(&mut self) -> Vec<Call> {
        let Shared { clock, peers, .. } = &mut **self;
        let mut calls: Vec<Call> = Vec::new();
        for (id, effect) in clock.effects() {
            let Some(peer) = peers.get(&id) else {
                continue;
            };
            match effect {
                Effect::Unblock => calls.push(Call::Ring(peer.doorbell.clone())),
                Effect::Release => calls.push(Call::Release(peer.released.clone())),
                Effect::Expire => peer.progress.iter().for_each(Progress::expire),
                Effect::Interrupt => {
                    calls.extend(peer.thread.filter(|_| peer.in_guest).map(Call::Kick))
                }
            }
        }
        calls
    }

    /// Whether the timekeeper's own thread must look sooner than it means to.
    fn needs_watcher(&self) -> bool {
        /// Rounding moves a deadline a little each time that it is worked out.
        const SAME: Span = Span::us(5.0);
        let is_sooner = |next| self.watch_until.is_none_or(|until| next + SAME < until);
        self.clock.may_ring() || self.clock.next_advance(tsc::now()).is_some_and(is_sooner)
    }

    /// Gives up the thread's seat if it must, and sleeps until it has one.
    pub fn await_turn(&mut self, id: ThreadId) {
        self.clock.advance(tsc::now());
        while self.clock.hold(id, tsc::now()) {
            // Nobody must wait for these meanwhile.
            let (calls, needs_watcher) = (self.apply_effects(), self.needs_watcher());
            if !calls.is_empty() || needs_watcher {
                let time = self.time;
                MutexGuard::unlocked(self.guard(), || time.carry_out(calls, needs_watcher));
            }
            if self.clock.is_held(id) {
                let released = self.peers.entry(id).or_default().released.clone();
                released.wait(self.guard());
            }
        }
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
        let needs_watcher = self.needs_watcher();
        self.guard = None;
        self.time.carry_out(calls, needs_watcher);
    }
}

impl Timekeeper {
    fn carry_out(&self, calls: Vec<Call>, needs_watcher: bool) {
        for call in calls {
            match call {
                Call::Ring(doorbell) => doorbell.ring(),
                Call::Release(released) => _ = released.notify_one(),
                Call::Kick(thread) => kick::kick(thread),
            }
        }
        if needs_watcher {
            self.watcher.notify_one();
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
        let alarm = shared.clock.take_alarm();
        let callback = alarm.and_then(|alarm| shared.callbacks.remove(&alarm));
        let rung_at = shared.clock.time();
        drop(shared);
        if alarm.is_none() {
            let mut shared = time.shared.lock();
            let now = tsc::now();
            let latest = now + LONGEST_SLEEP;
            let until = shared.clock.next_advance(now).unwrap_or(latest).min(latest);
            shared.watch_until = Some(until);
            if !shared.clock.may_ring() {
                (time.watcher).wait_for(&mut shared, (until - now).duration());
            }
        } else {
            callback.into_iter().for_each(|ring| ring());
            time.wake_ready_waiters(rung_at);
            time.lock().clock.alarm_rung(tsc::now());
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
            shared.clock.cancel_alarm(self.id, tsc::now());
            let callback = shared.callbacks.remove(&self.id);
            // The callback may own other alarms, so it must be dropped with the lock released.
            drop(shared);
            drop(callback);
        }
    }
}
