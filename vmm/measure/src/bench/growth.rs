//! How wall time and the VMM's memory grow with a guest's memory and its threads.

use tiervm_process::Failure;
use tiervm_process::output::{columns, tell};
use tiervm_settings::round_size;

use super::{Args, native, time};
use crate::trial::{Spread, Trial, nanoseconds};

/// No scan comes, since the longer run would have more of them.
const ROOMY: &str = "[vm]\nmemory = '64GiB'\n[tracker]\nperiod = '1h'\n";

pub fn measure(args: &Args) -> Result<String, Failure> {
    Ok(format!(
        "{}\n{}",
        with_footprint(args)?,
        with_threads(args)?
    ))
}

/// The job's wall time, what that and the native time come to for each of its `parts`, and the most
/// that the VMM held.
fn figures(args: &Args, workload: &str, parts: u64) -> Result<([String; 4], u64), Failure> {
    let (mut own, mut bare, mut vmm_bytes) = (Vec::new(), Vec::new(), 0);
    for _ in 0..args.repeat {
        bare.push(time(native(workload)?)?);
        let trial = Trial::run(ROOMY, workload)?;
        own.push(trial.wall.as_secs_f64() * 1e9);
        vmm_bytes = trial.vmm_bytes.max(vmm_bytes);
    }
    let [own, bare] = [own, bare].map(|it| Spread::of(it).map_or(f64::NAN, |it| it.median));
    let [whole, each, native] = [own, own / parts as f64, bare / parts as f64].map(nanoseconds);
    Ok((
        [whole, each, native, round_size(vmm_bytes)],
        vmm_bytes / parts,
    ))
}

fn heading(size: &str, part: &str) -> Vec<Vec<String>> {
    let names = [size, "wall time", part, "native", "VMM's memory", part];
    vec![names.map(String::from).to_vec()]
}

/// The same job at a tenth of the footprint and at all of it.
fn with_footprint(args: &Args) -> Result<String, Failure> {
    let mut lines = heading("footprint", "a page");
    for bytes in [args.footprint / 10, args.footprint].map(|bytes| bytes >> 20 << 20) {
        tell(format_args!(
            "measuring a footprint of {}",
            round_size(bytes)
        ));
        let workload = format!("stream --size {bytes}B --passes 1");
        // On a host that is itself a VM, the first use of so much memory also pays for backing it.
        time(native(&workload)?)?;
        let (figures, each) = figures(args, &workload, bytes / tiervm_units::PAGE_BYTES)?;
        lines.push([&[round_size(bytes)][..], &figures, &[format!("{each} B")]].concat());
    }
    Ok(columns(&lines, 1))
}

/// Each thread has the same work and the same memory.
fn with_threads(args: &Args) -> Result<String, Failure> {
    let mut lines = heading("threads", "a thread");
    for threads in [2, 8, 64] {
        tell(format_args!("measuring {threads} threads"));
        let bytes = (args.footprint / 2560).max(1 << 16) * threads;
        let workload = format!("batch --size {bytes}B --threads {threads} --work 100");
        let (figures, each) = figures(args, &workload, threads)?;
        lines.push([&[threads.to_string()][..], &figures, &[round_size(each)]].concat());
    }
    Ok(columns(&lines, 1))
}
