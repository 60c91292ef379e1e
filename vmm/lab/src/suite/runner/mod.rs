//! Works through a suite's runs on this machine.

mod child;
mod jobs;
mod slurm;

use std::io::{self, Write};
use std::path::Path;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{panic, thread};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::Error;
use crate::suite::definition::{Run, Suite};
use crate::suite::outcome::Folder;
use crate::suite::outcome::Row;
use jobs::divide_cores;

/// One of several equal parts of a suite.
#[derive(Clone, Copy)]
pub struct Shard {
    /// From 1.
    pub(super) index: usize,
    pub(super) count: usize,
}

impl Shard {
    pub(super) const WHOLE: Self = Self { index: 1, count: 1 };

    /// A run goes with its baseline's, so that both have one host, unless that leaves shards idle.
    fn runs_of(self, suite: &Suite) -> impl Iterator<Item = Run> {
        let cells = suite.cells.len();
        let baselines: Vec<usize> = (0..cells).filter(|&cell| suite.is_baseline(cell)).collect();
        let keeps_pairs = baselines.len() * suite.repeat as usize >= self.count;
        suite.runs().filter(move |run| {
            let group = suite.cells[run.cell].baseline.filter(|_| keeps_pairs);
            let (place, places) = match group.map(|group| baselines.binary_search(&group)) {
                Some(Ok(place)) => (place, baselines.len()),
                _ => (run.cell, cells),
            };
            (run.repeat as usize * places + place) % self.count == self.index - 1
        })
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(index, count): (&str, &str)| {
            Some(Self {
                index: index.trim().parse().ok()?,
                count: count.trim().parse().ok()?,
            })
        };
        let shard = text
            .split_once('/')
            .and_then(parse)
            .filter(|shard| (1..=shard.count).contains(&shard.index));
        shard.ok_or("write I/N with I from 1 to N, such as 2/4")
    }
}

pub struct Runner<'a> {
    pub folder: &'a Folder,
    /// The tiervm binary.
    pub program: &'a Path,
    pub share_cores: bool,
    /// The bytes that the host has for its runs.
    pub free_memory: u64,
    /// Set when the user interrupts.
    pub stop: &'a AtomicBool,
}

impl Runner<'_> {
    /// Carries out the runs that have not ended, `jobs` at a time.
    pub fn run_here(&self, shard: Option<Shard>, jobs: Option<usize>) -> Result<(), Error> {
        let (suite, cores) = (
            &self.folder.suite,
            thread::available_parallelism().map_or(1, usize::from),
        );
        let jobs =
            (jobs.or(suite.parallel)).unwrap_or_else(|| suite.usual_jobs(cores, self.free_memory));
        let cores = if jobs == 1 || self.may_share_cores() {
            vec![None; jobs]
        } else {
            divide_cores(jobs)?
        };
        let pending = self.pending(shard.unwrap_or(Shard::WHOLE));
        let (progress, next) = (Progress::new(pending.len()), AtomicUsize::new(0));
        let work = |cores: Option<CpuSet>| {
            if let Some(cores) = cores {
                sched_setaffinity(None, &cores)
                    .map_err(|errno| Error::io("choose cores for", self.program)(errno.into()))?;
            }
            while let Some(&run) = pending
                .get(next.fetch_add(1, Relaxed))
                .filter(|_| !self.stopping())
            {
                self.carry_out(run)?;
                progress.note(self.folder, run);
            }
            Ok(())
        };
        thread::scope(|scope| {
            let workers: Vec<_> = cores
                .into_iter()
                .map(|cores| scope.spawn(move || work(cores)))
                .collect();
            workers.into_iter().try_for_each(|worker| {
                worker
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause))
            })
        })
    }

    /// Whether all the shard's runs have ended well.
    pub fn succeeded(&self, shard: Shard) -> bool {
        self.runs(shard)
            .all(|run| Row::new(&self.folder.suite, run, self.folder.ending(run)).succeeded())
    }

    pub(super) fn pending(&self, shard: Shard) -> Vec<Run> {
        self.runs(shard)
            .filter(|&run| self.folder.ending(run).is_none())
            .collect()
    }

    fn runs(&self, shard: Shard) -> impl Iterator<Item = Run> {
        shard.runs_of(&self.folder.suite)
    }

    pub(super) fn may_share_cores(&self) -> bool {
        self.share_cores || self.folder.suite.parallel.is_some() || self.folder.suite.is_emulated()
    }

    pub(super) fn stopping(&self) -> bool {
        self.stop.load(Relaxed)
    }
}

/// A line for each run that ends, and on a terminal a bar below them.
pub(super) struct Progress {
    bar: ProgressBar,
    start: Instant,
    total: usize,
    done: AtomicUsize,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} runs, {elapsed} {msg}");
        let bar = ProgressBar::new(total as u64).with_style(style.expect("the template is valid"));
        bar.enable_steady_tick(Duration::from_secs(1));
        Self {
            bar,
            start: Instant::now(),
            total,
            done: AtomicUsize::new(0),
        }
    }

    /// A terminal that has gone away must not stop the suite.
    pub fn say(&self, line: &str) {
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{line}"));
    }

    /// Reports the run if it has ended, and says whether it has.
    pub fn note(&self, folder: &Folder, run: Run) -> bool {
        let Some(ending) = folder.ending(run) else {
            return false;
        };
        let row = Row::new(&folder.suite, run, Some(ending));
        let (done, total) = (self.done.fetch_add(1, Relaxed) + 1, self.total);
        let left = self
            .start
            .elapsed()
            .mul_f64((total - done) as f64 / done as f64);
        let left = if done < total {
            format!("(about {} left)", HumanDuration(left))
        } else {
            String::new()
        };
        let cell = folder.suite.cells[run.cell].describe();
        let line = format!(
            "[{done}/{total}] {} {}: {cell} {left}",
            run.name(),
            row.outcome()
        );
        self.say(line.trim_end());
        self.bar.set_message(left);
        self.bar.inc(1);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_shares_its_shard_with_its_baseline_if_all_shards_get_work() {
        let suite = Suite::parse("", "workload = 'kv'\nbaseline = 'dram'\nrepeat = 2").unwrap();
        let shard =
            |index, count| Vec::from_iter(Shard { index, count }.runs_of(&suite).map(Run::name));
        assert_eq!(shard(1, 2), ["cell001-1", "cell002-1"]);
        assert_eq!(shard(2, 2), ["cell001-2", "cell002-2"]);
        assert_eq!(shard(4, 4), ["cell002-2"]);
    }
}
