//! Opening what a path led to.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{FileType, MemfdFlags, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::tree::{HostEntry, Node};
use super::walk::{Location, Place};
use crate::base::{ReportLines, errno, through_descriptor};
use crate::files::{Kind, OpenFile, Status};
use crate::process::Process;

/// proc and sysfs, wherever they are mounted.
const KERNEL_FILE_SYSTEMS: [i64; 2] = [libc::PROC_SUPER_MAGIC, libc::SYSFS_MAGIC];

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::ACCMODE | OFlags::TRUNC)
}

/// A copy of the descriptor would share its locks, but some hosts cannot open a deleted file.
fn open_anew(file: &File, access: OFlags) -> Result<File> {
    let opened = rustix::fs::open(
        through_descriptor(file),
        access | OFlags::CLOEXEC,
        Mode::empty(),
    );
    (opened.map(File::from)).or_else(|_| file.try_clone().map_err(errno))
}

impl Process {
    pub fn open(&self, at: &Location, mut flags: OFlags, mode: Mode) -> Result<Arc<OpenFile>> {
        if flags.contains(OFlags::PATH) {
            flags &= OFlags::PATH | OFlags::DIRECTORY;
        }
        let kind = match at.status() {
            Ok(_) if flags.contains(OFlags::CREATE | OFlags::EXCL) => return Err(Errno::EXIST),
            Ok(status) => status.kind(),
            Err(Errno::NOENT) if flags.contains(OFlags::CREATE) => {
                at.writable().map(|_| FileType::RegularFile)?
            }
            Err(error) => return Err(error),
        };
        if flags.contains(OFlags::DIRECTORY) && kind != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        let file = match &at.place {
            Place::Node(Node::Host(entry)) => self.open_host(entry, kind, &at.path, flags, mode)?,
            Place::Node(node) => self.open_made_up(node, &at.path, flags)?,
            Place::Open(file) => return self.reopen(file, flags),
            Place::Absent => return Err(Errno::NOENT),
        };
        Ok(Arc::new(file))
    }

    fn open_host(
        &self,
        entry: &HostEntry,
        kind: FileType,
        path: &Path,
        flags: OFlags,
        mode: Mode,
    ) -> Result<OpenFile> {
        match kind {
            _ if flags.contains(OFlags::PATH) => {}
            _ if !entry.writable && (writes(flags) || flags.contains(OFlags::TMPFILE)) => {
                return Err(Errno::ROFS);
            }
            FileType::RegularFile | FileType::Directory => {}
            FileType::Fifo if entry.writable => self.kernel.waits_on(path),
            FileType::Symlink => return Err(Errno::LOOP),
            _ => return Err(Errno::ACCESS),
        }
        let mut passed = OFlags::ACCMODE | OFlags::PATH | OFlags::DIRECTORY | OFlags::SYNC;
        passed |= OFlags::NOATIME;
        if entry.writable {
            passed |= OFlags::CREATE | OFlags::EXCL | OFlags::TRUNC | OFlags::TMPFILE;
        }
        let host = entry.open(flags & passed | OFlags::NONBLOCK, mode)?;
        if KERNEL_FILE_SYSTEMS.contains(&rustix::fs::fstatfs(&host)?.f_type) {
            return Err(Errno::ACCESS);
        }
        let mut file = self.adopt(host, path, flags, self.kernel.tree.is_memory(path))?;
        file.changeable = entry.writable;
        Ok(file)
    }

    /// Makes a guest's file of a host file that was opened with the same access. If that is
    /// empty and `is_memory`, it becomes shared memory.
    pub fn adopt(
        &self,
        host: File,
        path: &Path,
        flags: OFlags,
        is_memory: bool,
    ) -> Result<OpenFile> {
        let status = Status::from(rustix::fs::fstat(&host)?);
        let kind = match status.kind() {
            FileType::Directory => Kind::Folder(Mutex::default()),
            _ if flags.contains(OFlags::PATH) => Kind::Path,
            FileType::RegularFile => Kind::Regular {
                cached: self.kernel.cache.open(&host, &status, is_memory)?,
                position: Mutex::new(0),
            },
            FileType::Fifo => Kind::Stream,
            _ => return Err(Errno::ACCESS),
        };
        Ok(OpenFile::new(host, kind, path, flags))
    }

    fn open_made_up(&self, node: &Node, path: &Path, flags: OFlags) -> Result<OpenFile> {
        let (kind, text) = match node {
            Node::Device => {
                let access = flags & OFlags::ACCMODE | OFlags::CLOEXEC | OFlags::NONBLOCK;
                let device = rustix::fs::open(path, access, Mode::empty())?;
                return Ok(OpenFile::new(device, Kind::Stream, path, flags));
            }
            Node::Report => (Kind::Report(ReportLines::default()), String::new()),
            Node::Unserved(_) | Node::Dax(_) if flags.contains(OFlags::PATH) => {
                (Kind::Path, String::new())
            }
            Node::Dax(number) => return self.open_dax(*number, path, flags),
            Node::Unserved(_) => return Err(Errno::NXIO),
            _ if writes(flags) => return Err(Errno::ROFS),
            Node::Text(text) => (Kind::Stream, text.to_string()),
            Node::Generated(generate) => (Kind::Stream, generate(self)),
            Node::About(process, generate) => (Kind::Stream, generate(process)),
            Node::OfThreads(process, id, generate) => (Kind::Stream, generate(process, *id)),
            Node::ByNumber(node, generate) => (Kind::Stream, generate(self, *node)),
            Node::Link(_) if flags.contains(OFlags::PATH) => (Kind::Path, String::new()),
            Node::Link(_) => return Err(Errno::LOOP),
            _ => (Kind::Folder(Mutex::default()), String::new()),
        };
        let mut host = File::from(rustix::fs::memfd_create("text", MemfdFlags::CLOEXEC)?);
        (host.write_all(text.as_bytes()).and_then(|()| host.rewind())).map_err(errno)?;
        let mut file = OpenFile::new(host, kind, path, flags);
        file.made_up = Some(node.status(path));
        Ok(file)
    }

    fn open_dax(&self, number: usize, path: &Path, flags: OFlags) -> Result<OpenFile> {
        let dax = self.kernel.machine.dax.as_ref().ok_or(Errno::NXIO)?;
        let host = open_anew(&dax.lock_files[number], OFlags::RDWR)?;
        let mut file = OpenFile::new(host, Kind::Dax(number), path, flags);
        file.made_up = Some(Node::Dax(number).status(path));
        Ok(file)
    }

    /// Opens /proc/self/fd/N, with no more access than N has.
    fn reopen(&self, file: &Arc<OpenFile>, flags: OFlags) -> Result<Arc<OpenFile>> {
        if !matches!(file.kind, Kind::Regular { .. }) {
            return Ok(file.clone());
        }
        let reads = !flags.intersects(OFlags::WRONLY | OFlags::PATH);
        if (writes(flags) && !file.is_writable()) || (reads && !file.is_readable()) {
            return Err(Errno::ACCESS);
        }
        if flags.contains(OFlags::TRUNC) {
            file.cached()?
                .change(0..u64::MAX, || rustix::fs::ftruncate(&file.host, 0))?;
        }
        let host = open_anew(&file.host, flags & (OFlags::ACCMODE | OFlags::PATH))?;
        let mut copy = self.adopt(host, &file.path(), flags, false)?;
        copy.changeable = file.changeable;
        Ok(Arc::new(copy))
    }
}
