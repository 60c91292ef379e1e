//! `batch`: logistic regression by gradient descent, one scan of all the data an iteration.

use std::sync::{Barrier, Mutex, PoisonError};
use std::time::Instant;

use crate::content::{Compressibility, Content, RECORD_WORDS};
use crate::error::{Error, check};
use crate::metrics::Metrics;
use crate::words::Aligned;
use crate::{options, threads};

#[derive(clap::Args)]
pub struct Options {
    /// The size of the data set
    #[arg(long, default_value = "128MiB", value_parser = options::size)]
    size: usize,
    /// Timed scans
    #[arg(long, default_value = "5", value_parser = options::count)]
    iterations: usize,
    /// Threads, each with its own part of the data
    #[arg(long, default_value = "1", value_parser = options::threads)]
    threads: usize,
    /// Gradient evaluations for each point in each scan; more makes the job compute-bound
    #[arg(long, default_value = "1", value_name = "ROUNDS", value_parser = options::count)]
    work: usize,
    #[command(flatten)]
    shape: Compressibility,
}

type Point = [u64; RECORD_WORDS];
type Vector = [f64; RECORD_WORDS];

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let content = Content::new(options.shape, seed);
    let data = Aligned::new(options.size / 8, |index| content.word(index, 0))?;
    let points: &[Point] = data.as_chunks().0;
    let share = points.len().div_ceil(options.threads);
    let parts = points.chunks(share);
    let barrier = Barrier::new(parts.len());
    let gradients = Mutex::new(vec![Vector::default(); parts.len()]);
    let gradients = || gradients.lock().unwrap_or_else(PoisonError::into_inner);

    metrics.warm()?;
    let start = Instant::now();
    let models = threads::each(parts.enumerate(), |(part, own)| {
        let (mut model, mut intact) = (Vector::default(), true);
        for _ in 0..options.iterations {
            let mut gradient = Vector::default();
            for (index, point) in (part * share..).zip(own) {
                let words = index * RECORD_WORDS..(index + 1) * RECORD_WORDS;
                intact &= content.matches(words, 0, |word| point[word % RECORD_WORDS]);
                (0..options.work).for_each(|_| add_gradient(&mut gradient, &model, point));
            }
            gradients()[part] = gradient;
            barrier.wait();
            // Every thread sums the parts in the same order, so all hold the same model.
            let evaluations = points.len() as f64 * options.work as f64;
            for gradient in gradients().iter() {
                model
                    .iter_mut()
                    .zip(gradient)
                    .for_each(|(weight, slope)| *weight -= slope / evaluations);
            }
            barrier.wait();
        }
        check(intact, || format!("part {part} of the data set")).map(|()| model)
    })?;
    let seconds = start.elapsed().as_secs_f64() / options.iterations as f64;

    metrics.report("seconds_per_iteration", seconds)?;
    metrics.report("bytes_per_second", (options.size as f64 / seconds).round())?;
    metrics.report(
        "model_norm",
        models[0]
            .iter()
            .map(|weight| weight * weight)
            .sum::<f64>()
            .sqrt(),
    )
}

fn add_gradient(gradient: &mut Vector, model: &Vector, point: &Point) {
    let feature = |word: &u64| (word.cast_signed() >> 40) as f64 / f64::from(1 << 23);
    let label = f64::from(feature(&point[0]) > 0.0);
    let margin: f64 = model
        .iter()
        .zip(point)
        .map(|(weight, word)| weight * feature(word))
        .sum();
    let residual = 1.0 / (1.0 + (-margin).exp()) - label;
    gradient
        .iter_mut()
        .zip(point)
        .for_each(|(slope, word)| *slope += residual * feature(word));
}
