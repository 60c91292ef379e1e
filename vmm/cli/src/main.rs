//! The `tiervm` command.

mod advise;
mod control;
mod doctor;
mod import;
mod kernel;
mod lab;
mod manual;
mod profile;
mod run;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, Parser, Subcommand};
use tiervm_nested as nested;
use tiervm_process::{Failure, Outcome, output};
use tiervm_run::host::Suspects;

const AFTER_HELP: &str = "\
Examples:
  tiervm run --profile google-zswap --workload kv
  tiervm advise -- ./my-program
  tiervm run --profile cxl --set tier.far.read_latency=300ns --out out -- ./my-program

`run` exits with the program's status (128 + N for a signal), 2 for a wrong call or profile, 124 on
timeout, 125 when the emulator or the host fails, 126 or 127 when the program cannot be run or
found, and 137 when the guest runs out of memory.";

/// A full-system emulator for tiered memory
#[derive(Parser)]
#[command(name = "tiervm", version, after_help = AFTER_HELP)]
struct Call {
    #[command(subcommand)]
    command: Command,
    /// Run inside QEMU on a host of tiervm's own; needs no /dev/kvm
    #[arg(long, global = true)]
    nested: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program in a VM with tiered memory
    Run(Box<run::Args>),
    /// Run a program once, and say what far memory and less DRAM would do to it
    Advise(Box<advise::Args>),
    /// Say what this host can do, and the remedy for what it cannot
    Doctor,
    /// List, show, check and import profiles
    #[command(subcommand)]
    Profile(profile::Command),
    /// Watch a running VM's ages, tiers and pressure
    Top(control::top::Args),
    /// Query or steer a running VM
    Ctl(control::ctl::Args),
    #[command(flatten)]
    Lab(lab::Command),
    #[command(flatten)]
    Measure(tiervm_measure::Command),
    /// Run a built-in workload outside any VM
    Workload {
        #[arg(value_parser = PossibleValuesParser::new(tiervm_workloads::NAMES))]
        name: String,
        /// `tiervm workload NAME --help` lists them
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Build or find the kernel of the Linux guest and of --nested
    #[command(subcommand)]
    Kernel(kernel::Command),
    /// Run any program on the nested host, which has KVM and sees this host's files
    Nested {
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
        command: Vec<OsString>,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Manual {
        /// Write a page for every command to this folder instead
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

fn main() -> ExitCode {
    if let Some(status) = nested::as_init(tiervm_run::control::nested::ask_inside) {
        return status;
    }
    let args: Vec<OsString> = std::env::args_os().collect();
    // A workload is the guest's program: what it touches here would count as its memory.
    if let [_, command, name, args @ ..] = &args[..]
        && command == "workload"
        && let Some(name) = tiervm_workloads::NAMES.iter().find(|known| name == **known)
    {
        return tiervm_workloads::main(name, args).into();
    }
    // Guest RAM is a file, so `ulimit -f` would otherwise kill a run without a word.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
    let suspects = Suspects::gather();
    let status = dispatch(Call::parse_from(args)).unwrap_or_else(|mut failure| {
        suspects.blame(&mut failure.message);
        output::tell(format_args!("error: {}", failure.message));
        failure.status
    });
    status.into()
}

fn dispatch(call: Call) -> Outcome {
    let wants_nesting = call.nested && nested::level().is_none();
    match call.command {
        Command::Run(args) => run::run(*args, wants_nesting),
        Command::Advise(args) => advise::run(*args, wants_nesting),
        Command::Nested { command } => nested::command(command).map_err(Failure::host),
        Command::Kernel(command) => kernel::run(command).map(|()| 0).map_err(Failure::host),
        _ if wants_nesting => nested::rerun(nested::Request::default()).map_err(Failure::host),
        Command::Doctor => doctor::run(),
        Command::Profile(command) => profile::run(command),
        Command::Top(args) => control::top::run(args),
        Command::Ctl(args) => control::ctl::run(args),
        Command::Lab(command) => lab::run(command),
        Command::Measure(command) => tiervm_measure::run(command),
        Command::Workload { name, args } => Ok(tiervm_workloads::main(&name, &args)),
        Command::Completions { shell } => manual::completions(shell, Call::command()),
        Command::Manual { out } => manual::pages(out.as_deref(), Call::command()),
    }
}
