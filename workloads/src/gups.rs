//! `gups`: independent read-modify-writes at random places, whose misses overlap.

use std::time::Instant;

use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, below, mix};

#[derive(clap::Args)]
pub struct Options {
    /// The size of the table
    #[arg(long, default_value = "512MiB", value_parser = options::size)]
    size: usize,
    /// Timed updates
    #[arg(long, default_value = "50M", value_parser = options::count)]
    updates: usize,
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let mut table = Aligned::new(options.size / 8, |index| index as u64)?;
    let table = &mut *table;
    let words = table.len();
    let stream = mix(seed);
    let updates = || (0..options.updates as u64).map(|update| mix(stream ^ update));
    // Weighting a word by its place makes the sum notice an update that lands in the wrong one.
    let weighted = |index: usize, word: u64| word.wrapping_mul(2 * index as u64 + 1);
    let total = |table: &[u64]| {
        table
            .iter()
            .enumerate()
            .map(|(i, &word)| weighted(i, word))
            .fold(0, u64::wrapping_add)
    };
    let before = total(table);

    metrics.warm()?;
    let start = Instant::now();
    for update in updates() {
        let word = &mut table[below(update, words)];
        *word = word.wrapping_add(update);
    }
    let elapsed = start.elapsed();

    let added = updates().map(|update| weighted(below(update, words), update));
    check(
        total(table) == added.fold(before, u64::wrapping_add),
        || "the table".into(),
    )?;
    metrics.report(
        "updates_per_second",
        (options.updates as f64 / elapsed.as_secs_f64()).round(),
    )
}
