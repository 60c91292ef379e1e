//! What a thread does when its timer has interrupted it: it asks the sampler, and tells the clock.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use kvm_bindings::kvm_sync_regs;
use kvm_ioctls::VcpuFd;
use tiervm_timing::Span;
use tiervm_timing::clock::ThreadId;
use tiervm_timing::sampler::{Activity, Cost, Findings, GuestProbe, Latencies, Registers};
use tiervm_timing::sampler::{Sample, Sampler, Wanted};
use tiervm_units::Place;

use super::thread::ThreadClock;
use super::usage::{cpu_time_of, own_cpu_time};
use super::view::{AddressSpace, View};
use super::{pricing, reporting};
use crate::tsc;

/// How a thread must go on after a sample. Without a clock page it is always in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    InPlace,
    /// Through the stub that stamps the moment of its return.
    ThroughStub,
    /// Through the stub that first times the load named in its clock page.
    ThroughProbe,
}

/// Advice replays `memtis`, which takes one miss in this many. More would disturb the caches.
const ADVICE_SAMPLE_PERIOD: u32 = 199;

impl ThreadClock {
    fn sampler(&mut self) -> &mut Sampler {
        self.sampler.as_mut().expect("the thread has not ended")
    }

    /// Whether any miss costs something else than it does the host. An emulated processor has no
    /// stalls to replace, and only its tiers' delays are of use, to show that they work.
    pub(super) fn needs_traces(&self) -> bool {
        let has_stalls = self.ticket.vm.time.host.has_caches();
        has_stalls && self.memory.pool().emulates_dram()
            || self.memory.uses_byte_tiers()
            || self.wanted().sample_period.is_some()
    }

    pub(super) fn wanted(&self) -> Wanted {
        let transcript = self.ticket.vm.recorder().is_some();
        Wanted {
            sample_period: (transcript.then_some(ADVICE_SAMPLE_PERIOD))
                .or(self.memory.sample_period()),
            transcript,
        }
    }

    fn registers(&self, state: &kvm_sync_regs) -> Registers {
        let r = &state.regs;
        Registers {
            general: crate::kvm::general_registers(r),
            rip: r.rip,
            rflags: r.rflags,
            fs_base: state.sregs.fs.base,
            gs_base: state.sregs.gs.base,
            counter: self.page.map(|page| page.latest_ticks()),
        }
    }

    /// Adds what byte-addressable tiers cost a copy that the VMM is about to make for this thread.
    pub fn copies(&mut self, space: &dyn AddressSpace, range: Range<u64>, writes: bool) {
        let memory = self.memory.clone();
        self.add_copy(|sampler, latencies| {
            sampler.copy(
                &mut View::new(&memory, space, None),
                range,
                writes,
                latencies,
            )
        });
    }

    /// The same for a read of pages at these `places`, none of which is in a cache.
    pub fn copies_uncached(&mut self, range: Range<u64>, places: &[Place]) {
        let mut places = places.iter().copied();
        self.add_copy(|_, latencies| {
            Sampler::copy_missing(range, false, latencies, |_| places.next())
        });
    }

    fn add_copy(&mut self, price: impl FnOnce(&mut Sampler, &Latencies) -> (Cost, Vec<Sample>)) {
        if !self.memory.uses_byte_tiers() {
            return;
        }
        let start = self.lock().clock.due_time(self.id, tsc::now());
        let latencies = pricing::latencies(&self.memory, start);
        let (cost, samples) = price(self.sampler(), &latencies);
        let cost = pricing::carry(&self.memory, cost, &samples, start);
        self.lock().clock.add_tier_delay(self.id, cost.total());
    }

    /// Takes a sample, if it was the timer that interrupted the vCPU.
    pub fn interrupted(&mut self, vcpu: &mut VcpuFd, space: &dyn AddressSpace) -> Resume {
        self.ticket.doorbell.kicked.store(false, SeqCst);
        let Some(recent) = self.lock().clock.sample_due(self.id) else {
            return Resume::InPlace;
        };
        // Until an exception is delivered, the registers are still the program's.
        let exception = vcpu.sync_regs_mut().events.exception;
        if exception.injected != 0 || exception.pending != 0 {
            return Resume::InPlace;
        }
        let (registers, memory) = (self.registers(vcpu.sync_regs_mut()), self.memory.clone());
        let view = &mut View::new(&memory, space, Some(vcpu));
        let activity = match space.is_program(registers.rip) {
            true => self.sampler().activity(view, &registers, recent),
            false => Activity::InKernel,
        };
        let cpu_times = match activity {
            Activity::Spinning => self.cpu_times_in_guest(),
            _ => Vec::new(),
        };
        let mut shared = self.lock();
        let is_working = shared.clock.sample(self.id, activity, &cpu_times);
        let alone = shared.clock.is_alone(self.id);
        if is_working && self.page.is_some() {
            shared.clock.resumes_through_stub(self.id);
        }
        drop(shared);
        let vm = &self.ticket.vm;
        let handlers = || vm.handlers.lock().clone();
        (self.pin).update(recent.frequent, alone, vm.time.cores, handlers);
        if !is_working {
            return Resume::InPlace;
        }
        match (self.page, self.trace(view, &registers)) {
            (None, _) => Resume::InPlace,
            (Some(_), None) => Resume::ThroughStub,
            (Some(page), Some(probe)) => {
                page.set_probe(probe);
                Resume::ThroughProbe
            }
        }
    }

    /// Replaces the host's memory with the profile's in the work since the last trace.
    fn trace(&mut self, view: &mut View, registers: &Registers) -> Option<GuestProbe> {
        if let Some(time) = self.page.and_then(|page| page.take_probe_time()) {
            self.sampler().note_guest_probe(time);
        }
        if self.sampler().awaits_second_look() {
            let work = self.lock().clock.work_since_trace(self.id);
            let found = self.sampler().second_look(view, registers, work)?;
            self.replace_stalls(view, found);
        }
        // Reading the CPU time is itself a moment at which the host may switch threads.
        let (cpu, now) = (own_cpu_time(), tsc::now());
        if self.lock().clock.puts_off_trace(self.id, now, cpu) {
            return None;
        }
        let sampled = self.lock().clock.take_unsampled(self.id)?;
        if !self.needs_traces() {
            return None;
        }
        let latencies = pricing::latencies(&self.memory, sampled.start);
        self.sampler().wanted = self.wanted();
        let found = self.sampler().sample(view, registers, sampled, latencies);
        if self.ticket.vm.recorder().is_some() {
            self.traced_stack = reporting::stack(view, registers);
        }
        match found {
            Some(found) => self.replace_stalls(view, found),
            None => self.lock().clock.look_again(self.id),
        }
        self.sampler().take_probe()
    }

    fn replace_stalls(&mut self, view: &mut View, mut found: Findings) {
        let sampled = found.sampled;
        if !self.memory.pool().emulates_dram() {
            found.cost = Cost {
                tier_delay: found.cost.tier_delay,
                ..Cost::of_work(sampled.work)
            };
        }
        let finest = std::cmp::max_by_key(&found.accesses, &found.samples, |it| it.len());
        let cost = pricing::carry(&self.memory, found.cost, finest, sampled.start);
        if let Some(period) = self.memory.sample_period() {
            let samples = self.sampler().thin(&found.accesses, period);
            (self.memory).report_samples(&mut reporting::accesses(view, &samples));
        }
        if let Some(recorder) = self.ticket.vm.recorder() {
            recorder.add(
                &self.memory,
                reporting::look(view, &found, &self.traced_stack),
            );
        }
        (self.lock().clock).traced(self.id, &sampled, cost, found.basis);
    }

    fn cpu_times_in_guest(&self) -> Vec<(ThreadId, Span)> {
        let shared = self.lock();
        let in_guest = shared.peers.iter().filter(|(_, peer)| peer.in_guest);
        let threads = Vec::from_iter(in_guest.filter_map(|(id, peer)| Some((*id, peer.thread?))));
        drop(shared);
        let with_time = |(id, thread)| (id, cpu_time_of(thread));
        threads.into_iter().map(with_time).collect()
    }
}
