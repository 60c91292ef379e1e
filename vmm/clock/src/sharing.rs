//! Charges a thread what it would have waited for the other threads of its VM.

use std::ops::Range;
use std::time::Duration;

use tiervm_cpu::{HotLine, Shared, Spec};
use tiervm_host::tsc;
use tiervm_memory::Memory;
use tiervm_timing::Span;
use tiervm_timing::clock::ThreadId;
use tiervm_timing::sharing::{Arrivals, Holder, LineCosts, Lines, Locks};
use tiervm_units::EmulatedInstant;

use super::VmClock;

#[derive(Default)]
pub(super) struct Sharing {
    pub arrivals: Arrivals,
    lines: Lines,
    locks: Locks,
}

/// One thread's part in that.
#[derive(Default)]
pub(super) struct Sharer {
    lines: Vec<HotLine>,
    holder: Holder,
    /// When it last went on after a report.
    pub went_on: EmulatedInstant,
}

/// A stretch of a thread's, as if the thread had been alone.
pub(super) struct Alone {
    pub shared: Shared,
    pub instructions: u64,
    pub work: Duration,
}

impl Sharer {
    /// Returns what the thread has waited for lines.
    fn share_lines(
        &mut self,
        sharing: &mut Sharing,
        id: ThreadId,
        spec: &Spec,
        alone: &mut Alone,
        during: Range<EmulatedInstant>,
    ) -> Duration {
        if let Some(mut lines) = alone.shared.lines.take() {
            let guards = (sharing.locks).held_for_long(&self.holder, &alone.shared.exchanges);
            (sharing.lines).keep_shared(id, &mut lines, &guards, during.start);
            self.lines = lines;
        }
        let cycles = |count: u16| Span::ns(f64::from(count) * 1e9 / spec.hertz as f64);
        let costs = LineCosts {
            transfer: cycles(spec.figures.transfer_cycles),
            atomic: cycles(spec.figures.atomic_cycles),
        };
        sharing
            .lines
            .share(id, &self.lines, alone.instructions, during.clone(), costs)
            - during.end
    }

    /// The stretch's work is about to be added to the thread's time, which is `now`.
    pub fn meet_others(
        &mut self,
        (vm, id): (&VmClock, ThreadId),
        memory: &Memory,
        spec: &Spec,
        mut alone: Alone,
        now: EmulatedInstant,
    ) {
        let mut sharing = vm.sharing.lock();
        let for_pages =
            (sharing.arrivals).waits(id, &alone.shared.pages, self.went_on.min(now), alone.work);
        let start = (for_pages.iter()).fold(now, |time, (_, it)| {
            time + (it.during.end - it.during.start)
        });
        let mut end = start + alone.work;
        let for_lines = match alone.instructions {
            0 => Duration::ZERO,
            _ => self.share_lines(&mut sharing, id, spec, &mut alone, start..end),
        };
        end += for_lines;
        let exchanges = &alone.shared.exchanges;
        let for_locks =
            sharing
                .locks
                .hold(&mut self.holder, exchanges, alone.instructions, start..end)
                - end;
        drop(sharing);

        for (tier, stall) in &for_pages {
            memory.count_delay(*tier, stall.during.end - stall.during.start);
            vm.time.lock().clock.wait_for_page(id, stall, tsc::now());
        }
        for (time, sleeps) in [(for_lines, false), (for_locks, true)] {
            if !time.is_zero() {
                vm.time
                    .lock()
                    .clock
                    .wait_for_other(id, time, sleeps, tsc::now());
            }
        }
    }
}
