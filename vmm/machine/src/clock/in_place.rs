//! The checkpoints of a system call that a helper serves while the thread waits in the guest.

use std::time::Duration;

use tiervm_memory::HostThread;
use tiervm_timing::Wall;
use tiervm_timing::clock::{DESCHEDULED, Usage};

use super::spare::SpareCore;
use super::thread::ThreadClock;
use super::usage::cpu_time_of;
use crate::tsc;

/// When a call began, and what the host had counted for its thread by then.
pub struct InPlace {
    at: Wall,
    usage: Usage,
}

impl ThreadClock {
    /// What a system call's way out of the guest and back takes.
    pub fn exit_cost(&self) -> Duration {
        (self.ticket.vm.time.host.entry * 2.0).duration()
    }

    /// None if there is no core for a helper, or the clock could not follow its calls.
    pub fn core_for_helper(&self) -> Option<SpareCore> {
        let time = &self.ticket.vm.time;
        (time.emulated && self.fault_count.is_some()).then(|| SpareCore::take(time))?
    }

    /// To be called on the helper's thread.
    pub fn helper_starts(&self) {
        self.ticket.vm.time.cores.release(&[]);
        self.lock().peers.entry(self.id).or_default().helper = Some(HostThread::current());
    }

    pub fn call_begins_in_place(&mut self) -> InPlace {
        let (at, usage) = (
            tsc::now(),
            Usage {
                cpu: cpu_time_of(self.host_thread),
                guest_faults: self.guest_faults(),
                ..Usage::default()
            },
        );
        self.checkpoint(at, usage, true);
        InPlace { at, usage }
    }

    /// Returns whether the thread may go on. If not it must leave the guest, to be held there.
    pub fn call_ends_in_place(&mut self, InPlace { at, mut usage }: InPlace) -> bool {
        // It has spun meanwhile, and in so short a time the host has not set it aside.
        usage.cpu = match tsc::now() - at {
            time if time < DESCHEDULED => usage.cpu + time,
            _ => cpu_time_of(self.host_thread),
        };
        let (clock, now) = (&mut self.lock().clock, tsc::now());
        clock.advance(now);
        clock.enter_in_place(self.id, now, usage);
        !clock.must_hold(self.id)
    }
}
