//! One VM's view of the clock, and the pager's.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_memory::{Clock, CpuTime, Errand, FaultKind, HostThread};
use tiervm_timing::Span;
use tiervm_timing::clock::{Breakdown, Owner, ThreadId, VmId};
use tiervm_timing::sampler::{Sampler, Study};
use tiervm_units::EmulatedInstant;

use super::idle::IdleHold;
use super::thread::Ticket;
use super::timekeeper::{Alarm, Peer, Shared, Timekeeper};
use super::usage::cpu_time_of;
use crate::recorder::Recorder;
use crate::{kick, tsc};

pub struct VmClock {
    pub(super) time: Arc<Timekeeper>,
    pub(super) id: VmId,
    /// The threads that serve its faults. Nothing else is locked while this is, nor `spare_samplers`.
    pub(super) handlers: Mutex<Vec<HostThread>>,
    /// What ended threads had learnt of the program, for the next to go on with.
    pub(super) spare_samplers: Mutex<Vec<Sampler>>,
    recorder: OnceLock<Arc<Recorder>>,
}

impl VmClock {
    pub(super) fn new(time: Arc<Timekeeper>, id: VmId) -> Self {
        Self {
            time,
            id,
            handlers: Mutex::default(),
            spare_samplers: Mutex::default(),
            recorder: OnceLock::new(),
        }
    }

    /// Has the VM's traces kept for advice. Call it before its first thread starts.
    pub fn start_recording(&self, dram_latency: Duration) -> std::io::Result<()> {
        let recorder = Recorder::start(Study::new(&self.time.host, dram_latency.into()))?;
        self.recorder.get_or_init(|| Arc::new(recorder));
        Ok(())
    }

    pub fn recorder(&self) -> Option<&Arc<Recorder>> {
        self.recorder.get()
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
        let shared = self.time.lock();
        (shared.clock.cpus(self.id).iter())
            .map(|cpu| cpu.on_cpu())
            .sum()
    }

    pub fn breakdown(&self) -> Breakdown {
        self.time.lock().clock.breakdown(self.id)
    }
}

impl Shared {
    fn find(&self, thread: HostThread) -> Option<(ThreadId, &Peer)> {
        let mut peers = self.peers.iter();
        let (id, peer) =
            peers.find(|(_, peer)| [peer.thread, peer.helper].contains(&Some(thread)))?;
        Some((*id, peer))
    }
}

impl Clock for VmClock {
    fn now(&self) -> EmulatedInstant {
        self.time.now()
    }

    fn is_real(&self) -> bool {
        !self.time.emulated
    }

    fn call_at(
        &self,
        deadline: EmulatedInstant,
        is_urgent: bool,
        wake: Box<dyn FnOnce(Errand) + Send>,
    ) {
        let time = Arc::downgrade(&self.time);
        let ring = move || wake(Box::new(time.upgrade().map(|time| time.hold_idle())));
        let owner = if is_urgent {
            Owner::Emulator
        } else {
            Owner::Idler
        };
        self.time.add_alarm(deadline, owner, Box::new(ring));
    }

    fn handles_faults(&self, handler: HostThread) {
        self.handlers.lock().push(handler);
    }

    fn fault_begins(&self, thread: HostThread) -> EmulatedInstant {
        let now = tsc::now();
        // A vCPU's thread that serves its own fault is not in the guest.
        let cpu = match kick::runs_a_vcpu() {
            true => Span::ZERO,
            false => cpu_time_of(thread),
        };
        let mut shared = self.time.lock();
        let Some((id, peer)) = shared.find(thread) else {
            shared.clock.advance(now);
            return shared.clock.time();
        };
        let stamps = peer.page.map(|page| page.stamps());
        shared.clock.fault_begins(id, now, cpu, stamps)
    }

    fn fault_ends(&self, thread: HostThread, began: EmulatedInstant, stall: tiervm_memory::Stall) {
        let (resume, parts) = (stall.until, [stall.excused, stall.in_io]);
        if !self.time.emulated && resume > began {
            let until = self.time.lock().clock.real_stall_ends(self.id, resume);
            tsc::stall_until(until);
        }
        let mut shared = self.time.lock();
        let id = shared.find(thread).map(|(id, _)| id);
        (shared.clock).fault_ends(self.id, id, began..resume, parts, tsc::now());
    }

    fn steal(&self, time: Duration) {
        (self.time.lock().clock).steal(self.id, time.into(), tsc::now());
    }

    fn delay(&self, thread: HostThread, time: Duration) {
        let mut shared = self.time.lock();
        match shared.find(thread) {
            Some((id, _)) if !shared.clock.is_waiting(id) => {
                shared.clock.delay_soon(id, time.into())
            }
            _ => shared.clock.steal(self.id, time.into(), tsc::now()),
        }
    }

    fn count_faults(&self, thread: HostThread, kind: FaultKind, count: u64) {
        if let Some((_, peer)) = self.time.lock().find(thread) {
            peer.account.count_faults(kind, count);
        }
    }

    fn running_threads(&self) -> u32 {
        let running = self.time.lock().clock.running_threads(self.id);
        running.try_into().unwrap_or(u32::MAX)
    }

    fn cpus(&self) -> Vec<CpuTime> {
        let shared = self.time.lock();
        let cpus = shared.clock.cpus(self.id).iter().map(|cpu| CpuTime {
            busy: cpu.busy,
            under_pressure: cpu.under_pressure,
            in_io: cpu.in_io,
        });
        cpus.collect()
    }

    fn costs_changed(&self) {
        self.time.lock().clock.costs_changed(self.id, tsc::now());
    }

    fn mappings_dropped(&self) {
        (self.time.lock().clock).expect_minor_faults(self.id, tsc::now());
    }

    fn long_scan_begins(&self) {
        self.time.lock().clock.begin_long_scan(tsc::now());
    }

    fn long_scan_ends(&self) {
        self.time.lock().clock.end_long_scan();
        self.time.release_held();
    }

    fn halt(&self) {
        let mut shared = self.time.lock();
        for (id, peer) in &shared.peers {
            peer.account.settle(&shared.clock, *id);
        }
        shared.clock.halt(self.id, tsc::now());
        drop(shared);
        self.time.release_held();
    }
}
