//! Built-in guest programs and the shipped suites.
//!
//! Each workload is an ordinary Linux program. It knows nothing of the emulator but the file that
//! `$TIERVM_METRICS` names, and it times itself with `clock_gettime`.

mod batch;
mod chase;
mod content;
mod error;
mod files;
mod forks;
mod gups;
mod heap;
mod kv;
mod mapping;
mod masim;
mod metrics;
mod options;
mod paging;
mod phases;
mod stream;
mod suites;
mod threads;
mod words;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use crate::error::Error;
use crate::metrics::Metrics;
pub use crate::suites::SUITES;

/// The built-in workloads.
pub const NAMES: &[&str] = &[
    "kv", "chase", "stream", "gups", "masim", "batch", "phases", "files", "forks", "paging",
];

#[derive(Parser)]
#[command(
    name = "tiervm workload",
    no_binary_name = true,
    args_override_self = true
)]
#[command(bin_name = "tiervm workload", disable_help_subcommand = true)]
struct Call {
    #[command(subcommand)]
    workload: Workload,
    /// Seeds the data and the order of accesses
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
}

#[derive(Subcommand)]
enum Workload {
    /// A key-value store with Zipf keys and a cold remainder
    Kv(kv::Options),
    /// A pointer chase, which measures latency
    Chase(chase::Options),
    /// Sequential writes and reads, which measure bandwidth
    Stream(stream::Options),
    /// Independent updates at random places in a table
    Gups(gups::Options),
    /// The access pattern that a masim file describes
    Masim(masim::Options),
    /// Logistic regression, which scans all its data in every iteration
    Batch(batch::Options),
    /// A hot set that holds still, shifts or follows the time of day
    Phases(phases::Options),
    /// Reads of a large file beside a heap that is mostly cold
    Files(files::Options),
    /// Snapshots of a heap by fork, while both sides write to it
    Forks(forks::Options),
    /// A fixed number of touches, or any program, with the kernel's counts of paging
    Paging(paging::Options),
}

impl Call {
    fn read(name: &str, args: &[OsString]) -> Result<Self, clap::Error> {
        Self::try_parse_from([OsString::from(name)].iter().chain(args))
    }

    fn run(&self) -> Result<(), Error> {
        let (seed, metrics) = (self.seed, &Metrics::open()?);
        match &self.workload {
            Workload::Kv(options) => kv::run(options, seed, metrics),
            Workload::Chase(options) => chase::run(options, seed, metrics),
            Workload::Stream(options) => stream::run(options, seed, metrics),
            Workload::Gups(options) => gups::run(options, seed, metrics),
            Workload::Masim(options) => masim::run(options, seed, metrics),
            Workload::Batch(options) => batch::run(options, seed, metrics),
            Workload::Phases(options) => phases::run(options, seed, metrics),
            Workload::Files(options) => files::run(options, seed, metrics),
            Workload::Forks(options) => forks::run(options, seed, metrics),
            Workload::Paging(options) => paging::run(options, seed, metrics),
        }
    }
}

/// The cause of a wrong call of `tiervm COMMAND`, and where to find its usage.
pub fn in_one_line(usage: &clap::Error, command: &str) -> String {
    let text = usage.to_string();
    let cause = text
        .lines()
        .next()
        .unwrap_or_default()
        .trim_start_matches("error: ");
    format!("{cause}; see `tiervm {command} --help`")
}

/// Checks a call without running it, and names the metric that says best how it performed.
pub fn headline(name: &str, args: &[OsString]) -> Result<&'static str, String> {
    let call =
        Call::read(name, args).map_err(|usage| in_one_line(&usage, &format!("workload {name}")))?;
    let refused = |error: Error| error.to_string();
    Ok(match call.workload {
        Workload::Kv(options) => options
            .keys()
            .map(|_| options.headline())
            .map_err(refused)?,
        Workload::Chase(options) => options.nodes().map(|_| "ns_per_load").map_err(refused)?,
        Workload::Stream(options) => options.headline(),
        Workload::Gups(_) => "updates_per_second",
        Workload::Masim(_) => "accesses_per_second",
        Workload::Batch(_) => "seconds_per_iteration",
        Workload::Phases(_) => "touches_per_second",
        Workload::Files(_) => "reads_per_second",
        Workload::Forks(_) => "snapshots_per_second",
        Workload::Paging(_) => "swap_ins",
    })
}

/// Runs a workload and returns its exit status: 1 when it failed, 2 for a wrong call.
pub fn main(name: &str, args: &[OsString]) -> u8 {
    let call = match Call::read(name, args) {
        Ok(call) => call,
        Err(usage) => {
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    match call.run() {
        Ok(()) => 0,
        Err(error) => {
            eprintln!("{name}: {error}");
            error.exit_status()
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn status(call: &str) -> u8 {
        let (name, args) = call.split_once(' ').unwrap();
        main(
            name,
            &args.split(' ').map(OsString::from).collect::<Vec<_>>(),
        )
    }

    #[test]
    fn every_workload_is_named() {
        let command = Call::command();
        let names: Vec<_> = command
            .get_subcommands()
            .map(|sub| sub.get_name())
            .collect();
        assert_eq!(names, NAMES);
    }

    #[test]
    fn small_runs_pass_their_own_checks() {
        for call in [
            "kv --size 1MiB --duration 30ms --warmup 0s --threads 3 --reads 50% --verify",
            "kv --size 1MiB --duration 30ms --warmup 5ms --load 10k,20k --value 24B",
            "chase --size 1000KiB --loads 50k --work 3",
            "chase --size 1MiB --stride 4KiB --loads 1k --chains 4",
            "stream --size 1MiB --passes 2",
            "stream --size 1MiB --mode read",
            "gups --size 1MiB --updates 100k",
            "forks --size 1MiB --duration 10ms",
            "forks --size 1MiB --duration 10ms --holes 50%",
            "paging --size 4KiB --touches 9 --pattern loop-beside-scan",
            "paging --size 1MiB --touches 5k --pattern shifting",
            "paging --size 4KiB --touches 9 --pattern scattered",
            "paging --size 1MiB --touches 1k --pattern interleaved --rate 1M --burst 100",
            "paging --program true",
            "batch --size 1MiB --threads 3 --iterations 2",
            "phases --size 1MiB --duration 30ms --period 5ms --stray 10k --verify",
            "phases --size 1MiB --duration 30ms --period 9ms --pattern day --hot 100% --stray 1k",
            "phases --size 8MiB --duration 30ms --sweep 10ms --stray 1k --verify",
            "files --size 1MiB --heap 1MiB --duration 20ms",
            "files --size 1MiB --heap 1MiB --duration 20ms --writes 50%",
            "files --size 1MiB --heap 4KiB --duration 20ms --access read --seed 1 --seed 2",
        ] {
            assert_eq!(status(call), 0, "{call}");
        }
    }

    #[test]
    fn impossible_calls_are_refused() {
        for call in [
            "kv --size 0",
            "kv --size 4KiB --value 1MiB",
            "kv --cold 100%",
            "kv --load 0",
            "kv --threads 0",
            "kv --duration 5",
            "chase --stride 12B",
            "chase --size 4KiB --stride 8KiB",
            "phases --period 0s",
            "phases --compression 0.5",
            "masim /no/such/file",
        ] {
            assert_eq!(status(call), 2, "{call}");
        }
    }
}
