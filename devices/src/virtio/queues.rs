//! Takes checked requests from a device's queues, and hands them back.

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

use virtio_bindings::virtio_mmio::VIRTIO_MMIO_INT_VRING;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::desc::split::Descriptor;
use virtio_queue::{DescriptorChain, Queue, QueueOwnedT, QueueT, Reader, Writer};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use super::Error;
use super::mmio::Interrupt;

pub(super) const LONGEST_QUEUE: u16 = 256;
const OUTSIDE: Error = Error::Driver("named a buffer outside RAM");

type Chain<'a> = DescriptorChain<&'a GuestMemoryMmap>;

pub struct Queues<'a> {
    pub(super) ram: &'a GuestMemoryMmap,
    /// None until the driver makes a queue ready.
    pub(super) queues: &'a mut [Option<Queue>],
    pub(super) interrupt: &'a Interrupt,
    pub(super) features: u64,
}

/// A descriptor chain whose buffers all lie in RAM, as one stream each way.
pub(super) struct Request<'a> {
    pub head: u16,
    pub input: Reader<'a>,
    pub output: Writer<'a>,
}

/// A descriptor chain that only names ranges of RAM.
pub(super) struct Report {
    pub head: u16,
    pub ranges: Vec<Range<u64>>,
}

impl<'a> Queues<'a> {
    pub(super) fn has_feature(&self, bit: u32) -> bool {
        self.features & 1 << bit != 0
    }

    fn next_chain(&mut self, index: usize) -> Result<Option<Chain<'a>>, Error> {
        let Some(queue) = &mut self.queues[index] else {
            return Ok(None);
        };
        let available = queue.iter(self.ram);
        let mut available = available.map_err(|_| Error::Driver("overran a queue"))?;
        let Some(chain) = available.next() else {
            return Ok(None);
        };
        check_shape(chain.clone())?;
        Ok(Some(chain))
    }

    pub(super) fn pop(&mut self, index: usize) -> Result<Option<Request<'a>>, Error> {
        let Some(chain) = self.next_chain(index)? else {
            return Ok(None);
        };
        let outside = |_| OUTSIDE;
        Ok(Some(Request {
            head: chain.head_index(),
            input: chain.clone().reader(self.ram).map_err(outside)?,
            output: chain.writer(self.ram).map_err(outside)?,
        }))
    }

    pub(super) fn pop_report(&mut self, index: usize) -> Result<Option<Report>, Error> {
        let Some(chain) = self.next_chain(index)? else {
            return Ok(None);
        };
        let checked = |buffer: Descriptor| {
            let is_inside = self.ram.check_range(buffer.addr(), buffer.len() as usize);
            is_inside.then(|| buffer.addr().0..buffer.addr().0 + u64::from(buffer.len()))
        };
        let head = chain.head_index();
        let ranges: Option<_> = chain.writable().map(checked).collect();
        Ok(Some(Report {
            head,
            ranges: ranges.ok_or(OUTSIDE)?,
        }))
    }

    /// Undoes the last [`Self::pop`] from this queue.
    pub(super) fn put_back(&mut self, index: usize) {
        if let Some(queue) = &mut self.queues[index] {
            queue.go_to_previous_position();
        }
    }

    pub(super) fn complete(
        &mut self,
        index: usize,
        head: u16,
        written: usize,
    ) -> Result<(), Error> {
        let Some(queue) = &mut self.queues[index] else {
            return Ok(());
        };
        let written = u32::try_from(written).map_err(|_| Error::Driver("made a huge request"))?;
        let broken = || Error::Driver("broke a queue");
        queue
            .add_used(self.ram, head, written)
            .map_err(|_| broken())?;
        // The driver turns interrupts on and then looks at the ring; this is the mirror image.
        fence(Ordering::SeqCst);
        let flags = self
            .ram
            .load::<u16>(GuestAddress(queue.avail_ring()), Ordering::Relaxed);
        if u32::from(flags.map_err(|_| broken())?) & VRING_AVAIL_F_NO_INTERRUPT == 0 {
            self.interrupt.raise(VIRTIO_MMIO_INT_VRING)?;
        }
        Ok(())
    }
}

/// The iterator ends quietly at a loop or a wild index, and half a request must not be served.
fn check_shape(chain: Chain) -> Result<(), Error> {
    let mut is_writing = false;
    for descriptor in chain.take(LONGEST_QUEUE.into()) {
        if is_writing && !descriptor.is_write_only() {
            return Err(Error::Driver("put a readable buffer after a writable one"));
        }
        is_writing = descriptor.is_write_only();
        if !descriptor.has_next() {
            return Ok(());
        }
    }
    Err(Error::Driver("made a descriptor chain with no end"))
}

impl Request<'_> {
    pub fn read(&mut self, into: &mut [u8]) -> Result<(), Error> {
        self.input
            .read_exact(into)
            .map_err(|_| Error::Driver("sent too short a request"))
    }

    /// The rest of the input, which may be at most `limit` bytes.
    pub fn read_all(&mut self, limit: usize) -> Result<Vec<u8>, Error> {
        if self.input.available_bytes() > limit {
            return Err(Error::Driver("sent too long a request"));
        }
        let mut bytes = vec![0; self.input.available_bytes()];
        self.read(&mut bytes)?;
        Ok(bytes)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.output
            .write_all(bytes)
            .map_err(|_| Error::Driver("left no room for a reply"))
    }
}
