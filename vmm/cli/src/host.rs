//! What a result must say about the machine that it came from.

use std::fs;
use std::path::Path;

use serde::Serialize;

use crate::nested;

#[derive(Clone, Debug, Serialize)]
pub struct Host {
    pub kernel: String,
    pub cpu: Option<String>,
    pub cpus: Option<usize>,
    pub memory_bytes: Option<u64>,
    /// The module behind /dev/kvm.
    pub kvm: Option<&'static str>,
    pub nested: Option<&'static str>,
    pub timing_valid: bool,
}

impl Host {
    pub fn describe() -> Self {
        let kibibytes = field("/proc/meminfo", "MemTotal")
            .and_then(|total| total.trim_end_matches(" kB").parse::<u64>().ok());
        let is_loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
        Self {
            kernel: rustix::system::uname()
                .release()
                .to_string_lossy()
                .into_owned(),
            cpu: field("/proc/cpuinfo", "model name"),
            cpus: std::thread::available_parallelism().ok().map(usize::from),
            memory_bytes: kibibytes.map(|count| count << 10),
            kvm: ["kvm_pvm", "kvm_intel", "kvm_amd"]
                .into_iter()
                .find(is_loaded),
            nested: nested::level().map(nested::Accelerator::name),
            timing_valid: nested::timing_warning().is_none(),
        }
    }
}

/// The first value of a name in a file of `name: value` lines.
pub fn field(file: &str, name: &str) -> Option<String> {
    fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let (key, value) = line.split_once(':')?;
        (key.trim() == name).then(|| value.trim().to_owned())
    })
}
