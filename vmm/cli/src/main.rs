//! The `tiervm` command.

mod failure;
mod kernel;
mod lab;
mod measure;
mod nested;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::failure::{Failure, Outcome};

/// A full-system emulator for tiered memory
#[derive(Parser)]
#[command(name = "tiervm", version)]
struct Call {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Lab(lab::Command),
    #[command(flatten)]
    Measure(measure::Command),
    /// Build or find the kernel of the Linux guest and of --nested
    #[command(subcommand)]
    Kernel(kernel::Command),
    Nested(nested::Args),
}

fn main() -> ExitCode {
    if let Some(status) = nested::as_init() {
        return status;
    }
    let args: Vec<OsString> = std::env::args_os().collect();
    // A workload is the guest's program: what it touches here would count as its memory.
    if let [_, command, name, args @ ..] = &args[..]
        && command == "workload"
    {
        return tiervm_workloads::main(&name.to_string_lossy(), args).into();
    }
    let status = dispatch(Call::parse_from(args)).unwrap_or_else(|failure| {
        eprintln!("error: {}", failure.message);
        failure.status
    });
    status.into()
}

fn dispatch(call: Call) -> Outcome {
    match call.command {
        Command::Lab(command) => lab::run(command),
        Command::Measure(command) => measure::run(command),
        Command::Kernel(command) => kernel::run(command).map(|()| 0).map_err(Failure::host),
        Command::Nested(args) => nested::command(args).map_err(Failure::host),
    }
}
