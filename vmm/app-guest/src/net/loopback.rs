//! The TCP ports that are the guest's own: all but those that the user opened to the host.
//!
//! The host's TCP carries them, on one port that is reserved at the start. A guest's port is spelt
//! in the address, as 127.120.HIGH.LOW. So no port of the host's is taken or reached, and the VMM's
//! confinement need allow only that one.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use rustix::net::{AddressFamily, SocketFlags, SocketType, getsockname};
use tiervm_units::EmulatedInstant;

use super::messages::Messages;
use crate::base::{Waiter, Waiters};

/// The second byte of a carrying address, for a guest's IPv4 and IPv6 ports.
const FOUR: u8 = 120;
const SIX: u8 = 121;
/// Linux's default range.
pub const FREE_PORTS: RangeInclusive<u16> = 32768..=60999;
const MOST_CALLS: usize = 1 << 16;

/// One VM's, or all VMs' in a run that has clients.
#[derive(Default)]
pub struct Loopback {
    /// The host's port, and a socket that holds it. None on a host with no loopback.
    carrier: OnceLock<Option<(u16, OwnedFd)>>,
    state: Mutex<State>,
    pub messages: Messages,
}

#[derive(Default)]
struct State {
    /// Each port that has been bound, and whether its socket takes both IPv4 and IPv6.
    bound: HashMap<u16, bool>,
    /// The ports to which a connection was tried before any socket had them.
    missed: BTreeSet<u16>,
    /// The two ends of each connection that a guest has made and none has accepted.
    calls: VecDeque<[SocketAddr; 2]>,
    free_ports_tried: usize,
    /// Clients wait while this many servers have yet to listen or end.
    silent_servers: usize,
    clients: Waiters,
}

/// The address with no IPv6 wrapping, so that both ends of a connection spell it alike.
pub fn plain(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

pub fn own_address(socket: impl AsFd) -> Option<SocketAddr> {
    getsockname(socket).ok()?.try_into().ok().map(plain)
}

fn reserve_port() -> Option<(u16, OwnedFd)> {
    let (family, kind) = (AddressFamily::INET, SocketType::STREAM);
    let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None).ok()?;
    // Every run binds this same address, so no two get one port.
    rustix::net::bind(&socket, &SocketAddr::from(([127, FOUR, 0, 0], 0))).ok()?;
    Some((own_address(&socket)?.port(), socket))
}

impl Loopback {
    pub fn shared_with_clients(servers: usize) -> Self {
        let loopback = Self::default();
        loopback.state.lock().silent_servers = servers;
        loopback
    }

    pub fn host_port(&self) -> Option<u16> {
        let carrier = self.carrier.get_or_init(reserve_port).as_ref();
        carrier.map(|(port, _)| *port)
    }

    /// The host's address for a guest's, in the same family.
    fn carry(&self, guests: SocketAddr, is_six: bool) -> Result<SocketAddr> {
        let [high, low] = guests.port().to_be_bytes();
        let ip = Ipv4Addr::new(127, if is_six { SIX } else { FOUR }, high, low);
        let port = self.host_port().ok_or(Errno::ADDRNOTAVAIL)?;
        Ok(match guests {
            SocketAddr::V4(_) => (ip, port).into(),
            SocketAddr::V6(_) => (ip.to_ipv6_mapped(), port).into(),
        })
    }

    /// The guest's port that a host's address carries.
    pub fn port_in(&self, hosts: SocketAddr) -> Option<u16> {
        let IpAddr::V4(ip) = hosts.ip().to_canonical() else {
            return None;
        };
        let [127, FOUR | SIX, high, low] = ip.octets() else {
            return None;
        };
        (Some(hosts.port()) == self.host_port()).then_some(u16::from_be_bytes([high, low]))
    }

    /// A host's address as the guest knows it, on a socket that it may believe to speak IPv6.
    pub fn shown(&self, hosts: SocketAddr, is_six: bool) -> SocketAddr {
        let carried = self.port_in(hosts);
        let ip = match hosts {
            _ if is_six => Ipv6Addr::LOCALHOST.into(),
            _ if carried.is_none() => hosts.ip(),
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv4Addr::LOCALHOST.to_ipv6_mapped().into(),
        };
        (ip, carried.unwrap_or(hosts.port())).into()
    }

    /// Port 0 stands for any free one that is not among `opened`.
    pub fn bind(
        &self,
        socket: impl AsFd,
        mut address: SocketAddr,
        takes_both: bool,
        opened: &[u16],
    ) -> Result<()> {
        let (is_any, is_six) = (address.port() == 0, plain(address).is_ipv6());
        let mut state = self.state.lock();
        for _ in FREE_PORTS {
            if is_any {
                let next = FREE_PORTS.cycle().nth(state.free_ports_tried);
                state.free_ports_tried = (state.free_ports_tried + 1) % FREE_PORTS.len();
                address.set_port(next.unwrap_or_default());
                if opened.contains(&address.port()) {
                    continue;
                }
            }
            match rustix::net::bind(&socket, &self.carry(address, is_six)?) {
                Err(Errno::ADDRINUSE) if is_any => {}
                result => {
                    return result.map(|()| _ = state.bound.insert(address.port(), takes_both));
                }
            }
        }
        Err(Errno::ADDRINUSE)
    }

    pub fn connect(&self, socket: impl AsFd, to: SocketAddr) -> Result<()> {
        // Held until the call is noted, since another thread may accept it at once.
        let mut state = self.state.lock();
        let takes_both = state.bound.get(&to.port()).copied();
        let carried = self.carry(to, plain(to).is_ipv6() && takes_both != Some(true))?;
        let result = rustix::net::connect(&socket, &carried);
        let call = own_address(&socket).map(|from| [from, plain(carried)]);
        if takes_both.is_none() {
            state.missed.insert(to.port());
        } else if let (Err(Errno::INPROGRESS), Some(call)) = (result, call) {
            if state.calls.len() == MOST_CALLS {
                state.calls.pop_front();
            }
            state.calls.push_back(call);
        }
        result
    }

    /// Whether a connection that was just accepted may go to the guest. One to a port of the
    /// guest's own may only if a guest made it.
    pub fn admits(&self, accepted: impl AsFd, from: SocketAddr) -> bool {
        let Some(to) = own_address(accepted).filter(|to| self.port_in(*to).is_some()) else {
            return true;
        };
        let calls = &mut self.state.lock().calls;
        let found = calls.iter().rposition(|call| *call == [plain(from), to]);
        found.and_then(|index| calls.remove(index)).is_some()
    }

    /// Takes the ports that a guest tried to reach, and that no guest ever had.
    pub fn take_missed_ports(&self) -> Vec<u16> {
        let mut state = self.state.lock();
        let missed = std::mem::take(&mut state.missed).into_iter();
        Vec::from_iter(missed.filter(|port| !state.bound.contains_key(port)))
    }

    pub fn server_listens(&self, now: EmulatedInstant) {
        let mut state = self.state.lock();
        state.silent_servers = 0;
        state.clients.wake_all(now);
    }

    pub fn server_ended(&self, now: EmulatedInstant) {
        let mut state = self.state.lock();
        state.silent_servers = state.silent_servers.saturating_sub(1);
        state.clients.wake_all(now);
    }

    /// If not, the client is woken when that may have changed.
    pub fn may_start(&self, client: Waiter) -> bool {
        let mut state = self.state.lock();
        let must_wait = state.silent_servers > 0;
        state.clients.extend(must_wait.then_some(client));
        !must_wait
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    fn socket() -> OwnedFd {
        let (family, kind) = (AddressFamily::INET, SocketType::STREAM);
        rustix::net::socket_with(family, kind, SocketFlags::NONBLOCK, None).unwrap()
    }

    #[test]
    fn only_a_guest_reaches_a_guests_port_and_two_guests_may_have_the_same() {
        let address = SocketAddr::from(([127, 0, 0, 1], 80));
        let [(own, listener), _other] = [(); 2].map(|()| {
            let (loopback, listener) = (Loopback::default(), socket());
            loopback.bind(&listener, address, false, &[]).unwrap();
            rustix::net::listen(&listener, 2).unwrap();
            (loopback, TcpListener::from(listener))
        });
        let carried = listener.local_addr().unwrap();
        assert_eq!(own.shown(carried, false), address);

        listener.set_nonblocking(false).unwrap();
        let admits_next = || {
            let (accepted, from) = listener.accept().unwrap();
            own.admits(accepted, from)
        };
        let _stranger = TcpStream::connect(carried).unwrap();
        assert!(!admits_next());
        let guest = socket();
        assert_eq!(own.connect(&guest, address), Err(Errno::INPROGRESS));
        assert!(admits_next());
    }
}
