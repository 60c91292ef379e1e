//! A small binding of userfaultfd, for one mapping of shared memory.
//!
//! Nothing here wakes a faulting thread but [`Userfault::wake`], so that the pager can finish its
//! books first.

#![expect(unsafe_code, reason = "the binding of userfaultfd")]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;

use linux_raw_sys::{general as sys, ioctl};
use rustix::io::Errno;
use rustix::mm::UserfaultfdFlags;
use tiervm_units::{Page, PageRange};
use vm_memory::MmapRegion;

use crate::clock::HostThread;
use crate::error::{Error, Result, failed_to};
use crate::locks::assert_unlocked;

const USERFAULTFD_IOC_NEW: libc::c_ulong = 0xAA00;
/// The kernel promises only one of them: for a missing page, or for a protected one.
const WRITE_FLAGS: u32 = sys::UFFD_PAGEFAULT_FLAG_WRITE | sys::UFFD_PAGEFAULT_FLAG_WP;
const WRITEPROTECT_MODE_WP: u64 = 1;
const WRITEPROTECT_MODE_DONTWAKE: u64 = 2;

#[derive(Clone, Copy, Debug)]
pub struct PageFault {
    pub page: Page,
    pub write: bool,
    pub thread: HostThread,
}

pub struct Userfault {
    fd: OwnedFd,
    mapping: Arc<MmapRegion>,
}

/// Not `UFFD_USER_MODE_ONLY`, which anyone may have: KVM faults from kernel mode.
fn open() -> Result<OwnedFd> {
    // SAFETY: the call only creates a descriptor.
    match unsafe { rustix::mm::userfaultfd(UserfaultfdFlags::CLOEXEC) } {
        Ok(fd) => return Ok(fd),
        Err(Errno::NOSYS) => return Err(Error::UserfaultUnsupported),
        Err(Errno::PERM | Errno::ACCESS) => {}
        Err(error) => return Err(failed_to("open userfaultfd")(error)),
    }
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/userfaultfd")
        .map_err(|_| Error::UserfaultDenied)?;
    // SAFETY: this request takes flags by value and touches no memory.
    let fd = unsafe { libc::ioctl(device.as_raw_fd(), USERFAULTFD_IOC_NEW, libc::O_CLOEXEC) };
    if fd < 0 {
        return Err(Error::UserfaultDenied);
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

impl Userfault {
    /// Takes over the missing-page and write-protect faults of `mapping`.
    pub(crate) fn register(mapping: Arc<MmapRegion>) -> Result<Self> {
        let this = Self {
            fd: open()?,
            mapping,
        };
        let features = sys::UFFD_FEATURE_MISSING_SHMEM
            | sys::UFFD_FEATURE_WP_HUGETLBFS_SHMEM
            | sys::UFFD_FEATURE_THREAD_ID;
        let mut api = sys::uffdio_api {
            api: sys::UFFD_API.into(),
            features: features.into(),
            ioctls: 0,
        };
        // SAFETY: the request and its argument match.
        unsafe { this.request(ioctl::UFFDIO_API, &mut api) }
            .map_err(|_| Error::UserfaultUnsupported)?;
        let mut register = sys::uffdio_register {
            range: sys::uffdio_range {
                start: this.base(),
                len: this.mapping.size() as u64,
            },
            mode: (sys::UFFDIO_REGISTER_MODE_MISSING | sys::UFFDIO_REGISTER_MODE_WP).into(),
            ioctls: 0,
        };
        // SAFETY: the request and its argument match, and the range is the mapping that we keep.
        unsafe { this.request(ioctl::UFFDIO_REGISTER, &mut register) }
            .map_err(|_| Error::UserfaultUnsupported)?;
        Ok(this)
    }

    /// Blocks until a thread faults.
    pub fn next_fault(&self) -> Result<PageFault> {
        assert_unlocked();
        let mut message = [0_u8; size_of::<sys::uffd_msg>()];
        rustix::io::retry_on_intr(|| rustix::io::read(&self.fd, &mut message))
            .map_err(failed_to("read a page fault"))?;
        // SAFETY: the buffer has a message's size, and any bits make a valid one. No other event
        // was asked for, so it is a page fault, and with a thread id.
        let (fault, thread) = unsafe {
            let message = message.as_ptr().cast::<sys::uffd_msg>().read_unaligned();
            (message.arg.pagefault, message.arg.pagefault.feat.ptid)
        };
        let page = Page::containing(fault.address.wrapping_sub(self.base()))
            .ok_or_else(|| failed_to("report a fault inside guest RAM")(Errno::FAULT))?;
        Ok(PageFault {
            page,
            write: fault.flags & u64::from(WRITE_FLAGS) != 0,
            thread: HostThread(thread.cast_signed()),
        })
    }

    /// Fills missing pages from `page` on, each in one step, write-protected if asked.
    pub fn fill(&self, page: Page, data: &[u8], protected: bool) -> Result<()> {
        let protection = u32::from(protected) * sys::UFFDIO_COPY_MODE_WP;
        let mut copy = sys::uffdio_copy {
            dst: self.base() + page.address(),
            src: data.as_ptr() as u64,
            len: data.len() as u64,
            mode: (sys::UFFDIO_COPY_MODE_DONTWAKE | protection).into(),
            copy: 0,
        };
        // `EEXIST` is an error here: the books say that the page is missing, so what stands in
        // its place is not the guest's data.
        // SAFETY: the request and its argument match, the source has that length, and the kernel
        // writes only to the registered mapping.
        unsafe { self.request(ioctl::UFFDIO_COPY, &mut copy) }.map_err(failed_to("fill a page"))
    }

    /// Allocates missing pages and maps them. After an error some may be there.
    pub(crate) fn fill_zeros(&self, range: PageRange) -> io::Result<()> {
        let mut zeros = sys::uffdio_zeropage {
            range: self.addresses(range),
            mode: sys::UFFDIO_ZEROPAGE_MODE_DONTWAKE.into(),
            zeropage: 0,
        };
        // SAFETY: the request and its argument match.
        unsafe { self.request(ioctl::UFFDIO_ZEROPAGE, &mut zeros) }
    }

    /// When this returns, no CPU can write to the range without a fault.
    pub fn protect(&self, range: PageRange) -> Result<()> {
        self.set_protection(range, WRITEPROTECT_MODE_WP)
    }

    pub fn unprotect(&self, range: PageRange) -> Result<()> {
        self.set_protection(range, WRITEPROTECT_MODE_DONTWAKE)
    }

    /// Lets the threads that wait for `page` try again.
    pub fn wake(&self, page: Page) -> Result<()> {
        // SAFETY: the request and its argument match.
        unsafe { self.request(ioctl::UFFDIO_WAKE, &mut self.addresses(page.into())) }
            .map_err(failed_to("wake a faulting thread"))
    }

    fn set_protection(&self, range: PageRange, mode: u64) -> Result<()> {
        let range = self.addresses(range);
        let mut change = sys::uffdio_writeprotect { range, mode };
        // SAFETY: the request and its argument match.
        unsafe { self.request(ioctl::UFFDIO_WRITEPROTECT, &mut change) }
            .map_err(failed_to("change the write protection of pages"))
    }

    fn base(&self) -> u64 {
        self.mapping.as_ptr() as u64
    }

    fn addresses(&self, range: PageRange) -> sys::uffdio_range {
        sys::uffdio_range {
            start: self.base() + range.start.address(),
            len: range.bytes(),
        }
    }

    /// # Safety
    /// `T` must be the structure that `request` takes, and pointers in it must be valid.
    unsafe fn request<T>(&self, request: u32, argument: &mut T) -> io::Result<()> {
        assert_unlocked();
        loop {
            let argument = std::ptr::from_mut(argument);
            // SAFETY: the caller vouches for the argument.
            if unsafe { libc::ioctl(self.fd.as_raw_fd(), request.into(), argument) } == 0 {
                return Ok(());
            }
            let error = io::Error::last_os_error();
            if !matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR)) {
                return Err(error);
            }
        }
    }
}
