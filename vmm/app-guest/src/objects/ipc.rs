//! System V shared memory and semaphores. They are the guest's own, and end with it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use super::semaphores::Set;
use crate::base::{Ids, ProcessId};
use crate::frames::Segment;
use crate::space::Space;

/// Linux's default for segments.
pub const MOST_OBJECTS: usize = 4096;

#[derive(Default)]
pub struct Ipc {
    pub segments: Mutex<Objects<SharedMemory>>,
    pub semaphores: Mutex<Objects<Set>>,
}

pub struct Object<T> {
    pub key: i32,
    pub mode: u32,
    creator: Ids,
    pub size: u64,
    pub contents: T,
}

impl<T> Object<T> {
    /// `IPC_SET`. The owner stays.
    pub fn set_mode(&mut self, space: &Space, permissions: u64) -> Result<()> {
        let [.., mode]: [u32; 6] = space.get(permissions)?;
        self.mode = self.mode & !0o777 | mode & 0o777;
        Ok(())
    }

    /// `struct ipc64_perm`.
    pub fn permissions(&self) -> [u64; 6] {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let (user, group) = (self.creator.user[1], self.creator.group[1]);
        [
            pair(self.key.cast_unsigned(), user),
            pair(group, user),
            pair(group, self.mode),
            0,
            0,
            0,
        ]
    }
}

/// By id. No id is used twice.
pub struct Objects<T> {
    pub by_id: BTreeMap<i32, Object<T>>,
    next_id: i32,
}

impl<T> Default for Objects<T> {
    fn default() -> Self {
        Self {
            by_id: BTreeMap::new(),
            next_id: 0,
        }
    }
}

impl<T> Objects<T> {
    pub fn get(&mut self, id: i32) -> Result<&mut Object<T>> {
        self.by_id.get_mut(&id).ok_or(Errno::INVAL)
    }

    /// What `shmget` and `semget` have in common.
    pub fn find_or_add(
        &mut self,
        key: i32,
        size: u64,
        flags: i32,
        creator: Ids,
        new: impl FnOnce() -> T,
    ) -> Result<i32> {
        const ONLY_NEW: i32 = libc::IPC_CREAT | libc::IPC_EXCL;
        let is_named = key != libc::IPC_PRIVATE;
        match self.by_id.iter().find(|(_, it)| is_named && it.key == key) {
            Some(_) if flags & ONLY_NEW == ONLY_NEW => Err(Errno::EXIST),
            Some((id, object)) => (size <= object.size).then_some(*id).ok_or(Errno::INVAL),
            None if is_named && flags & libc::IPC_CREAT == 0 => Err(Errno::NOENT),
            None if size == 0 => Err(Errno::INVAL),
            None if self.by_id.len() >= MOST_OBJECTS || self.next_id == i32::MAX => {
                Err(Errno::NOSPC)
            }
            None => {
                let (mode, contents) = ((flags & 0o777).cast_unsigned(), new());
                self.next_id += 1;
                self.by_id.insert(
                    self.next_id,
                    Object {
                        key,
                        mode,
                        creator,
                        size,
                        contents,
                    },
                );
                Ok(self.next_id)
            }
        }
    }
}

pub struct SharedMemory {
    pub segment: Weak<Segment>,
    /// None once it has been removed.
    pub kept: Option<Arc<Segment>>,
    pub creator: ProcessId,
}
