//! Threads that wait for a word of memory. Its writer wakes nobody, and need not be at a checkpoint.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::thread::Stamps;
use super::{Clock, ThreadId};
use crate::{Span, Wall};

/// A thread that may have written the word.
#[derive(Clone, Copy, Debug)]
pub struct Runner {
    pub id: ThreadId,
    pub time: EmulatedInstant,
    /// It has come to a system call, so its time is exact and no later than it seemed just now.
    pub has_stopped: bool,
}

impl Clock {
    /// The other running threads of a thread's VM.
    pub fn running_beside(&self, id: ThreadId) -> Vec<ThreadId> {
        let vm = self.threads.get(&id).map(|thread| thread.vm);
        let others = self.running().filter(|it| Some(it.vm) == vm && it.id != id);
        others.map(|thread| thread.id).collect()
    }

    /// Where a running thread has come to by `now`, with `cpu` of time on a core.
    pub fn runner(&self, id: ThreadId, now: Wall, cpu: Span, stamps: Stamps) -> Option<Runner> {
        let thread = self.threads.get(&id)?;
        let overhead = &self.vms[thread.vm.0].overhead;
        let has_left = (thread.entered..=now).contains(&stamps.exited);
        let has_begun = !thread.in_stub || stamps.entered >= thread.entered;
        let end = if has_left {
            stamps.exited - overhead.trap()
        } else {
            now
        };
        let run = match thread.is_in_guest() && has_begun {
            true => thread
                .slice(now, end, Some(stamps))
                .length
                .min(cpu - thread.usage.cpu),
            false => Span::ZERO,
        };
        Some(Runner {
            id,
            time: thread.time + run.positive(),
            has_stopped: has_left || !thread.is_in_guest() || !has_begun,
        })
    }

    /// The thread's last wait stood for spinning, which kept its CPU busy for `time`.
    pub fn has_spun(&mut self, id: ThreadId, time: Duration) {
        if let Some((thread, vm)) = self.get(id) {
            vm.cpus[thread.cpu].busy += time;
            thread.may_spin = true;
        }
    }
}
