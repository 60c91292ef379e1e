//! A real kernel's DAMON, set through sysfs to page out the idle regions of this process's heap.

use std::fmt::Display;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use crate::error::Error;
use crate::words::PAGE_BYTES;

const KDAMONDS: &str = "/sys/kernel/mm/damon/admin/kdamonds";
/// Linux's defaults: 5 ms and 100 ms, and 10 to 1,000 regions.
const SAMPLES_AN_AGGREGATION: u32 = 20;
const REGIONS: (usize, usize) = (10, 1000);

/// Dropping it stops the kernel's thread, and removes it.
pub struct Damon(());

impl Damon {
    /// Pages out each region in which no sample has found a touch for `min_age`.
    pub fn start(heap: Range<usize>, sample: Duration, min_age: Duration) -> Result<Self, Error> {
        let start = || {
            // Writing their number would remove what somebody else has set up.
            if fs::read_to_string(Path::new(KDAMONDS).join("nr_kdamonds"))?.trim() != "0" {
                return Err(io::Error::other("DAMON is in use already"));
            }
            set("nr_kdamonds", 1)?;
            let damon = Self(());
            set("0/contexts/nr_contexts", 1)?;
            let aggregation = sample.saturating_mul(SAMPLES_AN_AGGREGATION);
            set_intervals(sample, aggregation)?;
            set_target(&heap)?;
            set_scheme(min_age.as_nanos() / aggregation.as_nanos())?;
            set("0/state", "on").map(|()| damon)
        };
        start().map_err(Error::io(
            "start the DAMON that --damon needs; use --guest linux, or leave its work to the profile",
        ))
    }
}

impl Drop for Damon {
    fn drop(&mut self) {
        // The first fails if the thread never started, and then has nothing to undo.
        let _ = set("0/state", "off");
        let _ = set("nr_kdamonds", 0);
    }
}

fn set_intervals(sample: Duration, aggregation: Duration) -> io::Result<()> {
    let set = |file, value| set_context(&format!("monitoring_attrs/{file}"), value);
    set("intervals/sample_us", sample.as_micros())?;
    set("intervals/aggr_us", aggregation.as_micros())?;
    set("nr_regions/min", REGIONS.0 as u128)?;
    set("nr_regions/max", REGIONS.1 as u128)
}

/// Only the heap is watched, so that the size of this program's code plays no part. It starts in
/// equal regions, as a whole address space does.
fn set_target(heap: &Range<usize>) -> io::Result<()> {
    set_context("operations", "fvaddr")?;
    set_context("targets/nr_targets", 1)?;
    set_context("targets/0/pid_target", std::process::id())?;
    let pages = heap.len() / PAGE_BYTES;
    let regions = REGIONS.0.min(pages);
    set_context("targets/0/regions/nr_regions", regions)?;
    let edge = |region| heap.start + pages * region / regions * PAGE_BYTES;
    (0..regions).try_for_each(|region| {
        set_context(&format!("targets/0/regions/{region}/start"), edge(region))?;
        set_context(&format!("targets/0/regions/{region}/end"), edge(region + 1))
    })
}

fn set_scheme(min_aggregations: u128) -> io::Result<()> {
    set_context("schemes/nr_schemes", 1)?;
    set_context("schemes/0/action", "pageout")?;
    // Every bound starts at zero.
    set_context("schemes/0/access_pattern/sz/max", usize::MAX)?;
    set_context("schemes/0/access_pattern/age/min", min_aggregations)?;
    set_context("schemes/0/access_pattern/age/max", u32::MAX)
}

fn set_context(file: &str, value: impl Display) -> io::Result<()> {
    set(&format!("0/contexts/0/{file}"), value)
}

fn set(file: &str, value: impl Display) -> io::Result<()> {
    fs::write(Path::new(KDAMONDS).join(file), value.to_string())
}
