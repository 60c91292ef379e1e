//! FIFOs and Unix sockets. The guest's kernel runs them itself, and needs only their names and kinds.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;

use rustix::fs::{self, FileType, Mode, OFlags, Stat};
use rustix::io::{Errno, Result};

/// Empty files that stand in where the host's file system has no such nodes, by device and inode.
/// Each is kept open, so that no other file gets its number.
#[derive(Default)]
pub(super) struct Nodes(HashMap<(u64, u64), (FileType, OwnedFd)>);

impl Nodes {
    /// Never a device, which would be the host's.
    pub fn make(
        &mut self,
        folder: &OwnedFd,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
    ) -> Result<()> {
        if !matches!(
            kind,
            FileType::Fifo | FileType::Socket | FileType::RegularFile
        ) {
            return Err(Errno::PERM);
        }
        match fs::mknodat(folder, name, kind, mode, 0) {
            // QEMU's 9p, which is the nested host's root, gives the first.
            Err(Errno::NXIO | Errno::PERM | Errno::OPNOTSUPP) => {
                self.stand_in(folder, name, kind, mode)
            }
            made => made,
        }
    }

    fn stand_in(
        &mut self,
        folder: &OwnedFd,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
    ) -> Result<()> {
        (self.0).retain(|_, (_, file)| fs::fstat(file).is_ok_and(|stat| stat.st_nlink > 0));
        let flags = OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(folder, name, flags, mode)?;
        let stat = fs::fstat(&file)?;
        self.0.insert((stat.st_dev, stat.st_ino), (kind, file));
        Ok(())
    }

    /// A file's mode as the guest is to see it.
    pub fn mode(&self, stat: &Stat) -> u32 {
        match self.0.get(&(stat.st_dev, stat.st_ino)) {
            Some((kind, _)) => kind.as_raw_mode() | stat.st_mode & 0o7777,
            None => stat.st_mode,
        }
    }
}
