//! The page through which a guest thread reads its clock without an exit.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tiervm_guest_kernel::clock_page::ClockPage as Fields;
use tiervm_timing::clock::{Rate, Stamps};
use tiervm_timing::sampler::GuestProbe;
use tiervm_timing::{Span, Wall};
use tiervm_units::EmulatedInstant;

use crate::{probe, tsc};

#[derive(Clone, Copy)]
pub struct ClockPage(NonNull<Fields>);

// SAFETY: every field is atomic, and the constructor's caller keeps the memory alive.
unsafe impl Send for ClockPage {}

impl ClockPage {
    /// # Safety
    /// `memory` must point to the start of a thread page that stays mapped for as long as the
    /// [`ThreadClock`](super::ThreadClock) that is given this page.
    pub unsafe fn new(memory: *mut u8) -> Self {
        Self(NonNull::new(memory.cast()).expect("mapped memory is not at address zero"))
    }

    fn fields(&self) -> &Fields {
        // SAFETY: as the constructor's caller promised.
        unsafe { self.0.as_ref() }
    }

    /// Prepares the page for a new thread. A clock that `hides_exits` stands still until the
    /// guest's stub says that it is back.
    pub(super) fn reset(&self, hides_exits: bool, realtime_offset: Duration) {
        let page = self.fields();
        for stamp in [
            &page.exit_tsc,
            &page.entry_tsc,
            &page.last_ns,
            &page.last_tsc,
            &page.known_calls,
        ] {
            stamp.store(0, SeqCst);
        }
        let mask = u64::MAX * u64::from(hides_exits);
        page.entry_mask.store(mask, SeqCst);
        page.realtime_offset_ns
            .store(tiervm_units::nanos(realtime_offset), SeqCst);
    }

    pub(super) fn show(&self, anchor: Wall, time: EmulatedInstant, rate: Rate) {
        let page = self.fields();
        let scale = tsc::fixed_point(tsc::span_of(1).as_ns() * rate.speed);
        page.anchor_tsc.store(tsc::ticks_at(anchor), SeqCst);
        page.anchor_ns.store(time.0, SeqCst);
        page.scale.store(scale, SeqCst);
        page.long_gap.store(tsc::ticks_in(rate.long_gap), SeqCst);
        (page.very_long_gap).store(rate.leaves_after.map_or(u64::MAX, tsc::ticks_in), SeqCst);
        page.long_total.store(0, SeqCst);
        page.withheld_total.store(0, SeqCst);
        self.withhold(rate.withheld);
        page.generation.fetch_add(1, SeqCst);
    }

    /// May be called while the guest runs.
    pub(super) fn withhold(&self, share: f64) {
        (self.fields().withheld_share).store(tsc::fixed_point(share), SeqCst);
    }

    pub(super) fn stamps(&self) -> Stamps {
        let page = self.fields();
        Stamps {
            entered: tsc::wall_at(page.entry_tsc.load(SeqCst)),
            exited: tsc::wall_at(page.exit_tsc.load(SeqCst)),
            anchor: tsc::wall_at(page.anchor_tsc.load(SeqCst)),
            last_reading: EmulatedInstant(page.last_ns.load(SeqCst)),
            last_read_at: tsc::wall_at(page.last_tsc.load(SeqCst)),
            long_gaps: tsc::span_of(page.long_total.load(SeqCst)),
            known_calls: page.known_calls.load(SeqCst),
            has_trapped: page.has_trapped.load(SeqCst) != 0,
        }
    }

    /// The counter when the guest last read its clock or could have, so that a trace sees no gap.
    pub(super) fn latest_ticks(&self) -> u64 {
        let page = self.fields();
        let stamps = [&page.anchor_tsc, &page.entry_tsc, &page.last_tsc];
        (stamps.map(|stamp| stamp.load(SeqCst)).into_iter()).fold(0, u64::max)
    }

    pub(super) fn set_probe(&self, probe: GuestProbe) {
        let page = self.fields();
        page.probe_warm_up.store(probe.warm_up, SeqCst);
        page.probe_target.store(probe.target, SeqCst);
    }

    /// What the guest's way to its stub took, if it has timed that since the last call.
    pub(super) fn take_trap_time(&self) -> Option<Span> {
        let page = self.fields();
        let ended = page.trap_ended.swap(0, SeqCst);
        let ticks = ended.wrapping_sub(page.trap_began.load(SeqCst));
        (ended != 0).then(|| tsc::span_of(ticks.into()))
    }

    /// What the guest's probe took, if it has made one since the last call.
    pub(super) fn take_probe_time(&self) -> Option<Span> {
        let page = self.fields();
        let ended = page.probe_ended.swap(0, SeqCst);
        let ticks = ended.wrapping_sub(page.probe_began.load(SeqCst));
        (ended != 0).then(|| probe::latency(ticks.into()))
    }
}
