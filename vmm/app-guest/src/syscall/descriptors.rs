//! Making, copying, controlling and closing descriptors.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::event::EventfdFlags;
use rustix::fs::{MemfdFlags, Mode, OFlags, inotify};
use rustix::io::{Errno, Result};
use rustix::pipe::PipeFlags;
use zerocopy::IntoBytes;

use super::{Argument, Reply, valid};
use crate::base::{Control, Lock, Record, host};
use crate::files::{Kind, OpenFile, Touch};
use crate::thread::Thread;

const FLOCK_BYTES: usize = 32;

impl Thread {
    /// Adds a host descriptor that never blocks. `flags` are the guest's, access mode included.
    pub fn add_stream(&self, host: OwnedFd, kind: Kind, name: &str, flags: i32) -> Result<i32> {
        let flags = OFlags::from_bits_retain(flags.cast_unsigned());
        let file = OpenFile::new(host, kind, name, flags);
        (self.process.descriptors).add(file, flags.contains(OFlags::CLOEXEC))
    }

    /// Gives the guest two new descriptors, or neither.
    pub fn put_pair(&self, address: u64, pair: [Result<i32>; 2]) -> Result<()> {
        let put = pair[0].and_then(|first| self.space().put(address, &[first, pair[1]?]));
        if put.is_err() {
            for number in pair.into_iter().flatten() {
                self.process.descriptors.remove(number)?;
            }
        }
        put
    }

    pub fn pipe(&self, address: u64, flags: i32) -> Result<()> {
        valid(flags & !(libc::O_CLOEXEC | libc::O_NONBLOCK) == 0)?;
        let (reader, writer) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        self.stamp(&reader, Touch::Created);
        let ends = [(reader, libc::O_RDONLY), (writer, libc::O_WRONLY)];
        let add =
            |(end, access): (_, i32)| self.add_stream(end, Kind::Stream, "pipe:", flags | access);
        self.put_pair(address, ends.map(add))
    }

    pub fn event_counter(&self, count: u32, flags: i32) -> Result<i32> {
        let never_blocks = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let host_flags = EventfdFlags::from_bits_retain(flags.cast_unsigned()) | never_blocks;
        let host = rustix::event::eventfd(count, host_flags)?;
        let flags = flags & !libc::EFD_SEMAPHORE | libc::O_RDWR;
        self.add_stream(host, Kind::Stream, "anon_inode:[eventfd]", flags)
    }

    pub fn create_watcher(&self, flags: i32) -> Result<i32> {
        valid(flags & !(libc::IN_CLOEXEC | libc::IN_NONBLOCK) == 0)?;
        let host = inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK)?;
        self.add_stream(host, Kind::Stream, "anon_inode:inotify", flags)
    }

    pub fn add_watch(&self, descriptor: i32, path: u64, mask: u32) -> Result<i32> {
        let (watcher, events) = (
            self.file(descriptor)?,
            inotify::WatchFlags::from_bits_retain(mask),
        );
        let exact = events.contains(inotify::WatchFlags::DONT_FOLLOW);
        let at = self.locate(
            libc::AT_FDCWD,
            path,
            if exact { libc::AT_SYMLINK_NOFOLLOW } else { 0 },
        )?;
        let file = self.process.open(&at, OFlags::PATH, Mode::empty())?;
        self.kernel.waits_on(&at.path);
        let events = events - inotify::WatchFlags::DONT_FOLLOW;
        inotify::add_watch(&watcher.host, host::through_descriptor(&file.host), events)
    }

    pub fn remove_watch(&self, descriptor: i32, watch: i32) -> Result<()> {
        inotify::remove_watch(&self.file(descriptor)?.host, watch)
    }

    pub fn memory_file(&self, name: u64, flags: u32) -> Result<i32> {
        let name = String::from_utf8_lossy(&self.space().string(name, 250)?).into_owned();
        valid(flags & !(libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING) == 0)?;
        let host = rustix::fs::memfd_create("guest", MemfdFlags::CLOEXEC)?;
        self.stamp(&host, Touch::Created);
        let path = format!("/memfd:{name} (deleted)");
        let mut file = (self.process).adopt(host.into(), Path::new(&path), OFlags::RDWR, true)?;
        file.changeable = true;
        (self.process.descriptors).add(file, flags & libc::MFD_CLOEXEC != 0)
    }

    pub fn close(&mut self, descriptor: i32) -> Result<()> {
        let file = self.process.descriptors.remove(descriptor)?;
        self.closed(file);
        Ok(())
    }

    fn closed(&mut self, file: Arc<OpenFile>) {
        self.kernel.finish_report(&file);
        self.process.locks.release(&file);
        let may_hold_files = file.socket().is_ok();
        self.let_go(file);
        if may_hold_files {
            self.drop_undeliverable_files();
        }
    }

    pub fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Result<()> {
        const KNOWN: u32 = libc::CLOSE_RANGE_CLOEXEC | libc::CLOSE_RANGE_UNSHARE;
        valid(first <= last && flags & !KNOWN == 0)?;
        if flags & libc::CLOSE_RANGE_UNSHARE != 0 && self.process.signals.thread_ids().len() > 1 {
            return Err(self.lacks("threads with descriptors of their own", Errno::INVAL));
        }
        for number in self.process.descriptors.numbers() {
            if !(first..=last).contains(&number.cast_unsigned()) {
                continue;
            }
            // Another thread may have closed it meanwhile.
            let _ = match flags & libc::CLOSE_RANGE_CLOEXEC {
                0 => self.close(number),
                _ => (self.process.descriptors.close_on_exec(number, Some(true))).map(drop),
            };
        }
        Ok(())
    }

    pub fn duplicate(&self, descriptor: i32) -> Result<i32> {
        self.process.descriptors.add(self.file(descriptor)?, false)
    }

    pub fn duplicate_to(&mut self, old: i32, new: i32) -> Result<i32> {
        match old == new {
            true => self.file(old).map(|_| new),
            false => self.duplicate_with_flags(old, new, 0),
        }
    }

    pub fn duplicate_with_flags(&mut self, old: i32, new: i32, flags: i32) -> Result<i32> {
        valid(old != new && flags & !libc::O_CLOEXEC == 0)?;
        let replaced = (self.process.descriptors).replace(new, self.file(old)?, flags != 0)?;
        replaced.into_iter().for_each(|file| self.closed(file));
        Ok(new)
    }

    pub fn control_descriptor(&mut self, fd: i32, command: i32, value: u64) -> Result<u64> {
        let (file, number) = (self.file(fd)?, i32::from_register(value));
        let descriptors = &self.process.descriptors;
        match command {
            libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => descriptors
                .add_from(number, file, command == libc::F_DUPFD_CLOEXEC)
                .map(Reply::into_register),
            libc::F_GETFD => descriptors.close_on_exec(fd, None).map(u64::from),
            libc::F_SETFD => (descriptors.close_on_exec(fd, Some(number & 1 != 0))).map(|_| 0),
            libc::F_GETFL => Ok(file.flags().bits().into()),
            libc::F_SETFL => {
                if number & libc::O_ASYNC != 0 {
                    self.ignores("O_ASYNC", "no SIGIO is sent");
                }
                file.set_flags(OFlags::from_bits_retain(number.cast_unsigned()));
                Ok(0)
            }
            libc::F_GETPIPE_SZ => Ok(rustix::pipe::fcntl_getpipe_size(&file.host)? as u64),
            libc::F_SETPIPE_SZ => {
                let bytes = usize::try_from(number).map_err(|_| Errno::INVAL)?;
                Ok(rustix::pipe::fcntl_setpipe_size(&file.host, bytes)? as u64)
            }
            libc::F_GETLK..=libc::F_SETLKW | libc::F_OFD_GETLK..=libc::F_OFD_SETLKW => {
                self.lock_record(&file, command, value).map(|()| 0)
            }
            _ => Err(Errno::INVAL),
        }
    }

    fn lock_record(&mut self, file: &OpenFile, command: i32, address: u64) -> Result<()> {
        let [kind_and_whence, mut start, length, owner]: [i64; 4] = self.space().get(address)?;
        let (kind, mut whence) = (kind_and_whence & 0xffff, kind_and_whence >> 16 & 0xffff);
        let belongs_to_process = command < libc::F_OFD_GETLK;
        let is_allowed = match i32::from_register(kind.cast_unsigned()) {
            _ if matches!(command, libc::F_GETLK | libc::F_OFD_GETLK) => true,
            libc::F_RDLCK => file.is_readable(),
            libc::F_WRLCK => file.is_writable(),
            _ => true,
        };
        is_allowed.then_some(()).ok_or(Errno::BADF)?;
        // The host's file has no position of its own.
        if let (Kind::Regular { position, .. }, true) =
            (&file.kind, whence == i64::from(libc::SEEK_CUR))
        {
            (start, whence) = (start.saturating_add_unsigned(*position.lock()), 0);
        }
        let (holder, owner) = match belongs_to_process && file.cached().is_ok() {
            true => (self.process.locks.holder(file)?, 0),
            false => (
                file.host.clone(),
                if belongs_to_process { 0 } else { owner },
            ),
        };
        let mut record = Record::new();
        record.0[..FLOCK_BYTES]
            .copy_from_slice([kind | whence << 16, start, length, owner].as_bytes());
        let mut apply = |lock| host::record_lock(&holder, lock, &mut record);
        match command {
            libc::F_SETLK | libc::F_OFD_SETLK => apply(Lock::Set),
            libc::F_SETLKW | libc::F_OFD_SETLKW => self.keep_trying(|_| apply(Lock::Set)),
            _ => {
                apply(Lock::Test)?;
                self.name_holder(file, &mut record);
                self.space().write(address, &record.0[..FLOCK_BYTES])
            }
        }
    }

    /// The host knows no process for a guest's lock. It is the one to which the lock is no obstacle.
    fn name_holder(&self, file: &OpenFile, found: &mut Record) {
        const KIND: std::ops::Range<usize> = 0..2;
        const HOLDER: std::ops::Range<usize> = 24..28;
        let is = |record: &Record, kind: i32| record.0[KIND] == kind.to_le_bytes()[KIND];
        if is(found, libc::F_UNLCK) || found.0[HOLDER] != [0xff; 4] {
            return;
        }
        let others = (self.kernel.processes.living().into_iter())
            .filter(|other| other.id != self.process.id)
            .filter_map(|other| Some((other.id, other.locks.existing_holder(file)?)));
        let others = Vec::from_iter(others);
        let is_free_for = |holder| {
            let mut wish = Record(found.0);
            wish.0[KIND].copy_from_slice(&libc::F_WRLCK.to_le_bytes()[KIND]);
            wish.0[HOLDER].fill(0);
            host::record_lock(holder, Lock::Test, &mut wish).is_ok() && is(&wish, libc::F_UNLCK)
        };
        let only = others.iter().find(|(_, holder)| is_free_for(holder));
        let one_reader = others.first().filter(|_| is(found, libc::F_RDLCK));
        if let Some((id, _)) = only.or(one_reader) {
            found.0[HOLDER].copy_from_slice(&id.to_le_bytes());
        }
    }

    pub fn control_device(&self, fd: i32, request: u32, address: u64) -> Result<()> {
        let file = self.file(fd)?;
        match libc::Ioctl::from(request) {
            libc::FIONBIO => {
                let mut flags = file.flags();
                flags.set(OFlags::NONBLOCK, self.space().get::<i32>(address)? != 0);
                file.set_flags(flags);
                return Ok(());
            }
            request @ (libc::FIOCLEX | libc::FIONCLEX) => {
                let value = Some(request == libc::FIOCLEX);
                return self.process.descriptors.close_on_exec(fd, value).map(drop);
            }
            libc::FIONREAD if let Kind::Regular { position, .. } = &file.kind => {
                let left = file.size().saturating_sub(*position.lock());
                return self
                    .space()
                    .put(address, &i32::try_from(left).unwrap_or(i32::MAX));
            }
            request
                if file.socket().is_ok()
                    && let Some(result) = self.describe_interface(request, address) =>
            {
                return result;
            }
            _ => {}
        }
        let control = Control::permitted(request).ok_or(Errno::NOTTY)?;
        let mut record = Record::new();
        if !control.is_query {
            self.kernel.remember_terminal(&file)?;
            self.space().read(address, &mut record.0[..control.bytes])?;
        }
        control.apply(&file.host, &mut record)?;
        match control.is_query {
            true => self.space().write(address, &record.0[..control.bytes]),
            false => Ok(()),
        }
    }
}
