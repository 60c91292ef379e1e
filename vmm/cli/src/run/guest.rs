//! The one place where a run tells the two guests apart.

use tiervm_machine::guest::{Guest, Platform};

use super::Plan;
use crate::failure::Failure;

pub enum GuestConfig {}

impl GuestConfig {
    /// Checks that the job of the VM at `index` can run, and creates nothing.
    pub fn new(_plan: &Plan, _index: usize) -> Result<Self, Failure> {
        Err(Failure::host("this build has no guest"))
    }

    /// The size of the guest-physical address space.
    pub fn span(&self, _memory: u64) -> u64 {
        match *self {}
    }

    pub fn start(self, _platform: Platform) -> Result<Box<dyn Guest>, Failure> {
        match self {}
    }
}
