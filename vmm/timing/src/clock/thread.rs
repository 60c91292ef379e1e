//! One thread's time.
//!
//! It moves at checkpoints. In between, the guest reads it off a page that it shares with the VMM,
//! with no exit.

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};
use tiervm_units::EmulatedInstant;

use super::overhead::Window;
use super::running::Usage;
use super::sample::{ALERT_SAMPLES, SAMPLE_INTERVAL};
use super::slew::{Rate, Slew, Slice};
use super::steadiness::Steadiness;
use super::vm::Vm;
use super::{Effect, ThreadId, VmId};
use crate::{Span, Wall};

/// What the guest has written to its clock page. It may write anything there, so each value is
/// held within known bounds before it is used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamps {
    /// When a stub last came back into the guest, and when one last left it.
    pub entered: Wall,
    pub exited: Wall,
    /// The anchor of [`Effect::Show`]. The guest pulls it back if it reads its clock before it.
    pub anchor: Wall,
    /// What the guest's clock last read, and when.
    pub last_reading: EmulatedInstant,
    pub last_read_at: Wall,
    /// Since the anchor, the sum of what gaps between readings exceeded the long gap by.
    pub long_gaps: Span,
    /// How many system calls the stub has answered by itself so far.
    pub known_calls: u64,
    /// The last call came by `syscall`, and not by a jump.
    pub has_trapped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// In the VMM, where time stands still.
    Host,
    Guest,
    Waiting {
        deadline: Option<EmulatedInstant>,
    },
}

/// What a thread has run since the sampler last traced it.
#[derive(Clone, Copy, Default)]
pub(super) struct Unsampled {
    pub work: Span,
    pub in_guest: Span,
    /// What was hidden of that for faults.
    pub in_faults: Span,
    /// The work of its windows with no faults, which is known exactly.
    pub faultless: Span,
    pub has_first_touches: bool,
}

/// What an ended thread leaves to the next. Threads that are shorter than a window are then
/// sampled as if they were one.
pub(super) struct UnfinishedWindow {
    unsampled: Unsampled,
    delay: Span,
    timer_left: Span,
}

pub(super) struct Thread {
    pub id: ThreadId,
    pub vm: VmId,
    /// Its place among the VM's CPUs, and what that CPU had run for earlier threads.
    pub cpu: usize,
    pub cpu_time_before: Duration,
    pub phase: Phase,
    pub time: EmulatedInstant,
    pub own_work: Span,
    /// What it has waited for pages, for reclaim and on byte-addressable tiers.
    pub tier_delay: Span,
    /// A wake that has not ended a wait yet.
    pub woken_at: Option<EmulatedInstant>,
    /// On the real clock, a stall that the thread has yet to sit through.
    pub real_stall: Span,
    pub slew: Slew,
    pub effects: Vec<Effect>,

    /// When it last called `KVM_RUN`, and when that call returned.
    pub entered: Wall,
    pub exited: Wall,
    pub cpu_at_exit: Span,
    /// The host's counts as of that entry; the CPU time is brought up to date at each fault.
    pub usage: Usage,
    /// Its minor faults as of that exit, if the sampler has traced it since.
    pub faults_before_trace: Option<u64>,
    /// How long it was off its core between its last entry or fault and that exit.
    pub off_core: Span,
    /// It goes back through a stub, which will stamp the time of its return.
    pub in_stub: bool,
    /// Its last call was served while it waited in the guest, so it had no way in.
    pub entered_in_place: bool,
    pub known_calls: u64,
    /// It spins because it was let, after the clock had sat out part of the same wait.
    pub may_spin: bool,
    /// Its work since it last waited or read its clock.
    pub unobserved: Span,
    /// Its work since faults were last thick, and their share of its last window.
    pub quiet: Span,
    pub fault_share: f64,
    /// The factor on the time between traces, where samples must be more frequent than they.
    pub trace_calm: f64,
    /// The samples in a row that have found a Linux guest's vCPU halted.
    pub halted_samples: u32,
    /// Wall time up to here is in the VM's total.
    pub counted_until: Wall,
    /// When the present slice may have begun, at the earliest and the latest, and its rate.
    resumed: Wall,
    anchor: Wall,
    speed: f64,

    /// The pager is at work for this thread.
    pub faulting: bool,
    pub fault_began: Wall,
    pub fault_ended: Wall,
    pub faults_since_entry: u32,

    pub window: Window,
    /// Own work since a sample last found the program running.
    pub recent_work: Span,
    pub unsampled: Unsampled,
    pub steadiness: Steadiness,
    /// The last trace's tier delay, over its time in DRAM.
    pub last_slowdown: f64,
    pub timer_expires: Wall,
    /// Its last exit was for a sample.
    pub was_sampled: bool,
    /// The sampler wants the next sample soon.
    pub looks_again: bool,
    /// The timer stands still during a wait, or short bursts of work would never be sampled.
    pub timer_left: Option<Span>,
    /// Samples still to be taken at the full rate.
    pub alert: u32,
    pub random: SmallRng,
    started: bool,
}

impl Thread {
    pub fn new(id: ThreadId, vm: VmId, cpu: usize, time: EmulatedInstant, slew: Slew) -> Self {
        Self {
            id,
            vm,
            cpu,
            cpu_time_before: Duration::ZERO,
            phase: Phase::Host,
            time,
            own_work: Span::ZERO,
            tier_delay: Span::ZERO,
            woken_at: None,
            real_stall: Span::ZERO,
            slew,
            effects: Vec::new(),
            entered: Wall::ORIGIN,
            exited: Wall::ORIGIN,
            cpu_at_exit: Span::ZERO,
            usage: Usage::default(),
            faults_before_trace: None,
            off_core: Span::ZERO,
            in_stub: false,
            entered_in_place: false,
            known_calls: 0,
            may_spin: false,
            unobserved: Span::ZERO,
            quiet: Span::ZERO,
            fault_share: 0.0,
            trace_calm: 1.0,
            halted_samples: 0,
            counted_until: Wall::ORIGIN,
            resumed: Wall::ORIGIN,
            anchor: Wall::ORIGIN,
            speed: 1.0,
            faulting: false,
            fault_began: Wall::ORIGIN,
            fault_ended: Wall::ORIGIN,
            faults_since_entry: 0,
            window: Window::default(),
            recent_work: Span::ZERO,
            unsampled: Unsampled::default(),
            steadiness: Steadiness::default(),
            last_slowdown: 0.0,
            timer_expires: Wall::ORIGIN,
            was_sampled: false,
            looks_again: false,
            timer_left: None,
            alert: 0,
            random: SmallRng::seed_from_u64(id.0),
            started: false,
        }
    }

    pub fn start(&mut self, inherited: Option<UnfinishedWindow>, now: Wall) {
        self.started = true;
        self.counted_until = now;
        self.alert = ALERT_SAMPLES;
        self.random = SmallRng::seed_from_u64(self.id.0 ^ (now - Wall::ORIGIN).as_ns().to_bits());
        if let Some(window) = inherited {
            self.unsampled = window.unsampled;
            self.slew.add_delay(window.delay);
            self.timer_left = Some(window.timer_left);
        }
    }

    pub fn unfinished_window(&self) -> Option<UnfinishedWindow> {
        self.started.then(|| UnfinishedWindow {
            unsampled: self.unsampled,
            delay: self.slew.hand_over(),
            timer_left: self.timer_left.unwrap_or(self.timer_expires - self.exited),
        })
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.phase, Phase::Waiting { .. })
    }

    pub fn is_in_guest(&self) -> bool {
        self.phase == Phase::Guest
    }

    /// Its time, with all that its clock has yet to show.
    pub fn true_time(&self) -> EmulatedInstant {
        self.time + self.slew.offset()
    }

    /// Sets the guest's clock to the wall's for good.
    pub fn show_wall_time(&mut self, run_started: Wall) {
        self.effects.push(Effect::Show {
            anchor: run_started,
            time: EmulatedInstant::START,
            rate: Rate {
                speed: 1.0,
                long_gap: Span::ZERO,
                withheld: 0.0,
                leaves_after: None,
            },
        });
    }

    /// Starts a slice. The guest is expected to be at work again `entry` from `now`.
    pub fn begin_slice(&mut self, now: Wall, entry: Span, emulated: bool) {
        let (anchor, time, rate) = (now + entry, self.time, self.slew.rate(self.window.interval));
        (self.resumed, self.anchor, self.speed) = (now, anchor, rate.speed);
        if emulated {
            self.effects.push(Effect::Show { anchor, time, rate });
        }
    }

    /// The present slice, if the guest ran until `end`, with all of it taken for work.
    pub fn slice(&self, now: Wall, end: Wall, stamps: Option<Stamps>) -> Slice {
        let start = stamps.map_or(self.anchor, |it| {
            it.anchor.max(it.entered).max(self.resumed)
        });
        let stamps = stamps.unwrap_or_default();
        let observed = (stamps.last_read_at.min(now) - start).positive();
        let most = (now - self.resumed) * self.speed;
        let shown = Span::from(stamps.last_reading - self.time).clamp(Span::ZERO, most);
        // A fault that took less than was hidden for it makes up for one that took more. But a
        // clock that is being read cannot owe so much, and there the estimate rises instead.
        let may_owe = self.faults_since_entry > 0 && shown == Span::ZERO && !self.slew.is_read();
        let length = match may_owe {
            _ if self.faulting => Span::ZERO,
            true => (end - start).max((self.resumed - self.anchor) * 2.0),
            false => (end - start).max(observed),
        };
        Slice {
            length,
            work: length,
            observed,
            long_gaps: stamps.long_gaps.clamp(Span::ZERO, observed),
            shown,
        }
    }

    /// Ends a slice: counts its work, and moves the thread's time on.
    pub fn end_slice(&mut self, mut slice: Slice, vm: &mut Vm) {
        // Samples cannot tell noise from work, so the estimate that they steer must count it.
        self.window.work += slice.work;
        let noise = self.slew.cut_noise(slice);
        slice.work -= noise;
        vm.breakdown.noise_cut += noise.duration();
        self.own_work += slice.work;
        self.recent_work += slice.work;
        self.unsampled.work += slice.work;
        if slice.shown > Span::ZERO {
            self.unobserved = Span::ZERO;
        }
        let step = self.slew.end_slice(slice);
        vm.run_for(self, step);
    }

    /// Adds a modelled delay that has no exact moment.
    pub fn delay(&mut self, delay: Span, emulated: bool) {
        if emulated {
            self.slew.add_delay(delay);
        } else {
            self.real_stall += delay.positive();
        }
    }

    pub fn end_window(&mut self, vm: &mut Vm) {
        vm.overhead.steer(self.window);
        self.fault_share = vm.overhead.fault_share(self.window);
        self.unobserved += self.window.work.positive();
        self.quiet = match self.window.has_frequent_faults() || self.fault_share > 0.5 {
            // The samples must then tell microseconds of work from the faults around them.
            true => self.quiet / 2.0,
            false => self.quiet + self.window.work.positive(),
        };
        if self.window.has_frequent_faults() {
            vm.work_in_fault_windows += self.window.work;
        }
        self.own_work += self.slew.end_window(self.window.had_faults());
        self.alert = self.alert.saturating_sub(1);
        self.window = Window::default();
    }

    pub fn set_timer(&mut self, expires: Wall) {
        self.timer_expires = expires;
        self.effects.push(Effect::SetTimer(expires));
    }

    /// Has the thread sampled at the full rate, for at least `samples` more.
    pub fn hurry(&mut self, now: Wall, samples: u32) {
        self.alert = self.alert.max(samples);
        if self.is_running() && self.timer_expires > now + SAMPLE_INTERVAL * 2.0 {
            let sooner = now + SAMPLE_INTERVAL / 2.0;
            self.window.interval -= self.timer_expires - sooner;
            self.set_timer(sooner);
        }
    }

    /// Makes a waiting thread run again, from `at` or its own time if that is later.
    pub fn unblock(&mut self, at: EmulatedInstant) {
        if at > self.time {
            self.time = at;
            self.slew.after_idle();
            self.unobserved = Span::ZERO;
        }
        self.phase = Phase::Host;
        self.effects.push(Effect::Unblock);
    }
}
