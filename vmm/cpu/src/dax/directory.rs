//! Which VMs may have each line of the coherent devices, as a snoop filter knows it.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tiervm_units::HUGE_BYTES;
use zerocopy::FromZeros;

use crate::LINE;

const LINES: usize = (HUGE_BYTES / LINE) as usize;

#[derive(FromZeros)]
struct Part {
    /// A bit for each VM.
    holders: [AtomicU64; LINES],
    /// The only holder has written the line.
    is_dirty: [AtomicBool; LINES],
}

/// One thread uses it at a time.
pub struct Directory {
    coherent: Vec<Range<u64>>,
    parts: Box<[OnceLock<Box<Part>>]>,
}

pub(crate) struct Line<'a> {
    holders: &'a AtomicU64,
    is_dirty: &'a AtomicBool,
}

impl Directory {
    /// For the devices at these offsets, which ascend.
    pub fn new(coherent: Vec<Range<u64>>) -> Self {
        let parts = coherent.last().map_or(0, |it| it.end.div_ceil(HUGE_BYTES));
        Self {
            parts: (0..parts).map(|_| OnceLock::new()).collect(),
            coherent,
        }
    }

    /// None on a device that is not coherent.
    pub(crate) fn line(&self, offset: u64) -> Option<Line<'_>> {
        self.coherent.iter().find(|it| it.contains(&offset))?;
        let empty = || Part::new_box_zeroed().expect("the directory fits in memory");
        let part = self.parts[(offset / HUGE_BYTES) as usize].get_or_init(empty);
        let index = (offset / LINE) as usize % LINES;
        Some(Line {
            holders: &part.holders[index],
            is_dirty: &part.is_dirty[index],
        })
    }
}

impl Line<'_> {
    pub fn is_held_by(&self, vm: u64) -> bool {
        self.holders.load(Relaxed) >> vm & 1 != 0
    }

    /// Gives `vm` the line. Unless it had it as it needs it, returns a bit for each other VM that must answer first.
    pub fn take(&self, vm: u64, writes: bool) -> Option<u64> {
        let (own, holders) = (1 << vm, self.holders.load(Relaxed));
        let others = holders & !own;
        if holders & own != 0 && !(writes && others != 0) {
            self.is_dirty.fetch_or(writes, Relaxed);
            return None;
        }
        self.holders
            .store(if writes { own } else { holders | own }, Relaxed);
        let was_dirty = self.is_dirty.swap(writes, Relaxed);
        Some(if writes || was_dirty { others } else { 0 })
    }

    /// The device has the latest bytes, and with `removes`, no cache has the line.
    pub fn clean(&self, removes: bool) {
        self.is_dirty.store(false, Relaxed);
        if removes {
            self.holders.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_needs_every_other_holder_and_a_read_only_a_writer() {
        let directory = Directory::new(vec![0..HUGE_BYTES, 2 * HUGE_BYTES..3 * HUGE_BYTES]);
        assert!(directory.line(HUGE_BYTES).is_none());
        let line = directory.line(2 * HUGE_BYTES + LINE).unwrap();
        for (vm, writes, answer) in [
            (0, false, Some(0)),
            (1, false, Some(0)),
            (0, false, None),
            (2, true, Some(0b011)),
            (2, true, None),
            (0, false, Some(0b100)),
            (1, false, Some(0)),
            (2, true, Some(0b011)),
        ] {
            assert_eq!(line.take(vm, writes), answer);
        }
        line.clean(false);
        assert_eq!(line.take(0, false), Some(0));
    }
}
