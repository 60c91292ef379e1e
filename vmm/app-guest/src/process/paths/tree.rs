//! Which paths exist for the guest, and what each one is.
//!
//! Host folders appear at their own paths, so arguments need no translation. The folders above
//! them are made up, and list only what leads to them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Bound;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use tiervm_clock::dax::Device;

use super::synthetic;
use crate::base::{Error, ThreadId};
use crate::files::{FileTimes, Status};
use crate::machine::NumaNode;
use crate::process::Process;

pub const TMP: &str = "/tmp";
const SHM: &str = "/dev/shm";
const PRIVATE_FOLDERS: [(&str, &str); 3] = [(TMP, "tmp"), ("/var/tmp", "var"), (SHM, "shm")];
const MOST_LINKS: u32 = 40;

/// A name in an open host folder. The name may not exist, and is "." for a mounted folder.
#[derive(Clone)]
pub struct HostEntry {
    pub folder: Arc<OwnedFd>,
    pub name: OsString,
    pub writable: bool,
}

impl HostEntry {
    fn new(path: &Path, writable: bool) -> io::Result<Self> {
        let (folder, name) = match (path.metadata()?.is_dir(), path.parent(), path.file_name()) {
            (false, Some(parent), Some(name)) => (parent, name),
            _ => (path, OsStr::new(".")),
        };
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self {
            folder: Arc::new(rustix::fs::open(folder, flags, Mode::empty())?),
            name: name.to_owned(),
            writable,
        })
    }
}

/// Writes a file's text each time that it is opened.
pub type Generator = fn(&Process) -> String;
pub type ThreadGenerator = fn(&Process, Option<ThreadId>) -> String;

#[derive(Clone)]
pub enum Node {
    Host(HostEntry),
    /// Leads to other nodes. Gives way to a visible host folder of the same path.
    Passage,
    /// Holds other nodes and nothing of the host's.
    Folder,
    Link(PathBuf),
    Text(Arc<str>),
    /// As the process that opens it sees it.
    Generated(Generator),
    /// Of this process, of one of its threads or all, and of the NUMA node with this number.
    About(Arc<Process>, Generator),
    OfThreads(Arc<Process>, Option<ThreadId>, ThreadGenerator),
    ByNumber(usize, fn(&Process, usize) -> String),
    /// The host's device of the same path.
    Device,
    /// A character device with this number, which no driver serves.
    Unserved(u64),
    /// The DAX device with this number.
    Dax(usize),
    Report,
}

impl Node {
    /// For one that no file of the host's stands for.
    pub fn status(&self, path: &Path) -> Status {
        let mode = match self {
            Self::Passage | Self::Folder => libc::S_IFDIR | 0o555,
            Self::Link(_) => libc::S_IFLNK | 0o777,
            Self::Report | Self::Dax(_) => libc::S_IFCHR | 0o666,
            Self::Unserved(_) => libc::S_IFCHR | 0o600,
            _ => libc::S_IFREG | 0o444,
        };
        let represents = match self {
            Self::Unserved(number) => *number,
            Self::Dax(number) => super::synthetic::dax_id(*number),
            _ => 0,
        };
        Status::made_up(path, mode, represents)
    }
}

#[derive(Default)]
pub struct Tree {
    nodes: BTreeMap<PathBuf, Node>,
    /// The host's /tmp, when that is the current folder: it shows through the private one.
    pub beneath_tmp: Option<Arc<OwnedFd>>,
    /// The folder in which the first process starts.
    pub start: PathBuf,
    /// Every host path that the guest can reach, and whether it can write there.
    pub reach: Vec<(PathBuf, bool)>,
    /// None on the real clock, which is the host's.
    pub times: Option<FileTimes>,
}

impl Tree {
    pub fn new(
        start: &Path,
        readable: &[PathBuf],
        shares: &[PathBuf],
        scratch: &Path,
    ) -> Result<Self, Error> {
        let mut tree = Self {
            start: start.into(),
            ..Self::default()
        };
        for share in shares {
            tree.expose(share, true).map_err(Error::share(share))?;
        }
        for (guest, name) in PRIVATE_FOLDERS {
            tree.add_private(Path::new(guest), &scratch.join(name))
                .map_err(Error::host("make the guest's temporary folder"))?;
        }
        for path in readable {
            // Most hosts lack some of them.
            let _ = tree.expose(path, false);
        }
        Ok(tree)
    }

    /// Adds /proc, /sys, /dev and the made-up part of /etc.
    pub fn describe(
        &mut self,
        (cpus, cpu): (u32, Option<&tiervm_cpu::Spec>),
        memory: (&[NumaNode], &[Device]),
        has_huge_pages: bool,
    ) {
        for (path, node) in synthetic::nodes(cpus, cpu, memory, has_huge_pages) {
            if matches!(node, Node::Device) {
                self.reach.push((path.clone(), true));
            }
            self.insert(path, node);
        }
    }

    fn add_private(&mut self, guest: &Path, host: &Path) -> io::Result<()> {
        if self.get(guest).is_none_or(|n| matches!(n, Node::Passage)) {
            std::fs::create_dir(host)?;
            self.insert(guest.into(), Node::Host(HostEntry::new(host, true)?));
            self.reach.push((host.into(), true));
        }
        Ok(())
    }

    /// Whether a new file at this path is shared memory. In a folder of the host's it is not.
    pub fn is_memory(&self, path: &Path) -> bool {
        path.starts_with(SHM) && !self.is_hosts(path)
    }

    /// Whether the path means the same to the host.
    pub fn is_hosts(&self, path: &Path) -> bool {
        self.reach.iter().any(|(host, _)| path.starts_with(host))
    }

    /// The path with no links, if it is one that a guest can be given.
    pub fn real_path(path: &Path) -> io::Result<PathBuf> {
        let real = path.canonicalize()?;
        if ["/proc", "/sys"].iter().any(|top| real.starts_with(top)) {
            return Err(io::Error::other("it describes the host's kernel"));
        }
        Ok(real)
    }

    /// Makes a host file or folder visible, with the links that lead to it.
    fn expose(&mut self, path: &Path, writable: bool) -> io::Result<()> {
        let real = Self::real_path(path)?;
        self.add_links(&std::path::absolute(path)?, MOST_LINKS);
        let entry = HostEntry::new(&real, writable)?;
        // The nearest mount decides: a private folder hides whatever is mounted above it.
        let mut above = real.ancestors();
        let mount = above.find(|path| matches!(self.get(path), Some(Node::Host(_))));
        let shows_it = |mount: &Path| self.reach.iter().any(|(host, _)| host == mount);
        match mount {
            Some(mount) if shows_it(mount) => return Ok(()),
            Some(mount) if mount == real && real == Path::new(TMP) => {
                self.beneath_tmp = Some(entry.folder);
            }
            _ => self.insert(real.clone(), Node::Host(entry)),
        }
        self.reach.push((real, writable));
        Ok(())
    }

    fn add_links(&mut self, path: &Path, depth: u32) {
        for step in path.ancestors().filter(|_| depth > 0) {
            if let (Ok(target), Some(parent), Some(name)) =
                (step.read_link(), step.parent(), step.file_name())
                && let Ok(parent) = parent.canonicalize()
                && self.get(&parent.join(name)).is_none()
                && !self.reach.iter().any(|(host, _)| parent.starts_with(host))
            {
                self.insert(parent.join(name), Node::Link(target.clone()));
                self.add_links(&parent.join(target), depth - 1);
            }
        }
    }

    fn insert(&mut self, path: PathBuf, node: Node) {
        for above in path.ancestors().skip(1) {
            self.nodes.entry(above.into()).or_insert(Node::Passage);
        }
        self.nodes.insert(path, node);
    }

    pub fn get(&self, path: &Path) -> Option<&Node> {
        self.nodes.get(path)
    }

    pub fn children<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = &'a OsStr> {
        let after = (Bound::Excluded(folder), Bound::Unbounded);
        let paths = self.nodes.range::<Path, _>(after).map(|(path, _)| path);
        paths
            .take_while(move |path| path.starts_with(folder))
            .filter(move |path| path.parent() == Some(folder))
            .filter_map(|path| path.file_name())
    }
}
