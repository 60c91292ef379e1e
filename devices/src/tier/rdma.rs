//! `rdma`: another machine's memory. Here it is host memory that the guest cannot map.

use std::sync::Arc;

use tiervm_settings::{SettingError, Settings};

use super::device::Device;
use super::preset::{MB, Preset};
use super::{DeviceError, TierContext};
use crate::store::{PageMapping, PageStore, WholeStore};

const PRESETS: &[Preset] = &[
    // Hermit (NSDI '23): a page as its kernel sees it, and on the wire alone.
    Preset::even("infiniband", 9000, Some(12_000 * MB)),
    Preset::even("infiniband-wire", 4000, Some(12_000 * MB)),
];
const ASSUMED_QUEUE_DEPTH: u64 = 128;
const ASSUMED_COST: f64 = 0.5;

pub fn read(keys: &mut Settings, _: &TierContext) -> Result<Device, SettingError> {
    let preset = Preset::choose(keys, PRESETS)?;
    Device::paged(
        keys,
        preset,
        ASSUMED_QUEUE_DEPTH,
        ASSUMED_COST,
        Arc::new(open),
    )
}

pub fn open(capacity: u64) -> Result<Box<dyn PageStore>, DeviceError> {
    let memory = PageMapping::new(capacity).map_err(|cause| DeviceError::RemoteMemory { cause })?;
    Ok(Box::new(WholeStore::new(memory, capacity)))
}
