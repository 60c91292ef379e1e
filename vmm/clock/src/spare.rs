//! Lends out the host's cores that no guest thread needs, for work that must poll.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::timekeeper::Timekeeper;

pub(super) struct SpareCores {
    pub total: usize,
    lent: AtomicUsize,
}

impl SpareCores {
    pub fn new() -> Self {
        Self {
            total: std::thread::available_parallelism().map_or(1, usize::from),
            lent: AtomicUsize::new(0),
        }
    }

    pub fn are_lent(&self) -> bool {
        self.lent.load(Relaxed) > 0
    }
}

/// Dropping it gives the core back.
pub struct SpareCore {
    time: Arc<Timekeeper>,
    /// Where the thread that asked for it ran.
    taker: usize,
}

impl SpareCore {
    pub(super) fn take(time: &Arc<Timekeeper>) -> Option<Self> {
        time.spare_cores.lent.fetch_add(1, Relaxed);
        let (time, taker) = (time.clone(), rustix::thread::sched_getcpu());
        Some(Self { time, taker }).filter(Self::is_still_spare)
    }

    /// Moves the calling thread there. Linux likes to wake a thread on its waker's core.
    pub fn enter(&self) {
        self.time.cores.avoid(self.taker);
    }

    pub fn is_still_spare(&self) -> bool {
        let SpareCores { total, lent } = &self.time.spare_cores;
        self.time.lock().clock.seats_wanted() + lent.load(Relaxed) <= *total
    }
}

impl Drop for SpareCore {
    fn drop(&mut self) {
        self.time.spare_cores.lent.fetch_sub(1, Relaxed);
    }
}
