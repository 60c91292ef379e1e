//! What the pager tells the clock.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::sample::ALERT_SAMPLES;
use super::thread::Stamps;
use super::{Clock, Effect, ThreadId, VmId};
use crate::{Span, Wall};

impl Clock {
    /// The pager has heard of a thread's fault. Stops its clock, and returns the time that it shows.
    ///
    /// `cpu` is the thread's time on a core. Neither it nor `stamps` is needed for a fault that the
    /// VMM takes outside the guest.
    pub fn fault_begins(
        &mut self,
        id: ThreadId,
        now: Wall,
        cpu: Span,
        stamps: Option<Stamps>,
    ) -> EmulatedInstant {
        let (emulated, alone) = (self.emulated, self.is_alone(id));
        if let Some((thread, vm)) = self.get(id) {
            if thread.is_in_guest() {
                let way_out = vm.overhead.way_out();
                let left = (now - way_out).min(thread.timer_expires);
                let mut slice = thread.slice(now, left, stamps.filter(|_| emulated));
                // What exceeds the thread's time on a core, the host gave to something else.
                let on_core = cpu - std::mem::replace(&mut thread.usage.cpu, cpu) - way_out;
                let set_aside = (slice.length - on_core).positive();
                thread.window.in_guest -= set_aside;
                thread.unsampled.in_guest -= set_aside;
                thread.unsampled.in_faults += vm.overhead.unseen_cost();
                slice.work -= set_aside;
                thread.end_slice(slice, vm);
                thread.window.pager_faults += 1.0;
                thread.faults_since_entry += 1;
                // One now and then leaves a thread that is already alert at its pace.
                if thread.alert == 0 || thread.window.has_frequent_faults() {
                    thread.hurry(now, ALERT_SAMPLES);
                }
                thread.alert = ALERT_SAMPLES;
                vm.breakdown.pager_faults += 1;
                vm.breakdown.faults_on_shared_cores += u64::from(!alone);
            }
            thread.faulting = true;
            thread.fault_began = now;
        }
        self.time_of(id, now)
    }

    /// On the real clock, when the pager may let a thread go on that is to be back at `resume`.
    /// The way out of the guest and back in is part of the stall, as the guest sees it.
    pub fn real_stall_ends(&self, vm: VmId, resume: EmulatedInstant) -> Wall {
        let back = self.started + Span::from(resume - EmulatedInstant::START);
        back - self.vms[vm.0].overhead.unseen_cost()
    }

    /// The thread goes on at the end of `stall`. KVM's own workers and device threads fault on
    /// behalf of some vCPU, and have no id. `parts` are the stall's time that is no memory pressure,
    /// and its time in I/O.
    pub fn fault_ends(
        &mut self,
        vm: VmId,
        id: Option<ThreadId>,
        stall: std::ops::Range<EmulatedInstant>,
        parts: [Duration; 2],
        now: Wall,
    ) {
        let emulated = self.emulated;
        let length = match emulated || stall.is_empty() {
            true => stall.end - stall.start,
            false => self.wall_time(now + self.vms[vm.0].overhead.unseen_cost()) - stall.start,
        };
        let mut cpu = 0;
        if let Some((thread, vm)) = id.and_then(|id| self.get(id)) {
            cpu = thread.cpu;
            thread.faulting = false;
            thread.tier_delay += length.into();
            thread.fault_ended = now;
            thread.time = thread.time.max(stall.end);
            if thread.is_in_guest() {
                // The cost of a first touch is no stall, and is added later.
                thread.unsampled.has_first_touches |= stall.is_empty();
                thread.window.in_pager += now - thread.fault_began.max(thread.entered);
                let really_stalled = if emulated { Span::ZERO } else { length.into() };
                vm.in_pager += (now - thread.fault_began - really_stalled).positive();
                thread.begin_slice(now, vm.overhead.way_back(), emulated);
            }
        }
        if let Some(cpu) = self.vms[vm.0].cpus.get_mut(cpu) {
            cpu.busy += length;
            cpu.stalled += length;
            // A real stall may be longer than was asked for, and its parts grow with it.
            let asked = (stall.end - stall.start).max(Duration::from_nanos(1));
            let [excused, in_io] =
                parts.map(|it| length.mul_f64(it.div_duration_f64(asked).min(1.0)));
            cpu.under_pressure += length.saturating_sub(excused);
            cpu.in_io += in_io;
        }
        self.advance(now);
    }

    /// Takes CPU time from a VM's running threads, shared out among them. If none runs, the one
    /// that ran last pays when it goes on.
    pub fn steal(&mut self, vm: VmId, time: Span, now: Wall) {
        let emulated = self.emulated;
        let threads = self.threads_of_mut(vm);
        let (mut payers, waiting): (Vec<_>, Vec<_>) = threads.partition(|it| it.is_running());
        if payers.is_empty() {
            payers.extend(waiting.into_iter().max_by_key(|thread| thread.time));
        }
        let share = time / payers.len() as f64;
        for thread in payers {
            thread.delay(share, emulated);
            thread.hurry(now, 1);
        }
    }

    /// Adds a delay to a thread that may be in the guest, to be shown from its next checkpoint on.
    pub fn delay_soon(&mut self, id: ThreadId, time: Span) {
        let emulated = self.emulated;
        if let Some((thread, _)) = self.get(id) {
            thread.delay(time, emulated);
        }
    }

    /// Touches are about to cost something else than they did, with no fault to tell of it.
    pub fn costs_changed(&mut self, vm: VmId, now: Wall) {
        (self.threads_of_mut(vm)).for_each(|thread| thread.hurry(now, ALERT_SAMPLES));
    }

    /// A scan is dropping mappings, so minor faults are about to come thick and fast.
    pub fn expect_minor_faults(&mut self, vm: VmId, now: Wall) {
        self.costs_changed(vm, now);
        let emulated = self.emulated;
        for thread in self.threads_of_mut(vm) {
            let withheld = thread.slew.expect_faults();
            (thread.effects).extend(emulated.then_some(Effect::Withhold(withheld)));
        }
    }
}
