//! `semget`, `semop` and `semctl`.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;

use super::time::NANOSECONDS;
use super::{Argument, valid};
use crate::base::Waiters;
use crate::objects::{HIGHEST, Request, Set};
use crate::thread::Thread;

/// Linux's limits.
const MOST_SEMAPHORES: u64 = 32_000;
const MOST_OPERATIONS: usize = 500;

impl Thread {
    pub fn get_semaphores(&self, key: i32, count: u32, flags: i32) -> Result<i32> {
        valid(u64::from(count) <= MOST_SEMAPHORES)?;
        let new = || Set {
            values: vec![0; count as usize],
            undo: BTreeMap::new(),
            changed: (EmulatedInstant::START, 0),
            operated: 0,
            queued: Vec::new(),
            waiters: Waiters::default(),
            awaited: BTreeMap::new(),
        };
        (self.kernel.ipc.semaphores.lock()).find_or_add(
            key,
            count.into(),
            flags,
            self.process.ids(),
            new,
        )
    }

    pub fn operate_semaphores(
        &mut self,
        id: i32,
        list: u64,
        count: usize,
        timeout: u64,
    ) -> Result<()> {
        valid(count > 0)?;
        (count <= MOST_OPERATIONS)
            .then_some(())
            .ok_or(Errno::TOOBIG)?;
        let request = Arc::new(Request {
            operations: self.space().get_many(list, count)?,
            process: self.process.id,
            outcome: OnceLock::new(),
        });
        let deadline = self
            .duration(timeout, NANOSECONDS)?
            .map(|span| self.clock.now() + span);
        let (kernel, mut missing) = (self.kernel.clone(), Errno::INVAL);
        loop {
            let mut sets = kernel.ipc.semaphores.lock();
            let set = &mut sets.get(id).map_err(|_| missing)?.contents;
            let Some(awaited) = set.apply(&request.operations, self.process.id)? else {
                set.operated =
                    (kernel.platform.clock.realtime_offset() + kernel.uptime()).as_secs();
                set.announce(self.clock.now(), self.process.id);
                let (latest, _) = set.changed;
                drop(sets);
                self.catch_up(latest);
                return Ok(());
            };
            set.awaited.insert(self.id, awaited);
            set.queued.push(request.clone());
            set.waiters.extend(Some(self.as_waiter()));
            drop(sets);
            missing = Errno::IDRM;
            let paused = self.pause(&[], deadline);
            if let Ok(set) = kernel.ipc.semaphores.lock().get(id) {
                set.contents.awaited.remove(&self.id);
                (set.contents.queued).retain(|other| !Arc::ptr_eq(other, &request));
            }
            if let Some(&(outcome, time)) = request.outcome.get() {
                self.catch_up(time);
                return outcome;
            }
            if paused.map_err(|_| Errno::INTR)? {
                return Err(Errno::AGAIN);
            }
        }
    }

    pub fn control_semaphores(
        &self,
        id: i32,
        index: u32,
        command: i32,
        argument: u64,
    ) -> Result<i32> {
        let mut sets = self.kernel.ipc.semaphores.lock();
        let object = sets.get(id)?;
        if command == libc::IPC_SET {
            return object.set_mode(self.space(), argument).map(|()| 0);
        }
        let (permissions, set, index) =
            (object.permissions(), &mut object.contents, index as usize);
        match command {
            libc::GETVAL => return set.values.get(index).copied().ok_or(Errno::INVAL),
            libc::GETPID => return Ok(set.changed.1),
            libc::GETNCNT | libc::GETZCNT => {
                let asked = (index, command == libc::GETZCNT);
                return Ok(set.awaited.values().map(|it| i32::from(*it == asked)).sum());
            }
            libc::GETALL => {
                let values = set.values.iter().map(|it| u16::try_from(*it).unwrap_or(0));
                return self
                    .space()
                    .put(argument, &Vec::from_iter(values)[..])
                    .map(|()| 0);
            }
            libc::IPC_STAT => {
                let rest = [set.operated, 0, 0, 0, object.size, 0, 0];
                return self
                    .space()
                    .put(argument, &[&permissions[..], &rest].concat()[..])
                    .map(|()| 0);
            }
            libc::SETVAL => set.set(index, i32::from_register(argument))?,
            libc::SETALL => {
                let values: Vec<u16> = self.space().get_many(argument, set.values.len())?;
                (values.into_iter().enumerate())
                    .try_for_each(|(index, it)| set.set(index, it.into()))?;
            }
            libc::IPC_RMID => {}
            _ => return Err(self.lacks(&format!("command {command} of semctl"), Errno::INVAL)),
        }
        set.announce(self.clock.now(), self.process.id);
        if command == libc::IPC_RMID {
            sets.by_id.remove(&id);
        }
        Ok(0)
    }

    /// As the process ends.
    pub fn undo_semaphores(&self) {
        let own = (self.process.id, 0)..=(self.process.id, usize::MAX);
        for object in self.kernel.ipc.semaphores.lock().by_id.values_mut() {
            let set = &mut object.contents;
            for ((_, index), change) in
                Vec::from_iter(set.undo.extract_if(own.clone(), |_, _| true))
            {
                set.values[index] = set.values[index].saturating_add(change).clamp(0, HIGHEST);
                set.announce(self.clock.now(), self.process.id);
            }
        }
    }
}
