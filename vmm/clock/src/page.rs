//! The page through which a guest thread reads its clock without an exit.

#![expect(unsafe_code, reason = "shares a page with the guest")]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tiervm_guest_kernel::clock_page::ClockPage as Fields;
use tiervm_host::tsc;
use tiervm_timing::Wall;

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

    /// Has the guest count from this moment of the wall's. With none, its counter is the time itself.
    pub(super) fn set(&self, origin: Option<Wall>, realtime_offset: Duration) {
        let page = self.fields();
        page.origin.store(origin.map_or(0, tsc::ticks_at), SeqCst);
        (page.scale).store(
            tsc::fixed_point(origin.map_or(1.0, |_| tsc::span_of(1).as_ns())),
            SeqCst,
        );
        (page.realtime_offset_ns).store(tiervm_units::nanos(realtime_offset), SeqCst);
    }
}
