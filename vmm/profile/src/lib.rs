//! Profiles: the machine that a run emulates.
//!
//! A file becomes a [`Draft`], `--set` changes it, and resolving it checks every key and gives a
//! [`Profile`].

mod draft;
mod dram_cache;
mod external;
mod job;
mod keys;
mod resolve;
mod schema;
mod section;
mod shipped;
#[cfg(test)]
mod tests;
mod vm_list;

use std::time::Duration;

use tiervm_devices::{DramSpec, Storage, TierSpec};
use tiervm_policies::{Context, Policy};
pub use tiervm_settings::FileError as Error;
use tiervm_settings::{SettingError, Table, Value};
use tiervm_units::{ClockKind, Shortcuts, TrackerKind};

pub use draft::Draft;
pub use external::ExternalPolicy;
pub use job::Job;
pub use schema::schema;
use section::Section;
pub use shipped::{ALL as SHIPPED, Shipped};
pub use vm_list::VmList;

pub const DEFAULT_PROFILE: &str = "dram";
const DEFAULT_VM_NAME: &str = "vm";
const DEFAULT_TIER_NAME: &str = "far";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GuestKind {
    /// One Linux program over a tiny kernel
    #[default]
    App,
    /// A whole Linux system
    Linux,
}

pub struct Profile {
    pub guest: GuestKind,
    pub clock: ClockKind,
    pub time_scale: f64,
    pub skips_idle: bool,
    pub is_deterministic: bool,
    pub seed: u64,
    /// None on the real clock.
    pub cpu: Option<tiervm_cpu::Spec>,
    pub dram: Dram,
    /// If the policy makes DRAM one.
    pub dram_cache: Option<tiervm_policies::DramCache>,
    pub storage: Storage,
    pub tiers: Vec<TierSpec>,
    /// One, unless a list of VMs was given.
    pub vms: Vec<VmProfile>,
    /// What a reader of the results must know about these keys.
    pub warnings: Vec<String>,
    /// The resolved keys that all VMs share.
    sections: Vec<Section>,
}

pub struct Dram {
    pub capacity: u64,
    pub device: DramSpec,
    pub holds_compressed: bool,
}

pub struct VmProfile {
    pub name: String,
    pub memory: u64,
    /// The processors that the guest sees; 0 for as many as the host has.
    pub cpus: u32,
    pub huge_pages: bool,
    pub priority: i64,
    pub dram_limit: u64,
    /// It drives the others, and its memory is no part of the experiment. The first VM is none.
    pub is_client: bool,
    pub tracker: TrackerKind,
    pub shortcuts: Shortcuts,
    /// With `time.scale` applied.
    pub scan_period: Duration,
    pub policy_kind: &'static str,
    policy: Table,
    policy_context: Context,
    sections: Vec<Section>,
}

/// A policy of a profile. This crate starts no process, so an external one is only described.
pub enum ChosenPolicy {
    BuiltIn(Box<dyn Policy>),
    External(ExternalPolicy),
}

impl Profile {
    /// Every key of the first VM's profile, as a file that resolves to the same.
    pub fn to_toml(&self) -> String {
        section::to_toml(&self.sections_of(&self.vms[0]))
    }

    /// Every key of this VM's profile, in the shape of the file.
    pub fn to_json(&self, vm: &VmProfile) -> serde_json::Value {
        section::to_json(&self.sections_of(vm))
    }

    fn sections_of<'a>(&'a self, vm: &'a VmProfile) -> Vec<&'a Section> {
        let mut sections: Vec<&Section> = self.sections.iter().chain(&vm.sections).collect();
        let order = |name| draft::TABLES.iter().position(|table| *table == name);
        sections.sort_by_key(|section| order(section.name));
        sections
    }
}

impl VmProfile {
    pub fn policy(&self) -> Result<ChosenPolicy, SettingError> {
        let (keys, context) = (&mut self.policy.settings(), &self.policy_context);
        match self.policy_kind {
            ExternalPolicy::KIND => ExternalPolicy::read(keys, context).map(ChosenPolicy::External),
            kind => tiervm_policies::build(kind, keys, context).map(ChosenPolicy::BuiltIn),
        }
    }

    /// The resolved value of one of the policy's keys, if it has that key.
    pub fn policy_key(&self, name: &str) -> Option<&Value> {
        let policy = self
            .sections
            .iter()
            .find(|section| section.name == "policy")?;
        policy
            .keys
            .iter()
            .find(|key| key.name == name)?
            .value
            .as_ref()
    }
}
