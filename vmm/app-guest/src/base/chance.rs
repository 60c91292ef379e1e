//! What differs from run to run on a real machine, unless a seed is to decide it.

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use rustix::io::{Errno, Result};
use rustix::rand::{GetRandomFlags, getrandom};

use super::ids::ProcessId;

/// All have as many digits.
const SEEDED_IDS: std::ops::Range<ProcessId> = 1000..2000;

pub struct Chance {
    seeded: Option<Mutex<SmallRng>>,
    /// With no seed it is the VMM's own, so that a pid file names something that can be signalled.
    pub first_process: ProcessId,
}

impl Chance {
    pub fn new(seed: Option<u64>) -> Self {
        let mut seeded = seed.map(SmallRng::seed_from_u64);
        Self {
            first_process: (seeded.as_mut()).map_or(std::process::id().cast_signed(), |it| {
                it.random_range(SEEDED_IDS)
            }),
            seeded: seeded.map(Mutex::new),
        }
    }

    pub fn is_seeded(&self) -> bool {
        self.seeded.is_some()
    }

    pub fn fill(&self, mut bytes: &mut [u8]) -> Result<()> {
        if let Some(seeded) = &self.seeded {
            seeded.lock().fill_bytes(bytes);
            return Ok(());
        }
        while !bytes.is_empty() {
            match getrandom(&mut *bytes, GetRandomFlags::empty()) {
                Err(Errno::INTR) => {}
                filled => bytes = &mut bytes[filled?..],
            }
        }
        Ok(())
    }
}
