//! Virtio 1.2 devices on the MMIO transport, with split queues.
//!
//! The driver is not trusted. Whatever breaks the specification's rules for queues puts that one
//! device in the needs-reset state, where it touches no guest memory until the driver resets it.
//! Devices reach their buffers by plain loads and stores, so far pages fault back as for any thread.

mod balloon;
mod block;
mod console;
mod mmio;
mod net;
mod ninep;
mod queues;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::RawFd;

pub use balloon::Balloon;
pub use block::{Block, Disk, Storage};
pub use console::Console;
pub use mmio::{REGISTER_BYTES, Transport};
pub use net::Net;
pub use ninep::{Folders, View};
use queues::Queues;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The device has stopped until its driver resets it; the run can go on.
    #[error("its driver {0}")]
    Driver(&'static str),
    /// The run cannot go on.
    #[error(transparent)]
    Host(#[from] io::Error),
}

pub trait Device: Send {
    fn description(&self) -> Description;

    /// Does all the work that it can without blocking. It is called when the driver notifies any
    /// queue, and when [`Description::source`] becomes ready.
    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error>;

    /// Forgets the requests in flight and all that the driver has set up.
    fn reset(&mut self) {}
}

/// What stays the same for a device's whole life.
pub struct Description {
    id: u32,
    /// Device-specific feature bits, by number.
    features: Vec<u32>,
    queues: usize,
    configuration: Vec<u8>,
    /// A host descriptor to watch, edge-triggered.
    source: Option<RawFd>,
}

/// None where a non-blocking call would have blocked.
fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
