//! The machine that a run is on: what its results must say of it, and what it may do to them.

mod gauge;
mod room;
pub mod timing;
mod ulimits;
mod watch;

use std::fs;
use std::path::Path;

use tiervm_results::Host;

use crate::nested;
pub use ulimits::Suspects;
pub(crate) use watch::Watch;

pub fn describe() -> Host {
    Host {
        kernel: rustix::system::uname()
            .release()
            .to_string_lossy()
            .into_owned(),
        cpu: field("/proc/cpuinfo", "model name"),
        cpus: std::thread::available_parallelism().ok().map(usize::from),
        memory_bytes: size_field("/proc/meminfo", "MemTotal"),
        kvm: kvm_module().map(String::from),
        nested: nested::level().map(|level| level.name().into()),
        timing_valid: nested::timing_warning().is_none(),
    }
}

/// What a run on this host must say about its times.
#[derive(Default)]
pub struct TimingWarnings {
    pub always: Vec<String>,
    /// If several threads have computed at once.
    pub for_threads: Vec<String>,
}

pub fn timing_warnings() -> TimingWarnings {
    let mut warnings = TimingWarnings::default();
    if let Some(warning) = nested::timing_warning() {
        warnings.always.push(warning.into());
        return warnings;
    }
    for condition in timing::conditions() {
        let list = match condition.is_for_threads {
            true => &mut warnings.for_threads,
            false => &mut warnings.always,
        };
        let problem = condition.found.err();
        list.extend(problem.map(|it| format!("timing may be off on this host: {it}")));
    }
    warnings
}

/// A kernel may have both vendors' modules built in, so the processor decides between them.
fn kvm_module() -> Option<&'static str> {
    let flags = field("/proc/cpuinfo", "flags").unwrap_or_default();
    let vendors = match flags.split(' ').any(|flag| flag == "svm") {
        true => "kvm_amd",
        false => "kvm_intel",
    };
    let is_loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    ["kvm_pvm", vendors].into_iter().find(is_loaded)
}

/// The first value of a name in a file of `name: value` lines.
pub fn field(file: &str, name: &str) -> Option<String> {
    value_in(&fs::read_to_string(file).ok()?, name).map(String::from)
}

/// The same for a size, in bytes.
pub fn size_field(file: &str, name: &str) -> Option<u64> {
    bytes_of(&field(file, name)?)
}

/// Cgroups' files have no colon.
fn value_in<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| {
        let (key, value) = line.split_once(':').or_else(|| line.split_once(' '))?;
        (key.trim() == name).then(|| value.trim())
    })
}

fn bytes_of(size: &str) -> Option<u64> {
    match size.trim().strip_suffix(" kB") {
        Some(kibibytes) => kibibytes.parse::<u64>().ok()?.checked_mul(1024),
        None => size.trim().parse().ok(),
    }
}
