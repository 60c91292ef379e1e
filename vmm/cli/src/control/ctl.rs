//! `tiervm ctl`.

use tiervm_process::Outcome;
use tiervm_process::output::print;
use tiervm_run::control::Request;

use super::discovery::{Error, Target, list};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List this user's running VMs
    List,
    /// Print the current figures as JSON
    Stats,
    /// Print pressure as Linux's memory.pressure does
    Pressure,
    /// Move this much of the coldest memory out of DRAM
    Reclaim {
        /// A size such as 64MiB, or a number of bytes
        #[arg(value_parser = parse_bytes)]
        size: u64,
    },
    /// Change the policy's keys; the policy starts afresh with them
    Set {
        #[arg(required = true, value_name = "policy.KEY=VALUE")]
        assignments: Vec<String>,
    },
    /// End the warm-up of every VM of the run now
    Warm,
    /// Stop every VM of the run, and its clock, until `resume`
    Pause,
    /// Go on after `pause`
    Resume,
    /// End the run and complete its folder
    Stop,
}

/// A bare number is bytes here, as it is for Linux's memory.reclaim.
fn parse_bytes(text: &str) -> Result<u64, tiervm_settings::QuantityError> {
    text.parse().or_else(|_| tiervm_settings::parse_size(text))
}

pub fn run(Args { target, command }: Args) -> Outcome {
    let vm = target.vm.clone();
    let request = match command {
        Command::List => return print(&list(&target.runs())),
        Command::Stats => {
            return print(&format!(
                "{:#}\n",
                target.run()?.ask(&Request::Stats { vm })?
            ));
        }
        Command::Pressure => return print(&pressure(&target)?),
        Command::Reclaim { size } => Request::Reclaim { vm, bytes: size },
        Command::Set { assignments } => Request::Set { vm, assignments },
        Command::Warm => Request::Warm,
        Command::Pause => Request::Pause,
        Command::Resume => Request::Resume,
        Command::Stop => Request::Stop,
    };
    let run = target.run()?;
    // A mistyped name must not pause or stop whichever run happens to be the only one.
    run.ask(&Request::Stats { vm: target.vm })?;
    let reply = match run.ask(&request) {
        Err(Error::Ended) if request == Request::Stop => return Ok(0),
        reply => reply?,
    };
    match reply["reclaimed_bytes"].as_u64() {
        Some(bytes) => print(&format!(
            "reclaimed {}\n",
            tiervm_settings::round_size(bytes)
        )),
        None => Ok(0),
    }
}

fn pressure(target: &Target) -> Result<String, Error> {
    let stats = target.run()?.ask(&Request::Stats {
        vm: target.vm.clone(),
    })?;
    match stats["vms"].as_array().map(Vec::as_slice) {
        Some([vm]) => Ok(vm["pressure_text"].as_str().unwrap_or_default().to_owned()),
        _ => Err(Error::Refused(
            "this run has several VMs; choose one with --vm".into(),
        )),
    }
}
