//! A file's status, as `stat` and `statx` lay it out.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use rustix::fs::{FileType, Stat};
use tiervm_units::PAGE_BYTES;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::times::{Nanos, SECOND};
use crate::base::Ids;

/// x86-64's `struct stat`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Status {
    device: u64,
    pub inode: u64,
    pub links: u64,
    pub mode: u32,
    owner: u32,
    group: u32,
    padding: u32,
    represents: u64,
    pub size: u64,
    block_size: u64,
    pub blocks: u64,
    accessed: [u64; 2],
    pub modified: [u64; 2],
    changed: [u64; 2],
    unused: [u64; 3],
}

impl From<Stat> for Status {
    fn from(stat: Stat) -> Self {
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
            links: stat.st_nlink,
            mode: stat.st_mode,
            owner: stat.st_uid,
            group: stat.st_gid,
            represents: stat.st_rdev,
            size: stat.st_size.cast_unsigned(),
            // Programs size their buffers by it, so the host's file system would decide their time.
            block_size: PAGE_BYTES,
            blocks: stat.st_blocks.cast_unsigned(),
            accessed: [stat.st_atime.cast_unsigned(), stat.st_atime_nsec],
            modified: [stat.st_mtime.cast_unsigned(), stat.st_mtime_nsec],
            changed: [stat.st_ctime.cast_unsigned(), stat.st_ctime_nsec],
            ..Self::new_zeroed()
        }
    }
}

impl Status {
    /// What a process makes belongs to the VMM's user, whichever id it has taken. PostgreSQL and
    /// others insist on owning their folders, so that user's files seem to be the asker's.
    pub fn seen_by(mut self, ids: Ids) -> Self {
        if self.owner == rustix::process::geteuid().as_raw() && self.owner != ids.user[1] {
            (self.owner, self.group) = (ids.user[1], ids.group[1]);
        }
        self
    }

    pub fn made_up(path: &Path, mode: u32, represents: u64) -> Self {
        let mut inode = DefaultHasher::new();
        path.hash(&mut inode);
        Self {
            inode: inode.finish() >> 1,
            links: 1,
            mode,
            represents,
            block_size: PAGE_BYTES,
            ..Self::new_zeroed()
        }
    }

    pub fn of_pseudoterminal(self) -> Self {
        Self {
            mode: libc::S_IFCHR | 0o620,
            represents: libc::makedev(136, 0),
            size: 0,
            blocks: 0,
            ..self
        }
    }

    /// No file system of the host's has this number.
    pub fn is_made_up(&self) -> bool {
        self.device == 0
    }

    /// When it was last accessed, modified and changed.
    pub fn times(&self) -> [Nanos; 3] {
        [self.accessed, self.modified, self.changed]
            .map(|[seconds, part]| Nanos::from(seconds.cast_signed()) * SECOND + Nanos::from(part))
    }

    pub fn with_times(mut self, times: [Nanos; 3]) -> Self {
        [self.accessed, self.modified, self.changed] =
            times.map(|time| Self::split(time).map(i64::cast_unsigned));
        self
    }

    /// As a `timespec`.
    pub fn split(time: Nanos) -> [i64; 2] {
        [time.div_euclid(SECOND), time.rem_euclid(SECOND)]
            .map(|part| part.try_into().unwrap_or(i64::MAX))
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    /// What tells this file from every other.
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    /// The same as a `struct statx`.
    pub fn extended(&self) -> [u64; 32] {
        let pair = |low: u64, high: u64| low | high << 32;
        let device = |id| pair(libc::major(id).into(), libc::minor(id).into());
        let mut words = [0; 32];
        words[..7].copy_from_slice(&[
            pair(libc::STATX_BASIC_STATS.into(), self.block_size),
            0,
            pair(self.links, self.owner.into()),
            pair(self.group.into(), self.mode.into()),
            self.inode,
            self.size,
            self.blocks,
        ]);
        let devices = [device(self.represents), device(self.device)];
        let rest = [self.accessed, [0, 0], self.changed, self.modified, devices];
        words[8..18].copy_from_slice(rest.as_flattened());
        words
    }
}
