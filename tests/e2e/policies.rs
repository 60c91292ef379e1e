//! Policies on real guest runs.

mod damon;
mod external;
mod google;
mod memory_mode;
mod placement;
mod sampling;
mod senpai;
mod swap;

use serde_json::Value;

use crate::common::{Call, Finished, run};

const MIB: f64 = 1_048_576.0;

/// A run of `phases` that sleeps between its sweeps, which leaves the host's cores to others.
fn phases(options: &str, workload: &str) -> Call {
    run(options)
        .words("--workload phases -- --pattern steady --pause 10ms --incompressible 0%")
        .words(workload)
}

#[track_caller]
fn number(record: &Value, path: &str) -> f64 {
    let number = record.pointer(&format!("/{path}")).and_then(Value::as_f64);
    number.unwrap_or_else(|| panic!("no number at {path} in {record}"))
}

/// The scans between these two times.
fn scans(run: &Finished, from: f64, to: f64) -> Vec<Value> {
    let mut scans = run.timeline();
    scans.retain(|scan| (from..to).contains(&number(scan, "seconds")));
    assert!(!scans.is_empty(), "no scan between {from} and {to} s");
    scans
}

fn median(scans: &[Value], path: &str) -> f64 {
    let mut numbers: Vec<_> = scans.iter().map(|scan| number(scan, path)).collect();
    numbers.sort_by(f64::total_cmp);
    numbers[numbers.len() / 2]
}

/// Runs the calls side by side.
fn all_succeed<const N: usize>(calls: [Call; N]) -> [Finished; N] {
    calls
        .map(Call::spawn)
        .map(|running| running.finish().exited(0))
}
