//! A set of System V semaphores.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;
use zerocopy::{FromBytes, IntoBytes};

use crate::base::{ProcessId, ThreadId, Waiters};

pub const HIGHEST: i32 = 32_767;

pub struct Set {
    pub values: Vec<i32>,
    /// What to add to a semaphore when a process ends.
    pub undo: BTreeMap<(ProcessId, usize), i32>,
    /// When a value last changed, and who changed it.
    pub changed: (EmulatedInstant, ProcessId),
    /// The calendar time of the last `semop`, in seconds.
    pub operated: u64,
    /// Oldest first. Whoever makes one possible carries it out, since the chance may not last.
    pub queued: Vec<Arc<Request>>,
    pub waiters: Waiters,
    /// For each waiting thread: its semaphore, and whether it waits for zero.
    pub awaited: BTreeMap<ThreadId, (usize, bool)>,
}

pub struct Request {
    pub operations: Vec<Operation>,
    pub process: ProcessId,
    /// How and when it ended.
    pub outcome: OnceLock<(Result<()>, EmulatedInstant)>,
}

/// `struct sembuf`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Operation {
    index: u16,
    change: i16,
    flags: i16,
}

impl Operation {
    fn has(&self, flag: i32) -> bool {
        i32::from(self.flags) & flag != 0
    }
}

impl Set {
    /// Carries out all of the operations or none. Returns what they must wait for, as in `awaited`.
    pub fn apply(
        &mut self,
        operations: &[Operation],
        process: ProcessId,
    ) -> Result<Option<(usize, bool)>> {
        let mut changed = BTreeMap::new();
        for operation in operations {
            let (index, change) = (usize::from(operation.index), i32::from(operation.change));
            let value = changed
                .entry(index)
                .or_insert(*self.values.get(index).ok_or(Errno::FBIG)?);
            *value += change;
            if *value < 0 || change == 0 && *value != 0 {
                return (!operation.has(libc::IPC_NOWAIT))
                    .then_some(Some((index, change == 0)))
                    .ok_or(Errno::AGAIN);
            }
            (*value <= HIGHEST).then_some(()).ok_or(Errno::RANGE)?;
        }
        changed
            .into_iter()
            .for_each(|(index, value)| self.values[index] = value);
        for operation in operations.iter().filter(|it| it.has(libc::SEM_UNDO)) {
            let undo = self
                .undo
                .entry((process, operation.index.into()))
                .or_default();
            *undo = undo.saturating_sub(operation.change.into());
        }
        Ok(None)
    }

    pub fn set(&mut self, index: usize, value: i32) -> Result<()> {
        (0..=HIGHEST)
            .contains(&value)
            .then_some(())
            .ok_or(Errno::RANGE)?;
        *self.values.get_mut(index).ok_or(Errno::INVAL)? = value;
        self.undo.retain(|(_, other), _| *other != index);
        Ok(())
    }

    pub fn announce(&mut self, now: EmulatedInstant, process: ProcessId) {
        self.changed = (self.changed.0.max(now), process);
        let mut index = 0;
        while let Some(request) = self.queued.get(index).cloned() {
            match self.apply(&request.operations, request.process) {
                Ok(Some(_)) => index += 1,
                outcome => {
                    let _ = request.outcome.set((outcome.map(drop), self.changed.0));
                    self.changed.1 = request.process;
                    self.queued.remove(index);
                    index = 0;
                }
            }
        }
        self.waiters.wake_all(self.changed.0);
    }
}
