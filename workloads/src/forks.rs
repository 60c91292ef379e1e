//! `forks`: snapshots by `fork`, as Redis takes them, while both sides write.

#![expect(unsafe_code, reason = "the standard library cannot fork")]

use std::io;
use std::time::{Duration, Instant};

use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, PAGE_WORDS, below, mix};

#[derive(clap::Args)]
pub struct Options {
    /// The size of the heap
    #[arg(long, default_value = "256MiB", value_parser = options::size)]
    size: usize,
    /// The writes that each side makes during a snapshot, as a share of the pages
    #[arg(long, default_value = "10%", value_parser = options::share)]
    writes: f64,
    /// The share of the pages that are given back, and then only read until their next write
    #[arg(long, default_value = "0%", value_parser = options::share)]
    holes: f64,
    /// How long to take snapshots for
    #[arg(long, default_value = "5s", value_parser = options::duration)]
    duration: Duration,
}

/// Each page's words follow from its key, and runs of equal words let it compress.
struct Heap {
    words: Aligned<u64>,
    keys: Vec<u64>,
    /// How many pages are holes, on average.
    holes: usize,
}

/// The key of a page that reads as zeros.
const HOLE: u64 = 0;

fn word(key: u64, index: usize) -> u64 {
    mix(key ^ (index % PAGE_WORDS / 8) as u64) * u64::from(key != HOLE)
}

impl Heap {
    fn new(pages: usize, holes: usize, seed: u64) -> Result<Self, Error> {
        let keys = Vec::from_iter((0..pages as u64).map(|page| mix(mix(seed) ^ page)));
        let words = Aligned::new(pages * PAGE_WORDS, |index| {
            word(keys[index / PAGE_WORDS], index)
        })?;
        let mut heap = Self { words, keys, holes };
        (0..pages).for_each(|page| heap.punch_by_chance(page));
        Ok(heap)
    }

    fn punch_by_chance(&mut self, page: usize) {
        if below(mix(self.keys[page]), self.keys.len()) < self.holes {
            let words = &mut self.words[page * PAGE_WORDS..][..PAGE_WORDS];
            // SAFETY: it is a whole page of private memory that is borrowed here, and zeros are words.
            unsafe {
                libc::madvise(
                    words.as_mut_ptr().cast(),
                    size_of_val(words),
                    libc::MADV_DONTNEED,
                )
            };
            self.keys[page] = HOLE;
        }
    }

    fn is_intact(&self, page: usize) -> bool {
        let mut words = self.words[page * PAGE_WORDS..][..PAGE_WORDS]
            .iter()
            .enumerate();
        words.all(|(index, found)| *found == word(self.keys[page], index))
    }

    fn first_wrong_page(&self) -> Option<usize> {
        (0..self.keys.len()).find(|page| !self.is_intact(*page))
    }

    /// A wrong word stays wrong, so that a later check finds it.
    fn rewrite(&mut self, count: usize, stream: u64) {
        for new in (0..count as u64).map(|write| mix(mix(stream) ^ write)) {
            let page = below(new, self.keys.len());
            let old = std::mem::replace(&mut self.keys[page], new);
            let words = self.words[page * PAGE_WORDS..][..PAGE_WORDS]
                .iter_mut()
                .enumerate();
            words.for_each(|(index, own)| *own ^= word(old, index) ^ word(new, index));
            if self.holes > 0 {
                self.punch_by_chance(page);
                // A check leaves a hole read and unwritten, and spoils the key of a wrong page.
                let other = below(mix(!new), self.keys.len());
                self.keys[other] ^= u64::from(!self.is_intact(other));
            }
        }
    }
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let pages = options.size.div_ceil(PAGE_WORDS * 8);
    let (mut heap, writes) = (
        Heap::new(pages, options::nearest(pages as f64 * options.holes), seed)?,
        options::part(pages, options.writes),
    );
    metrics.warm()?;
    let (start, mut snapshots) = (Instant::now(), 0_u64);
    while snapshots == 0 || start.elapsed() < options.duration {
        snapshots += 1;
        // SAFETY: the child only reads and writes its memory, and ends with no call of the library's.
        let child = unsafe { libc::fork() };
        if child < 0 {
            return Err(Error::io("fork")(io::Error::last_os_error()));
        }
        heap.rewrite(writes, mix(seed) ^ (2 * snapshots + u64::from(child == 0)));
        if child == 0 {
            // SAFETY: it ends the process, and runs none of the parent's destructors.
            unsafe { libc::_exit(heap.first_wrong_page().is_some().into()) };
        }
        let mut status = -1;
        // SAFETY: the call only fills in `status`.
        unsafe { libc::waitpid(child, &mut status, 0) };
        check(status == 0, || format!("snapshot {snapshots}"))?;
    }
    let rate = snapshots as f64 / start.elapsed().as_secs_f64();
    let wrong = heap.first_wrong_page();
    check(wrong.is_none(), || format!("page {}", wrong.unwrap_or(0)))?;
    metrics.report("snapshots_per_second", rate)
}
