//! `chase`: loads that each need the one before, so that their time is the memory's latency.

use std::hint::black_box;
use std::time::Instant;

use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, below, mix};

#[derive(clap::Args)]
pub struct Options {
    /// The memory that the chase covers
    #[arg(long, default_value = "512MiB", value_parser = options::size)]
    size: usize,
    /// The distance between nodes; 4KiB puts one in each page
    #[arg(long = "stride", default_value = "64B", value_name = "SIZE", value_parser = options::words)]
    stride_words: usize,
    /// Timed loads in each chain
    #[arg(long, default_value = "10M", value_parser = options::count)]
    loads: usize,
    /// Rounds of arithmetic after each load, about 3 ns each; the next load waits for them
    #[arg(long, default_value_t = 0, value_name = "ROUNDS")]
    work: u32,
    /// Independent chases in one loop
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=16))]
    chains: u8,
}

impl Options {
    pub fn nodes(&self) -> Result<usize, Error> {
        match self.size / 8 / self.stride_words {
            0 => Err(Error::Usage("--stride must not exceed --size".into())),
            nodes => Ok(nodes),
        }
    }
}

/// One cycle through `0..nodes` in a scrambled order, computed and not stored.
struct Cycle {
    nodes: usize,
    increment: usize,
}

impl Cycle {
    fn after(&self, mut node: usize) -> usize {
        // This generator has full period modulo any power of two; values past the end are skipped.
        let mask = self.nodes.next_power_of_two() - 1;
        loop {
            node = node
                .wrapping_mul(0x5851_f42d_4c95_7f2d)
                .wrapping_add(self.increment)
                & mask;
            if node < self.nodes {
                return node;
            }
        }
    }
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let stride = options.stride_words;
    let nodes = options.nodes()?;
    let cycle = Cycle {
        nodes,
        increment: below(mix(seed), usize::MAX) | 1,
    };
    // Filler is not zero, or a compressed tier would keep whole pages as one word.
    let mut table = Aligned::new(nodes * stride, |_| usize::MAX)?;
    for node in 0..nodes {
        table[node * stride] = cycle.after(node) * stride;
    }
    let first = |chain| below(mix(mix(seed) ^ u64::from(chain)), nodes);
    let mut places: Vec<_> = (0..options.chains)
        .map(|chain| first(chain) * stride)
        .collect();

    metrics.warm()?;
    let start = Instant::now();
    follow(&table, &mut places, options.loads, options.work);
    let elapsed = start.elapsed();

    for (chain, place) in (0..).zip(places) {
        let last = (0..options.loads).fold(first(chain), |node, _| cycle.after(node));
        check(place == last * stride, || format!("chain {chain}"))?;
    }
    let loads = options.loads as f64 * f64::from(options.chains);
    metrics.report("ns_per_load", elapsed.as_secs_f64() * 1e9 / loads)
}

#[inline(never)]
fn follow(table: &[usize], places: &mut [usize], loads: usize, work: u32) {
    let zero = black_box(0);
    let step = |place: usize| {
        // A damaged link leaves the table for good, and fails the check.
        let next = if place < table.len() {
            table[place]
        } else {
            place
        };
        if work == 0 {
            return next;
        }
        let sum = (0..work).fold(next as u64, |sum, _| mix(sum));
        next + usize::from(sum.to_le_bytes()[0] & zero)
    };
    if let [place] = places {
        *place = (0..loads).fold(*place, |place, _| step(place));
    } else {
        for _ in 0..loads {
            places.iter_mut().for_each(|place| *place = step(*place));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cycle_visits_every_node() {
        for nodes in [1, 2, 1000, 4096] {
            let cycle = Cycle {
                nodes,
                increment: 77,
            };
            let visits = std::iter::successors(Some(cycle.after(0)), |&node| {
                (node != 0).then(|| cycle.after(node))
            });
            assert_eq!(visits.count(), nodes);
        }
    }
}
