//! What threads spend: work that the driver has counted, and the stalls that the pager tells of.

use std::ops::Range;
use std::time::Duration;

use tiervm_units::{EmulatedInstant, nanos};

use super::cores::Doing;
use super::vm::Vm;
use super::{Breakdown, Clock, Effect, ThreadId, VmId};
use crate::{Span, Wall};

/// Time that a thread has spent on its CPU, in the parts of a [`Breakdown`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub own: Span,
    pub dram_stall: Span,
    pub first_touches: Span,
    pub tier_delay: Span,
}

impl Work {
    pub fn total(&self) -> Span {
        self.own + self.dram_stall + self.first_touches + self.tier_delay
    }
}

/// A thread's wait for memory.
#[derive(Clone, Debug)]
pub struct Stall {
    pub during: Range<EmulatedInstant>,
    /// Its last parts: one that is no memory pressure, one that waits for a device, and one in which the
    /// thread leaves its core to others.
    pub excused: Duration,
    pub in_io: Duration,
    pub asleep: Duration,
}

impl Clock {
    /// On the real clock it only counts, and the tiers' delay is a stall that is yet to come.
    pub fn add_work(&mut self, id: ThreadId, work: Work, now: Wall) {
        let Some(thread) = self.threads.get_mut(&id) else {
            return;
        };
        thread.tier_delay += work.tier_delay;
        thread.overruns = 0;
        let Vm {
            spent, critical, ..
        } = &mut self.vms[thread.vm.0];
        critical.add_delay(id, work.tier_delay);
        spent.own += work.own;
        spent.dram_stall += work.dram_stall;
        spent.first_touches += work.first_touches;
        if !self.emulated {
            thread.real_stall += work.tier_delay;
        }
        self.keep_busy(id, work.total(), now);
        self.advance(now);
    }

    fn keep_busy(&mut self, id: ThreadId, time: Span, now: Wall) {
        let Some(thread) = self.threads.get_mut(&id) else {
            return;
        };
        let exact = thread.fraction + time.positive();
        let step = Span::ns(exact.as_ns().floor());
        thread.fraction = exact - step;
        thread.cpu_time += step.duration();
        self.vms[thread.vm.0].cpu_time += step.duration();
        self.spend(id, step.duration(), Doing::WORK, false, now);
    }

    /// Moves a thread's time on by `length`, and by its wait for a core unless it `sleeps`.
    fn spend(&mut self, id: ThreadId, length: Duration, doing: Doing, sleeps: bool, now: Wall) {
        let wall = self.wall_time(now);
        let Some(thread) = self.threads.get_mut(&id).filter(|_| !length.is_zero()) else {
            return;
        };
        let from = match self.emulated {
            true => thread.time,
            false => thread
                .time
                .max(EmulatedInstant(wall.0.saturating_sub(nanos(length)))),
        };
        let cores = &mut self.vms[thread.vm.0].cores;
        let end = match sleeps {
            true => cores.sleep(thread.core, from, length, doing),
            false => cores.run(&mut thread.core, from, length, doing),
        };
        (self.vms[thread.vm.0].critical).advance(id, end, length.into());
        if !self.emulated {
            thread.real_stall += (end - (from + length)).into();
        }
        self.change(id, now, |thread| thread.time = end);
    }

    /// The thread waits for a line that another core has, or `sleeps` on a lock.
    pub fn wait_for_other(&mut self, id: ThreadId, time: Duration, sleeps: bool, now: Wall) {
        let Some(thread) = self.threads.get(&id) else {
            return;
        };
        self.vms[thread.vm.0].counts.contention += time;
        match sleeps {
            true => {
                (self.vms[thread.vm.0].critical).advance(id, thread.time + time, Span::ZERO);
                self.change(id, now, |thread| thread.time += time);
            }
            false => self.keep_busy(id, time.into(), now),
        }
        self.advance(now);
    }

    /// After the wait that followed [`Self::begin_spin`].
    pub fn end_spin(&mut self, id: ThreadId) {
        if let Some(thread) = self.threads.get_mut(&id)
            && let Some(since) = thread.spins_since.take()
        {
            self.spinning.remove(&(since, id));
            let vm = &mut self.vms[thread.vm.0];
            let time = vm.cores.spin(thread.core, since..thread.time);
            thread.cpu_time += time;
            vm.cpu_time += time;
            vm.counts.spinning += time;
        }
    }

    /// Returns when a reclaim thread's work ends, on `cores` of which the guest's are the first.
    pub fn reclaim(
        &mut self,
        vm: VmId,
        cores: usize,
        from: EmulatedInstant,
        work: Duration,
    ) -> EmulatedInstant {
        self.vms[vm.0].cores.reclaim(cores, from, work)
    }

    /// For the counts of a thread's VM that are no time of the thread's.
    pub fn count(&mut self, vm: VmId) -> &mut Breakdown {
        &mut self.vms[vm.0].counts
    }

    /// The pager has heard of a thread's fault. Returns its time, with the work that it has done `since`
    /// its last report. That is an estimate, and decides only where the fault falls among others.
    pub fn fault_begins(&mut self, id: ThreadId, since: Span, now: Wall) -> EmulatedInstant {
        (self.threads.get_mut(&id).into_iter()).for_each(|thread| thread.fault_began = now);
        self.time_of(id, now) + since
    }

    /// When the real clock shows this time.
    pub fn wall_at(&self, time: EmulatedInstant) -> Wall {
        self.started + super::between(EmulatedInstant::START, time)
    }

    /// The thread goes on after `stall`. KVM's own workers and device threads fault on behalf of some
    /// vCPU, and have no id. The real clock's stall has been sat through, and has lasted until `back`.
    pub fn fault_ends(
        &mut self,
        (vm, id): (VmId, Option<ThreadId>),
        stall: &Stall,
        [now, back]: [Wall; 2],
    ) {
        let Range { start, end } = stall.during;
        let is_real_stall = !self.emulated && end > start;
        let length = if is_real_stall {
            self.wall_time(back)
        } else {
            end
        } - start;
        // A real stall may be longer than was asked for, and its parts grow with it.
        let parts = [stall.excused, stall.in_io, stall.asleep].map(|part| match is_real_stall {
            true => length.mul_f64(part.div_duration_f64(end - start).min(1.0)),
            false => part.min(length),
        });
        let own = &mut self.vms[vm.0];
        if let Some((id, thread)) = id.and_then(|id| Some((id, self.threads.get_mut(&id)?))) {
            let waited = Span::from(length * u32::from(is_real_stall));
            own.in_pager += (now - thread.fault_began - waited).positive();
            own.pager_faults += 1;
            thread.has_stalled = !length.is_zero();
            self.stall(id, length, parts, now);
        } else {
            for (part, doing, _) in stages(length, parts) {
                own.cores
                    .sleep(0, start + part.start, part.end - part.start, doing);
            }
        }
        self.advance(now);
    }

    /// The thread has come to a page that another thread's fault is still bringing in, and sleeps.
    pub fn wait_for_page(&mut self, id: ThreadId, stall: &Stall, now: Wall) {
        let length = stall.during.end - stall.during.start;
        let parts = [stall.excused, stall.in_io, length];
        self.stall(id, length, parts, now);
        self.advance(now);
    }

    fn stall(&mut self, id: ThreadId, length: Duration, parts: [Duration; 3], now: Wall) {
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.tier_delay += length.into();
            self.vms[thread.vm.0].critical.add_delay(id, length.into());
        }
        for (part, doing, sleeps) in stages(length, parts) {
            self.spend(id, part.end - part.start, doing, sleeps, now);
        }
        if self.emulated && !length.is_zero() {
            self.effects.push((id, Effect::Expire));
        }
    }

    /// Takes CPU time from a VM's running threads, shared out among them. If none runs, the one that ran
    /// last pays.
    pub fn steal(&mut self, vm: VmId, time: Span, now: Wall) {
        let own = self.vms[vm.0].threads.iter().copied();
        let (mut payers, waiting): (Vec<_>, Vec<_>) =
            own.partition(|id| self.threads[id].is_running());
        if payers.is_empty() {
            payers.extend(waiting.into_iter().max_by_key(|id| self.threads[id].time));
        }
        let share = time / payers.len() as f64;
        payers.into_iter().for_each(|id| self.delay(id, share, now));
    }

    /// Keeps a thread that may be in the guest from its work for so long.
    fn delay(&mut self, id: ThreadId, time: Span, now: Wall) {
        self.keep_busy(id, time, now);
        match self.threads.get_mut(&id) {
            Some(_) if self.emulated => self.effects.push((id, Effect::Expire)),
            Some(thread) => {
                thread.real_stall += time;
                self.effects.push((id, Effect::Interrupt));
            }
            None => {}
        }
    }

    /// On the real clock, the stall that the thread must sit through before it enters the guest.
    pub fn take_stall(&mut self, id: ThreadId) -> Span {
        (self.threads.get_mut(&id)).map_or(Span::ZERO, |thread| {
            let stall = thread.real_stall.take().positive();
            self.vms[thread.vm.0].wall_running -= stall;
            stall
        })
    }

    /// A Linux guest's vCPU has been halted for so long, which is idle time and no overhead.
    pub fn was_halted(&mut self, vm: VmId, time: Duration) {
        self.vms[vm.0].wall_running -= time.into();
        self.vms[vm.0].counts.idle += time;
    }
}

/// Cuts a stall where its last parts begin. Each stage has what the thread does then, and whether it sleeps.
fn stages(
    length: Duration,
    parts: [Duration; 3],
) -> impl Iterator<Item = (Range<Duration>, Doing, bool)> {
    let [excused, in_io, asleep] = parts.map(|part| length - part.min(length));
    let mut cuts = [Duration::ZERO, excused, in_io, asleep, length];
    cuts.sort();
    (0..4).map(move |index| {
        let start = cuts[index];
        let doing = Doing {
            works: false,
            is_under_pressure: start < excused,
            is_in_io: start >= in_io,
        };
        (start..cuts[index + 1], doing, start >= asleep)
    })
}
