//! Descriptors that are on their way over Unix sockets.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, Result};
use rustix::pipe::{PipeFlags, pipe_with};

use crate::files::OpenFile;

pub const MOST_MESSAGES: usize = 1024;

pub type Files = Vec<Arc<OpenFile>>;

/// By the pipe's inode: its other end, which shows whether the message still exists, and the files.
#[derive(Default)]
pub struct InFlight(Mutex<HashMap<u64, (OwnedFd, Files)>>);

impl InFlight {
    pub fn token_for(&self, files: Files) -> Result<OwnedFd> {
        let (token, kept) = pipe_with(PipeFlags::CLOEXEC)?;
        let mut messages = self.0.lock();
        if messages.len() >= MOST_MESSAGES {
            return Err(Errno::TOOMANYREFS);
        }
        messages.insert(rustix::fs::fstat(&token)?.st_ino, (kept, files));
        Ok(token)
    }

    /// A descriptor that a client outside the guest has sent stands for nothing.
    pub fn redeem(&self, token: &OwnedFd) -> Files {
        let identity = |end| rustix::fs::fstat(end).map(|it| (it.st_dev, it.st_ino));
        let messages = self.0.lock();
        let found = identity(token)
            .ok()
            .and_then(|(_, inode)| messages.get(&inode));
        let own = found.filter(|(kept, _)| identity(kept) == identity(token));
        own.map(|(_, files)| files.clone()).unwrap_or_default()
    }

    /// Takes the files of messages that have been received, or will never be.
    pub fn take_finished(&self) -> Files {
        let is_finished = |_: &u64, (kept, _): &mut (OwnedFd, Files)| {
            poll(
                &mut [PollFd::new(kept, PollFlags::empty())],
                Some(&Timespec::default()),
            ) == Ok(1)
        };
        (self
            .0
            .lock()
            .extract_if(is_finished)
            .flat_map(|(_, (_, files))| files))
        .collect()
    }
}
