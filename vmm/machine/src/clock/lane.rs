//! One thread's time.
//!
//! Between two checkpoints the guest reads its clock by itself, as a straight line. At each
//! checkpoint (an exit, a sample or a fault) the stretch since the last is settled: what was
//! overhead is taken out, as far as the guest has not already seen it. The rest goes into the
//! backlog, and the next line runs slower or faster until that is gone.

use std::sync::Arc;
use std::time::Duration;

use tiervm_memory::HostThread;
use tiervm_units::EmulatedInstant;

use super::overhead::Window;
use super::page::ClockPage;
use super::tsc::{self, Wall};
use super::wait::Doorbell;
use crate::kick::Timer;

/// The mean time between samples.
pub const SAMPLE_INTERVAL: i64 = 1_000_000;
/// A delay is spread over this much time, so that no single request of a guest's takes all of it.
const SPREAD: f64 = 4e6;
const SLOWEST_RATE: f64 = 0.05;
/// Overhead that the guest has seen is made good only up to this; more would freeze its clock.
const DEEPEST_DEBT: i64 = 20_000_000;

pub enum Phase {
    /// In the VMM, where time stands still.
    Host,
    Guest,
    Waiting {
        deadline: Option<EmulatedInstant>,
        descriptors: Vec<libc::pollfd>,
    },
}

pub struct Lane {
    pub vm: usize,
    /// Its place among the VM's CPUs, for pressure accounting.
    pub cpu: usize,
    pub phase: Phase,
    pub time: EmulatedInstant,
    pub thread: Option<HostThread>,
    pub page: Option<ClockPage>,
    pub doorbell: Arc<Doorbell>,
    /// A wake that has not ended a wait yet.
    pub woken_at: Option<EmulatedInstant>,

    /// The pager is at work for this thread.
    pub faulting: bool,
    pub fault_began: Wall,
    pub fault_ended: Wall,
    /// When it last called `KVM_RUN`, and the pager's faults since.
    pub entered: Wall,
    pub faults_since_entry: u32,
    /// The host thread's time on a core, as of its last entry or fault.
    pub cpu_time: i64,
    /// It left the guest through a stub, which will stamp the time of its return.
    pub in_stub: bool,
    /// When the stretch that is not settled yet may have begun, at the earliest and the latest.
    resumed: Wall,
    anchor: Wall,
    rate: f64,
    /// What the clock should show, less what it shows.
    pub backlog: i64,
    /// The guest has read its clock in this window, and in the one before.
    watched: [bool; 2],
    pub window: Window,
    /// On the real clock, a stall that the thread has yet to sit through.
    pub real_delay: i64,
    /// Own work since the sampler last saw the program run.
    pub unsampled_work: i64,
    pub own_work: i64,

    pub timer: Option<Timer>,
    pub timer_expires: Wall,
    /// Samples still to be taken at the full rate.
    pub alert: u32,
}

impl Lane {
    pub fn new(vm: usize, cpu: usize, time: EmulatedInstant, doorbell: Arc<Doorbell>) -> Self {
        Self {
            vm,
            cpu,
            phase: Phase::Host,
            time,
            thread: None,
            page: None,
            doorbell,
            woken_at: None,
            faulting: false,
            fault_began: 0,
            fault_ended: 0,
            entered: 0,
            faults_since_entry: 0,
            cpu_time: 0,
            in_stub: false,
            resumed: 0,
            anchor: 0,
            rate: 1.0,
            backlog: 0,
            watched: [false; 2],
            window: Window::default(),
            real_delay: 0,
            unsampled_work: 0,
            own_work: 0,
            timer: None,
            timer_expires: 0,
            alert: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.phase, Phase::Waiting { .. })
    }

    pub fn is_in_guest(&self) -> bool {
        matches!(self.phase, Phase::Guest)
    }

    pub fn was_in_pager_at(&self, moment: Wall) -> bool {
        self.fault_began <= moment && (self.faulting || moment <= self.fault_ended)
    }

    /// Starts a stretch. The guest is expected to be at work again `entry` from `now`.
    pub fn resume(&mut self, now: Wall, entry: i64, emulated: bool) {
        self.resumed = now;
        self.anchor = now + entry;
        let over = if self.backlog > 0 {
            SPREAD
        } else {
            SAMPLE_INTERVAL as f64
        };
        self.rate = (1.0 + self.backlog as f64 / over).clamp(SLOWEST_RATE, 1000.0);
        if let Some(page) = self.page.filter(|_| emulated) {
            page.publish(self.anchor, self.time.0, self.rate);
        }
    }

    /// The length of the stretch that is not settled yet, if the guest worked until `end`.
    pub fn stretch(&self, end: Wall, emulated: bool) -> i64 {
        let page = self.page.filter(|_| emulated);
        let start = page.map_or(self.anchor, |page| page.started().max(self.resumed));
        // A fault that took less than was hidden for it makes up for one that took more. But the
        // debt would slow a clock that is being read, so then the estimate is left to rise instead.
        let may_owe = self.faults_since_entry > 0 && !self.is_watched();
        let stretch = (end - start).max(if may_owe {
            2 * (self.resumed - self.anchor)
        } else {
            0
        });
        stretch * i64::from(!self.faulting)
    }

    fn is_watched(&self) -> bool {
        let read = self.page.map_or(0, |page| page.last_read());
        self.watched.contains(&true) || read > self.time.0
    }

    /// Ends a stretch of which `work` was the guest's own, and returns how far the time moved.
    pub fn settle(&mut self, now: Wall, stretch: i64, work: i64) -> Duration {
        let most = tsc::whole((now - self.resumed) as f64 * self.rate).max(0);
        let read = self.page.map_or(0, |page| page.last_read());
        let shown = tsc::nanoseconds(EmulatedInstant(read) - self.time).min(most);
        self.watched[0] |= shown > 0;
        // Seeing the clock proves that the guest was running then.
        let stretch = stretch.max(tsc::whole(shown as f64 / self.rate));
        self.add_work(work);
        let due = if self.is_watched() {
            self.backlog.min(tsc::whole(stretch as f64 * self.rate))
        } else {
            self.backlog
        };
        let step = due.max(shown);
        self.backlog = (self.backlog - step).max(-DEEPEST_DEBT);
        self.time += tsc::duration(step);
        self.resumed = now;
        tsc::duration(step)
    }

    /// Counts own work, or takes it back, and leaves it to the clock to catch up.
    pub fn add_work(&mut self, work: i64) {
        self.backlog += work;
        self.own_work += work;
        self.unsampled_work += work;
        self.window.work += work as f64;
    }

    /// Adds a modelled delay that has no exact moment.
    pub fn delay(&mut self, delay: Duration, emulated: bool) {
        if emulated {
            self.backlog += tsc::nanoseconds(delay);
        } else {
            self.real_delay += tsc::nanoseconds(delay);
        }
    }

    pub fn end_window(&mut self) {
        self.watched = [false, self.watched[0]];
        self.alert = self.alert.saturating_sub(1);
        self.window = Window::default();
    }

    pub fn set_timer(&mut self, now: Wall, after: i64) {
        self.timer_expires = now + after;
        if let Some(timer) = &self.timer {
            timer.set(tsc::duration(after));
        }
    }

    /// Has the thread sampled at the full rate for at least `samples` more.
    pub fn hurry(&mut self, now: Wall, samples: u32) {
        self.alert = self.alert.max(samples);
        if self.is_running() && self.timer_expires > now + 2 * SAMPLE_INTERVAL {
            self.set_timer(now, SAMPLE_INTERVAL / 2);
        }
    }
}
