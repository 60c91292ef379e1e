//! `ssd`: swap on flash. Pages go to a real file, which has no name and so outlives no run.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tiervm_settings::{SettingError, Settings};

use super::device::Device;
use super::preset::{MB, Preset};
use super::{DeviceError, TierContext};
use crate::store::{PageFile, PageStore, WholeStore};

// Both from AnandTech's review 11209.
pub const PRESETS: &[Preset] = &[
    // Intel P3700. The bandwidth is its 167,000 random reads a second at depth 16.
    Preset::even("nvme", 78_000, Some(684 * MB)).with_read_p99(96_000),
    // Intel P4800X.
    Preset {
        write_bandwidth: Some(2000 * MB),
        ..Preset::even("optane", 8900, Some(2400 * MB)).with_read_p99(10_000)
    },
];
pub const QUEUE_DEPTH: u64 = 16;
/// Meta's TMO article: a tenth of compressed memory, which is a third of DRAM.
const COST: f64 = 0.033;

pub fn read(keys: &mut Settings, _: &TierContext) -> Result<Device, SettingError> {
    let preset = Preset::choose(keys, PRESETS)?;
    let doc = "The folder for the tier's file; if empty, $TMPDIR or else /var/tmp";
    let directory = keys.text("directory", "", doc)?;
    Device::paged(
        keys,
        preset,
        QUEUE_DEPTH,
        COST,
        Arc::new(move |capacity| open(&directory, capacity)),
    )
}

fn open(directory: &str, capacity: u64) -> Result<Box<dyn PageStore>, DeviceError> {
    let directory = if directory.is_empty() {
        default_directory()
    } else {
        directory.into()
    };
    let description = format!("the ssd tier's file in {}", directory.display());
    let file = tempfile::tempfile_in(&directory)
        .map_err(|cause| DeviceError::SsdFile { directory, cause })?;
    Ok(Box::new(WholeStore::new(
        PageFile { file, description },
        capacity,
    )))
}

/// /tmp comes last because it is often held in memory.
fn default_directory() -> PathBuf {
    let on_disk = Path::new("/var/tmp");
    let writable = rustix::fs::access(on_disk, rustix::fs::Access::WRITE_OK).is_ok();
    if writable && env::var_os("TMPDIR").is_none() {
        on_disk.into()
    } else {
        env::temp_dir()
    }
}
