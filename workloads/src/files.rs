//! `files`: reads a file's hot part again and again, beside a heap that is mostly cold.
//!
//! A reclaimer that takes file pages first makes this workload wait for storage; one that weighs
//! refaults takes the cold heap.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::content::{Compressibility, Content};
use crate::error::{Error, check};
use crate::heap::Heap;
use crate::mapping::Mapping;
use crate::metrics::Metrics;
use crate::options::{self, part};
use crate::words::{PAGE_BYTES, PAGE_WORDS, Scatter, Zipf};

#[derive(clap::Args)]
pub struct Options {
    /// The size of the file, which is made in the temporary folder and read once through
    #[arg(long, default_value = "96MiB", value_parser = options::size)]
    size: usize,
    /// The share of the file that is read again
    #[arg(long, default_value = "50%", value_name = "PERCENT", value_parser = options::share)]
    hot: f64,
    /// The Zipf exponent of those reads; 0 is uniform
    #[arg(long, default_value = "0.5", value_parser = options::skew)]
    skew: f64,
    /// How the file is read
    #[arg(long, default_value = "map")]
    access: Access,
    /// The share of the reads after which the page is rewritten, through a shared mapping if there is
    /// one and with a system call by turns
    #[arg(long, default_value = "0%", value_name = "PERCENT", value_parser = options::share)]
    writes: f64,
    /// Anonymous memory held beside the file
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = options::size)]
    heap: usize,
    /// The share of the heap that stays in use
    #[arg(long, default_value = "10%", value_name = "PERCENT", value_parser = options::share)]
    heap_hot: f64,
    /// How long to measure
    #[arg(long, default_value = "8s", value_parser = options::period)]
    duration: Duration,
    #[command(flatten)]
    shape: Compressibility,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
enum Access {
    /// Through a mapping
    Map,
    /// With a system call for each page
    Read,
}

struct DataFile {
    file: File,
    mapping: Option<Mapping>,
    content: Content,
    /// How often each page has been rewritten; empty if none ever is.
    versions: Vec<u32>,
}

impl DataFile {
    fn create(options: &Options, content: Content) -> std::io::Result<Self> {
        let file = tempfile::tempfile()?;
        let mut writer = BufWriter::with_capacity(1 << 20, &file);
        (0..options.size / 8)
            .try_for_each(|i| writer.write_all(&content.word(i, 0).to_le_bytes()))?;
        writer.flush()?;
        drop(writer);
        let writes = options.writes > 0.0;
        let mapping =
            (options.access == Access::Map).then(|| Mapping::new(&file, options.size, writes));
        Ok(Self {
            mapping: mapping.transpose()?,
            file,
            content,
            versions: vec![0; usize::from(writes) * options.size / PAGE_BYTES],
        })
    }

    fn rewrite(&mut self, page: usize) -> Result<(), Error> {
        self.versions[page] += 1;
        let (offset, version) = (page * PAGE_BYTES, self.versions[page]);
        let words: [_; PAGE_WORDS] = std::array::from_fn(|i| {
            self.content
                .word(page * PAGE_WORDS + i, version)
                .to_le_bytes()
        });
        match &mut self.mapping {
            Some(mapping) if version % 2 == 1 => mapping.write(offset, words.as_flattened()),
            _ => (self.file.write_all_at(words.as_flattened(), offset as u64))
                .map_err(Error::io("write the file"))?,
        }
        Ok(())
    }

    fn check(&self, page: usize) -> Result<(), Error> {
        let (offset, mut buffer) = (page * PAGE_BYTES, [0; PAGE_BYTES]);
        if let Some(mapping) = &self.mapping {
            mapping.read(offset, &mut buffer);
        } else {
            self.file
                .read_exact_at(&mut buffer, offset as u64)
                .map_err(Error::io("read the file"))?;
        }
        let words = buffer.as_chunks().0;
        let range = page * PAGE_WORDS..(page + 1) * PAGE_WORDS;
        let version = self.versions.get(page).copied().unwrap_or(0);
        let intact = self.content.matches(range, version, |i| {
            u64::from_le_bytes(words[i % PAGE_WORDS])
        });
        check(intact, || format!("page {page} of the file"))
    }
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let mut heap = Heap::new(options.heap, Content::new(options.shape, seed))?;
    let mut file = DataFile::create(options, Content::new(options.shape, !seed))
        .map_err(Error::io("write a file in the temporary folder"))?;
    let pages = options.size / PAGE_BYTES;
    (0..pages).rev().try_for_each(|page| file.check(page))?;
    let (hot, heap_hot) = (
        part(pages, options.hot),
        part(heap.pages(), options.heap_hot),
    );
    let (ranks, scatter) = (Zipf::new(hot, options.skew)?, Scatter::new(hot));
    let mut random = SmallRng::seed_from_u64(seed);

    metrics.warm()?;
    let (start, mut reads) = (Instant::now(), 0);
    while start.elapsed() < options.duration {
        let page = scatter.place(ranks.draw(&mut random));
        file.check(page)?;
        if options.writes > 0.0 && random.random_bool(options.writes) {
            file.rewrite(page)?;
        }
        heap.touch(reads % heap_hot, random.random_ratio(1, 10))?;
        reads += 1;
    }
    let rate = (reads as f64 / start.elapsed().as_secs_f64()).round();
    if options.writes > 0.0 {
        file.mapping = None;
        (0..pages).try_for_each(|page| file.check(page))?;
    }
    metrics.report("reads_per_second", rate)
}
