//! One thread's time.
//!
//! It moves at checkpoints: exits, samples and faults. In between, the guest reads it off its clock
//! page, as the `dial` has set that.

use std::sync::Arc;
use std::time::Duration;

use tiervm_memory::HostThread;
use tiervm_units::EmulatedInstant;

use super::dial::{Dial, Stretch};
use super::overhead::Window;
use super::page::ClockPage;
use super::tsc::{self, Wall};
use super::usage::cpu_time_of;
use super::wait::Doorbell;
use crate::kick::Timer;

/// The mean time between samples.
pub const SAMPLE_INTERVAL: i64 = 1_000_000;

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
    pub dial: Dial,
    pub window: Window,
    /// What the next window begins with; see [`Window::overrun`].
    pub overrun: f64,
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
    pub fn new(vm: usize, cpu: usize, time: EmulatedInstant, dial: Dial) -> Self {
        Self {
            vm,
            cpu,
            phase: Phase::Host,
            time,
            thread: None,
            page: None,
            doorbell: Arc::default(),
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
            dial,
            window: Window::default(),
            overrun: 0.0,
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

    /// Its time with what it has run since its last checkpoint, and what its clock has yet to show.
    pub fn time_by_now(&self) -> EmulatedInstant {
        let in_guest = self.thread.filter(|_| self.is_in_guest() && !self.faulting);
        let run = in_guest.map_or(0, |thread| (cpu_time_of(thread) - self.cpu_time).max(0));
        EmulatedInstant(self.time.0.saturating_add_signed(run + self.dial.behind()))
    }

    pub fn was_in_pager_at(&self, moment: Wall) -> bool {
        self.fault_began <= moment && (self.faulting || moment <= self.fault_ended)
    }

    /// Starts a stretch. The guest is expected to be at work again `entry` from `now`.
    pub fn resume(&mut self, now: Wall, entry: i64, emulated: bool) {
        self.resumed = now;
        self.anchor = now + entry;
        let setting = self.dial.set();
        self.rate = setting.rate;
        if let Some(page) = self.page.filter(|_| emulated) {
            page.publish(self.anchor, self.time.0, setting);
        }
    }

    /// The stretch that is not settled yet, if the guest ran until `end`, with all of it as work.
    pub fn stretch(&self, now: Wall, end: Wall, emulated: bool) -> Stretch {
        let page = self.page.filter(|_| emulated);
        let start = page.map_or(self.anchor, |page| page.started().max(self.resumed));
        let readings = page.map(|page| page.readings()).unwrap_or_default();
        let observed = (readings.last_at.min(now) - start).max(0);
        let most = tsc::whole((now - self.resumed) as f64 * self.rate);
        let shown = tsc::nanoseconds(EmulatedInstant(readings.last) - self.time).min(most.max(0));
        // A fault that took less than was hidden for it makes up for one that took more. But a
        // clock that is being read cannot owe so much, and there the estimate rises instead.
        let may_owe = self.faults_since_entry > 0 && shown == 0 && !self.dial.is_watched();
        let least = if may_owe {
            2 * (self.resumed - self.anchor)
        } else {
            observed
        };
        let length = (end - start).max(least) * i64::from(!self.faulting);
        Stretch {
            length,
            work: length,
            observed,
            long: readings.long.clamp(0, observed),
            shown,
        }
    }

    /// Returns how far the time moved.
    pub fn settle(&mut self, stretch: Stretch) -> Duration {
        self.own_work += stretch.work;
        self.unsampled_work += stretch.work;
        self.window.work += stretch.work as f64;
        let step = tsc::duration(self.dial.settle(stretch));
        self.time += step;
        step
    }

    /// Minor faults are about to come thick and fast.
    pub fn expect_faults(&mut self, emulated: bool) {
        let withheld = self.dial.expect_faults();
        if let Some(page) = self.page.filter(|_| emulated) {
            page.withhold(withheld);
        }
    }

    /// Adds a modelled delay that has no exact moment.
    pub fn delay(&mut self, delay: Duration, emulated: bool) {
        if emulated {
            self.dial.add_delay(tsc::nanoseconds(delay));
        } else {
            self.real_delay += tsc::nanoseconds(delay);
        }
    }

    pub fn end_window(&mut self) {
        let had_faults = self.window.minor_faults + self.window.pager_faults > 0.0;
        self.own_work += self.dial.end_window(had_faults);
        self.alert = self.alert.saturating_sub(1);
        self.window = Window {
            set_aside: std::mem::take(&mut self.overrun),
            ..Window::default()
        };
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
