//! `paging`: a fixed number of touches, or any program, with the kernel's counts of paging.
//!
//! The same command runs under a policy and under a real Linux, so that their counts compare.

mod cgroup;
mod damon;
mod senpai;

use std::ffi::OsString;
use std::process::Command;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, PAGE_BYTES, PAGE_WORDS, below, mix};
use cgroup::Cgroup;
use damon::Damon;

/// Each metric, and the lines of /proc/vmstat that add up to it. Linux keeps pages of zeros and those
/// that zswap takes off the device, and counts them apart.
const COUNTS: [(&str, &[&str]); 4] = [
    ("swap_ins", &["pswpin", "swpin_zero", "zswpin"]),
    ("swap_outs", &["pswpout", "swpout_zero", "zswpout"]),
    ("working_set_refaults", &["workingset_restore_anon"]),
    ("file_refaults", &["workingset_refault_file"]),
];

const RESIDENT: &[&str] = &["nr_anon_pages"];
/// How often a paced run looks at what is offloaded, at even steps.
const LOOKS: usize = 128;
/// Where each block of `scattered` starts and how long it is, in 128ths of the heap.
const SCATTERED: [(usize, usize); 6] = [(5, 8), (23, 2), (41, 4), (70, 12), (97, 1), (113, 5)];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Pattern {
    /// From the first page to the last, again and again
    Scan,
    /// From the first page to the last and back
    Sawtooth,
    /// Any page alike
    Uniform,
    /// Half of the touches go to an eighth of the pages, and so on within that eighth
    Skewed,
    /// A loop over an eighth of the pages takes turns with a scan of the others
    LoopBesideScan,
    /// Any page of a quarter, which moves on by half its size eight times
    Shifting,
    /// Nine touches in ten go to a tenth of the pages
    HotAndCold,
    /// Each quarter is scanned three times before the next
    Blocks,
    /// Any page of the second quarter, and no other
    OneBlock,
    /// Any page of six blocks of unequal size, which make a quarter, and no other
    Scattered,
    /// Any sixteenth page, and no other
    Interleaved,
}

#[derive(clap::Args)]
pub struct Options {
    /// The order of the touches
    #[arg(long, value_enum, default_value = "skewed", conflicts_with = "program")]
    pattern: Pattern,
    /// The size of the heap
    #[arg(long, default_value = "64MiB", value_parser = options::size, conflicts_with = "program")]
    size: usize,
    /// Each writes one word of a page
    #[arg(long, default_value = "150k", value_parser = options::count, conflicts_with = "program")]
    touches: usize,
    /// Touches a second; without it, as many as can be made
    #[arg(long, value_parser = options::count, conflicts_with = "program")]
    rate: Option<usize>,
    /// Touches between two sleeps, under --rate
    #[arg(long, default_value = "8", value_parser = options::count, requires = "rate")]
    burst: usize,
    /// Have a real Linux's DAMON page out the heap's regions that have been idle for this long
    #[arg(long, value_name = "AGE", value_parser = options::duration, conflicts_with = "program")]
    damon: Option<Duration>,
    /// DAMON's sampling interval; twenty make an aggregation
    #[arg(long, default_value = "100ms", value_parser = options::period, requires = "damon")]
    damon_sample: Duration,
    /// Run in a new cgroup, and reclaim from it as Senpai does with this target of pressure
    #[arg(long, value_name = "PERCENT", value_parser = options::share)]
    senpai: Option<f64>,
    /// Run in a new cgroup with this memory.max, which takes root and a real Linux
    #[arg(long, value_parser = options::size)]
    limit: Option<usize>,
    /// A program and its arguments, to run in place of the touches
    #[arg(long, num_args = 1..)]
    program: Vec<OsString>,
}

impl Options {
    fn page_at(&self, touch: usize, pages: usize, seed: u64) -> usize {
        let (random, eighth) = (mix(mix(seed) ^ touch as u64), pages.div_ceil(8));
        let page = match self.pattern {
            Pattern::Scan => touch,
            Pattern::Sawtooth => (touch % (2 * pages)).abs_diff(pages),
            Pattern::Uniform => below(random, pages),
            Pattern::Skewed => (0..3).fold(pages, |rest, _| below(random, rest.max(1))),
            Pattern::LoopBesideScan if touch.is_multiple_of(2) => touch / 2 % eighth,
            Pattern::LoopBesideScan => eighth + touch / 2 % (pages - eighth).max(1),
            Pattern::Shifting => {
                touch / self.touches.div_ceil(8) * eighth + below(random, 2 * eighth)
            }
            Pattern::HotAndCold if touch.is_multiple_of(10) => below(random, pages),
            Pattern::HotAndCold => below(random, pages.div_ceil(10)),
            Pattern::Blocks => touch / (6 * eighth) * 2 * eighth + touch % (2 * eighth),
            Pattern::OneBlock => 2 * eighth + below(random, 2 * eighth),
            Pattern::Scattered => scattered(random, pages.div_ceil(128)),
            Pattern::Interleaved => 16 * below(random, pages.div_ceil(16)),
        };
        page % pages
    }

    fn touch(&self, seed: u64, metrics: &Metrics) -> Result<(), Error> {
        let pages = self.size.div_ceil(PAGE_BYTES);
        let [resident_before] = vmstat([RESIDENT])?;
        let mut heap = Aligned::new(pages * PAGE_WORDS, |word| (word % PAGE_WORDS) as u64)?;
        let mut counts = vec![0_u32; pages];
        let offloaded = || {
            let [resident] = vmstat([RESIDENT])?;
            Ok(
                (resident_before + pages as u64).saturating_sub(resident) as f64
                    * PAGE_BYTES as f64,
            )
        };
        let span = heap.as_ptr_range();
        let watch = |age| Damon::start(span.start.addr()..span.end.addr(), self.damon_sample, age);
        let mut damon = self.damon.map(watch).transpose()?;
        let (mut looks, mut lag) = (Vec::new(), Duration::ZERO);
        let start = Instant::now();
        for touch in 0..self.touches {
            if let Some(rate) = self.rate.filter(|_| touch.is_multiple_of(self.burst)) {
                let due = Duration::from_secs_f64(touch as f64 / rate as f64);
                lag += match &mut damon {
                    Some(damon) => damon.wait_until(due)?,
                    None => {
                        thread::sleep(due.saturating_sub(start.elapsed()));
                        start.elapsed().saturating_sub(due)
                    }
                };
                if touch >= looks.len() * self.touches.div_ceil(LOOKS) {
                    looks.push(offloaded()?);
                }
            }
            let page = self.page_at(touch, pages, seed);
            counts[page] = counts[page].wrapping_add(1);
            let old = std::mem::replace(&mut heap[page * PAGE_WORDS], counts[page].into());
            check(old == u64::from(counts[page].wrapping_sub(1)), || {
                format!("page {page}")
            })?;
        }
        metrics.report("offloaded_bytes", offloaded()?)?;
        if !looks.is_empty() {
            let mean = looks.iter().sum::<f64>() / looks.len() as f64;
            metrics.report("mean_offloaded_bytes", mean)?;
            let bursts = self.touches.div_ceil(self.burst) as f64;
            metrics.report("mean_lag_seconds", lag.as_secs_f64() / bursts)?;
        }
        Ok(())
    }
}

/// A page of one of the blocks, where `unit` pages make a 128th of the heap.
fn scattered(random: u64, unit: usize) -> usize {
    let blocks = SCATTERED.map(|(start, length)| start * unit..(start + length) * unit);
    let nth = below(random, blocks.iter().map(ExactSizeIterator::len).sum());
    blocks.into_iter().flatten().nth(nth).unwrap_or(0)
}

/// Each sum of some lines of /proc/vmstat.
fn vmstat<const N: usize>(sums: [&[&str]; N]) -> Result<[u64; N], Error> {
    let text = std::fs::read_to_string("/proc/vmstat").map_err(Error::io("read /proc/vmstat"))?;
    Ok(sums.map(|names| {
        let lines = text.lines().filter_map(|line| line.split_once(' '));
        let own = lines.filter(|(name, _)| names.contains(name));
        own.filter_map(|(_, count)| count.parse::<u64>().ok()).sum()
    }))
}

fn run_program(program: &OsString, arguments: &[OsString]) -> Result<(), Error> {
    let status = Command::new(program).args(arguments).status();
    let status = status.and_then(|status| match status.success() {
        true => Ok(()),
        false => Err(std::io::Error::other(status.to_string())),
    });
    status.map_err(Error::io("run the program"))
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let needs_cgroup = options.limit.is_some() || options.senpai.is_some();
    let cgroup = (needs_cgroup.then(|| Cgroup::enter(options.limit))).transpose()?;
    let read_counts = || vmstat(COUNTS.map(|(_, names)| names));
    let before = read_counts()?;
    thread::scope(|scope| {
        let (at_work, done) = mpsc::channel();
        let agent = (cgroup.as_ref().zip(options.senpai))
            .map(|(cgroup, target)| scope.spawn(move || senpai::hold(cgroup, target, &done)));
        match options.program.split_first() {
            Some((program, arguments)) => run_program(program, arguments)?,
            None => options.touch(seed, metrics)?,
        }
        drop(at_work);
        let held = agent.map_or(Ok(()), |it| it.join().expect("the agent does not panic"));
        held.map_err(Error::io("reclaim as Senpai"))
    })?;
    let after = read_counts()?;
    drop(cgroup);
    for (((name, _), before), after) in COUNTS.iter().zip(before).zip(after) {
        metrics.report(name, after.saturating_sub(before) as f64)?;
    }
    Ok(())
}
