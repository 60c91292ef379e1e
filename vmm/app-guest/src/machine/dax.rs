//! The run's DAX devices in this VM's physical address space, where they follow the kernel's pages.

use std::fs::File;
use std::ops::Range;

use rustix::fs::MemfdFlags;
use tiervm_clock::dax::Port;
use tiervm_units::{HUGE_BYTES, Page};

use super::Machine;
use crate::base::Error;

pub struct Dax {
    pub port: Port,
    /// The guest-physical address of the first device.
    base: u64,
    /// For each device, an empty file that takes its locks.
    pub lock_files: Vec<File>,
}

impl Dax {
    pub fn frame_at(&self, offset: u64) -> Page {
        Page::containing(self.base + offset).expect("it was checked to lie in the address space")
    }

    pub fn offset_of(&self, frame: Page) -> u64 {
        frame.address() - self.base
    }

    /// The port's offsets for a part of the device with this number, as far as that reaches.
    pub fn offsets(&self, number: usize, part: Range<u64>) -> Range<u64> {
        let device = &self.port.devices()[number];
        let [start, end] =
            [part.start, part.end].map(|it| device.offsets.start + it.min(device.bytes()));
        start..end
    }
}

impl Machine {
    pub fn attach_dax(&self, port: Port) -> Result<Dax, Error> {
        let (address, bytes, _) = self.system.extent();
        let (base, mut lock_files) = ((address + bytes).next_multiple_of(HUGE_BYTES), Vec::new());
        for device in port.devices() {
            let memory = (port.slice(device.offsets.clone()))
                .filter(|_| base + device.offsets.end <= super::system_memory::physical_bytes());
            let host = memory.ok_or(Error::DaxOutOfReach)?.ptr_guard_mut().as_ptr();
            self.add_slot(base + device.offsets.start, device.bytes(), host)?;
            let file = rustix::fs::memfd_create("dax-locks", MemfdFlags::CLOEXEC)
                .map_err(|cause| Error::host("make a DAX device")(cause.into()))?;
            lock_files.push(file.into());
        }
        Ok(Dax {
            port,
            base,
            lock_files,
        })
    }
}
