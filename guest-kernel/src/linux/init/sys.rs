//! Safe forms of the few system calls that only init makes.

#![expect(unsafe_code, reason = "system calls that no crate wraps")]

use std::ffi::CString;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;

use rustix::fs::{Mode, OFlags};
use rustix::process::Pid;

/// Tells the device of freed slots, so that the tier frees them too.
const SWAP_FLAG_DISCARD: i32 = 0x1_0000;
const SWAP_FLAG_DISCARD_PAGES: i32 = 0x4_0000;

fn checked(result: i32) -> io::Result<i32> {
    match result {
        0.. => Ok(result),
        _ => Err(io::Error::last_os_error()),
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub(super) fn mount(kind: &str, place: &Path) -> io::Result<()> {
    mount_with(Path::new(kind), place, 0)
}

pub(super) fn bind(source: &Path, place: &Path) -> io::Result<()> {
    mount_with(source, place, libc::MS_BIND)
}

/// The source doubles as the file system's type, which a bind mount ignores.
fn mount_with(source: &Path, place: &Path, flags: u64) -> io::Result<()> {
    let (source, place) = (c_path(source)?, c_path(place)?);
    // SAFETY: the strings outlive the call, and options may be null.
    let result = unsafe {
        libc::mount(
            source.as_ptr(),
            place.as_ptr(),
            source.as_ptr(),
            flags,
            ptr::null(),
        )
    };
    checked(result).map(drop)
}

pub(super) fn swap_on(device: &Path) -> io::Result<()> {
    let (device, flags) = (c_path(device)?, SWAP_FLAG_DISCARD | SWAP_FLAG_DISCARD_PAGES);
    // SAFETY: the string outlives the call.
    checked(unsafe { libc::swapon(device.as_ptr(), flags) }).map(drop)
}

pub(super) fn raise_loopback() -> io::Result<()> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: i16::try_from(libc::IFF_UP).map_err(io::Error::other)?,
        },
    };
    request.ifr_name[..2].copy_from_slice(&b"lo".map(u8::cast_signed));
    // SAFETY: this request reads one `ifreq`.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &request) }).map(drop)
}

/// Returns the master and the slave.
pub(super) fn open_pseudo_terminal() -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let master = rustix::fs::open("/dev/ptmx", flags, Mode::empty())?;
    // SAFETY: neither call takes a pointer, and the second returns a descriptor that is ours alone.
    let slave = unsafe {
        checked(libc::unlockpt(master.as_raw_fd()))?;
        OwnedFd::from_raw_fd(checked(libc::ioctl(
            master.as_raw_fd(),
            libc::TIOCGPTPEER,
            flags.bits(),
        ))?)
    };
    Ok((master, slave))
}

/// Does nothing if the process has ended.
pub(super) fn signal(process: Pid, signal: u8) {
    // SAFETY: no pointers are involved.
    unsafe { libc::kill(process.as_raw_pid(), signal.into()) };
}

/// Does what the terminal's key for that signal would.
pub(super) fn signal_foreground(master: &OwnedFd, signal: u8) {
    // SAFETY: this request takes a number.
    unsafe { libc::ioctl(master.as_raw_fd(), libc::TIOCSIG, u64::from(signal)) };
}

pub(super) fn kill_all_others() {
    assert!(super::is_this_process(), "only init ends every process");
    // SAFETY: no pointers are involved.
    unsafe { libc::kill(-1, libc::SIGKILL) };
}
