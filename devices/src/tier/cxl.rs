//! `cxl`: a memory expander. Pages stay mapped, and cache misses on them take longer.

use tiervm_settings::{SettingError, Settings};

use super::TierContext;
use super::device::Device;
use super::preset::{MB, Preset};
use crate::curves::{CXL, REMOTE_SOCKET};

pub const PRESETS: &[Preset] = &[
    // A round figure among the four expanders that Melody (ASPLOS '25) measured.
    Preset::even("expander", 250, Some(24_000 * MB)).with_curve(CXL),
    // The two ends of Melody's ranges for x8 devices, and its x16 bandwidth.
    Preset::even("expander-fast", 214, Some(24_000 * MB)).with_curve(CXL),
    Preset::even("expander-slow", 394, Some(18_000 * MB)).with_curve(CXL),
    Preset::even("expander-x16", 250, Some(52_000 * MB)).with_curve(CXL),
    // Within the 490 to 600 ns that Octopus (arXiv 2501.09020) reports.
    Preset::even("switch", 550, Some(24_000 * MB)).with_curve(CXL),
    // Melody's second socket, the usual stand-in for CXL, with the peak that goes with the curve.
    Preset::even("remote-socket", 192, Some(126_000 * MB)).with_curve(REMOTE_SOCKET),
];
const ASSUMED_COST: f64 = 0.5;

pub fn read(keys: &mut Settings, context: &TierContext) -> Result<Device, SettingError> {
    let preset = Preset::choose(keys, PRESETS)?;
    Device::byte_addressable(keys, context, preset, ASSUMED_COST)
}
