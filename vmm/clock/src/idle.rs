//! Skipping idle time, and holding it to the wall.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tiervm_host::tsc;

use super::timekeeper::Timekeeper;

/// While one exists, idle time passes with the wall.
pub struct IdleHold(Weak<Timekeeper>);

impl Drop for IdleHold {
    fn drop(&mut self) {
        if let Some(time) = self.0.upgrade() {
            time.lock().clock.release_idle();
        }
    }
}

/// While one exists, the emulated clock stands still.
pub struct Standstill(Weak<Timekeeper>);

impl Drop for Standstill {
    fn drop(&mut self) {
        if let Some(time) = self.0.upgrade() {
            time.lock().clock.end_errand(tsc::now());
        }
    }
}

impl Timekeeper {
    pub fn stand_still(self: &Arc<Self>) -> Standstill {
        self.lock().clock.begin_errand();
        Standstill(Arc::downgrade(self))
    }

    pub fn allow_skipping(&self) {
        self.lock().clock.allow_skipping();
    }

    pub fn hold_idle(self: &Arc<Self>) -> IdleHold {
        self.lock().clock.hold_idle();
        IdleHold(Arc::downgrade(self))
    }

    /// For so much wall time from now.
    pub fn hold_idle_for(&self, time: Duration) {
        self.lock().clock.hold_idle_for(time.into(), tsc::now());
    }

    pub(super) fn skip_idle_time(&self) {
        let shared = self.lock();
        if shared
            .clock
            .skips_from()
            .is_some_and(|from| from <= tsc::now())
        {
            let time = shared.clock.time();
            drop(shared);
            self.wake_ready_waiters(time);
            self.lock().clock.skip_idle_time(tsc::now());
        }
    }
}
