//! `masim`: plays the access patterns of a masim file.

mod region;
mod script;

use std::fs::File;
use std::io::Read;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::weighted::WeightedIndex;

use self::region::Region;
use self::script::{Phase, Script};
use crate::content::{Compressibility, Content};
use crate::error::Error;
use crate::metrics::Metrics;
use crate::words::below;

/// The accesses that a pattern makes each time it is drawn.
const BURST: u64 = 131_072;
const FILE_LIMIT: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// The file of regions and phases
    file: PathBuf,
    /// Print the regions and phases as they were understood, and stop
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    shape: Compressibility,
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let in_file = |problem| Error::Usage(format!("{}: {problem}", options.file.display()));
    let script = read(&options.file).map_err(in_file)?;
    if options.dry_run {
        return write!(io::stdout(), "{script}").map_err(Error::io("print the file"));
    }
    let mut regions = Vec::new();
    for (index, wanted) in (0..).zip(&script.regions) {
        let mut region = Region::new(
            wanted.bytes,
            Content::new(options.shape, seed ^ (index << 32)),
        )?;
        if let Some(file) = &wanted.data_file {
            region.load(Path::new(file)).map_err(|cause| {
                in_file(format!(
                    "cannot read `{file}`, the data of region `{}`: {cause}",
                    wanted.name
                ))
            })?;
        }
        regions.push(region);
    }

    metrics.warm()?;
    let (start, mut accesses) = (Instant::now(), 0);
    let mut random = SmallRng::seed_from_u64(seed);
    for phase in &script.phases {
        accesses += play(phase, &mut regions, &mut random)?;
    }
    metrics.report(
        "accesses_per_second",
        (accesses as f64 / start.elapsed().as_secs_f64()).round(),
    )
}

fn read(path: &Path) -> Result<Script, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_LIMIT + 1).read_to_end(&mut bytes))
        .map_err(|cause| {
            format!("{cause}; a guest reads only the current folder and --share folders")
        })?;
    if bytes.len() as u64 > FILE_LIMIT {
        return Err("the limit for a masim file is 16 MiB".into());
    }
    Script::parse(&tiervm_settings::decode_text(&bytes).map_err(|error| error.to_string())?)
}

/// Runs one phase and counts its accesses.
fn play(phase: &Phase, regions: &mut [Region], random: &mut SmallRng) -> Result<u64, Error> {
    let Ok(draw) = WeightedIndex::new(phase.patterns.iter().map(|p| u64::from(p.weight))) else {
        // No pattern has any weight.
        std::thread::sleep(phase.length);
        return Ok(0);
    };
    let mut offsets = vec![0; phase.patterns.len()];
    let (start, mut accesses) = (Instant::now(), 0);
    while start.elapsed() < phase.length {
        let drawn = random.sample(&draw);
        let (pattern, next) = (&phase.patterns[drawn], &mut offsets[drawn]);
        let region = &mut regions[pattern.region];
        let mut offset = 0;
        for _ in 0..BURST {
            if pattern.random {
                offset = below(random.random(), region.bytes);
            } else {
                offset = if *next < region.bytes { *next } else { 0 };
                *next = offset + pattern.stride;
            }
            region.access(offset, pattern.mode)?;
        }
        region.check_page(offset)?;
        accesses += BURST;
    }
    Ok(accesses)
}
