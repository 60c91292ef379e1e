//! System calls that take a path.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::event::PollFlags;
use rustix::fs::{Access, AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, Result};
use rustix::pipe::{PipeFlags, SpliceFlags, tee};

use super::files::{plain_mode, set_owner};
use super::io::is_ready;
use super::valid;
use crate::base::through_descriptor;
use crate::files::{Kind, Status, Touch};
use crate::process::{Follow, HostEntry, Location, Node, Place};
use crate::thread::Thread;

const NO_FOLLOW: i32 = libc::AT_SYMLINK_NOFOLLOW;
const PATH_MAX: usize = libc::PATH_MAX as usize;

impl Location {
    /// The host entry for a name that must not exist yet.
    pub fn to_create(&self) -> Result<&HostEntry> {
        match self.status() {
            Ok(_) => Err(Errno::EXIST),
            Err(_) => self.writable(),
        }
    }

    fn to_remove(&self) -> Result<&HostEntry> {
        self.status()?;
        Some(self.writable()?)
            .filter(|entry| entry.name != ".")
            .ok_or(Errno::BUSY)
    }

    /// The file itself, opened only to change its attributes.
    pub fn to_change(&self) -> Result<Arc<File>> {
        match &self.place {
            // Not a copy, whose closing would drop the program's record locks.
            Place::Open(file) => file.to_change().map(|_| file.host.clone()),
            _ => (self.status().and(self.writable())?)
                .open(OFlags::PATH, Mode::empty())
                .map(Arc::new),
        }
    }
}

impl Thread {
    /// Resolves a guest's path as the `*at` calls do, under their `AT_*` flags.
    pub fn locate(&self, folder: i32, path: u64, flags: i32) -> Result<Location> {
        let may_be_empty = flags & libc::AT_EMPTY_PATH != 0;
        let path = match path {
            0 if may_be_empty => Vec::new(),
            _ => self.space().string(path, PATH_MAX)?,
        };
        if path.is_empty() && !may_be_empty {
            return Err(Errno::NOENT);
        }
        let start = if folder == libc::AT_FDCWD || path.starts_with(b"/") {
            self.process.current_folder()
        } else {
            let file = self.file(folder)?;
            match file.kind {
                _ if path.is_empty() => {
                    return Ok(Location {
                        path: file.path(),
                        place: Place::Open(file),
                    });
                }
                Kind::Folder(_) => file.path(),
                _ => return Err(Errno::NOTDIR),
            }
        };
        let follow = if flags & NO_FOLLOW == 0 {
            Follow::Yes
        } else {
            Follow::No
        };
        (self.process).locate(&start.join(OsString::from_vec(path)), follow)
    }

    pub fn new_mode(&self, mode: u32) -> Mode {
        plain_mode(mode & !self.process.settings.lock().umask)
    }

    /// Gives a new file what the program's umask allows it and the host's has taken.
    fn restore_mode(&self, file: &File, mode: Mode) -> Result<()> {
        let lost = mode.as_raw_mode() & self.process.settings.lock().host_umask;
        if lost == 0 {
            return Ok(());
        }
        let mode = Mode::from_raw_mode(rustix::fs::fstat(file)?.st_mode | lost);
        // Some file systems keep no modes.
        rustix::fs::chmod(through_descriptor(file), mode).or(Ok(()))
    }

    fn finish_new(&self, entry: &HostEntry, mode: Mode) -> Result<()> {
        // Another process may have removed it already.
        if let Ok(file) = entry.open(OFlags::PATH, Mode::empty()) {
            self.restore_mode(&file, mode)?;
        }
        self.stamp_entry(entry, Touch::Created);
        Ok(())
    }

    pub fn set_umask(&self, mask: u32) -> Result<u32> {
        Ok(std::mem::replace(
            &mut self.process.settings.lock().umask,
            mask & 0o777,
        ))
    }

    pub fn open(&mut self, folder: i32, path: u64, flags: u32, mode: u32) -> Result<i32> {
        let flags = OFlags::from_bits_retain(flags);
        if flags.contains(OFlags::CREATE) && self.ends_with_slash(path)? {
            return Err(Errno::ISDIR);
        }
        let exact =
            flags.contains(OFlags::NOFOLLOW) || flags.contains(OFlags::CREATE | OFlags::EXCL);
        let at = self.locate(folder, path, if exact { NO_FOLLOW } else { 0 })?;
        let (process, mode) = (self.process.clone(), self.new_mode(mode));
        let waits_for_peer = matches!(at.place, Place::Node(Node::Host(_)))
            && !flags.intersects(OFlags::NONBLOCK | OFlags::PATH | OFlags::RDWR)
            && at
                .status()
                .is_ok_and(|status| status.kind() == FileType::Fifo);
        let is_new = flags.contains(OFlags::CREATE) && at.status().is_err();
        let opened = self.keep_trying(|_| match process.open(&at, flags, mode) {
            Err(Errno::NXIO) if waits_for_peer => Err(Errno::AGAIN),
            opened => opened,
        });
        let file = self.to_write(&at, opened)?;
        match at.writable() {
            _ if flags.contains(OFlags::PATH) => {}
            Ok(entry) if is_new => self.finish_new(entry, mode)?,
            _ if flags.contains(OFlags::TMPFILE) => {
                self.restore_mode(&file.host, mode)?;
                self.stamp(&file.host, Touch::Created);
            }
            _ if flags.contains(OFlags::TRUNC) && file.cached().is_ok() => {
                self.stamp(&file.host, Touch::Written);
            }
            _ => {}
        }
        // A FIFO with no writer yet would read as ended.
        if waits_for_peer && file.is_readable() {
            let (_reader, sink) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
            // Copying from an empty FIFO would block only if it has a writer.
            self.keep_trying(|_| match tee(&file.host, &sink, 1, SpliceFlags::NONBLOCK) {
                Ok(0) if !is_ready(&file, PollFlags::IN) => Err(Errno::AGAIN),
                _ => Ok(()),
            })?;
        }
        (process.descriptors).add(file, flags.contains(OFlags::CLOEXEC))
    }

    /// The program's own "read-only file system" would not say what to do.
    fn to_write<T>(&self, at: &Location, outcome: Result<T>) -> Result<T> {
        let below = at.path.strip_prefix(&self.kernel.tree.start);
        let is_hosts = matches!(at.place, Place::Node(Node::Host(_)));
        // Python writes these beside every module that it imports, and does without.
        let is_cache = at.path.iter().any(|name| name == "__pycache__");
        if matches!(outcome, Err(Errno::ROFS)) && below.is_ok() && is_hosts && !is_cache {
            self.kernel.warn("read-only", || {
                format!(
                    "the program could not write {:?}, since the guest only reads the current \
                     folder; if it should, add `--share .`",
                    at.path
                )
            });
        }
        outcome
    }

    pub fn status(&mut self, folder: i32, path: u64, address: u64, flags: i32) -> Result<()> {
        let status = self.status_at(folder, path, flags)?;
        self.space().put(address, &status)
    }

    pub fn extended_status(&mut self, folder: i32, path: u64, flags: i32, to: u64) -> Result<()> {
        let status = self.status_at(folder, path, flags)?;
        self.space().put(to, &status.extended())
    }

    fn status_at(&mut self, folder: i32, path: u64, flags: i32) -> Result<Status> {
        let at = self.locate(folder, path, flags)?;
        let status = at.status()?;
        let seen = self.as_seen(status);
        self.catch_up_with(&seen);
        Ok(match &at.place {
            Place::Open(file) => self.with_line_buffering(file, seen),
            _ => seen,
        })
    }

    pub fn file_system_at(&self, path: u64, address: u64) -> Result<()> {
        let at = self.locate(libc::AT_FDCWD, path, 0)?;
        let file = self.process.open(&at, OFlags::PATH, Mode::empty())?;
        self.space().put(address, &file.file_system()?)
    }

    pub fn access(&mut self, folder: i32, path: u64, mode: u32, flags: i32) -> Result<()> {
        valid(mode <= 0o7)?;
        let at = self.locate(folder, path, flags)?;
        let (status, access) = (at.status()?, Access::from_bits_retain(mode));
        match &at.place {
            Place::Node(Node::Host(entry)) => {
                if access.contains(Access::WRITE_OK) {
                    at.writable()?;
                }
                let file = entry.open(OFlags::PATH, Mode::empty())?;
                rustix::fs::access(through_descriptor(&file), access)
            }
            _ if status.mode >> 6 & mode == mode => Ok(()),
            _ => Err(Errno::ACCESS),
        }
    }

    pub fn read_link(&self, folder: i32, path: u64, to: u64, room: i32) -> Result<usize> {
        valid(room > 0)?;
        let target = self.locate(folder, path, NO_FOLLOW)?.link_target()?;
        let target = target.as_os_str().as_bytes();
        let target = &target[..target.len().min(room.unsigned_abs() as usize)];
        self.space().write(to, target).map(|()| target.len())
    }

    pub fn current_folder(&self, address: u64, room: usize) -> Result<usize> {
        let path = [self.process.current_folder().as_os_str().as_bytes(), b"\0"].concat();
        if path.len() > room {
            return Err(Errno::RANGE);
        }
        self.space().write(address, &path).map(|()| path.len())
    }

    pub fn change_folder(&self, path: u64) -> Result<()> {
        self.enter(self.locate(libc::AT_FDCWD, path, 0)?)
    }

    pub fn change_folder_to(&self, descriptor: i32) -> Result<()> {
        self.enter(self.locate(descriptor, 0, libc::AT_EMPTY_PATH)?)
    }

    fn enter(&self, folder: Location) -> Result<()> {
        if folder.status()?.kind() != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        self.process.settings.lock().current = folder.path;
        Ok(())
    }

    pub fn make_folder(&self, folder: i32, path: u64, mode: u32) -> Result<()> {
        let at = self.locate(folder, path, NO_FOLLOW)?;
        let entry = self.to_write(&at, at.to_create())?;
        rustix::fs::mkdirat(&entry.folder, &entry.name, self.new_mode(mode))?;
        self.finish_new(entry, self.new_mode(mode))
    }

    pub fn make_node(&self, folder: i32, path: u64, mode: u32) -> Result<()> {
        let kind = match mode & libc::S_IFMT {
            0 | libc::S_IFREG => FileType::RegularFile,
            libc::S_IFIFO => FileType::Fifo,
            _ => return Err(Errno::PERM),
        };
        let at = self.locate(folder, path, NO_FOLLOW)?;
        let entry = self.to_write(&at, at.to_create())?;
        rustix::fs::mknodat(&entry.folder, &entry.name, kind, self.new_mode(mode), 0)?;
        self.finish_new(entry, self.new_mode(mode))
    }

    pub fn unlink(&self, folder: i32, path: u64, flags: u32) -> Result<()> {
        let at = self.locate(folder, path, NO_FOLLOW)?;
        let (entry, removed) = (self.to_write(&at, at.to_remove())?, at.status()?);
        let file = entry.open(OFlags::PATH, Mode::empty());
        rustix::fs::unlinkat(&entry.folder, &entry.name, AtFlags::from_bits_retain(flags))?;
        file.iter().for_each(|it| self.stamp(it, Touch::Changed));
        self.stamp(&entry.folder, Touch::Written);
        self.kernel.cache.forget_if_deleted(&removed);
        Ok(())
    }

    pub fn rename(&self, at: i32, old: u64, to: i32, new: u64, flags: u32) -> Result<()> {
        let flags = RenameFlags::from_bits_retain(flags);
        valid((RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags))?;
        let wants_folder = self.ends_with_slash(new)?;
        let (old, new) = (
            self.locate(at, old, NO_FOLLOW)?,
            self.locate(to, new, NO_FOLLOW)?,
        );
        if wants_folder && old.status()?.kind() != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        self.on_one_file_system(&old, &new)?;
        let (from, to, replaced) = (
            self.to_write(&old, old.to_remove())?,
            self.to_write(&new, new.writable())?,
            new.status(),
        );
        let displaced = to.open(OFlags::PATH, Mode::empty());
        (self.kernel.network).between_binds(|| {
            rustix::fs::renameat_with(&from.folder, &from.name, &to.folder, &to.name, flags)
        })?;
        (displaced.iter()).for_each(|it| self.stamp(it, Touch::Changed));
        self.stamp(&from.folder, Touch::Written);
        self.stamp_entry(to, Touch::Changed);
        (replaced.iter()).for_each(|status| self.kernel.cache.forget_if_deleted(status));
        self.follow_rename(&old.path, &new.path, flags.contains(RenameFlags::EXCHANGE));
        Ok(())
    }

    /// Shared memory is not in the host's file, so only a copy can take it elsewhere.
    fn on_one_file_system(&self, old: &Location, new: &Location) -> Result<()> {
        let is_memory = |at: &Location| match &at.place {
            Place::Open(file) => self.kernel.tree.is_memory(&file.path()),
            _ => self.kernel.tree.is_memory(&at.path),
        };
        (is_memory(old) == is_memory(new))
            .then_some(())
            .ok_or(Errno::XDEV)
    }

    fn ends_with_slash(&self, path: u64) -> Result<bool> {
        Ok(self.space().string(path, PATH_MAX)?.ends_with(b"/"))
    }

    /// Open folders are known by their paths, which must move with them.
    fn follow_rename(&self, old: &Path, new: &Path, is_exchange: bool) {
        let moves = [(old, new), (new, old)];
        let follow = |path: &mut PathBuf| {
            let moved = |&(from, to): &(&Path, &Path)| {
                Some(PathBuf::from_iter(
                    to.iter().chain(path.strip_prefix(from).ok()?),
                ))
            };
            if let Some(moved) = moves[..=is_exchange.into()].iter().find_map(moved) {
                *path = moved;
            }
        };
        let mut seen = HashSet::new();
        for process in self.kernel.processes.living() {
            follow(&mut process.settings.lock().current);
            let numbers = process.descriptors.numbers().into_iter();
            let files = numbers.flat_map(|number| process.descriptors.get(number));
            (files.filter(|file| seen.insert(Arc::as_ptr(file))))
                .for_each(|file| file.edit_path(follow));
        }
    }

    /// The old name must be writable too, or the new one would be a way to change its file.
    pub fn link(&self, at: i32, old: u64, to: i32, new: u64, flags: i32) -> Result<()> {
        let follow = if flags & libc::AT_SYMLINK_FOLLOW == 0 {
            NO_FOLLOW
        } else {
            0
        };
        let old = self.locate(at, old, flags & libc::AT_EMPTY_PATH | follow)?;
        let file = old
            .to_change()
            .map_err(|e| if e == Errno::ROFS { Errno::XDEV } else { e })?;
        let new = self.locate(to, new, NO_FOLLOW)?;
        let (from, to) = (through_descriptor(&file), new.to_create()?);
        self.on_one_file_system(&old, &new)?;
        (self.kernel.network).between_binds(|| {
            rustix::fs::linkat(CWD, from, &to.folder, &to.name, AtFlags::SYMLINK_FOLLOW)
        })?;
        self.stamp_entry(to, Touch::Changed);
        self.kernel.cache.note_name(&old.status()?);
        Ok(())
    }

    pub fn symbolic_link(&self, target: u64, folder: i32, path: u64) -> Result<()> {
        let target = self.space().string(target, PATH_MAX)?;
        let at = self.locate(folder, path, NO_FOLLOW)?;
        let entry = self.to_write(&at, at.to_create())?;
        rustix::fs::symlinkat(target, &entry.folder, &entry.name)
            .map(|()| self.stamp_entry(entry, Touch::Created))
    }

    pub fn truncate(&self, path: u64, length: i64) -> Result<()> {
        let at = self.locate(libc::AT_FDCWD, path, 0)?;
        let file = self.process.open(&at, OFlags::WRONLY, Mode::empty())?;
        (file.truncate(length)).map(|()| self.stamp(&file.host, Touch::Written))
    }

    fn warn_of_special_bits(&self, mode: u32) {
        if mode & (libc::S_ISUID | libc::S_ISGID) != 0 {
            self.kernel.warn("set-id bits", || {
                "the program gave a file a set-user-id or set-group-id bit, which was left out: \
                 nothing that a guest leaves behind may run with its owner's rights"
                    .into()
            });
        }
    }

    pub fn change_open_mode(&self, descriptor: i32, mode: u32) -> Result<()> {
        self.warn_of_special_bits(mode);
        self.change_file_mode(descriptor, mode)
    }

    pub fn change_mode(&self, folder: i32, path: u64, mode: u32) -> Result<()> {
        self.warn_of_special_bits(mode);
        let file = self.locate(folder, path, 0)?.to_change()?;
        rustix::fs::chmod(through_descriptor(&file), plain_mode(mode))
            .map(|()| self.stamp(&file, Touch::Changed))
    }

    pub fn change_owner(
        &self,
        folder: i32,
        path: u64,
        user: u32,
        group: u32,
        flags: i32,
    ) -> Result<()> {
        let file = self.locate(folder, path, flags)?.to_change()?;
        set_owner(&file, user, group).map(|()| self.stamp(&file, Touch::Changed))
    }
}
