//! Which of the machine's frames are free. That matters only where DRAM is a direct-mapped cache.
//!
//! The free frames stand in a row, which starts in order. One that is freed goes to its head, as in Linux.

use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustc_hash::FxHashMap;

pub(crate) struct MachineFrames {
    count: u32,
    /// The row's head.
    taken: u32,
    /// The places in the row that do not hold the frame of their own number.
    row: FxHashMap<u32, u32>,
    /// If a frame is taken from anywhere in the row.
    random: Option<SmallRng>,
}

impl MachineFrames {
    pub fn new(count: u64, seed: Option<u64>) -> Self {
        Self {
            count: count.try_into().unwrap_or(u32::MAX),
            taken: 0,
            row: FxHashMap::default(),
            random: seed.map(SmallRng::seed_from_u64),
        }
    }

    pub fn take(&mut self) -> u32 {
        let head = self.taken;
        self.taken += 1;
        let first = self.row.remove(&head).unwrap_or(head);
        // VMs that take the last frame at once may both get one.
        let places = head..self.count.max(self.taken);
        match self.random.as_mut().map(|it| it.random_range(places)) {
            Some(place) if place != head => self.row.insert(place, first).unwrap_or(place),
            _ => first,
        }
    }

    pub fn free(&mut self, frame: u32) {
        self.taken -= 1;
        if frame != self.taken {
            self.row.insert(self.taken, frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_order_the_last_to_be_freed_comes_first() {
        let mut frames = MachineFrames::new(8, None);
        assert_eq!([(); 4].map(|()| frames.take()), [0, 1, 2, 3]);
        frames.free(2);
        frames.free(0);
        assert_eq!([(); 3].map(|()| frames.take()), [0, 2, 4]);
    }

    #[test]
    fn at_random_no_frame_is_given_out_twice() {
        let mut frames = MachineFrames::new(100, Some(1));
        let mut taken = Vec::from_iter((0..60).map(|_| frames.take()));
        assert!(taken.iter().any(|it| *it >= 60));
        taken.drain(..30).for_each(|it| frames.free(it));
        taken.extend((0..70).map(|_| frames.take()));
        taken.sort_unstable();
        assert_eq!(taken, Vec::from_iter(0..100));
    }
}
