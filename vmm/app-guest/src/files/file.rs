//! An open file: what descriptors and mappings share.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustix::fs::{FileType, FlockOperation, OFlags};
use rustix::io::{Errno, Result};
use tiervm_guest::awaited::StandardStream;
use tiervm_symbols::{Module, Modules};

use super::cache::{CachedFile, MappedPages};
use super::listing::Listing;
use super::status::Status;
use crate::base::{Lock, Record, ReportLines, Timer, errno, host};
use crate::net::Socket;
use crate::signal::SignalFile;

pub enum Kind {
    /// Read through the page cache. The host's file has no position or `O_APPEND` of its own.
    Regular {
        cached: Arc<CachedFile>,
        position: Mutex<u64>,
    },
    Folder(Mutex<Listing>),
    /// A host descriptor that never blocks: a pipe, eventfd, epoll set, device or made-up text.
    Stream,
    /// A standard stream that may block. Others share it, so its host flags must stay as they are.
    Inherited,
    Socket(Socket),
    /// An eventfd to which the timer adds its expirations.
    Timer(Arc<Timer>),
    Signals(Arc<SignalFile>),
    Report(ReportLines),
    /// The DAX device with this number, which can only be mapped.
    Dax(usize),
    /// Opened with `O_PATH`.
    Path,
}

pub struct OpenFile {
    /// Every file has one, so that anything can be polled.
    pub host: Arc<File>,
    pub kind: Kind,
    path: Mutex<PathBuf>,
    /// Whether it lies where the guest may write, and so change its mode, owner and times.
    pub changeable: bool,
    /// Replaces the host file's status.
    pub made_up: Option<Status>,
    flags: AtomicU32,
    /// For each of its descriptors in epoll sets: the host's that stands for it, and in how many.
    watched_as: Mutex<HashMap<i32, (Arc<File>, i32)>>,
    module: OnceLock<Option<Arc<Module>>>,
    private_pages: Mutex<Weak<MappedPages>>,
    /// It is a regular file that a standard stream was redirected to, and has the host's position.
    pub bypasses_cache: bool,
    /// Which of the VMM's streams of output it is.
    pub standard: Option<StandardStream>,
}

impl OpenFile {
    const SETTABLE: OFlags = OFlags::APPEND.union(OFlags::NONBLOCK).union(OFlags::DIRECT);

    pub fn new(
        host: impl Into<OwnedFd>,
        kind: Kind,
        path: impl Into<PathBuf>,
        flags: OFlags,
    ) -> Self {
        let kept = Self::SETTABLE | OFlags::ACCMODE | OFlags::PATH | OFlags::SYNC;
        let file = Self {
            host: Arc::new(host.into().into()),
            kind,
            path: Mutex::new(path.into()),
            changeable: false,
            made_up: None,
            flags: AtomicU32::new((flags & kept).bits()),
            watched_as: Mutex::default(),
            module: OnceLock::new(),
            private_pages: Mutex::default(),
            bypasses_cache: false,
            standard: None,
        };
        if let (Ok(cached), true) = (file.cached(), file.is_writable()) {
            cached.add_writer();
        }
        file
    }

    /// What all its private mappings share.
    pub fn private_pages(&self, new: impl FnOnce() -> Arc<MappedPages>) -> Arc<MappedPages> {
        let mut known = self.private_pages.lock();
        let pages = known.upgrade().unwrap_or_else(new);
        *known = Arc::downgrade(&pages);
        pages
    }

    /// For unwinding through the code in it.
    pub fn module(&self, modules: &Modules) -> Option<Arc<Module>> {
        (self
            .module
            .get_or_init(|| modules.of(&self.host, &self.path())))
        .clone()
    }

    /// Gives `change` the host's descriptor for one of the guest's, since epoll tells a file's
    /// descriptors apart by number. `change` returns the number of sets that it joined, or left.
    pub fn change_watches(
        &self,
        descriptor: i32,
        change: impl FnOnce(&File) -> Result<i32>,
    ) -> Result<()> {
        /// A guest must not use up the VMM's descriptors by closing copies that are still watched.
        const MOST_COPIES: usize = 64;
        let mut watched = self.watched_as.lock();
        let is_own_taken = (watched.values()).any(|(host, _)| Arc::ptr_eq(host, &self.host));
        let (host, sets) = match watched.get(&descriptor) {
            Some(known) => known.clone(),
            None if !is_own_taken => (self.host.clone(), 0),
            None if watched.len() > MOST_COPIES => return Err(Errno::NOSPC),
            None => (Arc::new(self.host.try_clone().map_err(errno)?), 0),
        };
        match sets.saturating_add(change(&host)?) {
            0 => watched.remove(&descriptor),
            sets => watched.insert(descriptor, (host, sets)),
        };
        Ok(())
    }

    /// A copy of one of the VMM's standard streams.
    pub fn inherit(host: OwnedFd, path: &str, standard: Option<StandardStream>) -> Result<Self> {
        let flags = rustix::fs::fcntl_getfl(&host)?;
        let kind = match Status::from(rustix::fs::fstat(&host)?).kind() {
            FileType::RegularFile => Kind::Stream,
            _ => Kind::Inherited,
        };
        let mut file = Self::new(host, kind, path, flags);
        file.bypasses_cache = matches!(file.kind, Kind::Stream);
        file.standard = standard;
        Ok(file)
    }

    pub fn is_random_device(&self) -> bool {
        let path = self.path.lock();
        ["/dev/random", "/dev/urandom"]
            .iter()
            .any(|it| path.as_os_str() == *it)
    }

    pub fn path(&self) -> PathBuf {
        self.path.lock().clone()
    }

    pub fn edit_path(&self, edit: impl FnOnce(&mut PathBuf)) {
        edit(&mut self.path.lock());
    }

    pub fn flags(&self) -> OFlags {
        OFlags::from_bits_retain(self.flags.load(Ordering::Relaxed))
    }

    /// Sets those that `F_SETFL` may.
    pub fn set_flags(&self, flags: OFlags) {
        let flags = (self.flags() - Self::SETTABLE) | (flags & Self::SETTABLE);
        self.flags.store(flags.bits(), Ordering::Relaxed);
    }

    pub fn is_readable(&self) -> bool {
        !self.flags().intersects(OFlags::WRONLY | OFlags::PATH)
    }

    pub fn is_writable(&self) -> bool {
        let access = self.flags() & (OFlags::ACCMODE | OFlags::PATH);
        access == OFlags::WRONLY || access == OFlags::RDWR
    }

    /// Whether its data goes to and from the storage with no stop in the page cache.
    pub fn is_direct(&self) -> bool {
        self.flags().contains(OFlags::DIRECT) && self.cached().is_ok_and(|it| it.segment.is_none())
    }

    pub fn blocks(&self) -> bool {
        !self.flags().contains(OFlags::NONBLOCK)
    }

    pub fn status(&self) -> Result<Status> {
        let on_host = || rustix::fs::fstat(&self.host).map(Status::from);
        self.made_up.map_or_else(on_host, Ok)
    }

    pub fn size(&self) -> u64 {
        self.status().map_or(0, |status| status.size)
    }

    /// Fails with `EINVAL` on anything but a regular file.
    pub fn cached(&self) -> Result<&Arc<CachedFile>> {
        match &self.kind {
            Kind::Regular { cached, .. } => Ok(cached),
            _ => Err(Errno::INVAL),
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Ok(cached) = self.cached() {
            // The page cache may hold a copy of the descriptor, which would keep the locks.
            let _ = rustix::fs::flock(&self.host, FlockOperation::Unlock);
            let _ = host::record_lock(&self.host, Lock::Set, &mut Record::unlocking_all());
            if self.is_writable() {
                cached.remove_writer();
            }
            cached.forget_if_deleted();
        }
    }
}
