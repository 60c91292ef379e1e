//! The host's side of a signalfd: an eventfd that is readable while one of its signals is pending.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::abi::SignalSet;

pub struct SignalFile {
    event: Arc<File>,
    mask: AtomicU64,
    is_readable: AtomicBool,
}

impl SignalFile {
    pub fn new(event: Arc<File>) -> Arc<Self> {
        Arc::new(Self {
            event,
            mask: AtomicU64::new(0),
            is_readable: AtomicBool::new(false),
        })
    }

    pub fn mask(&self) -> SignalSet {
        SignalSet(self.mask.load(SeqCst))
    }

    pub fn set_mask(&self, mask: SignalSet) {
        self.mask.store((mask - SignalSet::UNBLOCKABLE).0, SeqCst);
    }

    pub fn show(&self, pending: SignalSet) {
        let is_readable = pending.0 & self.mask().0 != 0;
        // Neither call can fail on a counter that is only ever zero or one.
        let _ = match (self.is_readable.swap(is_readable, SeqCst), is_readable) {
            (false, true) => rustix::io::write(&self.event, &1_u64.to_ne_bytes()),
            (true, false) => rustix::io::read(&self.event, &mut [0; 8]),
            _ => Ok(0),
        };
    }
}
