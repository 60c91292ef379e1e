//! Keeps a message from arriving before it was sent.
//!
//! Threads' clocks differ a little, so a thread may find data, or a changed futex, that another
//! put there in its future. It never had to wait, so nothing has moved its clock. Senders note the
//! time here, and the receiver catches up with it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use parking_lot::Mutex;
use rustix::fs::FileType;
use rustix::net::{getpeername, getsockname};
use tiervm_units::EmulatedInstant;

use crate::fs::{Kind, OpenFile};
use crate::futex::Word;
use crate::loopback::plain;
use crate::syscall::Socket;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Channel {
    Futex(Word),
    Pipe((u64, u64)),
    /// An eventfd, or one of a pair of sockets.
    Descriptor(RawFd),
    Tcp {
        from: SocketAddr,
        to: SocketAddr,
    },
    /// The host does not say which named Unix socket is whose peer, so all count as one.
    Unix,
}

impl Channel {
    /// The one on which a file sends, or else the one on which it receives.
    pub fn of(file: &OpenFile, sends: bool) -> Option<Self> {
        match &file.kind {
            Kind::Stream => file.status().ok().map(|status| match status.kind() {
                FileType::Fifo => Self::Pipe(status.identity()),
                _ => Self::Descriptor(file.host.as_raw_fd()),
            }),
            Kind::Socket(Socket {
                channels: Some(channels),
                ..
            }) => Some(channels[usize::from(sends)]),
            Kind::Socket(_) => {
                let Ok(own) = SocketAddr::try_from(getsockname(&file.host).ok()?) else {
                    return Some(Self::Unix);
                };
                let peer = SocketAddr::try_from(getpeername(&file.host).ok()??).ok()?;
                let (from, to) = if sends { (own, peer) } else { (peer, own) };
                let (from, to) = (plain(from), plain(to));
                Some(Self::Tcp { from, to })
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Messages(Mutex<HashMap<Channel, EmulatedInstant>>);

impl Messages {
    /// `slowest` gives the time that no thread is behind; what was sent before it is forgotten.
    pub fn note(
        &self,
        channel: Channel,
        now: EmulatedInstant,
        slowest: impl Fn() -> EmulatedInstant,
    ) {
        let mut sent = self.0.lock();
        if sent.len() == sent.capacity() {
            let slowest = slowest();
            sent.retain(|_, time| *time > slowest);
        }
        let latest = sent.entry(channel).or_default();
        *latest = now.max(*latest);
    }

    pub fn latest(&self, channel: Channel) -> Option<EmulatedInstant> {
        self.0.lock().get(&channel).copied()
    }
}
