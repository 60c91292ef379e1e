//! The ways in which any thread reaches a vCPU's thread, with no lock held.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use rustix::event::EventfdFlags;

#[derive(Default)]
pub struct Doorbell {
    /// It exists once the thread has started.
    event: OnceLock<OwnedFd>,
    pub kicked: AtomicBool,
}

impl Doorbell {
    pub fn reserve_descriptor(&self) -> io::Result<()> {
        if self.event.get().is_none() {
            let event = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            self.event.get_or_init(|| event);
        }
        Ok(())
    }

    pub fn ring(&self) {
        if let Some(event) = self.event.get() {
            // It fails only if it has been rung 2^64 times unanswered.
            let _ = rustix::io::write(event, &1_u64.to_ne_bytes());
        }
    }

    /// Blocks until it is rung or a descriptor is ready, and says whether one is. -1 is no timeout.
    pub fn wait(&self, descriptors: &mut [libc::pollfd], timeout_ms: libc::c_int) -> bool {
        let event = self.event.get().expect("a started thread has a doorbell");
        let mut all = descriptors.to_vec();
        all.push(libc::pollfd {
            fd: event.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        });
        poll(&mut all, timeout_ms);
        if all.pop().is_some_and(|bell| bell.revents != 0) {
            let _ = rustix::io::read(event, &mut [0; 8]);
        }
        descriptors.copy_from_slice(&all);
        descriptors.iter().any(|entry| entry.revents != 0)
    }
}

/// Whether a descriptor is ready now.
pub fn any_ready(descriptors: &mut [libc::pollfd]) -> bool {
    poll(descriptors, 0);
    descriptors.iter().any(|entry| entry.revents != 0)
}

/// A failure, which is an interruption, leaves nothing ready.
#[expect(unsafe_code, reason = "a system call that no crate wraps")]
fn poll(descriptors: &mut [libc::pollfd], timeout_ms: libc::c_int) {
    descriptors.iter_mut().for_each(|entry| entry.revents = 0);
    if !descriptors.is_empty() {
        // SAFETY: the pointer and the length describe one live slice.
        unsafe { libc::poll(descriptors.as_mut_ptr(), descriptors.len() as _, timeout_ms) };
    }
}
