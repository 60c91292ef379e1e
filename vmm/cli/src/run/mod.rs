//! `tiervm run`.

mod caveats;
mod ending;
mod guest;
mod progress;
mod session;
mod signals;
mod steering;
mod vm;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::PossibleValuesParser;

use self::guest::GuestConfig;
use crate::failure::{Failure, Outcome};
use crate::job::Job;
use crate::profile::{DEFAULT_PROFILE, Draft, GuestKind, Profile, VmList};
use crate::results::Folder;
use crate::{linux_guest, nested};

#[derive(clap::Args)]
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
    /// Let the app guest listen on and connect to this loopback port
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    port: Vec<u16>,
    /// Run a built-in workload; `tiervm workload NAME --help` lists its arguments
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(tiervm_workloads::NAMES))]
    workload: Option<String>,
    /// Run the VMs that this file lists, on shared DRAM and tiers
    #[arg(long, value_name = "FILE", conflicts_with_all = ["share", "port", "workload", "words"])]
    vms: Option<PathBuf>,
    /// Print no progress line and no closing table
    #[arg(long, short)]
    quiet: bool,
    /// The program and its arguments, or the workload's arguments
    #[arg(value_name = "PROGRAM ARGS", trailing_var_arg = true)]
    words: Vec<OsString>,
    #[command(flatten)]
    linux: linux_guest::Options,
}

/// A run that has passed every check that needs no host.
struct Plan {
    args: Args,
    draft: Draft,
    profile: Profile,
    jobs: Vec<Job>,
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
    if let Some(name) = &args.workload
        && args
            .words
            .iter()
            .any(|word| word == "--help" || word == "-h")
    {
        return Ok(tiervm_workloads::main(name, &args.words));
    }
    let plan = Plan::new(args)?;
    (plan.jobs.iter().try_for_each(Job::check_shares)).map_err(Failure::usage)?;
    plan.args.out.as_deref().map(Folder::check).transpose()?;
    // Checked here too when nesting, so that a mistake need not wait for a boot.
    let configs = (0..plan.jobs.len()).map(|index| GuestConfig::new(&plan, index));
    let configs = configs.collect::<Result<Vec<_>, _>>()?;
    if wants_nesting || (plan.profile.guest == GuestKind::Linux && linux_guest::must_nest()) {
        // The nested run opens the disks and the tap device for itself.
        drop(configs);
        let request = nested::Request {
            memory: plan.profile.vms.iter().map(|vm| vm.memory).sum(),
            ports: plan.jobs.iter().flat_map(|job| job.ports.clone()).collect(),
        };
        return nested::rerun(request).map_err(Failure::host);
    }
    session::run(plan, configs)
}

/// Makes the checks that need no host, and gives the first VM's profile as a summary has it.
pub fn resolved_profile(args: Args) -> Result<serde_json::Value, Failure> {
    let Plan { profile, .. } = Plan::new(args)?;
    Ok(profile.to_json(&profile.vms[0]))
}

impl Plan {
    fn new(args: Args) -> Result<Self, Failure> {
        args.refuse_misfits()?;
        let (draft, jobs) = match &args.vms {
            Some(path) => {
                let list = VmList::load(path, args.profile.as_deref())?;
                (list.draft, list.jobs)
            }
            None => {
                let job = Job {
                    workload: args.workload.clone(),
                    words: args.words.clone(),
                    shares: args.share.clone(),
                    ports: args.port.clone(),
                };
                let profile = args
                    .profile
                    .as_deref()
                    .unwrap_or(Path::new(DEFAULT_PROFILE));
                (Draft::load(profile)?, vec![job])
            }
        };
        let draft = draft.with(&args.set)?;
        let profile = draft.resolve(args.guest)?;
        jobs.iter()
            .try_for_each(Job::check)
            .map_err(Failure::usage)?;
        Ok(Self {
            args,
            draft,
            profile,
            jobs,
        })
    }
}

impl Args {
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
