//! Resolves a guest path, one name at a time.
//!
//! The host never follows a link or `..` for the guest. Links are read and spliced into the guest's
//! path, and `..` steps back along the folders already walked. Each step opens one name with
//! `O_NOFOLLOW` in an open folder, so a rename that races with the walk cannot lead it outside.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::synthetic::changing_place;
use super::tree::{HostEntry, Node, TMP};
use crate::files::{Kind, OpenFile, Status};
use crate::process::Process;

const MOST_LINKS: u32 = 40;
const MOST_DEPTH: usize = 256;

/// Whether a link at the end of the path is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    Yes,
    No,
}

#[derive(Clone)]
pub enum Place {
    Node(Node),
    /// An entry of /proc/self/fd, or the descriptor itself where a call takes an empty path.
    Open(Arc<OpenFile>),
    /// A name that a made-up folder lacks.
    Absent,
}

pub struct Location {
    /// Absolute, with no link or `..` before the last name.
    pub path: PathBuf,
    pub place: Place,
}

impl HostEntry {
    /// Opens the entry itself, never what it links to.
    pub fn open(&self, flags: OFlags, mode: Mode) -> Result<std::fs::File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NOCTTY;
        Ok(rustix::fs::openat(&self.folder, &self.name, flags, mode)?.into())
    }

    pub fn status(&self) -> Result<Status> {
        rustix::fs::statat(&self.folder, &self.name, AtFlags::SYMLINK_NOFOLLOW).map(Status::from)
    }

    /// The same folder, opened so that names can be looked up in it.
    fn entered(&self) -> Result<Self> {
        if self.name == "." {
            return Ok(self.clone());
        }
        let folder = self.open(OFlags::PATH | OFlags::DIRECTORY, Mode::empty())?;
        Ok(Self {
            folder: Arc::new(folder.into()),
            name: ".".into(),
            writable: self.writable,
        })
    }
}

impl Location {
    pub fn status(&self) -> Result<Status> {
        match &self.place {
            Place::Node(Node::Host(entry)) => entry.status(),
            Place::Node(Node::Device) => rustix::fs::stat(&self.path).map(Status::from),
            Place::Node(node) => Ok(node.status(&self.path)),
            Place::Open(file) => file.status(),
            Place::Absent => Err(Errno::NOENT),
        }
    }

    /// Fails with `EINVAL` on anything but a link.
    pub fn link_target(&self) -> Result<PathBuf> {
        match &self.place {
            Place::Node(Node::Host(entry)) => {
                let target = rustix::fs::readlinkat(&entry.folder, &entry.name, Vec::new())?;
                Ok(OsString::from_vec(target.into_bytes()).into())
            }
            Place::Node(Node::Link(target)) => Ok(target.clone()),
            Place::Node(_) => Err(Errno::INVAL),
            Place::Open(file) => Ok(file.path()),
            Place::Absent => Err(Errno::NOENT),
        }
    }

    /// The host entry, if the guest may create, change or remove it.
    pub fn writable(&self) -> Result<&HostEntry> {
        match &self.place {
            Place::Node(Node::Host(entry)) if entry.writable => Ok(entry),
            _ => Err(Errno::ROFS),
        }
    }

    fn entered(mut self) -> Result<Self> {
        match &mut self.place {
            Place::Node(Node::Host(entry)) => *entry = entry.entered()?,
            Place::Node(Node::Passage | Node::Folder) => {}
            Place::Absent => return Err(Errno::NOENT),
            _ => return Err(Errno::NOTDIR),
        }
        Ok(self)
    }
}

fn names_from_last(path: &Path) -> impl Iterator<Item = OsString> {
    let names = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
    let names = names.filter(|name| !name.is_empty());
    names.map(|name| OsStr::from_bytes(name).to_owned())
}

impl Process {
    /// Resolves an absolute path. Its last name need not exist.
    pub fn locate(&self, path: &Path, follow: Follow) -> Result<Location> {
        let wants_folder = path.as_os_str().as_bytes().ends_with(b"/");
        let root = self.kernel.tree.get(Path::new("/")).cloned();
        let mut here = Location {
            path: "/".into(),
            place: root.map_or(Place::Absent, Place::Node),
        };
        let mut above = Vec::new();
        let mut names: Vec<OsString> = names_from_last(path).collect();
        let mut links = 0;
        while let Some(name) = names.pop() {
            here = here.entered()?;
            if name == "." {
                continue;
            } else if name == ".." {
                here = above.pop().unwrap_or(here);
                continue;
            }
            let next = self.child(&here, name);
            let follows = !names.is_empty() || wants_folder || follow == Follow::Yes;
            let is_link = match &next.place {
                Place::Open(file) => matches!(file.kind, Kind::Folder(_) | Kind::Path),
                _ => true,
            };
            if follows
                && is_link
                && let Ok(target) = next.link_target()
            {
                links += 1;
                if links > MOST_LINKS {
                    return Err(Errno::LOOP);
                }
                if target.is_absolute() {
                    here = above.drain(..).next().unwrap_or(here);
                }
                names.extend(names_from_last(&target));
            } else if above.len() < MOST_DEPTH {
                above.push(std::mem::replace(&mut here, next));
            } else {
                return Err(Errno::NAMETOOLONG);
            }
        }
        if wants_folder && here.status().is_ok_and(|s| s.kind() != FileType::Directory) {
            return Err(Errno::NOTDIR);
        }
        Ok(here)
    }

    pub fn child(&self, folder: &Location, name: OsString) -> Location {
        let path = folder.path.join(&name);
        let on_host = match &folder.place {
            Place::Node(Node::Host(parent)) => Some(self.host_child(&folder.path, parent, name)),
            _ => None,
        };
        let is_folder = |entry: &HostEntry| {
            (entry.status()).is_ok_and(|status| status.kind() == FileType::Directory)
        };
        let place = match (self.kernel.tree.get(&path), on_host) {
            (Some(Node::Passage), Some(entry)) if is_folder(&entry) => {
                Place::Node(Node::Host(entry))
            }
            (Some(node), _) => Place::Node(node.clone()),
            (None, Some(entry)) => Place::Node(Node::Host(entry)),
            (None, None) => changing_place(self, &path).unwrap_or(Place::Absent),
        };
        Location { path, place }
    }

    fn host_child(&self, path: &Path, parent: &HostEntry, name: OsString) -> HostEntry {
        let entry = HostEntry {
            folder: parent.folder.clone(),
            name,
            writable: parent.writable,
        };
        let beneath = self.beneath(path).map(|folder| HostEntry {
            name: entry.name.clone(),
            ..folder
        });
        let shows = |beneath: &HostEntry| entry.status().is_err() && beneath.status().is_ok();
        beneath.filter(shows).unwrap_or(entry)
    }

    /// The read-only folder that shows through the one at `path`.
    pub fn beneath(&self, path: &Path) -> Option<HostEntry> {
        let folder = self.kernel.tree.beneath_tmp.as_ref()?;
        (path == Path::new(TMP)).then(|| HostEntry {
            folder: folder.clone(),
            name: ".".into(),
            writable: false,
        })
    }
}
