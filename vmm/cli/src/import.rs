//! `tiervm profile import`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use tiervm_import::{Imported, LatencyUnit, Request};
use tiervm_process::output::{print, tell};
use tiervm_process::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Args {
    /// Measurements of DRAM: MLC's output, or Mess's JSON, CSV or folder; MLC's matrices give the tier too
    #[arg(value_name = "FILE|DIR", required_unless_present = "far")]
    dram: Vec<PathBuf>,
    /// Measurements of the far memory alone, which becomes the tier
    #[arg(long, value_name = "FILE|DIR", num_args = 1..)]
    far: Vec<PathBuf>,
    /// The NUMA node whose processors' view to take [default: the first]
    #[arg(long, value_name = "N")]
    node: Option<u32>,
    /// The node that becomes the tier [default: the nearest without processors, or else another socket]
    #[arg(long, value_name = "N")]
    far_node: Option<u32>,
    /// For Mess's curves that do not tell: ns, or for cycles their frequency, such as 2.1GHz
    #[arg(long, value_name = "ns|FREQUENCY")]
    latency_unit: Option<LatencyUnit>,
    /// Write the profile to this new file, and not to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> Outcome {
    let request = Request {
        dram: args.dram,
        far: args.far,
        node: args.node,
        far_node: args.far_node,
        latency_unit: args.latency_unit,
    };
    let Imported { text, notes } = tiervm_import::import(&request).map_err(Failure::usage)?;
    (notes.iter()).for_each(|note| tell(format_args!("note: {note}")));
    let Some(out) = args.out else {
        return print(&text);
    };
    let written = File::create_new(&out).and_then(|mut file| file.write_all(text.as_bytes()));
    written.map(|()| 0).map_err(|cause| {
        let remedy = match cause.kind() {
            ErrorKind::AlreadyExists => "remove it, or give --out another name",
            _ => "give --out a file in a folder that you may write",
        };
        Failure::usage(format!("cannot write {}: {cause}; {remedy}", out.display()))
    })
}
