//! `summary.json`. Scripts read it, so fields may be added but never renamed or removed.

use serde::Serialize;
use serde_json::Value;
use tiervm_machine::clock::{Breakdown, ClockKind};
use tiervm_memory::{FileSnapshot, Pressure, ReclaimSnapshot, Snapshot, TierSnapshot};

use super::meter::Measured;
use super::{Meter, Named, Record, ratio};
use crate::host::Host;
use crate::job::Job;
use crate::profile::{GuestKind, Profile};

const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Ok,
    Failed,
    Timeout,
    Interrupted,
    OutOfMemory,
}

/// What is known when a run starts; `start.json` holds it until there is a summary.
#[derive(Clone, Debug, Serialize)]
pub struct Heading {
    format: u32,
    version: &'static str,
    command_line: Vec<String>,
    host: Host,
    profile: Value,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    #[serde(flatten)]
    pub heading: Heading,
    pub status: Status,
    pub error: Option<String>,
    pub wall_seconds: f64,
    pub changes: Vec<Change>,
    pub vms: Vec<VmSummary>,
}

/// Something that `ctl` did to the run, which its profile does not show.
#[derive(Debug, Serialize)]
pub struct Change {
    pub seconds: f64,
    #[serde(flatten)]
    pub request: Value,
}

/// How a VM ended.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Ending {
    pub status: Status,
    /// The program's own, if it ended by itself; 128 + N for a signal.
    pub exit_code: Option<i32>,
    pub error: Option<String>,
    /// What `run` exits with for this ending.
    #[serde(skip)]
    pub run_status: u8,
}

/// A VM as it was when it ended.
pub struct End {
    pub ending: Ending,
    pub snapshot: Snapshot,
    pub breakdown: Breakdown,
}

#[derive(Debug, Serialize)]
pub struct VmSummary {
    pub name: String,
    guest: GuestKind,
    tracker: &'static str,
    pub clock: &'static str,
    command: Vec<String>,
    #[serde(flatten)]
    pub ending: Ending,
    pub seconds: f64,
    pub peak_dram_bytes: u64,
    pub peak_held_bytes: u64,
    direct_reclaims: u64,
    pressure: Pressure,
    pub tiers: Named<TierSummary>,
    pub file: FileSnapshot,
    pub reclaim: ReclaimSnapshot,
    policy: Value,
    pub time: Time,
    pub metrics: Named<f64>,
    pub scans: u64,
    pub measured: Measured,
    at_warm_up: Option<Record>,
    pub last_scan: Option<Record>,
    #[serde(skip_serializing_if = "Option::is_none")]
    profile: Option<Value>,
}

#[derive(Debug, Serialize)]
pub struct TierSummary {
    pub kind: &'static str,
    pub compression_ratio: Option<f64>,
    #[serde(flatten)]
    pub figures: TierSnapshot,
}

/// Where the guest's time went, summed over its threads.
#[derive(Debug, Serialize)]
pub struct Time {
    pub own_work_seconds: f64,
    /// Tiers, file reads, direct reclaim and reclaim cores together.
    pub delay_seconds: f64,
    pub idle_seconds: f64,
    pub overhead_seconds: f64,
    noise_cut_seconds: f64,
    spinning_seconds: f64,
    traps: u64,
    pub fault_floor_ns: Option<u64>,
    pub samples: u64,
    pub tier_samples: u64,
    pub unattributed_share: Option<f64>,
}

impl Heading {
    pub fn new(profile: &Profile) -> Self {
        let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
        Self {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION"),
            command_line: words.collect(),
            host: Host::describe(),
            profile: profile.to_json(&profile.vms[0]),
            warnings: Vec::new(),
        }
    }
}

impl VmSummary {
    pub fn is_on_real_clock(&self) -> bool {
        self.clock == "real"
    }

    /// Sums up the VM at `index` in the profile.
    pub fn new(profile: &Profile, index: usize, job: &Job, meter: &Meter, end: End) -> Self {
        let (
            vm,
            End {
                ending,
                snapshot: end,
                breakdown,
            },
        ) = (&profile.vms[index], end);
        let tier = |(index, figures): (usize, &TierSnapshot)| {
            let summary = TierSummary {
                kind: profile.tiers[index].kind(),
                compression_ratio: meter.compression_ratio(index),
                figures: figures.clone(),
            };
            (figures.name.clone(), summary)
        };
        Self {
            name: vm.name.clone(),
            guest: profile.guest,
            tracker: end.tracker,
            clock: match profile.clock {
                ClockKind::Emulated => "emulated",
                ClockKind::Real => "real",
            },
            command: job.shown(),
            ending,
            seconds: end.seconds,
            peak_dram_bytes: end.peak_dram_bytes,
            peak_held_bytes: end.peak_held_bytes,
            direct_reclaims: end.reclaim.direct_reclaims,
            tiers: Named(end.tiers.iter().enumerate().map(tier).collect()),
            time: Time::new(&breakdown, &end),
            metrics: meter.metrics(),
            scans: end.scans,
            measured: meter.measured(&end),
            at_warm_up: meter.at_warm_up.clone(),
            last_scan: meter.last_scan.clone(),
            profile: (profile.vms.len() > 1).then(|| profile.to_json(vm)),
            pressure: end.pressure,
            file: end.file,
            reclaim: end.reclaim,
            policy: end.policy,
        }
    }
}

impl Time {
    fn new(clock: &Breakdown, end: &Snapshot) -> Self {
        let tiers = end.tiers.iter().map(|tier| tier.injected_seconds);
        let others =
            end.file.injected_seconds + end.reclaim.direct_seconds + end.reclaim.stolen_seconds;
        Self {
            own_work_seconds: clock.own_work.as_secs_f64(),
            delay_seconds: tiers.sum::<f64>() + others,
            idle_seconds: clock.idle.as_secs_f64(),
            traps: clock.traps,
            spinning_seconds: clock.spinning.as_secs_f64(),
            noise_cut_seconds: clock.noise_cut.as_secs_f64(),
            overhead_seconds: clock.overhead.as_secs_f64(),
            fault_floor_ns: clock.fault_floor.map(tiervm_units::nanos),
            samples: clock.samples,
            tier_samples: clock.tier_samples,
            unattributed_share: ratio(clock.unattributed_samples as f64, clock.tier_samples as f64),
        }
    }
}
