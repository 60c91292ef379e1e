//! Attaches to a tap device that the user has made.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use tiervm_devices::virtio::Net;

use crate::Error;

pub struct Tap {
    pub(super) device: Net,
}

impl Tap {
    /// The device must exist: attaching would otherwise create one, and change the host.
    pub fn open(name: &str) -> Result<Self, Error> {
        let unusable = |why: &dyn std::fmt::Display| {
            Error::Invalid(format!(
                "cannot use {name:?} as a tap device ({why}); make one with `sudo ip tuntap add \
                 NAME mode tap user $USER`, on the nested host if the run is nested"
            ))
        };
        let is_plain = name.len() < libc::IFNAMSIZ && !name.contains(['/', '%']);
        let index = fs::read_to_string(format!("/sys/class/net/{name}/ifindex")).ok();
        let index = index
            .filter(|_| is_plain)
            .and_then(|index| index.trim().parse::<u32>().ok());
        let index = index.ok_or_else(|| unusable(&"there is no such interface"))?;
        let file = attach(name).map_err(|cause| unusable(&cause))?;
        // Locally administered, and different for each tap device of the host.
        let [a, b, c, d] = index.to_be_bytes();
        Ok(Self {
            device: Net::new(file, [0x02, b't', a, b, c, d]),
        })
    }
}

#[expect(unsafe_code, reason = "an ioctl that no crate wraps")]
fn attach(name: &str) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let flags = i16::try_from(libc::IFF_TAP | libc::IFF_NO_PI).map_err(io::Error::other)?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags },
    };
    request
        .ifr_name
        .iter_mut()
        .zip(name.bytes())
        .for_each(|(to, from)| *to = from.cast_signed());
    // SAFETY: the first request reads and writes one `ifreq`, and the second takes a number. It
    // turns off the offloads that an earlier user of the device may have left on.
    let failed = unsafe {
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) < 0
            || libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, 0_u64) < 0
    };
    if failed {
        Err(io::Error::last_os_error())
    } else {
        Ok(file)
    }
}
