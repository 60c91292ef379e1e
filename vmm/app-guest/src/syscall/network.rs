//! Which sockets a guest may make, and which addresses it may give them.
//!
//! TCP reaches only loopback, and of the host's ports only those that the user gave. A Unix socket
//! is bound only where the guest may write, and connects only to one that the guest has bound.

use std::ffi::OsStr;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};
use rustix::net::{AddressFamily, SocketAddrAny, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use super::io::is_ready;
use super::valid;
use crate::base::through_descriptor;
use crate::files::{Kind, OpenFile, Status, Touch};
use crate::net::{Channel, FREE_PORTS, Socket, own_address, plain};
use crate::objects::{Bound, Role};
use crate::process::{Follow, Location};
use crate::thread::Thread;

pub const NEVER_BLOCKS: SocketFlags = SocketFlags::NONBLOCK.union(SocketFlags::CLOEXEC);
const GUEST_FLAGS: i32 = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
const LONGEST_ADDRESS: usize = 128;

enum Address {
    Inet(SocketAddr),
    Unix(Vec<u8>),
}

fn decode(bytes: &[u8], family: AddressFamily) -> Option<Address> {
    let (given, rest) = bytes.split_first_chunk()?;
    (u16::from_le_bytes(*given) == family.as_raw()).then_some(())?;
    if family == AddressFamily::UNIX {
        return Some(Address::Unix(rest.split(|&byte| byte == 0).next()?.into()));
    }
    let (port, rest) = rest.split_first_chunk()?;
    let ip = match family {
        AddressFamily::INET => IpAddr::from(*rest.first_chunk::<4>()?),
        _ => IpAddr::from(*rest.get(4..)?.first_chunk::<16>()?),
    };
    Some(Address::Inet((ip, u16::from_be_bytes(*port)).into()))
}

/// The address itself if it is loopback, and loopback in place of "any".
fn on_loopback(mut address: SocketAddr, only_six: bool) -> Option<SocketAddr> {
    let four = Ipv4Addr::LOCALHOST;
    address.set_ip(match address.ip() {
        ip if ip.to_canonical().is_loopback() => ip,
        ip if !ip.to_canonical().is_unspecified() => return None,
        IpAddr::V4(_) => four.into(),
        _ if only_six => Ipv6Addr::LOCALHOST.into(),
        // One socket cannot have both loopback addresses, and more clients know the IPv4 one.
        _ => four.to_ipv6_mapped().into(),
    });
    Some(address)
}

impl OpenFile {
    fn is_only_six(&self) -> bool {
        sockopt::ipv6_v6only(&self.host) == Ok(true)
    }

    /// Before the socket is given an address of the guest's own, which IPv4 carries.
    fn prepare_to_carry(&self, address: SocketAddr) -> Result<()> {
        if self.is_only_six() {
            sockopt::set_ipv6_v6only(&self.host, false)?;
        }
        (self.socket()?.is_six).store(plain(address).is_ipv6(), Ordering::Relaxed);
        Ok(())
    }

    pub fn socket(&self) -> Result<&Socket> {
        match &self.kind {
            Kind::Socket(socket) => Ok(socket),
            _ => Err(Errno::NOTSOCK),
        }
    }
}

fn socket_type(kind: i32) -> Result<SocketType> {
    match kind & !GUEST_FLAGS {
        libc::SOCK_STREAM => Ok(SocketType::STREAM),
        libc::SOCK_DGRAM => Ok(SocketType::DGRAM),
        libc::SOCK_SEQPACKET => Ok(SocketType::SEQPACKET),
        _ => Err(Errno::SOCKTNOSUPPORT),
    }
}

fn describe(family: AddressFamily, kind: SocketType) -> Socket {
    Socket {
        family,
        is_stream: kind == SocketType::STREAM,
        is_bound: false.into(),
        is_six: false.into(),
        channels: None,
    }
}

impl Thread {
    pub fn add_socket(&self, host: OwnedFd, socket: Socket, flags: i32) -> Result<i32> {
        let flags = flags & GUEST_FLAGS | libc::O_RDWR;
        if self.kernel.chance.is_seeded()
            && socket.is_stream
            && socket.family != AddressFamily::UNIX
        {
            // The host would hold small writes back by its own clock.
            rustix::net::sockopt::set_tcp_nodelay(&host, true)?;
        }
        self.add_stream(host, Kind::Socket(socket), "socket:", flags)
    }

    pub fn socket(&self, family: i32, flags: i32, protocol: i32) -> Result<i32> {
        let family = match family {
            libc::AF_UNIX => AddressFamily::UNIX,
            libc::AF_INET => AddressFamily::INET,
            libc::AF_INET6 => AddressFamily::INET6,
            _ => return Err(Errno::AFNOSUPPORT),
        };
        let kind = socket_type(flags)?;
        let is_tcp = kind == SocketType::STREAM && matches!(protocol, 0 | libc::IPPROTO_TCP);
        let is_udp = kind == SocketType::DGRAM && matches!(protocol, 0 | libc::IPPROTO_UDP);
        let on_host = match family {
            _ if is_tcp => family,
            _ if is_udp || family == AddressFamily::UNIX => AddressFamily::UNIX,
            _ => return Err(Errno::PROTONOSUPPORT),
        };
        let host = rustix::net::socket_with(on_host, kind, NEVER_BLOCKS, None)?;
        self.add_socket(host, describe(family, kind), flags)
    }

    pub fn socket_pair(&self, family: i32, flags: i32, address: u64) -> Result<()> {
        if family != libc::AF_UNIX {
            return Err(Errno::OPNOTSUPP);
        }
        let (family, kind) = (AddressFamily::UNIX, socket_type(flags)?);
        let ends: [OwnedFd; 2] = rustix::net::socketpair(family, kind, NEVER_BLOCKS, None)?.into();
        let [a, b] = ends
            .each_ref()
            .map(|end| Channel::Descriptor(end.as_raw_fd()));
        let add = |end, channels| {
            let socket = Socket {
                channels: Some(channels),
                ..describe(family, kind)
            };
            self.add_socket(end, socket, flags)
        };
        let [first, second] = ends;
        self.put_pair(address, [add(first, [a, b]), add(second, [b, a])])
    }

    fn address(&self, socket: &Socket, address: u64, length: u32) -> Result<Address> {
        valid(length as usize <= LONGEST_ADDRESS)?;
        let bytes = self.space().get_many(address, length as usize)?;
        decode(&bytes, socket.family).ok_or(Errno::INVAL)
    }

    fn socket_file(&self, name: &[u8], follow: Follow) -> Result<Location> {
        if name.is_empty() {
            return Err(self.lacks("abstract Unix sockets", Errno::ACCESS));
        }
        let path = self.process.current_folder().join(OsStr::from_bytes(name));
        self.process.locate(&path, follow)
    }

    pub fn bind(&self, descriptor: i32, address: u64, length: u32) -> Result<()> {
        let file = self.file(descriptor)?;
        let socket = file.socket()?;
        match self.address(socket, address, length)? {
            Address::Unix(name) => self.bind_file(&file, name),
            Address::Inet(_) if socket.is_udp() => Err(self.lacks("UDP", Errno::ACCESS)),
            Address::Inet(wanted) => self.bind_port(&file, wanted),
        }
    }

    fn bind_port(&self, socket: &OpenFile, wanted: SocketAddr) -> Result<()> {
        let (network, only_six) = (&self.kernel.network, socket.is_only_six());
        let address = on_loopback(wanted, only_six).ok_or(Errno::ADDRNOTAVAIL)?;
        if network.ports.contains(&address.port()) {
            rustix::net::bind(&socket.host, &address)?;
        } else {
            socket.prepare_to_carry(address)?;
            let takes_both = wanted.ip() == Ipv6Addr::UNSPECIFIED && !only_six;
            (network.loopback).bind(&socket.host, address, takes_both, &network.ports)?;
        }
        socket.socket()?.is_bound.store(true, Ordering::SeqCst);
        Ok(())
    }

    fn bind_file(&self, socket: &OpenFile, guest_name: Vec<u8>) -> Result<()> {
        let at = self.socket_file(&guest_name, Follow::No)?;
        let in_use = |error| {
            if error == Errno::EXIST {
                Errno::ADDRINUSE
            } else {
                error
            }
        };
        let entry = at.to_create().map_err(in_use)?;
        self.kernel.waits_on(&at.path);
        let host_name = through_descriptor(&entry.folder).join(&entry.name);
        let mut bound = self.kernel.network.bound.lock();
        rustix::net::bind(&socket.host, &SocketAddrUnix::new(&host_name)?)?;
        let file = entry.open(OFlags::PATH, Mode::empty())?;
        let mode = self.new_mode(0o777);
        rustix::fs::chmod(through_descriptor(&file), mode)?;
        self.stamp_entry(entry, Touch::Created);
        bound.retain(|old| rustix::fs::fstat(&old.file).is_ok_and(|status| status.st_nlink > 0));
        bound.push(Bound {
            file,
            host_name: host_name.as_os_str().as_bytes().into(),
            _folder: entry.folder.clone(),
            guest_name,
        });
        Ok(())
    }

    pub fn listen(&self, descriptor: i32, backlog: i32) -> Result<()> {
        let file = self.file(descriptor)?;
        let Some(mut address) = own_address(&file.host) else {
            return rustix::net::listen(&file.host, backlog);
        };
        let network = &self.kernel.network;
        if !file.socket()?.is_bound.load(Ordering::SeqCst) {
            address.set_port(0);
            self.bind_port(&file, address)?;
        } else if let Some(port) = network.loopback.port_in(address) {
            self.mention_own_port(port);
        }
        rustix::net::listen(&file.host, backlog)?;
        if network.role == Role::Server {
            network.loopback.server_listens(self.clock.now());
        }
        Ok(())
    }

    /// A server that the user has started by itself most likely expects the host's clients.
    fn mention_own_port(&self, port: u16) {
        let is_alone = self.kernel.network.role == Role::Alone && self.process.is_first();
        if is_alone && !FREE_PORTS.contains(&port) {
            self.kernel.warn(&format!("port {port}"), || {
                format!(
                    "only the guest reaches its TCP port {port}; --port {port} opens it to the host"
                )
            });
        }
    }

    pub fn wait_for_server(&mut self) {
        const PATIENCE: Duration = Duration::from_secs(60);
        let mut complain_at = Some(self.clock.now() + PATIENCE);
        while self.kernel.network.role == Role::Client
            && !self.kernel.network.loopback.may_start(self.as_waiter())
            && let Ok(is_late) = self.pause(&[], complain_at)
        {
            if is_late {
                complain_at = None;
                self.kernel.warn("server", || {
                    "a client starts once another VM listens on a TCP port, and none has in a minute".into()
                });
            }
        }
    }

    fn reachable(&self, file: &OpenFile, wanted: SocketAddr) -> Result<SocketAddr> {
        // The C library tries this to sort addresses, so it is worth no warning.
        if file.socket()?.is_udp() {
            return Err(Errno::NETUNREACH);
        }
        on_loopback(wanted, file.is_only_six()).ok_or_else(|| {
            self.kernel.warn("network", || {
                format!("the program tried to reach {wanted}; a guest has only loopback")
            });
            Errno::NETUNREACH
        })
    }

    /// The host's address for one that the guest may reach. It holds while the file is open.
    pub fn destination(
        &self,
        file: &OpenFile,
        address: u64,
        length: u32,
    ) -> Result<(SocketAddrAny, Option<File>)> {
        match self.address(file.socket()?, address, length)? {
            Address::Inet(wanted) => Ok((self.reachable(file, wanted)?.into(), None)),
            Address::Unix(name) => {
                let wanted = self.socket_file(&name, Follow::Yes)?.status()?.identity();
                let identity = |file| rustix::fs::fstat(file).map(|s| Status::from(s).identity());
                let bound = self.kernel.network.bound.lock();
                let own = bound.iter().find(|own| identity(&own.file) == Ok(wanted));
                let own = own.ok_or(Errno::CONNREFUSED)?.file.try_clone();
                let own = own.map_err(crate::base::errno)?;
                let address = SocketAddrUnix::new(through_descriptor(&own))?;
                Ok((address.into(), Some(own)))
            }
        }
    }

    pub fn connect(&mut self, descriptor: i32, address: u64, length: u32) -> Result<()> {
        let file = self.file(descriptor)?;
        let (address, _held) = self.destination(&file, address, length)?;
        let network = &self.kernel.network;
        let (loopback, internet) = (
            network.loopback.clone(),
            SocketAddr::try_from(address.clone()),
        );
        let own = internet
            .ok()
            .filter(|to| !network.ports.contains(&to.port()));
        own.map(|to| file.prepare_to_carry(to)).transpose()?;
        let call = || match own {
            Some(to) => loopback.connect(&file.host, to),
            None => rustix::net::connect(&file.host, &address),
        };
        let connect = |thread: &mut Self| thread.clock.waking(call);
        if !file.blocks() {
            return connect(self);
        }
        match self.keep_trying(connect) {
            Err(Errno::INPROGRESS | Errno::ALREADY) => {
                while !is_ready(&file, PollFlags::OUT) {
                    self.pause(&[(&file, libc::POLLOUT)], None)?;
                }
                // A second call reports the outcome, and completes the socket's change of state.
                connect(self)
            }
            result => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_becomes_loopback_and_every_other_address_is_refused() {
        let chosen = |address: &str, only_six| {
            on_loopback(address.parse().unwrap(), only_six).map(|address| address.to_string())
        };
        assert_eq!(chosen("0.0.0.0:80", false).unwrap(), "127.0.0.1:80");
        assert_eq!(chosen("[::]:80", true).unwrap(), "[::1]:80");
        assert_eq!(chosen("[::]:80", false).unwrap(), "[::ffff:127.0.0.1]:80");
        for other in ["192.0.2.1:80", "[2001:db8::1]:80", "[::ffff:192.0.2.1]:80"] {
            assert_eq!(chosen(other, false), None);
        }
    }
}
