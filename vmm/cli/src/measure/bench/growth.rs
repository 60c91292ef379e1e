//! How wall time and the VMM's memory grow with a guest's memory and its threads.

use tiervm_process::Failure;
use tiervm_settings::round_size;

use super::{Args, native, time};
use crate::measure::trial::{Spread, Trial, nanoseconds};
use crate::output::{columns, tell};

/// No scan comes, since the longer run would have more of them.
const ROOMY: &str = "[vm]\nmemory = '64GiB'\n[tracker]\nperiod = '1h'\n";

pub fn measure(args: &Args) -> Result<String, Failure> {
    Ok(format!(
        "{}\n{}",
        with_footprint(args)?,
        with_threads(args)?
    ))
}

/// The same job at a tenth of the footprint and at all of it.
fn with_footprint(args: &Args) -> Result<String, Failure> {
    let heading = [
        "footprint",
        "wall time",
        "a page",
        "native",
        "VMM's memory",
        "a page",
    ];
    let mut lines = vec![heading.map(String::from).to_vec()];
    for bytes in [args.footprint / 10, args.footprint].map(|bytes| bytes >> 20 << 20) {
        tell(format_args!(
            "measuring a footprint of {}",
            round_size(bytes)
        ));
        let workload = format!("stream --size {bytes}B --passes 1");
        // On a host that is itself a VM, the first use of so much memory also pays for backing it.
        time(native(&workload)?)?;
        let (mut own, mut bare, mut vmm_bytes) = (Vec::new(), Vec::new(), 0);
        for _ in 0..args.repeat {
            bare.push(time(native(&workload)?)?);
            let trial = Trial::run(ROOMY, &workload)?;
            own.push(trial.wall.as_secs_f64() * 1e9);
            vmm_bytes = trial.vmm_bytes.max(vmm_bytes);
        }
        let pages = (bytes / tiervm_units::PAGE_BYTES) as f64;
        if let Some((own, bare)) = Spread::of(own).zip(Spread::of(bare)) {
            lines.push(vec![
                round_size(bytes),
                nanoseconds(own.median),
                nanoseconds(own.median / pages),
                nanoseconds(bare.median / pages),
                round_size(vmm_bytes),
                format!("{:.1} B", vmm_bytes as f64 / pages),
            ]);
        }
    }
    Ok(columns(&lines, 1))
}

/// Each thread has the same work and the same memory.
fn with_threads(args: &Args) -> Result<String, Failure> {
    let heading = [
        "threads",
        "wall time",
        "a thread",
        "native",
        "VMM's memory",
        "a thread",
    ];
    let mut lines = vec![heading.map(String::from).to_vec()];
    for threads in [2_u32, 8, 64] {
        tell(format_args!("measuring {threads} threads"));
        let bytes = (args.footprint / 2560).max(1 << 16) * u64::from(threads);
        let workload = format!("batch --size {bytes}B --threads {threads} --work 100");
        let (mut own, mut bare, mut vmm_bytes) = (Vec::new(), Vec::new(), 0);
        for _ in 0..args.repeat {
            bare.push(time(native(&workload)?)?);
            let trial = Trial::run(ROOMY, &workload)?;
            own.push(trial.wall.as_secs_f64() * 1e9);
            vmm_bytes = trial.vmm_bytes.max(vmm_bytes);
        }
        if let Some((own, bare)) = Spread::of(own).zip(Spread::of(bare)) {
            lines.push(vec![
                threads.to_string(),
                nanoseconds(own.median),
                nanoseconds(own.median / f64::from(threads)),
                nanoseconds(bare.median / f64::from(threads)),
                round_size(vmm_bytes),
                round_size(vmm_bytes / u64::from(threads)),
            ]);
        }
    }
    Ok(columns(&lines, 1))
}
