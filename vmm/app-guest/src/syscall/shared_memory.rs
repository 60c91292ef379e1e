//! `shmget`, `shmat`, `shmdt` and `shmctl`.

use std::sync::{Arc, Weak};

use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_units::PAGE_BYTES;

use super::valid;
use crate::base::page_floor;
use crate::frames::Segment;
use crate::machine::Protection;
use crate::objects::SharedMemory;
use crate::space::{Area, Backing, EVERYTHING, Placement};
use crate::thread::Thread;

const SHM_EXEC: i32 = 0o100_000;
/// In the mode of a segment that goes with its last mapping.
const SHM_DEST: u32 = 0o1000;

fn maps(area: &Area, wanted: &Weak<Segment>) -> bool {
    matches!(&area.backing, Backing::Segment(_, it) if Arc::as_ptr(it) == wanted.as_ptr())
}

impl Thread {
    pub fn get_segment(&self, key: i32, bytes: u64, flags: i32) -> Result<i32> {
        valid(bytes < PROGRAM_END)?;
        // As on a host with no huge pages set aside.
        (flags & libc::SHM_HUGETLB == 0)
            .then_some(())
            .ok_or(Errno::NOMEM)?;
        let mut segments = self.kernel.ipc.segments.lock();
        segments
            .by_id
            .retain(|_, it| it.contents.segment.strong_count() > 0);
        segments.find_or_add(key, bytes, flags, self.process.ids(), || {
            let segment = Segment::new(self.kernel.frames.clone());
            SharedMemory {
                segment: Arc::downgrade(&segment),
                kept: Some(segment),
                creator: self.process.id,
            }
        })
    }

    pub fn attach_segment(&self, id: i32, address: u64, flags: i32) -> Result<u64> {
        let has = |flag| flags & flag != 0;
        let (segment, bytes) = (self.kernel.ipc.segments.lock().get(id))
            .map(|it| (it.contents.segment.upgrade(), it.size))?;
        valid(has(libc::SHM_RND) || address.is_multiple_of(PAGE_BYTES))?;
        let placement = match page_floor(address) {
            0 => Placement::Near(0),
            start if has(libc::SHM_REMAP) => Placement::Replacing(start),
            start => Placement::Exactly(start),
        };
        let may_be_written = !has(libc::SHM_RDONLY);
        let area = Area {
            backing: Backing::Segment(None, segment.ok_or(Errno::INVAL)?),
            may_be_written,
            ..Area::anonymous(
                0..bytes,
                Protection::new(true, may_be_written, has(SHM_EXEC)),
            )
        };
        let in_the_way = |error| {
            if error == Errno::EXIST {
                Errno::INVAL
            } else {
                error
            }
        };
        self.space().place(placement, area).map_err(in_the_way)
    }

    pub fn detach_segment(&self, address: u64) -> Result<()> {
        let segments = self.kernel.ipc.segments.lock();
        let is_segment = |area: &Area| {
            segments
                .by_id
                .values()
                .any(|it| maps(area, &it.contents.segment))
        };
        let mut parts = self.space().areas(&(address.min(PROGRAM_END)..PROGRAM_END));
        parts.retain(|area| area.offset(address) == 0 && is_segment(area));
        drop(segments);
        valid(!parts.is_empty())?;
        parts
            .iter()
            .try_for_each(|part| self.space().unmap(&part.range))
    }

    pub fn control_segment(&self, id: i32, command: i32, address: u64) -> Result<()> {
        let mut segments = self.kernel.ipc.segments.lock();
        let object = segments.get(id)?;
        valid(object.contents.segment.strong_count() > 0)?;
        match command {
            libc::IPC_RMID => {
                (object.key, object.contents.kept) = (libc::IPC_PRIVATE, None);
                object.mode |= SHM_DEST;
            }
            libc::IPC_SET => object.set_mode(self.space(), address)?,
            libc::IPC_STAT => {
                let processes = self.kernel.processes.living().into_iter();
                let areas = processes.flat_map(|process| process.space.areas(&EVERYTHING));
                let is_start = |area: &Area| area.offset(area.range.start) == 0;
                let attached =
                    areas.filter(|it| maps(it, &object.contents.segment) && is_start(it));
                let creator = object.contents.creator.unsigned_abs().into();
                let rest = [object.size, 0, 0, 0, creator, attached.count() as u64, 0, 0];
                self.space()
                    .put(address, &[&object.permissions()[..], &rest].concat()[..])?;
            }
            _ => return Err(self.lacks(&format!("command {command} of shmctl"), Errno::INVAL)),
        }
        Ok(())
    }
}
