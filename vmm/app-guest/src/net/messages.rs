//! Keeps a message from arriving before it was sent.
//!
//! Threads' clocks differ a little, so a thread may find data, or a changed futex, that another
//! put there in its future. It never had to wait, so nothing has moved its clock. Senders note the
//! time here, and the receiver catches up with it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::RawFd;

use parking_lot::Mutex;
use tiervm_units::EmulatedInstant;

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

/// Names a futex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Word {
    /// By its address space and its address there.
    Private(u64, u64),
    /// By its physical address.
    Shared(u64),
}
