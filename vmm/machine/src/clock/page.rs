//! The page through which a guest thread reads its clock without an exit.
//!
//! The guest may write anything here, so whatever is read back is held within known bounds.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use super::dial::{LONG_GAP, Setting};
use super::tsc::{self, Wall};
use crate::sampler::GuestProbe;

/// The layout that the guest kernel's `clock.s` expects.
#[repr(C)]
struct Fields {
    exit_tsc: AtomicU64,
    entry_tsc: AtomicU64,
    generation: AtomicU64,
    anchor_tsc: AtomicU64,
    anchor_ns: AtomicU64,
    scale: AtomicU64,
    last_ns: AtomicU64,
    entry_mask: AtomicU64,
    realtime_offset_ns: AtomicU64,
    probe_warm_up: AtomicU64,
    probe_target: AtomicU64,
    /// The low halves of the counter before and after the probe's load.
    probe_began: AtomicU32,
    probe_ended: AtomicU32,
    /// When the guest last read its clock. All from here on are in ticks.
    last_tsc: AtomicU64,
    long_gap: AtomicU64,
    very_long_gap: AtomicU64,
    /// The share of a long gap's excess that is left out, with 32 bits of fraction.
    withheld_share: AtomicU64,
    /// Sums since the anchor: of long gaps' excess, and of what was left out.
    long_total: AtomicU64,
    withheld_total: AtomicU64,
}

/// What the guest has done with its clock since the anchor, by its own account.
#[derive(Default)]
pub(super) struct Readings {
    pub last: u64,
    pub last_at: Wall,
    pub long: i64,
}

#[derive(Clone, Copy)]
pub struct ClockPage(NonNull<Fields>);

// SAFETY: every field is atomic, and the constructor's caller keeps the memory alive.
unsafe impl Send for ClockPage {}

impl ClockPage {
    /// # Safety
    /// `memory` must point to 1,024 aligned, writable bytes that stay mapped for as long as the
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
    pub(super) fn reset(&self, hides_exits: bool, realtime_offset_ns: u64) {
        let page = self.fields();
        for stamp in [
            &page.exit_tsc,
            &page.entry_tsc,
            &page.last_ns,
            &page.last_tsc,
        ] {
            stamp.store(0, SeqCst);
        }
        let mask = u64::MAX * u64::from(hides_exits);
        page.entry_mask.store(mask, SeqCst);
        page.realtime_offset_ns.store(realtime_offset_ns, SeqCst);
    }

    /// From `anchor` on, the guest reads `time` plus the wall time since, as `setting` bends that.
    pub(super) fn publish(&self, anchor: Wall, time: u64, setting: Setting) {
        let page = self.fields();
        let scale = tsc::whole(tsc::scale() as f64 * setting.rate).cast_unsigned();
        let ticks = |span: i64| tsc::to_ticks(span).wrapping_sub(tsc::to_ticks(0));
        page.anchor_tsc.store(tsc::to_ticks(anchor), SeqCst);
        page.anchor_ns.store(time, SeqCst);
        page.scale.store(scale, SeqCst);
        page.long_gap.store(ticks(LONG_GAP), SeqCst);
        (page.very_long_gap).store(setting.leaves_after.map_or(u64::MAX, ticks), SeqCst);
        page.long_total.store(0, SeqCst);
        page.withheld_total.store(0, SeqCst);
        self.withhold(setting.withheld);
        page.generation.fetch_add(1, SeqCst);
    }

    /// May be called while the guest runs.
    pub(super) fn withhold(&self, share: f64) {
        let fraction = tsc::whole(share * 2_f64.powi(32)).cast_unsigned();
        self.fields().withheld_share.store(fraction, SeqCst);
    }

    /// When the guest's work began. The guest pulls the anchor back if it runs before it.
    pub(super) fn started(&self) -> Wall {
        let page = self.fields();
        tsc::from_ticks(
            page.anchor_tsc
                .load(SeqCst)
                .max(page.entry_tsc.load(SeqCst)),
        )
    }

    /// When a stub last came back into the guest.
    pub(super) fn entered(&self) -> Wall {
        tsc::from_ticks(self.fields().entry_tsc.load(SeqCst))
    }

    /// When a stub last left the guest.
    pub(super) fn exited(&self) -> Wall {
        tsc::from_ticks(self.fields().exit_tsc.load(SeqCst))
    }

    pub(super) fn set_probe(&self, probe: GuestProbe) {
        let page = self.fields();
        page.probe_warm_up.store(probe.warm_up, SeqCst);
        page.probe_target.store(probe.target, SeqCst);
    }

    /// The ticks that the guest's probe took, if it has made one since the last call.
    pub(super) fn take_probe_ticks(&self) -> Option<u64> {
        let page = self.fields();
        let ended = page.probe_ended.swap(0, SeqCst);
        (ended != 0).then(|| ended.wrapping_sub(page.probe_began.load(SeqCst)).into())
    }

    pub(super) fn readings(&self) -> Readings {
        let page = self.fields();
        let long_total = page.long_total.load(SeqCst);
        Readings {
            last: page.last_ns.load(SeqCst),
            last_at: tsc::from_ticks(page.last_tsc.load(SeqCst)),
            long: tsc::from_ticks(tsc::to_ticks(0).wrapping_add(long_total)),
        }
    }
}
