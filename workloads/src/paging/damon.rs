//! A real kernel's DAMON, set through sysfs to page out the idle regions of this process's heap.
//!
//! DAMON counts time in samples, and falls behind the wall clock on a slow machine. So the touches
//! are paced by its samples, and go first whenever both are due. With one processor, each sample
//! then sees the same touches however slow that is.

#![expect(
    unsafe_code,
    reason = "the standard library cannot set a thread's priority"
)]

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, thread};

use crate::error::Error;
use crate::words::PAGE_BYTES;

const KDAMONDS: &str = "/sys/kernel/mm/damon/admin/kdamonds";
/// Linux's defaults: 5 ms and 100 ms, and 10 to 1,000 regions.
const SAMPLES_AN_AGGREGATION: u32 = 20;
const REGIONS: (usize, usize) = (10, 1000);

/// Dropping it stops the kernel's thread, and removes it.
pub struct Damon {
    sample: Duration,
    /// The thread's, in /proc. It sleeps once for each sample.
    status: PathBuf,
    first_sleeps: u32,
    now: Duration,
}

impl Damon {
    /// Pages out each region in which no sample has found a touch for `min_age`.
    pub fn start(heap: Range<usize>, sample: Duration, min_age: Duration) -> Result<Self, Error> {
        let start = || {
            // Writing their number would remove what somebody else has set up.
            if fs::read_to_string(Path::new(KDAMONDS).join("nr_kdamonds"))?.trim() != "0" {
                return Err(io::Error::other("DAMON is in use already"));
            }
            set("nr_kdamonds", 1)?;
            let mut damon = Self {
                sample,
                status: PathBuf::new(),
                first_sleeps: 0,
                now: Duration::ZERO,
            };
            set("0/contexts/nr_contexts", 1)?;
            let aggregation = sample.saturating_mul(SAMPLES_AN_AGGREGATION);
            set_intervals(sample, aggregation)?;
            set_target(&heap)?;
            set_scheme(min_age.as_nanos() / aggregation.as_nanos())?;
            set("0/state", "on")?;
            let thread = fs::read_to_string(Path::new(KDAMONDS).join("0/pid"))?;
            damon.status = format!("/proc/{}/status", thread.trim()).into();
            damon.first_sleeps = damon.sleeps()?;
            go_first().map(|()| damon)
        };
        start().map_err(Error::io(
            "start the DAMON that --damon needs; use --guest linux, or leave its work to the profile",
        ))
    }

    /// Waits for the sample that `due` lies in, and returns by how much that has been missed.
    pub fn wait_until(&mut self, due: Duration) -> Result<Duration, Error> {
        while self.now.saturating_add(self.sample) <= due {
            thread::sleep(self.sample / 2);
            let sleeps = self.sleeps().map_err(Error::io("follow DAMON's thread"))?;
            self.now = (self.sample).saturating_mul(sleeps.wrapping_sub(self.first_sleeps));
        }
        Ok(self.now.saturating_sub(due))
    }

    fn sleeps(&self) -> io::Result<u32> {
        let status = fs::read_to_string(&self.status)?;
        let count = (status.lines()).find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
        (count.unwrap_or_default().trim().parse()).map_err(io::Error::other)
    }
}

/// Gives this thread the lowest real-time priority.
fn go_first() -> io::Result<()> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the kernel only reads `priority`, which outlives the call.
    match unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const priority) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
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
