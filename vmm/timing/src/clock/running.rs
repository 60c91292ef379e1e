//! Entering the guest and leaving it: how much of the wall time between was the guest's own work.

use super::sample::ALERT_SAMPLES;
use super::thread::{Phase, Stamps};
use super::{Clock, ThreadId, VmId};
use crate::{Span, Wall};

/// Wall time and CPU time are read a moment apart, so they never quite agree. A difference up to
/// this is not put down to the host's scheduler, whose turns are far longer on any host.
pub const DESCHEDULED: Span = Span::us(30.0);
/// A preemption takes the thread out of the guest and back in, and leaves the caches as cold as
/// another such trip would. It is in units of the host's own entry.
const ENTRIES_A_PREEMPTION: f64 = 4.0;

/// What the host has counted for a thread since it began.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its time on a core.
    pub cpu: Span,
    /// Faults that needed no pager.
    pub minor_faults: u64,
    /// All faults on guest memory that it took in the guest, where KVM counts them.
    pub guest_faults: Option<u64>,
    /// How often the host has set it aside for something else.
    pub preemptions: u64,
}

/// `KVM_RUN` has returned, or the thread waits in its stub while another serves its call.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub at: Wall,
    pub usage: Usage,
    /// None for a guest with no clock page.
    pub stamps: Option<Stamps>,
    pub is_in_place: bool,
}

impl Clock {
    /// The thread is about to call `KVM_RUN`.
    pub fn enter(&mut self, id: ThreadId, now: Wall, usage: Usage) {
        let emulated = self.emulated;
        if let Some((thread, vm)) = self.get(id) {
            thread.phase = Phase::Guest;
            thread.entered = now;
            // A page that the sampler has looked at is mapped for the host, but the guest still
            // takes a fault on it, which the host then does not count.
            let minor_faults = thread
                .faults_before_trace
                .take()
                .unwrap_or(usage.minor_faults);
            thread.usage = Usage {
                minor_faults,
                ..usage
            };
            thread.faults_since_entry = 0;
            thread.entered_in_place = false;
            // A stub stamps the moment of its return; without one the usual cost is assumed.
            let entry = match thread.in_stub {
                true => Span::ZERO,
                false => vm.overhead.entry(),
            };
            thread.begin_slice(now, entry, emulated);
        }
    }

    /// The thread's call has been served in place, and it is about to go on from its stub.
    pub fn enter_in_place(&mut self, id: ThreadId, now: Wall, usage: Usage) {
        self.enter(id, now, usage);
        if let Some((thread, _)) = self.get(id) {
            thread.entered_in_place = true;
        }
    }

    /// The guest has timed a system call's way to its stub.
    pub fn note_trap(&mut self, vm: VmId, time: Span) {
        self.vms[vm.0].overhead.note_trap(time);
    }

    pub fn exit(&mut self, id: ThreadId, exit: Exit) {
        let (now, usage, emulated) = (exit.at, exit.usage, self.emulated);
        let null_call = self.host.null_call;
        let Some((thread, vm)) = self.get(id) else {
            return;
        };
        let on_core = usage.cpu - thread.usage.cpu;
        (thread.exited, thread.cpu_at_exit) = (now, usage.cpu);
        thread.off_core = now - thread.fault_ended.max(thread.entered) - on_core;

        let in_this_run = |stamp: &Wall| (thread.entered..=now).contains(stamp);
        let stub_entered = exit.stamps.map(|it| it.entered).filter(in_this_run);
        let stub_exited = exit.stamps.map(|it| it.exited).filter(in_this_run);
        if let Some(stamp) = stub_entered.filter(|_| thread.in_stub && !thread.entered_in_place) {
            vm.overhead.note_entry(stamp - thread.entered);
        }
        let entry = vm.overhead.entry();
        // Interrupted before its stub had stamped the return, the program has not run at all.
        let never_ran = thread.in_stub && stub_entered.is_none() && stub_exited.is_none();
        thread.in_stub = stub_exited.is_some() || never_ran;
        vm.breakdown.traps += u64::from(stub_exited.is_some() && !exit.is_in_place);
        thread.may_spin &= stub_exited.is_none();
        let started = stub_entered.unwrap_or(thread.entered + entry);
        let ended = match stub_exited {
            _ if never_ran => thread.entered,
            Some(stamp) => stamp,
            None => (now - entry).min(thread.timer_expires),
        };

        let mut slice = thread.slice(now, ended, exit.stamps.filter(|_| emulated));
        let mut in_guest = (ended - started).positive();
        if stub_exited.is_some() && exit.stamps.is_some_and(|it| it.has_trapped) {
            let trap = vm.overhead.trap();
            slice.length -= trap.clamp(Span::ZERO, slice.length - slice.observed);
            slice.work = slice.length;
        }

        // What exceeds the thread's time on a core, the host gave to something else. Waiting for
        // the pager counts as a switch too, and is in the cost of a fault already.
        let preemptions = match thread.faults_since_entry {
            0 if !(thread.entered_in_place || exit.is_in_place) => {
                usage.preemptions.saturating_sub(thread.usage.preemptions)
            }
            _ => 0,
        };
        let ways = u8::from(!thread.entered_in_place) + u8::from(!exit.is_in_place);
        let most = on_core - entry * (f64::from(ways) + ENTRIES_A_PREEMPTION * preemptions as f64);
        if slice.length - most > DESCHEDULED {
            let seen_working = slice.observed - slice.long_gaps;
            slice.work = slice.work.min(most.max(seen_working));
            in_guest -= slice.length - slice.work;
        }

        let known_calls = exit.stamps.map_or(0, |it| it.known_calls);
        let new_calls =
            known_calls.saturating_sub(std::mem::replace(&mut thread.known_calls, known_calls));
        // No call is quicker than a nanosecond, whatever the guest says.
        slice.work += null_call * (new_calls as f64).min(in_guest.positive().as_ns());

        let minor_faults = match usage.guest_faults.zip(thread.usage.guest_faults) {
            Some((now, then)) => now.saturating_sub(then + u64::from(thread.faults_since_entry)),
            None => usage.minor_faults.saturating_sub(thread.usage.minor_faults),
        };
        vm.breakdown.minor_faults += minor_faults;
        let minor_faults = minor_faults as f64;
        if minor_faults > 0.0 {
            let hidden = (vm.overhead.minor_fault() * minor_faults).min(in_guest.positive());
            slice.work -= hidden;
            thread.unsampled.in_faults += hidden;
            thread.alert = ALERT_SAMPLES;
        }
        thread.usage.minor_faults = usage.minor_faults;
        thread.window.minor_faults += minor_faults;
        thread.window.in_guest += in_guest;
        thread.unsampled.in_guest += in_guest;
        thread.phase = Phase::Host;
        thread.end_slice(slice, vm);
        vm.wall_running += now - std::mem::replace(&mut thread.counted_until, now);
    }

    /// The VMM has run code that stands for work of the guest's kernel, for `wall`. `on_core` is
    /// asked for the thread's CPU time in that, if the host may have set the thread aside.
    pub fn own_work_in(wall: Span, on_core: impl FnOnce() -> Span) -> Span {
        match wall < DESCHEDULED {
            true => wall,
            false => on_core().clamp(Span::ZERO, wall),
        }
    }

    /// Counts work that the VMM has done for the thread, as the guest's kernel would have.
    pub fn add_work(&mut self, id: ThreadId, work: Span) {
        if let Some((thread, vm)) = self.get(id) {
            thread.own_work += work;
            vm.run_for(thread, work);
        }
    }

    /// Adds what tiers cost a copy that the VMM makes for the thread.
    pub fn add_tier_delay(&mut self, id: ThreadId, delay: Span) {
        if let Some((thread, _)) = self.get(id) {
            thread.tier_delay += delay;
        }
        self.add_delay(id, delay);
    }

    /// Adds a modelled delay that has no exact moment.
    pub fn add_delay(&mut self, id: ThreadId, delay: Span) {
        let emulated = self.emulated;
        if let Some((thread, vm)) = self.get(id) {
            thread.delay(delay, emulated);
            thread.end_slice(Default::default(), vm);
        }
    }

    /// Before the thread or its process ends: moves its time on by all that it has yet to show.
    pub fn catch_up(&mut self, id: ThreadId) {
        if let Some((thread, vm)) = self.get(id) {
            let step = thread.slew.step();
            vm.run_for(thread, step);
        }
    }

    /// On the real clock, the stall that the thread must sit through before it enters the guest.
    /// The driver reports it with [`Self::waited`].
    pub fn take_stall(&mut self, id: ThreadId) -> Span {
        self.get(id).map_or(Span::ZERO, |(thread, vm)| {
            vm.cpus[thread.cpu].busy += thread.real_stall.duration();
            thread.real_stall.take()
        })
    }

    /// At each sample of a Linux guest's vCPU. Time that it was `halted` is idle, and no overhead.
    pub fn was_halted(&mut self, id: ThreadId, halted: Option<Span>) {
        if let Some((thread, vm)) = self.get(id) {
            thread.halted_samples = halted.map_or(0, |_| thread.halted_samples.saturating_add(1));
            let time = halted.unwrap_or_default();
            vm.wall_running -= time;
            vm.breakdown.idle += time.duration();
        }
    }
}
