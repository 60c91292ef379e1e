//! `tiervm run`.

mod linux;
mod memory_table;
mod phase;
pub mod progress;
pub mod table;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use tiervm_process::output::tell;
use tiervm_process::{Failure, Outcome};
use tiervm_profile::{DEFAULT_PROFILE, Draft, Job, VmList};
use tiervm_results::Status;
use tiervm_run::{Ending, Finished, Phase, Plan, Ran};

use self::progress::Progress;
use crate::profile::GuestKind;

#[derive(clap::Args)]
#[group(id = "run")]
pub struct Args {
    /// A shipped profile (see `tiervm profile list`) or a TOML file [default: dram]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,
    /// Change one key, such as dram.capacity=25% or tier.far.read_latency=300ns
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Write summary.json and timeline.jsonl to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Stop after this much wall time, such as 30s, and exit with status 124
    #[arg(long, value_name = "TIME", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// What the program runs on
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    guest: GuestKind,
    /// Let the guest read and write this folder
    #[arg(long, value_name = "DIR")]
    share: Vec<PathBuf>,
    /// Let the guest read this folder
    #[arg(long, value_name = "DIR")]
    read: Vec<PathBuf>,
    /// Let the app guest listen on and connect to this loopback port
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    port: Vec<u16>,
    /// Run a built-in workload; `tiervm workload NAME --help` lists its arguments
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(tiervm_workloads::NAMES))]
    workload: Option<String>,
    /// Run the VMs that this file lists, on shared DRAM and tiers
    #[arg(long, value_name = "FILE", conflicts_with_all = ["share", "read", "port", "workload", "words"])]
    vms: Option<PathBuf>,
    /// Print no progress line and no closing table
    #[arg(long, short)]
    pub quiet: bool,
    /// The program and its arguments, or the workload's arguments
    #[arg(value_name = "PROGRAM ARGS", trailing_var_arg = true)]
    words: Vec<OsString>,
    #[command(flatten)]
    phase: phase::Args,
    #[command(flatten)]
    linux: linux::Args,
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    match tiervm_settings::parse_duration(text) {
        Ok(Duration::ZERO) => {
            Err("nothing can run in no time; leave --timeout out for no limit".into())
        }
        other => other.map_err(|error| error.to_string()),
    }
}

pub fn run(args: Args, wants_nesting: bool) -> Outcome {
    if let Some(status) = args.show_workloads_help() {
        return Ok(status);
    }
    let is_quiet = args.quiet;
    let progress = Arc::new(Progress::new(!is_quiet));
    match args
        .plan(DEFAULT_PROFILE)?
        .run(wants_nesting, progress.clone())?
    {
        Ran::Nested(status) => Ok(status),
        Ran::Here(finished) => {
            progress.wipe(true);
            if !is_quiet {
                tell(table::closing(&finished.summary, &finished.profile));
            }
            tell_failures(&finished);
            finished.outcome
        }
    }
}

pub fn tell_failures(finished: &Finished) {
    for Ending { status, error, .. } in &finished.failures {
        let label = match status {
            Status::Interrupted => "tiervm",
            _ => "error",
        };
        if let Some(error) = error {
            tell(format_args!("{label}: {error}"));
        }
    }
}

/// For what is made from a run's measured phase.
pub fn require_phase(finished: &Finished) -> Result<(), Failure> {
    let Finished {
        summary, outcome, ..
    } = finished;
    match summary.missed_its_phase() {
        true => Err(Failure {
            status: (outcome.as_ref().ok().copied().filter(|it| *it != 0)).unwrap_or(1),
            message: "there is no answer, since the warm-up never ended; see the warning above"
                .into(),
        }),
        false => Ok(()),
    }
}

/// Makes the checks that need no host, and gives the first VM's profile as a summary has it.
pub fn resolved_profile(args: Args) -> Result<serde_json::Value, Failure> {
    let Plan { profile, .. } = args.plan(DEFAULT_PROFILE)?;
    Ok(profile.to_json(&profile.vms[0]))
}

impl Args {
    /// Returns the exit status, if that is what the words ask for.
    pub fn show_workloads_help(&self) -> Option<u8> {
        let asks = self
            .words
            .iter()
            .any(|word| word == "--help" || word == "-h");
        let name = self.workload.as_ref().filter(|_| asks)?;
        Some(tiervm_workloads::main(name, &self.words))
    }

    pub fn assignments(&self) -> &[String] {
        &self.set
    }

    pub fn plan(self, usual_profile: &str) -> Result<Plan, Failure> {
        self.refuse_misfits()?;
        let (draft, jobs) = match &self.vms {
            Some(path) => {
                let list = VmList::load(path, self.profile.as_deref())?;
                (list.draft, list.jobs)
            }
            None => {
                let job = Job {
                    workload: self.workload.clone(),
                    words: self.words.clone(),
                    shares: self.share.clone(),
                    reads: self.read.clone(),
                    ports: self.port.clone(),
                };
                let profile = self.profile.as_deref().unwrap_or(Path::new(usual_profile));
                (Draft::load(profile)?, vec![job])
            }
        };
        let draft = draft.with(&self.set)?;
        let profile = draft.resolve(self.guest.into())?;
        jobs.iter()
            .try_for_each(Job::check)
            .map_err(Failure::usage)?;
        let phase = Phase::from(self.phase);
        phase.check(&profile)?;
        Ok(Plan {
            phase,
            draft,
            profile,
            jobs,
            out: self.out,
            timeout: self.timeout,
            linux: self.linux.into(),
            witness: None,
        })
    }

    fn refuse_misfits(&self) -> Result<(), Failure> {
        let has_job = self.vms.is_some() || self.workload.is_some() || !self.words.is_empty();
        let misfit = match (self.guest, self.linux.first_given()) {
            (GuestKind::App, Some(option)) => {
                format!("{option} is for the Linux guest; add --guest linux, or remove it")
            }
            (GuestKind::App, None) if !has_job => {
                "there is nothing to run; end with `-- PROGRAM ARGS`, or try `--workload kv`".into()
            }
            (GuestKind::Linux, _) if !self.port.is_empty() => {
                "--port is for the app guest; a Linux guest reaches the network through --tap"
                    .into()
            }
            (GuestKind::Linux, _) if self.vms.is_some() => {
                "--vms runs app guests only; remove --guest linux".into()
            }
            _ => return Ok(()),
        };
        Err(Failure::usage(misfit))
    }
}
