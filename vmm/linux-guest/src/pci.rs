//! A PCI bus with only its host bridge. Linux registers reserved and persistent memory as it sets
//! up PCI, so without one it would make no device of the memory that `memmap=` sets aside.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub(super) const ADDRESS_PORT: u16 = 0xcf8;
pub(super) const PORTS: Range<u16> = ADDRESS_PORT..DATA_PORT + 4;
const DATA_PORT: u16 = 0xcfc;
/// The enable bit, with zeros for the bus, the device and the function.
const BRIDGE: u32 = 1 << 31;
/// Intel's host bridge for virtual machines, which needs no driver.
const IDENTITY: u32 = 0x0d57_8086;
const CLASS: u32 = 0x0600_0000;

/// Configuration mechanism 1: one port takes an address, and another shows the register there.
#[derive(Default)]
pub(super) struct EmptyBus {
    address: AtomicU32,
}

impl EmptyBus {
    pub fn select(&self, address: u32) {
        self.address.store(address, Relaxed);
    }

    /// `port` is one of [`PORTS`].
    pub fn read(&self, port: u16, data: &mut [u8]) {
        let address = self.address.load(Relaxed);
        let register = match (address & !0xff, address & 0xfc) {
            _ if port < DATA_PORT => address,
            (BRIDGE, 0) => IDENTITY,
            (BRIDGE, 8) => CLASS,
            (BRIDGE, _) => 0,
            _ => u32::MAX,
        };
        let mut bytes = register.to_le_bytes().into_iter().skip((port % 4).into());
        data.fill_with(|| bytes.next().unwrap_or(0xff));
    }
}
