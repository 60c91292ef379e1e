//! `tiervm bench`: what the emulator costs, always beside a baseline from the same run.

mod clock;
mod costs;
pub mod engine;
mod growth;
mod programs;
mod tools;

use std::process::Command;
use std::time::Instant;

use tiervm_process::output::{columns, print, tell};
use tiervm_process::{Failure, Outcome};

use super::trial::{Spread, nanoseconds, tiervm};
use engine::Pair;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    /// Faults, scans, eviction and counting
    Costs,
    /// Seven real programs against their native wall time, beside Cachegrind and QEMU
    Programs,
    /// Idle time, barriers and dense system calls
    Clock,
    /// With memory and with threads
    Growth,
}

#[derive(clap::Args)]
pub struct Args {
    /// How often to take each measurement; the real programs run once for each five
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    repeat: u8,
    /// The larger of the two footprints that show how costs grow; the real programs hold a tenth or more
    #[arg(long, default_value = "10GiB", value_name = "SIZE", value_parser = tiervm_settings::parse_size)]
    footprint: u64,
    /// Measure only these parts
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// Also time a workload under QEMU's software emulation; needs `tiervm kernel build`
    #[arg(long)]
    qemu: bool,
}

pub fn run(args: &Args) -> Outcome {
    if !(10 << 20..=60 << 30).contains(&args.footprint) {
        return Err(Failure::usage(
            "--footprint is out of range; give from 10MiB to 60GiB",
        ));
    }
    let mut separator = "";
    for part in <Part as clap::ValueEnum>::value_variants() {
        let text = match part {
            _ if !args.only.is_empty() && !args.only.contains(part) => continue,
            Part::Costs => costs::measure(args),
            Part::Programs => programs::measure(args),
            Part::Clock => clock::measure(args),
            Part::Growth => growth::measure(args),
        }?;
        print(&format!(
            "{}{text}",
            std::mem::replace(&mut separator, "\n")
        ))?;
    }
    Ok(0)
}

/// Repeated pairs of one measurement. There are none if the host lacks a program that it needs.
struct Comparison {
    what: String,
    baseline: String,
    pairs: Vec<Pair>,
}

impl Comparison {
    fn of(
        what: &str,
        baseline: &str,
        repeat: u8,
        mut measure: impl FnMut() -> Result<Option<Pair>, Failure>,
    ) -> Result<Self, Failure> {
        tell(format_args!("measuring {what} against {baseline}"));
        let pairs = (0..repeat).filter_map(|_| measure().transpose());
        Ok(Self {
            what: what.into(),
            baseline: baseline.into(),
            pairs: pairs.collect::<Result<_, _>>()?,
        })
    }

    fn line(&self) -> Vec<String> {
        let spread = |value: fn(&Pair) -> f64| Spread::of(self.pairs.iter().map(value));
        let time = |value| spread(value).map_or(NOT_RUN.into(), |it| nanoseconds(it.median));
        let ratio = spread(|pair| pair.tiervm / pair.baseline);
        vec![
            self.what.clone(),
            self.baseline.clone(),
            time(|pair| pair.tiervm),
            time(|pair| pair.baseline),
            ratio.map_or(String::new(), |it| show_ratio(it.median)),
            ratio.map_or(String::new(), |it| it.range(show_ratio)),
        ]
    }
}

const NOT_RUN: &str = "not installed";

fn show_ratio(ratio: f64) -> String {
    format!("{ratio:.*}", if ratio < 0.1 { 3 } else { 2 })
}

fn table(comparisons: &[Comparison]) -> String {
    let heading = ["", "baseline", "tiervm", "baseline", "ratio", "range"];
    let lines = [heading.map(String::from).to_vec()].into_iter();
    columns(
        &Vec::from_iter(lines.chain(comparisons.iter().map(Comparison::line))),
        2,
    )
}

fn time(mut command: Command) -> Result<f64, Failure> {
    let started = Instant::now();
    match command.status().map_err(Failure::host)? {
        status if status.success() => Ok(started.elapsed().as_secs_f64() * 1e9),
        status => Err(Failure::host(format!("a baseline run ended with {status}"))),
    }
}

fn native(workload: &str) -> Result<Command, Failure> {
    let mut command = tiervm()?;
    command.arg("workload").args(workload.split(' '));
    Ok(command)
}

/// Whether the host can run this command line.
fn succeeds(line: &[&str]) -> bool {
    let output = Command::new(line[0]).args(&line[1..]).output();
    output.is_ok_and(|it| it.status.success())
}

/// The first Python that can import this, by its own path, so that no launcher is timed with it.
fn python_with(module: &str) -> Option<String> {
    ["/usr/bin/python3", "python3"]
        .into_iter()
        .find_map(|python| {
            let script = format!("import sys, {module}; print(sys.executable)");
            let output = Command::new(python).args(["-c", &script]).output().ok();
            let path = String::from_utf8(output.filter(|it| it.status.success())?.stdout);
            Some(path.ok()?.trim_end().into())
        })
}
