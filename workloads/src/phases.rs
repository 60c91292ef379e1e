//! `phases`: sweeps a hot set that may move or breathe, with stray touches outside it.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;

use crate::content::{Compressibility, Content};
use crate::error::Error;
use crate::heap::Heap;
use crate::metrics::Metrics;
use crate::options::{self, nearest, part};
use crate::words::{Scatter, Zipf};

/// Hot pages touched between two looks at the clock.
const BATCH: usize = 256;
/// At night the hot set and the stray touches shrink to this share of their peak.
const NIGHT: f64 = 1.0 / 3.0;

#[derive(clap::Args)]
pub struct Options {
    /// The memory held
    #[arg(long, default_value = "128MiB", value_parser = options::size)]
    size: usize,
    /// The share that is hot, at its peak
    #[arg(long, default_value = "20%", value_name = "PERCENT", value_parser = options::share)]
    hot: f64,
    /// How the hot set changes
    #[arg(long, default_value = "shift")]
    pattern: Pattern,
    /// The time between shifts, or the length of a day
    #[arg(long, default_value = "3s", value_parser = options::period)]
    period: Duration,
    /// The share of the hot set that a shift replaces
    #[arg(long, default_value = "100%", value_name = "PERCENT", value_parser = options::share)]
    shift: f64,
    /// Touches a second outside the hot set, at random times [default: none]
    #[arg(long, value_name = "RATE", value_parser = options::count)]
    stray: Option<usize>,
    /// The Zipf exponent of stray touches, by distance from the hot set; 0 is uniform
    #[arg(long, default_value = "0.99", value_parser = options::skew)]
    skew: f64,
    /// The share of touches that write
    #[arg(long, default_value = "10%", value_name = "PERCENT", value_parser = options::share)]
    writes: f64,
    /// How long to sleep after each sweep of the hot set
    #[arg(long, default_value = "0s", value_parser = options::duration)]
    pause: Duration,
    /// Stray touches that fall due in a pause wait for no longer than this
    #[arg(long, default_value = "50ms", value_parser = options::period)]
    nap: Duration,
    /// Sleep a little after every few pages instead, so that a sweep takes this long
    #[arg(long, conflicts_with = "pause", value_parser = options::period)]
    sweep: Option<Duration>,
    /// How long to run before measuring
    #[arg(long, default_value = "0s", value_parser = options::duration)]
    warmup: Duration,
    /// How long to measure
    #[arg(long, default_value = "9s", value_parser = options::period)]
    duration: Duration,
    /// Check every byte at the end
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    shape: Compressibility,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Pattern {
    /// It stays as it is
    Steady,
    /// It moves on once a period, and wraps round
    Shift,
    /// It shrinks to a third and grows back once a period
    Day,
}

impl Options {
    /// The hot set's first page, and its size as a share of its peak.
    fn hot_set(&self, pages: usize, time: Duration) -> (usize, f64) {
        let periods = time.div_duration_f64(self.period);
        match self.pattern {
            Pattern::Steady => (0, 1.0),
            Pattern::Shift => {
                let step = (part(pages, self.hot) as f64 * self.shift).round();
                (nearest(periods.floor() * step) % pages, 1.0)
            }
            Pattern::Day => (
                0,
                NIGHT + (1.0 - NIGHT) * (1.0 + (periods * TAU).cos()) / 2.0,
            ),
        }
    }
}

struct Walk<'a> {
    options: &'a Options,
    heap: Heap,
    random: SmallRng,
    start: Instant,
    /// How far the sweep of the hot set has come.
    cursor: usize,
    /// Seconds after the start.
    next_stray: f64,
}

#[derive(Default)]
struct Touches {
    hot: usize,
    stray: usize,
}

impl Walk<'_> {
    /// Runs until `end` after the start, and counts the touches.
    fn until(&mut self, end: Duration) -> Result<Touches, Error> {
        let (options, pages) = (self.options, self.heap.pages());
        let peak = part(pages, options.hot);
        let (order, distances) = (
            Scatter::new(peak),
            Zipf::new((pages - peak).max(1), options.skew)?,
        );
        let mut touches = Touches::default();
        loop {
            let time = self.start.elapsed();
            if time >= end {
                return Ok(touches);
            }
            let (first, activity) = options.hot_set(pages, time);
            let hot = part(peak, activity);
            let batch_end = peak.min(self.cursor + BATCH);
            for offset in (self.cursor..batch_end)
                .map(|i| order.place(i))
                .filter(|&i| i < hot)
            {
                self.touch(first + offset)?;
                touches.hot += 1;
            }
            self.cursor = batch_end % peak;
            let mut stray = |walk: &mut Self, time: Duration| {
                let rate = (options.stray).filter(|_| walk.next_stray <= time.as_secs_f64())?;
                walk.next_stray += walk.random.sample::<f64, _>(Exp1) / (rate as f64 * activity);
                let distance = distances.draw(&mut walk.random);
                touches.stray += 1;
                Some(walk.touch(first + peak + distance))
            };
            // One batch at most, so that a rate too high to meet cannot starve the hot set.
            (0..BATCH)
                .map_while(|_| stray(self, time))
                .try_for_each(|touched| touched)?;
            let pause = match options.sweep {
                Some(sweep) => sweep.div_f64(peak.div_ceil(BATCH) as f64),
                None => options.pause * u32::from(self.cursor == 0),
            };
            if !pause.is_zero() {
                let wakes = end.min(self.start.elapsed() + pause);
                let nap = options.stray.map_or(Duration::MAX, |_| options.nap);
                while let time = self.start.elapsed()
                    && time < wakes
                {
                    match stray(self, time) {
                        Some(touched) => touched?,
                        None => std::thread::sleep(nap.min(wakes - time)),
                    }
                }
            }
        }
    }

    fn touch(&mut self, page: usize) -> Result<(), Error> {
        let write = self.random.random::<f64>() < self.options.writes;
        self.heap.touch(page % self.heap.pages(), write)
    }
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let mut walk = Walk {
        options,
        heap: Heap::new(options.size, Content::new(options.shape, seed))?,
        random: SmallRng::seed_from_u64(seed),
        start: Instant::now(),
        cursor: 0,
        next_stray: 0.0,
    };
    walk.until(options.warmup)?;
    metrics.warm()?;
    let start = Instant::now();
    let touches = walk.until(walk.start.elapsed() + options.duration)?;
    let seconds = start.elapsed().as_secs_f64();
    let rate = |count: usize| (count as f64 / seconds).round();
    metrics.report("touches_per_second", rate(touches.hot + touches.stray))?;
    if options.stray.is_some() {
        metrics.report("strays_per_second", rate(touches.stray))?;
    }
    if options.verify {
        walk.heap.verify()
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::{Call, Workload};

    use super::*;

    fn hot_sets(args: &str, seconds: [u64; 3]) -> [(usize, usize); 3] {
        let args: Vec<_> = args.split(' ').map(Into::into).collect();
        let Workload::Phases(options) = Call::read("phases", &args).unwrap().workload else {
            unreachable!()
        };
        seconds
            .map(|time| options.hot_set(1000, Duration::from_secs(time)))
            .map(|(first, share)| (first, part(300, share)))
    }

    #[test]
    fn the_hot_set_follows_its_pattern() {
        let shifted = hot_sets("--hot 30% --shift 50% --period 2s", [1, 2, 14]);
        assert_eq!(shifted, [(0, 300), (150, 300), (50, 300)]);
        let day = hot_sets("--hot 30% --pattern day --period 24s", [0, 12, 18]);
        assert_eq!(day, [(0, 300), (0, 100), (0, 200)]);
    }
}
