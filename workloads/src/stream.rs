//! `stream`: whole passes over an array, with writes and reads timed apart.

mod ring;

use std::hint::black_box;
use std::time::Instant;

use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::options;
use crate::words::{Aligned, mix};

#[derive(clap::Args)]
pub struct Options {
    /// The size of the array
    #[arg(long, default_value = "512MiB", value_parser = options::size)]
    size: usize,
    /// Timed passes in each direction
    #[arg(long, default_value = "8", value_parser = options::count)]
    passes: usize,
    /// The directions to time
    #[arg(long, default_value = "both")]
    mode: Mode,
    #[command(flatten)]
    ring: ring::Ring,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
enum Mode {
    Read,
    Write,
    Both,
}

impl Options {
    pub fn headline(&self) -> &'static str {
        if self.ring.end.is_some() {
            "messages_per_second"
        } else if self.mode == Mode::Write {
            "write_bytes_per_second"
        } else {
            "read_bytes_per_second"
        }
    }
}

/// A cache line.
type Line = [u64; 8];

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    if let Some(end) = options.ring.end {
        return ring::run(&options.ring, end, options.size, seed, metrics);
    }
    let mut base = mix(seed);
    let mut array = Aligned::new(options.size / 8, |index| {
        base.wrapping_add(index as u64 / 8)
    })?;
    let (lines, _) = array.as_chunks_mut();
    let report = |name, start: Instant| {
        let bytes = options.size as f64 * options.passes as f64;
        metrics.report(name, (bytes / start.elapsed().as_secs_f64()).round())
    };
    metrics.warm()?;

    if options.mode != Mode::Read {
        let start = Instant::now();
        for _ in 0..options.passes {
            base = mix(base.wrapping_add(1));
            write(black_box(lines), base);
        }
        report("write_bytes_per_second", start)?;
    }

    let line_count = lines.len() as u64;
    let expected = base
        .wrapping_mul(8 * line_count)
        .wrapping_add(line_count.wrapping_mul(4 * (line_count - 1)));
    let read = || check(sum(black_box(lines)) == expected, || "the array".into());
    if options.mode == Mode::Write {
        return read();
    }
    let start = Instant::now();
    (0..options.passes).try_for_each(|_| read())?;
    report("read_bytes_per_second", start)
}

#[inline(never)]
fn write(lines: &mut [Line], mut word: u64) {
    for line in lines {
        *line = [word, word, word, word, word, word, word, word];
        word = word.wrapping_add(1);
    }
}

#[inline(never)]
fn sum(lines: &[Line]) -> u64 {
    let (mut low, mut high) = (0_u64, 0_u64);
    for &[a, b, c, d, e, f, g, h] in lines {
        low = low.wrapping_add(a.wrapping_add(b).wrapping_add(c.wrapping_add(d)));
        high = high.wrapping_add(e.wrapping_add(f).wrapping_add(g.wrapping_add(h)));
    }
    low.wrapping_add(high)
}
