//! The channel on which a file's messages go.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use rustix::fs::FileType;
use rustix::net::{getpeername, getsockname};

use super::file::{Kind, OpenFile};
use crate::net::{Channel, Socket, plain};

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
