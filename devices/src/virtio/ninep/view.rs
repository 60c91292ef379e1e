//! Which of the host's files a guest sees, at the paths that they have on the host.
//!
//! The server never follows a symbolic link: the guest reads links and resolves them itself, one
//! checked component at a time. So a path's spelling alone says what may be done with it.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result};

/// Always empty, even under a share: the guest mounts its own, and the host's would show it the
/// VMM's memory.
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];
/// Always there, for the guest to mount on.
const TEMPORARY_FOLDER: &str = "/tmp";
const MOST_LINKS: u32 = 40;

#[derive(Clone, Debug, Default)]
pub struct View {
    readable: BTreeSet<PathBuf>,
    writable: BTreeSet<PathBuf>,
    /// Folders and links on the way to the rest. Such a folder lists only what is in view.
    passages: BTreeSet<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    Hidden,
    Passage,
    Read,
    Write,
}

impl View {
    pub fn new() -> Self {
        let always = KERNEL_FOLDERS.into_iter().chain(["/", TEMPORARY_FOLDER]);
        Self {
            passages: always.map(PathBuf::from).collect(),
            ..Self::default()
        }
    }

    /// Shows an absolute path and all under it. False if it is missing or cannot be shown.
    pub fn allow_reading(&mut self, path: &Path) -> bool {
        self.open_way(path, MOST_LINKS)
            .map(|real| self.readable.insert(real))
            .is_some()
    }

    /// As [`Self::allow_reading`], and lets the guest change it.
    pub fn allow_writing(&mut self, path: &Path) -> bool {
        self.open_way(path, MOST_LINKS)
            .map(|real| self.writable.insert(real))
            .is_some()
    }

    pub fn readable(&self) -> impl Iterator<Item = &Path> {
        self.readable.iter().map(PathBuf::as_path)
    }

    pub fn writable(&self) -> impl Iterator<Item = &Path> {
        self.writable.iter().map(PathBuf::as_path)
    }

    /// Resolves `path`, showing each folder and link that it passes.
    fn open_way(&mut self, path: &Path, links_left: u32) -> Option<PathBuf> {
        let mut real = PathBuf::from("/");
        for component in path.components() {
            match component {
                Component::Normal(name) => real.push(name),
                Component::ParentDir => drop(real.pop()),
                _ => continue,
            }
            let is_link = real.symlink_metadata().ok()?.is_symlink();
            if KERNEL_FOLDERS.iter().any(|folder| real.starts_with(folder)) {
                return None;
            }
            self.passages.insert(real.clone());
            if is_link {
                let target = real.parent()?.join(real.read_link().ok()?);
                real = self.open_way(&target, links_left.checked_sub(1)?)?;
            }
        }
        Some(real)
    }

    pub(super) fn access(&self, path: &Path) -> Access {
        let is_under = |roots: &BTreeSet<PathBuf>| {
            !KERNEL_FOLDERS.iter().any(|folder| path.starts_with(folder))
                && path.ancestors().any(|ancestor| roots.contains(ancestor))
        };
        if is_under(&self.writable) {
            Access::Write
        } else if is_under(&self.readable) {
            Access::Read
        } else if self.passages.contains(path) {
            Access::Passage
        } else {
            Access::Hidden
        }
    }

    pub(super) fn open(&self, path: &Path, flags: OFlags, needs: Access) -> Result<OwnedFd> {
        match self.access(path) {
            Access::Hidden => return Err(Errno::NOENT),
            granted if granted < needs => return Err(Errno::ROFS),
            _ => {}
        }
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
    }

    pub(super) fn stat(&self, path: &Path) -> Result<Stat> {
        rustix::fs::fstat(self.open(path, OFlags::PATH, Access::Passage)?)
    }

    /// The names in a passage, found without reading it.
    pub(super) fn names_in_passage(&self, folder: &Path) -> Vec<OsString> {
        let children = self
            .passages
            .iter()
            .filter(|path| path.parent() == Some(folder));
        children
            .filter_map(|path| path.file_name().map(OsStr::to_owned))
            .collect()
    }
}
