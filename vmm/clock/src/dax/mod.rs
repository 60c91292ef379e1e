//! The bytes of a run's DAX devices, which all its VMs map.
//!
//! They are no part of any VM's RAM: they never move, and no pager watches them. The devices lie one after
//! another, and an *offset* here counts from the start of the first.

mod stale;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::fs::MemfdFlags;
use rustix::mm::Advice;
use tiervm_cpu::Directory;
use tiervm_devices::{Expose, Tier};
use tiervm_timing::sharing::dax::Order;
use tiervm_units::{HUGE_BYTES, TierId};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

pub(crate) use stale::{Moved, StaleCaches};

pub struct Device {
    pub tier: TierId,
    pub offsets: Range<u64>,
    memory: MmapRegion,
    /// If it is not coherent.
    pub(crate) caches: Option<StaleCaches>,
}

pub struct Devices {
    all: Vec<Device>,
    /// The numbers of the huge pages that any VM has used.
    used: Mutex<FxHashSet<u64>>,
    shared: Option<Shared>,
}

/// What several VMs need to use the devices together.
pub(crate) struct Shared {
    pub directory: Arc<Directory>,
    /// Nothing else is locked while this is.
    pub order: Mutex<Order>,
}

/// One VM's way to the devices.
#[derive(Clone)]
pub struct Port {
    devices: Arc<Devices>,
    number: usize,
}

#[expect(clippy::cast_possible_truncation, reason = "the host is x86-64")]
fn to_usize(value: u64) -> usize {
    value as usize
}

/// Sparse, and shared, so that dropping its mappings loses no data.
fn new_memory(bytes: u64) -> io::Result<MmapRegion> {
    let file = File::from(rustix::fs::memfd_create("tiervm-dax", MemfdFlags::CLOEXEC)?);
    file.set_len(bytes)?;
    MmapRegion::from_file(FileOffset::new(file, 0), to_usize(bytes)).map_err(io::Error::other)
}

/// A port for each of so many VMs; none if no tier is a DAX device.
pub fn ports(tiers: &[Tier], vms: usize) -> io::Result<Vec<Port>> {
    let mut all = Vec::<Device>::new();
    for (id, tier) in (0..=u8::MAX).map(TierId).zip(tiers) {
        if let Expose::Dax { is_coherent } = tier.expose {
            let start = all.last().map_or(0, |it| it.offsets.end);
            all.push(Device {
                tier: id,
                offsets: start..start + tier.capacity,
                memory: new_memory(tier.capacity)?,
                caches: (!is_coherent && vms > 1)
                    .then(|| StaleCaches::new(vms, tier.capacity))
                    .transpose()?,
            });
        }
    }
    let count = if all.is_empty() { 0 } else { vms };
    let coherent = all.iter().filter(|it| it.caches.is_none());
    let shared = (vms > 1).then(|| Shared {
        directory: Arc::new(Directory::new(
            coherent.map(|it| it.offsets.clone()).collect(),
        )),
        order: Mutex::default(),
    });
    let devices = Arc::new(Devices {
        all,
        used: Mutex::default(),
        shared,
    });
    let port = |number| Port {
        devices: devices.clone(),
        number,
    };
    Ok((0..count).map(port).collect())
}

impl Device {
    pub fn bytes(&self) -> u64 {
        self.offsets.end - self.offsets.start
    }
}

impl Port {
    /// By the N of /dev/daxN.0.
    pub fn devices(&self) -> &[Device] {
        &self.devices.all
    }

    pub fn device_at(&self, offset: u64) -> Option<&Device> {
        (self.devices().iter()).find(|it| it.offsets.contains(&offset))
    }

    /// What this VM's processor reads and writes there. The range must lie in one device.
    pub fn slice(&self, offsets: Range<u64>) -> Option<VolatileSlice<'_>> {
        let device = self.device_at(offsets.start)?;
        let [start, bytes] = [
            offsets.start - device.offsets.start,
            offsets.end - offsets.start,
        ];
        let memory = (device.caches.as_ref()).map_or(&device.memory, |it| it.view(self.number));
        memory.get_slice(to_usize(start), to_usize(bytes)).ok()
    }

    pub(crate) fn shared(&self) -> Option<&Shared> {
        self.devices.shared.as_ref()
    }

    /// Whether a flush moves bytes, so that a thread must stop at each.
    pub fn needs_flushes(&self) -> bool {
        self.devices().iter().any(|it| it.caches.is_some())
    }

    /// Whether no VM has used the huge page there before.
    pub fn is_first_to_use(&self, offset: u64) -> bool {
        self.devices.used.lock().insert(offset / HUGE_BYTES)
    }

    /// Drops every mapping of these pages, so that each vCPU walks its page tables afresh.
    #[expect(unsafe_code, reason = "advises on a mapping")]
    pub fn forget_mappings(&self, offsets: Range<u64>) {
        if let Some(slice) = self.slice(offsets) {
            let start = slice.ptr_guard_mut().as_ptr().cast();
            // SAFETY: the range lies in a shared mapping of ours, so the advice loses no data.
            let advised = unsafe { rustix::mm::madvise(start, slice.len(), Advice::LinuxDontNeed) };
            advised.expect("the pages are whole, mapped and not locked");
        }
    }
}
