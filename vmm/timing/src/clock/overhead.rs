//! What exits and faults cost the host, learnt while the guest runs.
//!
//! A fault has no stub to stamp it, and a fixed, calibrated cost will not do: it drifts by more
//! than the latencies under study. Samples tell work from faults without bias, but only a window
//! at a time. So the clock hides an estimated cost for each fault, which keeps it smooth, and the
//! samples steer the estimate until the work that is left over agrees with theirs.

use super::sample::SAMPLE_INTERVAL;
use crate::{Host, Span};

/// The share of a fault's unseen cost that is hidden before the pager hears of it. The rest is
/// hidden after, so a host that divides it otherwise gets the same total.
const WAY_OUT: f64 = 0.4;
/// Windows full of faults that an estimate mostly rests on: enough to bring its noise to a few
/// percent.
const MEMORY: f64 = 200.0;
/// The first guess counts for as much as this time in faults, which is three samples.
const FIRST_GUESS: Span = Span::ms(3.0);
/// A disagreement with the samples is made good over about this much overhead. One sample, which
/// is a window's worth of noise, then moves the estimate by under 2%.
const HORIZON: Span = Span::ms(60.0);
/// The guest reports the way to its stub, and no more than this is believed. Hardware takes a
/// hundredth of it, and a paravirtual KVM up to half.
const SLOWEST_TRAP: Span = Span::us(10.0);

/// What a thread did between two samples.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Window {
    /// Wall time inside the guest, faults included.
    pub in_guest: Span,
    /// The wall time that the sample at its end stands for, and whether that found the thread working.
    pub interval: Span,
    pub found_working: bool,
    /// What was taken for the guest's own work.
    pub work: Span,
    /// The part of `in_guest` in which the pager was at work, which is known exactly.
    pub in_pager: Span,
    /// Faults that went to the pager.
    pub pager_faults: f64,
    /// Faults that the host's kernel served by itself.
    pub minor_faults: f64,
}

impl Window {
    pub fn had_faults(self) -> bool {
        self.pager_faults + self.minor_faults > 0.0
    }

    /// More than one went to the pager for each usual sample interval.
    pub fn has_frequent_faults(self) -> bool {
        self.pager_faults > (self.interval / SAMPLE_INTERVAL - 0.5).max(1.0)
    }
}

/// What the sample at the end of a window found the thread doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Seen {
    Working,
    /// On the way into a fault or out of it.
    Faulting,
    /// Waiting for the pager, or set aside by the host: time that is known without samples.
    Elsewhere,
}

/// The cost of one fault, as a ratio of two sums that forget the past.
#[derive(Clone, Copy)]
struct Cost {
    time: Span,
    faults: f64,
}

impl Cost {
    fn guess(each: Span) -> Self {
        Self {
            time: FIRST_GUESS,
            faults: FIRST_GUESS.share_of(each),
        }
    }

    fn each(self) -> Span {
        self.time / self.faults
    }

    /// A window fades the past by the share of it that these faults took.
    fn learn(&mut self, time: Span, faults: f64, window: Span) {
        let kept = 1.0 - (self.each() * faults / window).min(1.0) / MEMORY;
        self.time = self.time * kept + time;
        self.faults = self.faults * kept + faults;
    }
}

pub(super) struct Overhead {
    entry: Span,
    /// The usual time from `syscall` to its stub, once that has been timed.
    trap: Option<Span>,
    pager: Cost,
    minor: Cost,
    /// Work that the clock has counted, less the work that the samples found.
    excess: Span,
}

impl Overhead {
    pub fn new(host: &Host) -> Self {
        Self {
            entry: host.entry,
            trap: None,
            pager: Cost::guess(host.pager_fault),
            minor: Cost::guess(host.minor_fault),
            excess: Span::ZERO,
        }
    }

    /// The usual wall time from calling `KVM_RUN` to the guest's first instruction.
    pub fn entry(&self) -> Span {
        self.entry
    }

    /// Takes a small step toward the median, which entries that were preempted do not move far.
    pub fn note_entry(&mut self, cost: Span) {
        self.entry += (cost - self.entry).clamp(-self.entry / 2.0, self.entry / 4.0) / 8.0;
    }

    /// Takes a small step toward the median, or down to it at once after a slow first.
    pub fn note_trap(&mut self, time: Span) {
        let time = time.clamp(Span::ZERO, SLOWEST_TRAP);
        let usual = self
            .trap
            .filter(|usual| *usual < time * 1.25)
            .unwrap_or(time);
        self.trap = Some(usual + (time - usual).clamp(-usual / 8.0, usual / 8.0) / 8.0);
    }

    /// How much to hide for a system call's way to its stub.
    pub fn trap(&self) -> Span {
        self.trap.unwrap_or_default()
    }

    /// The mean wall time of a fault's way to the pager and back.
    pub fn unseen_cost(&self) -> Span {
        self.pager.each()
    }

    /// How much to hide for the next fault's way to the pager.
    pub fn way_out(&self) -> Span {
        self.pager.each() * self.correction() * WAY_OUT
    }

    /// How much to hide for its way back into the guest.
    pub fn way_back(&self) -> Span {
        self.pager.each() * self.correction() * (1.0 - WAY_OUT)
    }

    /// How much to hide for the next minor fault.
    pub fn minor_fault(&self) -> Span {
        self.minor.each() * self.correction()
    }

    /// The share of a window's time outside the pager that minor faults are thought to have taken.
    pub fn minor_share(&self, window: Window) -> f64 {
        let in_faults = self.minor.each() * window.minor_faults;
        (in_faults.share_of(window.in_guest - window.in_pager)).min(1.0)
    }

    /// The same of all its time, for faults of both kinds.
    pub fn fault_share(&self, window: Window) -> f64 {
        let unseen =
            self.minor.each() * window.minor_faults + self.pager.each() * window.pager_faults;
        unseen.share_of(window.in_guest - window.in_pager).min(1.0)
    }

    fn correction(&self) -> f64 {
        1.0 + self.excess / HORIZON
    }

    /// Steers by a window that has ended, with a sample or without.
    pub fn steer(&mut self, window: Window) {
        if window.had_faults() {
            let found = window.interval * f64::from(u8::from(window.found_working));
            let most = HORIZON / 2.0;
            self.excess = (self.excess + window.work - found).clamp(-most, most);
        }
    }

    /// Only a sample outside the pager can tell what a fault costs there.
    pub fn learn(&mut self, window: Window, seen: Seen) {
        let unknown = window.in_guest - window.in_pager;
        if !window.had_faults() || unknown <= Span::ZERO || seen == Seen::Elsewhere {
            return;
        }
        let pager = self.pager.each() * window.pager_faults;
        let minor = self.minor.each() * window.minor_faults;
        let found_faulting = match seen {
            Seen::Faulting => unknown / (pager + minor),
            _ => 0.0,
        };
        (self.pager).learn(pager * found_faulting, window.pager_faults, unknown);
        (self.minor).learn(minor * found_faulting, window.minor_faults, unknown);
    }
}
