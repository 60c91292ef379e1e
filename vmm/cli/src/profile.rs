//! `tiervm profile`.

use std::path::PathBuf;

use tiervm_process::Outcome;
use tiervm_process::output::{columns, print};
use tiervm_profile::{DEFAULT_PROFILE, Draft, Error, Profile, SHIPPED, schema};

use crate::import;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the shipped profiles
    List,
    /// Print a profile with every key resolved and explained
    Show {
        #[command(flatten)]
        choice: Choice,
        /// Print JSON, as in summary.json
        #[arg(long)]
        json: bool,
    },
    /// Check a profile without running it
    Check(Choice),
    /// Make a profile from the output of Intel MLC, or the curves of the Mess benchmark
    Import(import::Args),
    /// Print the JSON Schema of profiles
    Schema,
}

#[derive(clap::Args)]
pub struct Choice {
    /// A shipped profile or a TOML file
    #[arg(value_name = "NAME|FILE", default_value = DEFAULT_PROFILE)]
    profile: PathBuf,
    /// The same, spelt as for `run`
    #[arg(
        long = "profile",
        id = "option",
        value_name = "NAME|FILE",
        conflicts_with = "profile"
    )]
    option: Option<PathBuf>,
    /// Change one key, as for `run`
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The guest that the profile is for
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    guest: GuestKind,
}

/// The values of `--guest`.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum GuestKind {
    /// One Linux program over a tiny kernel
    #[default]
    App,
    /// A whole Linux system
    Linux,
}

impl From<GuestKind> for tiervm_profile::GuestKind {
    fn from(kind: GuestKind) -> Self {
        match kind {
            GuestKind::App => Self::App,
            GuestKind::Linux => Self::Linux,
        }
    }
}

impl Choice {
    fn name(&self) -> &PathBuf {
        self.option.as_ref().unwrap_or(&self.profile)
    }

    fn resolve(&self) -> Result<Profile, Error> {
        Draft::load(self.name())?
            .with(&self.set)?
            .resolve(self.guest.into())
    }
}

pub fn run(command: Command) -> Outcome {
    print(&match command {
        Command::List => {
            let rows = (SHIPPED.iter()).map(|it| vec![it.name.into(), it.purpose().into()]);
            columns(&Vec::from_iter(rows), 2)
        }
        Command::Show {
            choice,
            json: false,
        } => choice.resolve()?.to_toml(),
        Command::Show { choice, json: true } => {
            let profile = choice.resolve()?;
            format!("{:#}\n", profile.to_json(&profile.vms[0]))
        }
        Command::Check(choice) => {
            choice.resolve()?;
            format!("{}: ok\n", choice.name().display())
        }
        Command::Import(args) => return import::run(args),
        Command::Schema => format!("{:#}\n", schema()?),
    })
}
