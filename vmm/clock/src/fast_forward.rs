//! Fast-forwarding: a VM's threads run on cores that only count, and then change to new ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tiervm_cpu::{Detail, Spec};

use super::counting::Socket;
use super::thread::{Meter, ThreadClock};
use super::vm::VmClock;

impl Socket {
    /// Its cores never touch the last level of cache, which therefore stays cold.
    pub(super) fn counted(&self) -> Self {
        let mut socket = self.clone();
        socket.spec = Arc::new(Spec {
            detail: Detail::Counted,
            ..Spec::clone(&self.spec)
        });
        socket
    }
}

impl VmClock {
    /// Every thread must be stopped, or the host would decide where each notices.
    pub fn set_fast_forward(&self, is_on: bool) {
        self.fast_forwards.store(is_on, Relaxed);
    }
}

impl ThreadClock {
    pub(super) fn has_outdated_core(&self) -> bool {
        matches!(&self.meter, Meter::Counting(core)
            if core.fast_forwards && !self.ticket.vm.fast_forwards.load(Relaxed))
    }

    /// Between two turns, when the core has nothing left to charge.
    pub(super) fn renew_outdated_core(&mut self) {
        if !self.has_outdated_core() {
            return;
        }
        self.flush_witness();
        let mut spare = std::iter::from_fn(|| self.ticket.vm.take_core(&self.memory));
        if let (Some(mut new), Meter::Counting(old)) =
            (spare.find(|it| !it.fast_forwards), &mut self.meter)
        {
            new.processor.take_over_from(&old.processor);
            *old = new;
        }
    }
}
