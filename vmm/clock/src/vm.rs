//! One VM's view of the clock, and the pager's.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_cpu::{Detail, Spec};
use tiervm_host::tsc;
use tiervm_memory::{Awaited, Clock, Errand, FaultKind, HostThread, Memory};
use tiervm_timing::clock::{Breakdown, Owner, Stall, VmId};
use tiervm_units::{CpuTime, EmulatedInstant};

use super::counting::{Counting, Socket};
use super::idle::{IdleHold, Standstill};
use super::sharing::Sharing;
use super::thread::Ticket;
use super::timekeeper::{Alarm, Peer, Timekeeper};
use crate::dax::Port;
use crate::witness::Witness;

pub struct VmClock {
    pub(super) time: Arc<Timekeeper>,
    pub(super) id: VmId,
    socket: Option<Socket>,
    pub(super) fast_forwards: AtomicBool,
    /// The threads that serve its faults. Nothing else is locked while this is, nor `cores` or `sharing`.
    pub(super) handlers: Mutex<Vec<HostThread>>,
    cores: Mutex<Cores>,
    witness: OnceLock<Arc<dyn Witness>>,
    pub(super) sharing: Mutex<Sharing>,
    dax: OnceLock<Port>,
}

#[derive(Default)]
struct Cores {
    spare: Vec<Box<Counting>>,
    made: u64,
}

impl VmClock {
    pub(super) fn new(time: Arc<Timekeeper>, id: VmId, socket: Option<Socket>) -> Self {
        Self {
            time,
            id,
            socket,
            fast_forwards: AtomicBool::new(false),
            handlers: Mutex::default(),
            cores: Mutex::default(),
            witness: OnceLock::new(),
            sharing: Mutex::default(),
            dax: OnceLock::new(),
        }
    }

    /// The profile's processor; none on the real clock.
    pub fn cpu(&self) -> Option<&Arc<Spec>> {
        self.socket.as_ref().map(|socket| &socket.spec)
    }

    pub(super) fn take_core(&self, memory: &Memory) -> Option<Box<Counting>> {
        let (socket, mut cores) = (self.socket.as_ref()?, self.cores.lock());
        let (spare, number) = (cores.spare.pop(), cores.made);
        cores.made += u64::from(spare.is_none());
        drop(cores);
        spare.or_else(|| Some(Box::new(Counting::new(socket, self, memory, number))))
    }

    pub(super) fn return_core(&self, mut core: Box<Counting>) {
        core.take_over();
        self.cores.lock().spare.push(core);
    }

    /// Before the VM's first thread starts.
    pub fn add_witness(&self, witness: Arc<dyn Witness>) {
        self.witness.get_or_init(|| witness);
    }

    pub fn witness(&self) -> Option<&Arc<dyn Witness>> {
        self.witness.get()
    }

    /// Gives the VM the run's DAX devices. Call it before its guest starts.
    pub fn plug_in(&self, port: Port) {
        if port.shared().is_some() {
            self.time.shares_dax.store(true, Relaxed);
            self.time.lock().clock.set_seats(1);
        }
        self.dax.get_or_init(|| port);
    }

    pub fn dax(&self) -> Option<&Port> {
        self.dax.get()
    }

    pub fn now(&self) -> EmulatedInstant {
        self.time.now()
    }

    /// Adds a thread, which counts as running from `start` on.
    pub fn ticket(self: &Arc<Self>, start: EmulatedInstant) -> Ticket {
        let mut shared = self.time.lock();
        let id = shared.clock.add_thread(self.id, start, tsc::now());
        let peer = Peer::default();
        let (doorbell, account) = (peer.doorbell.clone(), peer.account.clone());
        shared.peers.insert(id, peer);
        Ticket {
            vm: self.clone(),
            id,
            doorbell,
            account,
        }
    }

    /// Calls `callback`, on a thread of the clock's, once the run's time has reached `deadline`.
    pub fn alarm(&self, deadline: EmulatedInstant, callback: Box<dyn FnOnce() + Send>) -> Alarm {
        Alarm {
            id: self.time.add_alarm(deadline, Owner::Guest, callback),
            time: Arc::downgrade(&self.time),
        }
    }

    pub fn stand_still(&self) -> Standstill {
        self.time.stand_still()
    }

    pub fn hold_idle(&self) -> IdleHold {
        self.time.hold_idle()
    }

    pub fn hold_idle_for(&self, time: Duration) {
        self.time.hold_idle_for(time);
    }

    /// `CLOCK_REALTIME` less the run's time.
    pub fn realtime_offset(&self) -> Duration {
        self.time.realtime_offset
    }

    /// The time that the VM's threads have been on a CPU, as the guest would count it.
    pub fn cpu_time(&self) -> Duration {
        self.time.lock().clock.cpu_time(self.id)
    }

    pub fn breakdown(&self) -> Breakdown {
        self.time
            .lock()
            .clock
            .breakdown(self.id, &self.time.host, tsc::now())
    }
}

impl Clock for VmClock {
    fn now(&self) -> EmulatedInstant {
        self.time.now()
    }

    fn is_real(&self) -> bool {
        !self.time.emulated
    }

    fn follows_stores(&self) -> bool {
        self.cpu().is_some_and(|it| it.detail != Detail::Counted) && !self.is_fast_forwarding()
    }

    fn is_fast_forwarding(&self) -> bool {
        self.fast_forwards.load(Relaxed)
    }

    fn call_at(
        &self,
        deadline: EmulatedInstant,
        is_urgent: bool,
        wake: Box<dyn FnOnce(Errand) + Send>,
    ) {
        let time = Arc::downgrade(&self.time);
        let ring = move || wake(Box::new(time.upgrade().map(|time| time.stand_still())));
        let owner = if is_urgent {
            Owner::Emulator
        } else {
            Owner::Idler
        };
        self.time.add_alarm(deadline, owner, Box::new(ring));
    }

    fn stand_still(&self) -> Errand {
        Box::new(self.time.stand_still())
    }

    fn handles_faults(&self, handler: HostThread) {
        self.handlers.lock().push(handler);
    }

    fn fault_begins(&self, thread: HostThread) -> EmulatedInstant {
        let (mut shared, now) = (self.time.lock(), tsc::now());
        let Some((id, peer)) = shared.find(thread) else {
            shared.clock.advance(now);
            return shared.clock.time();
        };
        peer.faults = peer.faults.saturating_add(peer.in_guest.into());
        let (since, reader) = (peer.unreported(), peer.reader.clone());
        let began = shared.clock.fault_begins(id, since, now);
        drop(shared);
        reader.catch_up();
        began
    }

    fn fault_ends(&self, thread: HostThread, began: EmulatedInstant, stall: tiervm_memory::Stall) {
        // The way out of the guest and back in is part of a real stall, as the guest sees it.
        let unseen = self.time.host.pager_fault;
        if !self.time.emulated && stall.until > began {
            let back = self.time.lock().clock.wall_at(stall.until);
            tsc::stall_until(back - unseen);
        }
        let (mut shared, now) = (self.time.lock(), tsc::now());
        let id = shared.find(thread).map(|(id, _)| id);
        let awaited = stall.awaited.filter(|_| self.time.emulated);
        let stall = Stall {
            during: began..stall.until,
            excused: stall.excused,
            in_io: stall.in_io,
            asleep: stall.asleep,
        };
        (shared.clock).fault_ends((self.id, id), &stall, [now, now + unseen]);
        let (has_company, slowest) = (shared.clock.thread_count(self.id) > 1, shared.clock.time());
        drop(shared);
        if let Some((id, awaited)) = id.zip(awaited).filter(|_| has_company) {
            let arrivals = &mut self.sharing.lock().arrivals;
            match awaited {
                Awaited::Read(page, tier, least) => {
                    arrivals.note(id, (page, tier), (stall, least), slowest)
                }
                Awaited::Joined(page) => arrivals.join(id, page, stall.during.end - began),
            }
        }
    }

    fn fault_is_served(&self, thread: HostThread) {
        let mut shared = self.time.lock();
        if let Some((id, _)) = shared.find(thread) {
            shared.clock.check_turn(id);
        }
    }

    fn reclaim(&self, cores: u32, from: EmulatedInstant, work: Duration) -> EmulatedInstant {
        (self.time.lock().clock).reclaim(self.id, cores as usize, from, work)
    }

    fn lost_to_reclaim(&self) -> Duration {
        self.time.lock().clock.lost_to_reclaim(self.id)
    }

    fn steal(&self, time: Duration) {
        (self.time.lock().clock).steal(self.id, time.into(), tsc::now());
    }

    fn count_faults(&self, thread: HostThread, kind: FaultKind, count: u64) {
        if let Some((_, peer)) = self.time.lock().find(thread) {
            peer.account.count_faults(kind, count);
        }
    }

    fn cpus(&self) -> Vec<CpuTime> {
        self.time.lock().clock.cpus(self.id).collect()
    }

    fn halt(&self) {
        let mut shared = self.time.lock();
        for (id, peer) in &shared.peers {
            peer.account.settle(&shared.clock, *id);
        }
        shared.clock.halt(self.id, tsc::now());
    }
}
