//! The traffic on DRAM and the tiers. Some move whole blocks of several lines.

use super::Source;
use super::dram_cache::{DramCache, Lookup};
use crate::spent::PLACES;
use crate::{Device, LINE, Traffic, slot};

/// The blocks that a device holds while their lines come and go.
const BUFFERED: usize = 64;

pub struct Devices {
    /// How many lines are in each one's block, as a power of two.
    shifts: [u32; PLACES],
    /// For reads and for writes: a block, and a bit for each of its lines that has been moved.
    buffers: [[(u64, u64); BUFFERED]; 2],
    bytes: [[u64; 2]; PLACES],
    /// The reads that have hit and missed DRAM, where that is a cache.
    pub lookups: [u64; 2],
}

impl Default for Devices {
    fn default() -> Self {
        Self {
            shifts: [0; PLACES],
            buffers: [[(0, 0); BUFFERED]; 2],
            bytes: [[0; 2]; PLACES],
            lookups: [0; 2],
        }
    }
}

impl Devices {
    pub fn describe(&mut self, devices: &[Device]) {
        for (shift, device) in self.shifts.iter_mut().zip(devices) {
            *shift = (device.block / LINE).clamp(1, 64).ilog2();
        }
    }

    /// Whether the line needed a block of its own.
    #[inline(always)]
    fn moves(&mut self, place: usize, line: u64, way: usize) -> bool {
        let shift = self.shifts[place];
        if shift > 0 {
            let (block, bit) = (line >> shift, 1 << (line % (1 << shift)));
            let held = &mut self.buffers[way][slot(block, BUFFERED)];
            if held.0 == block && held.1 & bit == 0 {
                held.1 |= bit;
                return false;
            }
            *held = (block, bit);
        }
        self.bytes[place][way] += LINE << shift;
        true
    }

    #[inline(always)]
    pub fn read(&mut self, place: usize, line: u64) -> Source {
        match self.moves(place, line, 0) {
            true => Source::read(place),
            false => Source::DEVICE_BUFFER,
        }
    }

    pub fn write(&mut self, place: usize, line: u64) -> Source {
        self.moves(place, line, 1);
        Source::write(place)
    }

    /// A read or a write through DRAM as a cache. Returns the place that had the line, and its source.
    #[inline(never)]
    pub fn through(&mut self, cache: &DramCache, line: u64, writes: bool) -> (usize, Source) {
        let (lookup, from_dram) = (cache.look_up(line, writes), self.read(0, line));
        self.lookups[usize::from(lookup != Lookup::Hit)] += u64::from(!writes);
        let found = match lookup {
            Lookup::Hit => (0, from_dram),
            Lookup::Miss(evicted) => {
                evicted.map(|it| self.write(cache.tier, it));
                self.write(0, line);
                (cache.tier, self.read(cache.tier, line))
            }
        };
        match writes {
            true => (found.0, self.write(0, line)),
            false => found,
        }
    }

    /// Hands over what has been moved since the last call.
    pub fn report(&mut self, traffic: &mut [Traffic]) {
        for (traffic, bytes) in traffic.iter_mut().zip(&mut self.bytes) {
            [traffic.read, traffic.written] = std::mem::take(bytes);
        }
    }
}
