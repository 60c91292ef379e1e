//! The memory engine's costs, and those of counting, each beside the least that it could be.

use tiervm_process::{Failure, HOST};

use super::engine::{self, Pair};
use super::{Args, Comparison, native, table, time};
use crate::trial::{Trial, tiervm};

const TRACKED: &str = "[tracker]\nperiod = '1s'\n";
const ON_CXL: &str =
    "[dram]\ncapacity = '1MiB'\n[[tier]]\nkind = 'cxl'\n[policy]\nkind = 'static'\n";
const COMPUTE: &str = "chase --size 16KiB --work 100 --loads 10M";
const CHASE: &str = "chase --size 128MiB --loads 15M";

type Measure = fn() -> Result<Pair, Failure>;

/// What is measured, its baseline, and how.
const COMPARISONS: [(&str, &str, Measure); 7] = [
    ("page-tier fault", "bare userfaultfd loop", || {
        engine::fault().map_err(in_engine)
    }),
    ("scan, a page", "bare unmap and pagemap", || {
        engine::scan().map_err(in_engine)
    }),
    ("eviction, a page", "bare protect, copy, punch", || {
        engine::eviction().map_err(in_engine)
    }),
    ("first touch, a page", "guest with no tiering", || {
        engine::first_touch().map_err(in_engine)
    }),
    ("compute-bound program", "native", || {
        against_native(TRACKED, COMPUTE)
    }),
    ("pointer chase on cxl", "native", || {
        against_native(ON_CXL, CHASE)
    }),
    ("pointer chase on cxl", "QEMU's emulation", against_qemu),
];

pub fn measure(args: &Args) -> Result<String, Failure> {
    let chosen = &COMPARISONS[..COMPARISONS.len() - usize::from(!args.qemu)];
    let compare = |(what, baseline, measure): &(&str, &str, Measure)| {
        Comparison::of(what, baseline, args.repeat, || measure().map(Some))
    };
    Ok(table(
        &chosen.iter().map(compare).collect::<Result<Vec<_>, _>>()?,
    ))
}

fn in_engine(error: engine::Error) -> Failure {
    Failure::new(HOST, &*error)
}

/// Whole runs, start-up included.
fn against_native(profile: &str, workload: &str) -> Result<Pair, Failure> {
    Ok(Pair {
        baseline: time(native(workload)?)?,
        tiervm: Trial::run(profile, workload)?.wall.as_secs_f64() * 1e9,
    })
}

/// The time that the nested host takes to boot is left out.
fn against_qemu() -> Result<Pair, Failure> {
    let emulated = |workload: &str| {
        let (inner, mut command) = (native(workload)?, tiervm()?);
        command.args(["nested", "--"]).arg(inner.get_program());
        command.args(inner.get_args());
        time(command)
    };
    Ok(Pair {
        baseline: emulated(CHASE)? - emulated("chase --size 4KiB --loads 1")?,
        tiervm: Trial::run(ON_CXL, CHASE)?.wall.as_secs_f64() * 1e9,
    })
}
