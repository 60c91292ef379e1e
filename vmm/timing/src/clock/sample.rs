//! The timer that samples each thread, and what the clock learns from a sample.

use rand::Rng;
use tiervm_units::EmulatedInstant;

use super::overhead::{Seen, Window};
use super::running::DESCHEDULED;
use super::thread::{Thread, Unsampled};
use super::{Clock, ThreadId};
use crate::sampler::{Activity, Basis, Cost};
use crate::{Span, Wall};

/// The mean length of a window. It trades the sampler's overhead against its noise, and no result
/// depends on it otherwise.
pub(super) const SAMPLE_INTERVAL: Span = Span::ms(1.0);
/// Samples at the full rate after a fault or a scan, in case more faults follow.
pub(super) const ALERT_SAMPLES: u32 = 10;
/// With nothing to sample for, a thread still stops this often, to shed time that the host gave
/// to others. That bounds what its clock can be wrong by meanwhile.
const HEARTBEAT: Span = Span::ms(25.0);
/// A sample that arrives later than this did not find the thread on a core: a host whose faults
/// take this long is of no use for timing.
const LATE_SAMPLE: Span = Span::us(400.0);

/// A thread that nobody watches is sampled more rarely: a window may be this share of what it has
/// run since it last waited or read its clock, and so may the error of its next reading.
const UNOBSERVED_SHARE: f64 = 1.0 / 256.0;
/// In sample intervals. The second holds where faults take more than the share below.
const LONGEST_UNOBSERVED: f64 = 16.0;
const LONGEST_AMONG_FAULTS: f64 = 4.0;
const FEW_FAULTS: f64 = 0.15;
/// After thick faults the interval grows by one for so much work without them.
const QUIET_A_STEP: Span = Span::ms(32.0);

/// In sample intervals, for a vCPU that stays halted. What it runs meanwhile is priced later.
const LONGEST_REST: f64 = 64.0;

/// A trace costs more than a sample, so at the full rate only about every other sample has one.
const SHORTEST_TRACED: Span = Span::ms(1.0);
/// A second look comes this long after its trace: before most loops over uncached data end, and
/// long after the few microseconds for which an exit leaves the core cold.
const SECOND_LOOK: Span = Span::us(400.0);
/// In a shorter time than this, whatever else the host runs leaves most of the caches as they were.
const CACHES_LOST: Span = Span::us(200.0);
/// Work that is never traced keeps the host's stalls, so no more than this waits for a better moment.
const MOST_PUT_OFF: Span = Span::ms(4.0);
/// Faults that take this share of the work cannot make it wrong by much.
const NEGLIGIBLE_FAULTS: f64 = 0.05;

/// What the driver needs samples for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sampling {
    /// For reasons of its own, at the full rate.
    pub often: bool,
    /// To trace the program, for its misses.
    pub misses: bool,
    /// For the misses' addresses, which never grow so predictable that fewer traces will do.
    pub addresses: bool,
}

/// What the clock knows of the faults before a sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecentFaults {
    /// The pager has only just let the thread go on.
    pub just_served: bool,
    /// More than one a millisecond went to the pager.
    pub frequent: bool,
    /// The share of the window that minor faults are thought to have taken.
    pub minor_share: f64,
}

/// What a thread has run since it was last traced.
#[derive(Clone, Copy, Debug)]
pub struct Sampled {
    pub start: EmulatedInstant,
    /// Its own work, with the host's memory stalls.
    pub work: Span,
    /// Its time on a core in the guest, faults included.
    pub in_guest: Span,
    pub had_faults: bool,
}

impl Unsampled {
    /// Where too much was hidden for faults, the work after them makes up for it and is not traced.
    /// That evens out over faults that come again. But first touches are followed by another phase,
    /// which would lose its misses.
    fn add_window(&mut self, window: Window) {
        if !window.had_faults() {
            self.faultless += window.work;
        }
        if self.has_first_touches && self.faultless > SHORTEST_TRACED {
            self.work = self.work.max(self.faultless);
        }
    }
}

impl Thread {
    /// The factor on the sample interval.
    fn calm(&self) -> f64 {
        let longest = match self.fault_share {
            ..FEW_FAULTS => LONGEST_UNOBSERVED,
            _ => LONGEST_AMONG_FAULTS,
        };
        (self.quiet / QUIET_A_STEP)
            .clamp(1.0, longest)
            .min(self.seclusion())
    }

    /// The most that the factor may be, for samples and for traces.
    fn seclusion(&self) -> f64 {
        (self.unobserved * UNOBSERVED_SHARE / SAMPLE_INTERVAL).clamp(1.0, LONGEST_UNOBSERVED)
    }
}

impl Clock {
    /// Sets the thread's timer before it enters the guest, unless that is still running.
    ///
    /// Each moment for a sample is counted from the one before, and those that pass while the thread
    /// is elsewhere are skipped. So they do not depend on what the thread does, and the share of them
    /// that find it working is the share of the time that it works.
    pub fn start_timer(&mut self, id: ThreadId, now: Wall, sampling: Sampling) {
        let emulated = self.emulated;
        let together = self.emulated && self.running().count() > 1;
        let deadline = self.next_urgent_deadline().filter(|_| self.emulated);
        let Some((thread, vm)) = self.get(id) else {
            return;
        };
        let mut expires = match thread.timer_left.take() {
            // No moment can fall in the last sample's own exit, so that time is not counted.
            _ if thread.was_sampled => {
                let paused = thread.timer_expires + (now - thread.exited);
                paused + vm.overhead.entry() * 2.0
            }
            Some(left) if left > SAMPLE_INTERVAL * 3.0 && (thread.alert > 0 || together) => now,
            Some(left) => now + left,
            None if now < thread.timer_expires => return,
            None => thread.timer_expires,
        };
        if std::mem::take(&mut thread.was_sampled) || expires <= now {
            let faulted = thread.window.had_faults();
            thread.end_window(vm);
            let often = thread.alert > 0
                || !(sampling.misses || thread.slew.is_settled())
                || sampling.often
                || together;
            let until_due = deadline.map_or(HEARTBEAT, |due| (due - thread.time).into());
            // Threads that run together must keep in step, and report their traffic on shared links.
            let is_apart = emulated && !together && !sampling.addresses;
            thread.trace_calm = if is_apart { thread.seclusion() } else { 1.0 };
            let calm = if is_apart && !sampling.often {
                thread.calm()
            } else {
                1.0
            };
            // After this many, where the moments lie no longer depends on where they began.
            expires = expires.max(now - SAMPLE_INTERVAL * calm * 8.0);
            loop {
                // At random, so that no loop of the program's keeps step with the samples.
                let jittered = SAMPLE_INTERVAL * thread.random.random_range(0.5..1.5);
                thread.window.interval = match sampling.misses {
                    _ if std::mem::take(&mut thread.looks_again) && !faulted => SECOND_LOOK,
                    _ if often => until_due.clamp(jittered, jittered * calm),
                    // Each sample also leaves the caches a little colder.
                    true => {
                        let rarer = thread
                            .steadiness
                            .rarer(thread.slew.is_read() || sampling.addresses);
                        until_due.clamp(jittered * 2.0, jittered * calm.max(2.0 * rarer))
                    }
                    false => until_due.clamp(jittered, HEARTBEAT),
                };
                let rest = (f64::from(thread.halted_samples) / 2.0).clamp(1.0, LONGEST_REST);
                thread.window.interval =
                    (thread.window.interval * rest).min(SAMPLE_INTERVAL * LONGEST_REST);
                expires += thread.window.interval;
                if expires > now {
                    break;
                }
            }
        }
        thread.set_timer(expires);
    }

    /// None unless it was the timer that caused the thread's last exit.
    pub fn sample_due(&self, id: ThreadId) -> Option<RecentFaults> {
        let thread = self.threads.get(&id)?;
        let overhead = &self.vms[thread.vm.0].overhead;
        let on_core_since_fault = thread.timer_expires - thread.fault_ended - thread.off_core;
        (thread.exited >= thread.timer_expires).then(|| RecentFaults {
            just_served: on_core_since_fault < overhead.unseen_cost() * 2.0,
            frequent: thread.window.has_frequent_faults(),
            minor_share: overhead.minor_share(thread.window),
        })
    }

    /// Takes in what a sample found. Returns whether the program was running.
    ///
    /// For a spinning thread, `cpu_times` has the other threads' time on a core.
    pub fn sample(
        &mut self,
        id: ThreadId,
        activity: Activity,
        cpu_times: &[(ThreadId, Span)],
    ) -> bool {
        let time_by_now = |thread: &Thread| {
            let cpu = cpu_times.iter().find(|(id, _)| *id == thread.id);
            let cpu = cpu.filter(|_| thread.is_in_guest() && !thread.faulting);
            thread.true_time() + cpu.map_or(Span::ZERO, |it| (it.1 - thread.usage.cpu).positive())
        };
        let awaited = (self.running()).filter(|it| it.id != id && activity == Activity::Spinning);
        let slowest_awaited = awaited.map(time_by_now).min();

        let Some((thread, vm)) = self.get(id) else {
            return false;
        };
        vm.breakdown.samples += 1;
        thread.was_sampled = true;
        let (window, entry) = (thread.window, vm.overhead.entry());
        thread.unsampled.add_window(window);
        let (expired, lateness) = (
            thread.timer_expires,
            thread.exited - thread.timer_expires - entry,
        );
        // A wait for a core follows a fault at once, or else lasts until the sample.
        let after_fault = Span::ZERO..thread.off_core - vm.overhead.way_back();
        let was_set_aside = thread.off_core.min(lateness) > entry.max(DESCHEDULED)
            || activity == Activity::Faulting
                && after_fault.contains(&(expired - thread.fault_ended));
        let was_in_pager =
            thread.fault_began <= expired && (thread.faulting || expired <= thread.fault_ended);
        let seen = match activity {
            Activity::InKernel => return false,
            _ if was_in_pager || was_set_aside => Seen::Elsewhere,
            _ if lateness > LATE_SAMPLE && thread.faults_since_entry > 0 => Seen::Elsewhere,
            Activity::Faulting => Seen::Faulting,
            Activity::Working | Activity::Spinning => Seen::Working,
        };
        vm.overhead.learn(window, seen);
        thread.window.found_working = seen == Seen::Working;
        if seen != Seen::Working {
            return false;
        }
        let work = thread.recent_work.take().positive();
        if let Some(slowest) = slowest_awaited {
            vm.breakdown.spinning += work.duration() * u32::from(!thread.may_spin);
            // It spins for a thread that is behind it, so the wait is of the host's making.
            let ahead = Span::from(thread.true_time() - slowest);
            thread.slew.take_back(ahead.min(work));
        }
        true
    }

    /// Whether a sample must go without its trace, because the host has set the thread aside since
    /// it stopped. The trace would miss lines that the program had, and its work waits for the next.
    pub fn puts_off_trace(&self, id: ThreadId, now: Wall, cpu: Span) -> bool {
        self.threads.get(&id).is_some_and(|thread| {
            let set_aside = now - thread.exited - (cpu - thread.cpu_at_exit);
            set_aside > CACHES_LOST && thread.unsampled.work < MOST_PUT_OFF
        })
    }

    /// After a sample that found the program running: what a trace is to stand for, if that is
    /// enough to be worth one. The driver reports its cost with [`Self::traced`].
    pub fn take_unsampled(&mut self, id: ThreadId) -> Option<Sampled> {
        let end = self.due_time(id, self.threads.get(&id)?.exited);
        let (thread, _) = self.get(id)?;
        let run = thread.unsampled;
        // Somewhat short of the whole, or a sample that is just early would wait for the next.
        let shortest = SHORTEST_TRACED * (thread.trace_calm * 0.75).max(1.0);
        (run.work > Span::ZERO && run.in_guest > shortest).then(|| {
            thread.unsampled = Unsampled::default();
            Sampled {
                start: end + -run.work,
                work: run.work,
                in_guest: run.in_guest,
                had_faults: run.in_faults > run.work * NEGLIGIBLE_FAULTS,
            }
        })
    }

    /// Has the thread sampled again very soon, unless it is faulting.
    pub fn look_again(&mut self, id: ThreadId) {
        if let Some((thread, _)) = self.get(id) {
            thread.looks_again = true;
            thread.faults_before_trace = Some(thread.usage.minor_faults);
        }
    }

    /// At a sample, what the thread has run since its last trace; none if that is too long for a
    /// second look, or blurred by faults.
    pub fn work_since_trace(&self, id: ThreadId) -> Option<Span> {
        let run = self.threads.get(&id)?.unsampled;
        let is_clear = run.in_faults <= run.work * NEGLIGIBLE_FAULTS;
        Some(run.work)
            .filter(|work| is_clear && (SECOND_LOOK / 2.0..SECOND_LOOK * 2.0).contains(work))
    }

    /// Puts `cost` in the place of the sampled work.
    pub fn traced(&mut self, id: ThreadId, sampled: &Sampled, cost: Cost, basis: Basis) {
        let Some((thread, vm)) = self.get(id) else {
            return;
        };
        thread.faults_before_trace = Some(thread.usage.minor_faults);
        vm.host_stall += sampled.work - cost.work;
        let (totals, in_dram) = (&mut vm.breakdown, cost.work + cost.dram_stall);
        totals.dram_stall += cost.dram_stall.duration();
        totals.tier_samples += 1;
        if basis == Basis::Unattributed {
            totals.unattributed_samples += 1;
            totals.unattributed += in_dram.duration();
        }
        // From the differences between neighbours, so that a change of phase is not taken for noise.
        let surprise = cost.tier_delay - in_dram * thread.last_slowdown;
        totals.tier_delay_variance += surprise.abs().duration().as_secs_f64().powi(2) / 2.0;
        thread.tier_delay += cost.tier_delay;
        thread.steadiness.note(sampled.work, cost, basis);
        thread.last_slowdown = cost.tier_delay.share_of(in_dram);
        self.add_delay(id, cost.total() - sampled.work);
    }

    /// After a sample, the thread goes back through a stub that stamps its return.
    pub fn resumes_through_stub(&mut self, id: ThreadId) {
        if let Some((thread, _)) = self.get(id) {
            thread.in_stub = true;
        }
    }

    /// The thread's time once its clock has shown all that it is behind by.
    pub fn due_time(&self, id: ThreadId, now: Wall) -> EmulatedInstant {
        let behind = self.threads.get(&id).map(|thread| thread.slew.offset());
        self.time_of(id, now) + behind.unwrap_or_default().positive()
    }
}
