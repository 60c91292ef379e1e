//! How a process is copied, given another program, and ended.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tiervm_clock::Waker;
use tiervm_units::EmulatedInstant;

use super::load::Program;
use super::{Command, Ending, Process};
use crate::base::{Error, ProcessId};
use crate::objects::Timers;
use crate::space::Space;

/// Lets a parent go on from `vfork`.
pub struct Release {
    pub waker: Waker,
    pub at: OnceLock<EmulatedInstant>,
}

impl Release {
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            waker,
            at: OnceLock::new(),
        })
    }

    pub fn time(&self) -> Option<EmulatedInstant> {
        self.at.get().copied()
    }
}

impl Process {
    /// A child with no thread yet. It runs in `space`, or else in this one's.
    pub fn fork(&self, id: ProcessId, space: Option<Space>, release: Option<Arc<Release>>) -> Self {
        let space = match space {
            Some(space) => Arc::new(space),
            None => {
                self.space.join();
                self.space.clone()
            }
        };
        Self {
            kernel: self.kernel.clone(),
            id,
            started: self.kernel.now(),
            command: self.command.clone(),
            space,
            descriptors: self.descriptors.fork(),
            locks: Arc::default(),
            signals: Arc::new(self.signals.fork()),
            timers: Timers::default(),
            settings: Mutex::new(self.settings.lock().clone()),
            release,
            stack_bytes: Mutex::new(*self.stack_bytes.lock()),
            ending: OnceLock::new(),
        }
    }

    /// The same process with an empty address space, for `program`.
    pub fn successor(&self, program: &Program) -> std::result::Result<Self, Error> {
        let space = self.kernel.new_space()?;
        space.set_own_policy(self.space.own_policy());
        space.shun_huge_pages(self.space.shuns_huge_pages());
        let mut settings = self.settings.lock().clone();
        (settings.ids.keeps_privilege, settings.is_dumpable) = (false, true);
        Ok(Self {
            kernel: self.kernel.clone(),
            id: self.id,
            started: self.started,
            command: Command::of(program),
            space: Arc::new(space),

            descriptors: self.descriptors.fork(),
            locks: self.locks.clone(),
            signals: self.signals.clone(),
            timers: self.timers.kept_by_exec(),
            settings: Mutex::new(settings),
            release: None,
            stack_bytes: Mutex::new(0),
            ending: OnceLock::new(),
        })
    }

    /// Has every thread stop. Returns false if another ending came first.
    pub fn begin_ending(&self, ending: Ending, now: EmulatedInstant) -> bool {
        let is_first = self.ending.set(ending).is_ok();
        self.signals.interrupt_all(now);
        is_first
    }
}
