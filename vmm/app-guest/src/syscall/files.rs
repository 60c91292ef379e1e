//! System calls on an open file, other than reading and writing it.

use std::fs::File;
use std::time::Duration;

use rustix::fs::{
    AtFlags, FallocateFlags, FileType, FlockOperation, Gid, Mode, OFlags, SeekFrom, Uid,
};
use rustix::io::{Errno, Result};

use super::io::PIECE;
use super::valid;
use crate::base::host;
use crate::files::{Kind, OpenFile, WHOLE_FILE};
use crate::process::{Follow, list};
use crate::thread::Thread;

/// Nothing that the guest leaves behind may run with its owner's rights.
pub fn plain_mode(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

/// Also serves a descriptor opened with `O_PATH`. An id of -1 stays as it is.
pub fn set_owner(host: &File, user: u32, group: u32) -> Result<()> {
    let user = (user != u32::MAX).then(|| Uid::from_raw(user));
    let group = (group != u32::MAX).then(|| Gid::from_raw(group));
    rustix::fs::chownat(host, "", user, group, AtFlags::EMPTY_PATH)
}

impl OpenFile {
    pub fn to_change(&self) -> Result<&File> {
        self.changeable.then_some(&*self.host).ok_or(Errno::ROFS)
    }

    pub fn truncate(&self, length: i64) -> Result<()> {
        valid(length >= 0 && self.is_writable() && !matches!(self.kind, Kind::Dax(_)))?;
        let length = length.cast_unsigned();
        let truncate = || rustix::fs::ftruncate(&self.host, length);
        match self.cached() {
            // Growth changes no page that there is, and another thread may be storing to the last.
            Ok(cached) if length >= self.size() => cached.change(0..0, truncate),
            Ok(cached) => cached.change(length..u64::MAX, truncate),
            Err(_) => truncate(),
        }
    }

    /// `struct statfs`.
    pub fn file_system(&self) -> Result<[u64; 15]> {
        let host = rustix::fs::fstatfs(&self.host)?;
        let (kind, block) = (host.f_type.cast_unsigned(), host.f_bsize.cast_unsigned());
        let (valid_flags, read_only) = (0x20, u64::from(!self.changeable));
        let mut words = [0; 15];
        words[..5].copy_from_slice(&[kind, block, host.f_blocks, host.f_bfree, host.f_bavail]);
        words[5..7].copy_from_slice(&[host.f_files, host.f_ffree]);
        words[8..11].copy_from_slice(&[255, block, valid_flags | read_only]);
        Ok(words)
    }
}

impl Thread {
    pub fn seek(&self, descriptor: i32, offset: i64, whence: i32) -> Result<u64> {
        let file = self.file(descriptor)?;
        let absolute = offset.cast_unsigned();
        let target = match whence {
            libc::SEEK_SET => SeekFrom::Start(absolute),
            libc::SEEK_CUR => SeekFrom::Current(offset),
            libc::SEEK_END => SeekFrom::End(offset),
            libc::SEEK_DATA => SeekFrom::Data(absolute),
            libc::SEEK_HOLE => SeekFrom::Hole(absolute),
            _ => return Err(Errno::INVAL),
        };
        let move_own = |position: &mut u64| {
            let moved = match target {
                SeekFrom::Start(_) => Some(absolute),
                SeekFrom::Current(_) => position.checked_add_signed(offset),
                _ => Some(rustix::fs::seek(&file.host, target)?),
            };
            *position = (moved.filter(|&at| i64::try_from(at).is_ok())).ok_or(Errno::INVAL)?;
            Ok(*position)
        };
        match &file.kind {
            Kind::Regular { cached, position } => {
                if whence >= libc::SEEK_DATA {
                    cached.publish()?;
                }
                move_own(&mut position.lock())
            }
            Kind::Dax(_) => Ok(0),
            Kind::Folder(listing) => move_own(&mut listing.lock().position),
            _ if target == SeekFrom::Start(0) => {
                self.renew_text(&file);
                rustix::fs::seek(&file.host, target)
            }
            _ => {
                if whence >= libc::SEEK_DATA {
                    self.write_stores_under(&file);
                }
                rustix::fs::seek(&file.host, target)
            }
        }
    }

    /// A file of /proc that is read from its start again tells of the present.
    pub fn renew_text(&self, file: &OpenFile) {
        if file.made_up.is_some()
            && matches!(file.kind, Kind::Stream)
            && let Ok(at) = self.process.locate(&file.path(), Follow::Yes)
            && let Ok(fresh) = self.process.open(&at, OFlags::RDONLY, Mode::empty())
            && fresh.made_up.is_some()
        {
            let _ = host::redirect(&file.host, &fresh.host);
        }
    }

    pub fn file_status(&self, descriptor: i32, address: u64) -> Result<()> {
        let file = self.file(descriptor)?;
        let status = self.with_line_buffering(&file, self.as_seen(file.status()?));
        self.space().put(address, &status)
    }

    pub fn file_system_of(&self, descriptor: i32, address: u64) -> Result<()> {
        (self.space()).put(address, &self.file(descriptor)?.file_system()?)
    }

    pub fn list_folder(&self, descriptor: i32, address: u64, room: u32) -> Result<usize> {
        let file = self.file(descriptor)?;
        let Kind::Folder(listing) = &file.kind else {
            return Err(Errno::NOTDIR);
        };
        let records =
            (listing.lock()).next(|| list(&self.process, &file), PIECE.min(room as usize))?;
        self.space().write(address, &records)?;
        Ok(records.len())
    }

    pub fn truncate_file(&self, descriptor: i32, length: i64) -> Result<()> {
        self.file(descriptor)?.truncate(length)
    }

    pub fn allocate(&self, fd: i32, mode: u32, offset: i64, bytes: i64) -> Result<()> {
        let file = self.file(fd)?;
        valid(offset >= 0 && bytes > 0 && file.is_writable())?;
        if matches!(file.kind, Kind::Dax(_)) {
            return Err(Errno::NODEV);
        }
        let (offset, bytes) = (offset.cast_unsigned(), bytes.cast_unsigned());
        let mode = FallocateFlags::from_bits_retain(mode);
        let allocate = || rustix::fs::fallocate(&file.host, mode, offset, bytes);
        let clears = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        let changed = match mode - FallocateFlags::KEEP_SIZE {
            rest if rest.is_empty() => 0..0,
            rest if clears.contains(rest) => offset..offset + bytes,
            _ => return Err(Errno::OPNOTSUPP),
        };
        file.cached()?.change(changed, allocate)
    }

    pub fn sync_file(&mut self, descriptor: i32) -> Result<()> {
        let file = self.file(descriptor)?;
        valid(!matches!(file.kind, Kind::Dax(_)))?;
        match file.cached() {
            Ok(cached) => cached.synchronise(&WHOLE_FILE)?,
            Err(_) => self.write_stores_under(&file),
        }
        rustix::fs::fsync(&file.host)
    }

    pub fn sync_all(&self) -> Result<()> {
        self.kernel.cache.write_all_back();
        Ok(())
    }

    pub fn sync_file_system(&self, descriptor: i32) -> Result<()> {
        self.file(descriptor).and_then(|_| self.sync_all())
    }

    /// Before the host's file is used past the page cache.
    pub fn write_stores_under(&self, file: &OpenFile) {
        if file.bypasses_cache
            && let Ok(status) = rustix::fs::fstat(&file.host)
        {
            self.kernel.cache.current(status.into());
        }
    }

    pub fn read_ahead(&self, descriptor: i32, offset: i64, bytes: i64) -> Result<()> {
        let file = self.file(descriptor)?;
        file.is_readable().then_some(()).ok_or(Errno::BADF)?;
        valid(file.status()?.kind() == FileType::RegularFile)?;
        self.advise_file(descriptor, offset, bytes, libc::POSIX_FADV_WILLNEED)
    }

    pub fn advise_file(&self, fd: i32, offset: i64, bytes: i64, advice: i32) -> Result<()> {
        let file = self.file(fd)?;
        let is_pipe = file.status()?.kind() == FileType::Fifo;
        (!is_pipe).then_some(()).ok_or(Errno::SPIPE)?;
        valid(
            bytes >= 0 && (libc::POSIX_FADV_NORMAL..=libc::POSIX_FADV_NOREUSE).contains(&advice),
        )?;
        // No other file has pages in the cache.
        let (Ok(cached), Ok(start)) = (file.cached(), u64::try_from(offset)) else {
            return Ok(());
        };
        let range = match start + bytes.cast_unsigned() {
            end if bytes > 0 && end < file.size() => start..end,
            _ => start..u64::MAX,
        };
        match advice {
            libc::POSIX_FADV_WILLNEED if file.is_readable() => cached.prefetch(&range),
            libc::POSIX_FADV_DONTNEED => cached.drop_pages(&range),
            libc::POSIX_FADV_SEQUENTIAL => cached.expect_reads_in_order(true),
            libc::POSIX_FADV_NORMAL | libc::POSIX_FADV_RANDOM => {
                cached.expect_reads_in_order(false)
            }
            // Linux 5.15 too ignores the advice of no reuse.
            _ => {}
        }
        Ok(())
    }

    pub fn lock_file(&mut self, descriptor: i32, operation: i32) -> Result<()> {
        let file = self.file(descriptor)?;
        let lock = match operation & !libc::LOCK_NB {
            libc::LOCK_SH => FlockOperation::NonBlockingLockShared,
            libc::LOCK_EX => FlockOperation::NonBlockingLockExclusive,
            libc::LOCK_UN => FlockOperation::NonBlockingUnlock,
            _ => return Err(Errno::INVAL),
        };
        match operation & libc::LOCK_NB {
            0 => self.keep_trying(|_| rustix::fs::flock(&file.host, lock)),
            _ => rustix::fs::flock(&file.host, lock),
        }
    }

    /// Waits for something that cannot be polled, such as a lock.
    pub fn keep_trying<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(2);
        loop {
            match attempt(self) {
                Err(Errno::AGAIN) => {
                    // It may be the host that keeps the thread waiting.
                    let _hold = self.kernel.platform.clock.hold_idle();
                    let again = self.clock.now() + BETWEEN_ATTEMPTS;
                    self.pause(&[], Some(again))?
                }
                result => return result,
            };
        }
    }

    pub fn change_file_mode(&self, descriptor: i32, mode: u32) -> Result<()> {
        rustix::fs::fchmod(self.file(descriptor)?.to_change()?, plain_mode(mode))
    }

    pub fn change_file_owner(&self, descriptor: i32, user: u32, group: u32) -> Result<()> {
        set_owner(self.file(descriptor)?.to_change()?, user, group)
    }
}
