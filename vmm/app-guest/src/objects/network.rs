//! The addresses that a guest has, and may use.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use rustix::net::{SocketAddrAny, SocketAddrUnix};

use super::config::{Config, Role};
use super::in_flight::InFlight;
use crate::net::{Loopback, Socket};

/// A Unix socket that the guest has bound.
pub struct Bound {
    /// Held so that its inode is not used again for another process's socket.
    pub file: File,
    pub host_name: Vec<u8>,
    /// Held since its descriptor's number is a part of that name.
    pub _folder: Arc<std::os::fd::OwnedFd>,
    pub guest_name: Vec<u8>,
}

pub struct Network {
    /// Those that it shares with the host.
    pub ports: Vec<u16>,
    pub loopback: Arc<Loopback>,
    pub role: Role,
    pub bound: Mutex<Vec<Bound>>,
    pub in_flight: InFlight,
}

impl Network {
    /// Changes a name while no socket is being bound, or another's could be taken for the guest's.
    pub fn between_binds<T>(&self, change: impl FnOnce() -> T) -> T {
        let _no_bind = self.bound.lock();
        change()
    }

    pub fn new(config: &Config) -> Self {
        Self {
            ports: config.ports.clone(),
            loopback: config.loopback.clone(),
            role: config.role,
            bound: Mutex::default(),
            in_flight: InFlight::default(),
        }
    }

    /// An address as the guest's `sockaddr`.
    pub fn encode(&self, socket: &Socket, address: Option<SocketAddrAny>) -> Vec<u8> {
        let Some(address) = address else {
            return Vec::new();
        };
        let mut bytes = address.address_family().as_raw().to_le_bytes().to_vec();
        if let Ok(inet) = SocketAddr::try_from(address.clone()) {
            let inet = (self.loopback).shown(inet, socket.is_six.load(Ordering::Relaxed));
            bytes.extend(inet.port().to_be_bytes());
            match inet.ip() {
                IpAddr::V4(ip) => bytes.extend([&ip.octets()[..], &[0; 8]].concat()),
                IpAddr::V6(ip) => bytes.extend([&[0; 4], &ip.octets()[..], &[0; 4]].concat()),
            }
        } else if let Ok(unix) = SocketAddrUnix::try_from(address) {
            let (bound, name) = (self.bound.lock(), unix.path_bytes());
            if let Some(own) = bound.iter().rfind(|b| Some(&b.host_name[..]) == name) {
                bytes.extend(own.guest_name.iter().chain(&[0]));
            }
        }
        bytes
    }
}
