//! One run, from a resolved profile to its folder: its VMs, their steering, and nesting.

mod caveats;
pub mod control;
mod cues;
mod ending;
mod external_policy;
mod footprint;
mod guest;
pub mod host;
mod interruptions;
pub mod linux_guest;
mod meter;
mod phase;
mod session;
mod slowdown;
mod steering;
mod summary;
mod vm;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tiervm_clock::Witness;
use tiervm_nested as nested;
use tiervm_process::{Failure, Outcome};
use tiervm_profile::{Draft, GuestKind, Job, Profile};
use tiervm_results::{Folder, Record, Summary};

pub use ending::Ending;
use guest::GuestConfig;
pub use phase::Phase;

/// A run that has passed every check that needs no host.
pub struct Plan {
    /// What `profile` was resolved from; `ctl set` changes it.
    pub draft: Draft,
    pub profile: Profile,
    /// One for each of the profile's VMs.
    pub jobs: Vec<Job>,
    /// The folder for the results.
    pub out: Option<PathBuf>,
    /// In wall time.
    pub timeout: Option<Duration>,
    pub phase: Phase,
    pub linux: linux_guest::Options,
    /// Follows the first VM, for advice.
    pub witness: Option<Arc<dyn Witness>>,
}

/// Hears from a run while it goes on.
pub trait Observer: Send + Sync {
    /// The figures of the VMs that still run, several times a second.
    fn show(&self, records: &[Record], is_paused: bool);

    /// A guest can choose parts of the text.
    fn warn(&self, text: &str);

    /// A guest is about to write to the terminal. It is called on that guest's thread.
    fn before_guest_output(&self, ends_line: bool);
}

pub enum Ran {
    Here(Box<Finished>),
    /// This process's command line ran again on the nested host, and gave this exit status.
    Nested(u8),
}

pub struct Finished {
    pub summary: Summary,
    /// With the changes that `ctl set` made.
    pub profile: Profile,
    /// The endings other than success.
    pub failures: Vec<Ending>,
    /// What one second of delay, summed over its threads, would add to the first VM's measured slowdown.
    pub slowdown_a_second: Option<f64>,
    /// The exit status, or why the summary could not be saved.
    pub outcome: Outcome,
}

impl Plan {
    /// A process can make one run: this confines it, and takes over its signals.
    pub fn run(self, wants_nesting: bool, observer: Arc<dyn Observer>) -> Result<Ran, Failure> {
        (self.jobs.iter().try_for_each(Job::check_shares)).map_err(Failure::usage)?;
        self.out.as_deref().map(Folder::check).transpose()?;
        // Checked here too when nesting, so that a mistake need not wait for a boot.
        let configs = GuestConfig::all(&self)?;
        if wants_nesting || (self.profile.guest == GuestKind::Linux && linux_guest::must_nest()) {
            // The nested run opens the disks and the tap device for itself.
            drop(configs);
            let request = nested::Request {
                memory: self.profile.vms.iter().map(|vm| vm.memory).sum(),
                ports: self.jobs.iter().flat_map(|job| job.ports.clone()).collect(),
                listen: Some(control::nested::listen_outside),
            };
            return nested::rerun(request)
                .map(Ran::Nested)
                .map_err(Failure::host);
        }
        session::run(self, configs, observer).map(|finished| Ran::Here(Box::new(finished)))
    }
}
