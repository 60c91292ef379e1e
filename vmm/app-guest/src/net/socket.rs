//! What the guest's kernel keeps of a socket beside the host's.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::net::AddressFamily;

use super::messages::Channel;

pub struct Socket {
    pub family: AddressFamily,
    pub is_stream: bool,
    /// Listening on a TCP socket that is not bound would pick any port, on every interface.
    pub is_bound: AtomicBool,
    /// The guest gave it an IPv6 address, which an IPv4 one carries.
    pub is_six: AtomicBool,
    /// For one of a pair: what it receives on, and what it sends on.
    pub channels: Option<[Channel; 2]>,
}

impl Socket {
    /// For the other end of a connection to this one.
    pub fn sibling(&self) -> Self {
        Self {
            is_bound: false.into(),
            is_six: self.is_six.load(Ordering::Relaxed).into(),
            ..*self
        }
    }

    /// Programs make one to ask about interfaces. It gets no address, so it carries nothing.
    pub fn is_udp(&self) -> bool {
        self.family != AddressFamily::UNIX && !self.is_stream
    }
}
