//! The real clock's driver: a timer stops the thread, and the sampler says what stall it has earned.

use std::ops::Range;
use std::time::Duration;

use kvm_ioctls::VcpuFd;
use tiervm_cpu::{Device, LINE, Traffic, place_at};
use tiervm_host::tsc;
use tiervm_policies::Access;
use tiervm_timing::clock::Work;
use tiervm_timing::sampler::{Registers, Sample, Sampled, Sampler, is_faulting};
use tiervm_timing::{Host, Span, Wall};
use tiervm_units::{EmulatedInstant, Place, Site};

use super::thread::{Meter, ThreadClock};
use super::view::{AddressSpace, View};
use super::{links, usage};

/// With nothing to sample for, a thread still stops this often, to report its CPU time.
const HEARTBEAT: Span = Span::ms(25.0);
/// In intervals, for a vCPU that stays halted.
const LONGEST_REST: f64 = 32.0;
/// A place that few samples find gets its traffic in lumps, which the program's own is not. So a
/// link may fall behind by this many samples before the thread waits.
const UNCERTAIN_SAMPLES: f64 = 8.0;

pub(super) struct Sampling {
    sampler: Sampler,
    /// When the next sample is due; none if the timer is not set.
    due: Option<Wall>,
    /// The thread's CPU time when it was last reported, and what it has run since its last sample.
    cpu_time: Span,
    unsampled: Span,
    faults: i64,
    /// The samples in a row that have found a Linux guest's vCPU halted.
    halted: u32,
}

impl Sampling {
    pub fn new(host: Host) -> Self {
        Self {
            sampler: Sampler::new(host),
            due: None,
            cpu_time: usage::cpu_time(),
            unsampled: Span::ZERO,
            faults: 0,
            halted: 0,
        }
    }

    /// What the thread has run since the last call.
    pub fn take_cpu_time(&mut self) -> Span {
        let now = usage::cpu_time();
        now - std::mem::replace(&mut self.cpu_time, now)
    }

    /// The thread has left the guest, which took it `exit` of its CPU time. Returns the rest.
    pub fn exited(&mut self, exit: Span) -> Span {
        let work = (self.take_cpu_time() - exit).positive();
        self.unsampled += work;
        work
    }

    /// What to set the timer to, unless it is running.
    pub fn next_timer(&mut self, is_needed: bool) -> Option<Span> {
        let rest = (f64::from(self.halted) / 2.0).clamp(1.0, LONGEST_REST);
        let interval = if is_needed {
            self.sampler.next_interval() * rest
        } else {
            HEARTBEAT
        };
        match self.due {
            // It has run out while the thread was not in the guest.
            Some(due) => (due <= tsc::now()).then_some(Span::ZERO),
            None => {
                self.due = Some(tsc::now() + interval);
                Some(interval)
            }
        }
    }

    pub fn stop_timer(&mut self) {
        self.due = None;
    }
}

fn registers(vcpu: &mut VcpuFd) -> Registers {
    let state = vcpu.sync_regs_mut();
    Registers {
        general: tiervm_host::kvm::general_registers(&state.regs),
        rip: state.regs.rip,
        rflags: state.regs.rflags,
        fs_base: state.sregs.fs.base,
        gs_base: state.sregs.gs.base,
    }
}

/// On the emulated clock these do nothing.
impl ThreadClock {
    pub(super) fn sampling(&mut self) -> Option<&mut Sampling> {
        match &mut self.meter {
            Meter::Sampling(sampling) => Some(sampling),
            _ => None,
        }
    }

    pub(super) fn needs_samples(&self) -> bool {
        self.memory.uses_byte_tiers() || self.memory.sample_period().is_some()
    }

    /// At each sample of a Linux guest's vCPU, with the time that it has been halted, if it is.
    pub fn was_halted(&mut self, time: Option<Duration>) {
        if let Some(own) = self.sampling() {
            own.halted = time.map_or(0, |_| own.halted.saturating_add(1));
        }
        (self.lock().clock).was_halted(self.ticket.vm.id, time.unwrap_or_default());
    }

    /// Adds what byte-addressable tiers cost a copy that the VMM is about to make for this thread.
    pub fn will_copy(&mut self, space: &dyn AddressSpace, range: Range<u64>, writes: bool) {
        let memory = self.memory.clone();
        self.add_copy(|sampler, devices| {
            sampler.copy(&mut View::new(&memory, space, None), range, writes, devices)
        });
    }

    /// The same for a read of pages at these `places`, none of which is in a cache.
    pub fn will_read_uncached(&mut self, range: Range<u64>, places: &[Place]) {
        let mut places = places.iter().copied();
        self.add_copy(|_, devices| Sampler::copy_missing(range, false, devices, |_| places.next()));
    }

    fn add_copy(&mut self, find: impl FnOnce(&mut Sampler, &[Device]) -> Vec<Sample>) {
        if self.sampling().is_some() && self.memory.uses_byte_tiers() {
            let start = self.now();
            let devices = links::devices(&self.memory, start);
            let samples = self.sampling().map(|it| find(&mut it.sampler, &devices));
            self.stall_for(&samples.unwrap_or_default(), start, Span::ZERO);
        }
    }

    /// Takes a sample, if it was the timer that interrupted the vCPU.
    pub(super) fn sample(&mut self, vcpu: &mut VcpuFd, space: &dyn AddressSpace) {
        let (now, is_needed, memory) = (self.now(), self.needs_samples(), self.memory.clone());
        let Some(own) = self
            .sampling()
            .filter(|it| it.due.is_some_and(|due| due <= tsc::now()))
        else {
            return;
        };
        let (work, faults) = (own.unsampled.take(), usage::faults());
        let had_faults = std::mem::replace(&mut own.faults, faults) != faults;
        own.due = None;
        // Until an exception is delivered, the registers are still the program's.
        let (exception, registers) = (vcpu.sync_regs_mut().events.exception, registers(vcpu));
        let view = &mut View::new(&memory, space, Some(vcpu));
        let is_program =
            exception.injected == 0 && exception.pending == 0 && space.is_program(registers.rip);
        // A sample stands for the time before it, so those that find a fault leave out the faults' time.
        if !is_needed || !is_program || had_faults && is_faulting(view, &registers) {
            self.lock().clock.count(self.ticket.vm.id).samples += 1;
            return;
        }
        let (sampled, period) = (Sampled { work, had_faults }, memory.sample_period());
        let found = own.sampler.sample(
            view,
            &registers,
            (sampled, period),
            links::devices(&memory, now),
        );
        if let Some(period) = period {
            let access = |sample: &Sample| {
                Some(Access {
                    page: view.frame_of(sample.address)?,
                    place: sample.place,
                    site: Site::default(),
                    is_store: sample.is_store,
                    misses: sample.misses,
                    stall: sample.stall.duration(),
                    tier_delay: sample.tier_delay.duration(),
                })
            };
            memory.report_samples(&mut Vec::from_iter(
                own.sampler
                    .thin(&found.samples, period)
                    .iter()
                    .filter_map(access),
            ));
        }
        own.take_cpu_time();
        self.stall_for(&found.samples, now + -work, work);
        let clock = &mut self.lock().clock;
        let counts = clock.count(self.ticket.vm.id);
        counts.samples += 1;
        counts.tier_samples += 1;
        if found.is_unattributed {
            counts.unattributed_samples += 1;
            counts.unattributed += work.duration();
        }
    }

    /// For the misses of so much work from `start` on.
    fn stall_for(&mut self, samples: &[Sample], start: EmulatedInstant, own: Span) {
        let tier_delay = samples.iter().map(|it| it.tier_delay).sum();
        let mut work = Work {
            own,
            tier_delay,
            ..Work::default()
        };
        for place in (0..=self.memory.pool().tiers().len()).map(place_at) {
            let there = || samples.iter().filter(|sample| sample.place == place);
            #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
            let [read, written] = [false, true].map(|writes| {
                (there()
                    .filter(|it| it.writes == writes)
                    .map(|it| it.misses)
                    .sum::<f64>()
                    * LINE as f64) as u64
            });
            let (count, delay) = (
                there().count() as f64,
                there().map(|it| it.tier_delay.as_ns()).sum(),
            );
            let uncertain =
                UNCERTAIN_SAMPLES * (1.0 - count / samples.len() as f64) * (read + written) as f64
                    / count;
            let delay = links::carry(
                &self.memory,
                (
                    place,
                    Traffic {
                        read,
                        written,
                        delay,
                    },
                ),
                uncertain,
                start,
                &mut work,
            );
            if let Place::Tier(tier) = place {
                self.memory.count_delay(tier, delay.duration());
            }
        }
        let stall = Work {
            tier_delay: work.tier_delay,
            ..Work::default()
        };
        self.lock().clock.add_work(self.id, stall, tsc::now());
    }
}
