//! A tier as the guest's swap device: its pages go to the tier's own store, with its timing.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use tiervm_devices::virtio::Storage;
use tiervm_devices::{Slot, StoreError};
use tiervm_guest::{GuestEvent, Platform};
use tiervm_settings::round_duration;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, PageData};

use crate::layout::SwapTier;

/// After this many reads, their mean time is compared with the model's.
const READS_TIMED: u32 = 256;
const TOLERATED_EXCESS: f64 = 1.1;

pub(super) struct Swap {
    tier: SwapTier,
    platform: Platform,
    /// The first page, which makes the device a swap area. It is no traffic of the tier's.
    header: Box<PageData>,
    slots: HashMap<u64, Slot>,
    timed: Timed,
}

#[derive(Default)]
struct Timed {
    reads: u32,
    modelled: Duration,
    actual: Duration,
}

impl Swap {
    pub(super) fn new(tier: SwapTier, platform: &Platform) -> Self {
        let (version, last_page) = (1_u32, tier.bytes / PAGE_BYTES - 1);
        let mut header = Box::new([0; PAGE_SIZE]);
        header[1024..1028].copy_from_slice(&version.to_le_bytes());
        header[1028..1032].copy_from_slice(&last_page.to_le_bytes()[..4]);
        header[PAGE_SIZE - 10..].copy_from_slice(b"SWAPSPACE2");
        Self {
            tier,
            platform: platform.clone(),
            header,
            slots: HashMap::new(),
            timed: Timed::default(),
        }
    }

    fn free(&mut self, page: u64) {
        if let Some(slot) = self.slots.remove(&page) {
            self.platform.memory.swap_free(self.tier.id, slot);
        }
    }
}

impl Storage for Swap {
    fn bytes(&self) -> u64 {
        self.tier.bytes
    }

    fn block_bytes(&self) -> u32 {
        4096
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&mut self, offset: u64, into: &mut [u8]) -> io::Result<Instant> {
        let (arrived, now) = (Instant::now(), self.platform.clock.now());
        let mut due = arrived;
        for (page, data) in (offset / PAGE_BYTES..).zip(into.as_chunks_mut().0) {
            match self.slots.get(&page) {
                Some(&slot) => {
                    let delay = self.platform.memory.swap_in(self.tier.id, slot, data, now);
                    due = due.max(arrived + delay.map_err(io::Error::other)?);
                }
                None if page == 0 => *data = *self.header,
                None => data.fill(0),
            }
        }
        Ok(due)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<Option<Instant>> {
        let (arrived, now) = (Instant::now(), self.platform.clock.now());
        let mut due = arrived;
        for (page, data) in (offset / PAGE_BYTES..).zip(data.as_chunks().0) {
            if page == 0 {
                *self.header = *data;
                continue;
            }
            self.free(page);
            match self.platform.memory.swap_out(self.tier.id, data, now) {
                Ok((slot, delay)) => {
                    self.slots.insert(page, slot);
                    due = due.max(arrived + delay);
                }
                // Other VMs have filled the tier. Linux keeps the page and tries again later.
                Err(StoreError::Full) => return Ok(None),
                Err(error) => return Err(io::Error::other(error)),
            }
        }
        Ok(Some(due))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&mut self, offset: u64, bytes: u64) {
        (offset / PAGE_BYTES..(offset + bytes) / PAGE_BYTES).for_each(|page| self.free(page));
    }

    fn finished_read(&mut self, arrived: Instant, due: Instant) {
        let timed = &mut self.timed;
        if timed.reads == READS_TIMED || self.slots.is_empty() {
            return;
        }
        timed.reads += 1;
        timed.modelled += due - arrived;
        timed.actual += arrived.elapsed();
        if timed.reads == READS_TIMED && timed.actual > timed.modelled.mul_f64(TOLERATED_EXCESS) {
            (self.platform.events)(GuestEvent::Warning(format!(
                "a swap read from tier {:?} took {} on this host, where {} was due, and the \
                 guest's interrupt comes on top; the app guest has no such floor",
                self.tier.name,
                round_duration(timed.actual / READS_TIMED),
                round_duration(timed.modelled / READS_TIMED),
            )));
        }
    }
}
