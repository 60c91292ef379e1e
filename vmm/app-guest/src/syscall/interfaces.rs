//! The guest's one network interface, as the requests of `ioctl` describe it.

use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use crate::thread::Thread;

/// The first field of `struct ifreq`. The answer follows it.
const NAME: [u8; 16] = *b"lo\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
const REQUEST_BYTES: u32 = 40;
const INDEX: i32 = 1;
const MTU: i32 = 65536;
const FLAGS: i32 = libc::IFF_UP | libc::IFF_LOOPBACK | libc::IFF_RUNNING;

fn sockaddr(family: u16, ip: [u8; 4]) -> Vec<u8> {
    [family.as_bytes(), &[0; 2], &ip, &[0; 8]].concat()
}

fn internet(ip: [u8; 4]) -> Vec<u8> {
    sockaddr(rustix::net::AddressFamily::INET.as_raw(), ip)
}

impl Thread {
    /// None if the request is not about interfaces.
    pub fn describe_interface(&self, request: u64, address: u64) -> Option<Result<()>> {
        let answer = match request {
            libc::SIOCGIFCONF => return Some(self.list_interfaces(address)),
            libc::SIOCGIFNAME => return Some(self.name_interface(address)),
            libc::SIOCGIFADDR | libc::SIOCGIFDSTADDR => internet([127, 0, 0, 1]),
            libc::SIOCGIFNETMASK => internet([255, 0, 0, 0]),
            libc::SIOCGIFBRDADDR => internet([0; 4]),
            libc::SIOCGIFHWADDR => sockaddr(libc::ARPHRD_LOOPBACK, [0; 4]),
            libc::SIOCGIFFLAGS => FLAGS.as_bytes().into(),
            libc::SIOCGIFINDEX => INDEX.as_bytes().into(),
            libc::SIOCGIFMTU => MTU.as_bytes().into(),
            _ => return None,
        };
        Some(self.space().get::<[u8; 16]>(address).and_then(|name| {
            (name[..3] == NAME[..3]).then_some(()).ok_or(Errno::NODEV)?;
            self.space().write(address, &[&name[..], &answer].concat())
        }))
    }

    fn list_interfaces(&self, address: u64) -> Result<()> {
        let [room, list]: [u64; 2] = self.space().get(address)?;
        let fits = room & u64::from(u32::MAX) >= REQUEST_BYTES.into();
        if list != 0 && fits {
            let entry = [&NAME[..], &internet([127, 0, 0, 1]), &[0; 8]].concat();
            self.space().write(list, &entry)?;
        }
        let length = REQUEST_BYTES * u32::from(list == 0 || fits);
        self.space().put(address, &length)
    }

    fn name_interface(&self, address: u64) -> Result<()> {
        let [.., index]: [i32; 5] = self.space().get(address)?;
        (index == INDEX).then_some(()).ok_or(Errno::NODEV)?;
        self.space().put(address, &NAME)
    }
}
