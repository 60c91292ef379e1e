//! `nvm`: persistent memory used as volatile memory. Writes are quick to post but slow to drain.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};

use super::TierContext;
use super::device::Device;
use super::preset::{MB, Preset};

pub const PRESETS: &[Preset] = &[
    // One Optane DIMM, from Izraelevitz et al. (arXiv 1903.05714).
    Preset {
        write_latency: Some(Duration::from_nanos(94)),
        write_bandwidth: Some(2300 * MB),
        ..Preset::even("optane", 305, Some(6600 * MB))
    },
];
const ASSUMED_COST: f64 = 0.4;

pub fn read(keys: &mut Settings, context: &TierContext) -> Result<Device, SettingError> {
    let preset = Preset::choose(keys, PRESETS)?;
    Device::byte_addressable(keys, context, preset, ASSUMED_COST)
}
