//! The machine that a run is on: what its results must say of it, and what it may do to them.

mod room;
pub mod timing;
mod ulimits;
mod watch;

use std::path::Path;

use tiervm_nested as nested;
use tiervm_process::Reading;
use tiervm_results::Host;

pub use ulimits::Suspects;
pub(crate) use watch::Watch;

pub fn describe() -> Host {
    let processors = Reading::of("/proc/cpuinfo");
    Host {
        kernel: rustix::system::uname()
            .release()
            .to_string_lossy()
            .into_owned(),
        cpu: processors.value("model name").map(String::from),
        cpus: std::thread::available_parallelism().ok().map(usize::from),
        memory_bytes: Reading::of("/proc/meminfo").bytes("MemTotal"),
        kvm: kvm_module(&processors).map(String::from),
        nested: nested::level().map(|level| level.name().into()),
        timing_valid: nested::timing_warning().is_none(),
        dram_latency_ns: None,
        lacks: Vec::new(),
    }
}

/// The bytes that its tightest limit on all processes together leaves.
pub fn free_memory() -> u64 {
    let (machine, limits) = (Reading::of("/proc/meminfo"), room::Limit::all());
    let shared = limits
        .iter()
        .filter(|it| !matches!(it, room::Limit::Ulimit { .. }));
    shared.filter_map(|it| it.room(&machine)).min().unwrap_or(0)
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
fn kvm_module(processors: &Reading) -> Option<&'static str> {
    let flags = processors.value("flags").unwrap_or_default();
    let vendors = match flags.split(' ').any(|flag| flag == "svm") {
        true => "kvm_amd",
        false => "kvm_intel",
    };
    let is_loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    ["kvm_pvm", vendors].into_iter().find(is_loaded)
}
