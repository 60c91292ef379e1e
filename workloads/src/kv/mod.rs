//! `kv`: a key-value store under Zipf load, which checks every value that it reads.

mod capacity;
mod client;
mod store;

use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use self::client::{Client, Served, Step};
use self::store::Store;
use crate::content::{Compressibility, Content};
use crate::error::Error;
use crate::metrics::Metrics;
use crate::options::{self, part};
use crate::words::{Scatter, Zipf, mix};

#[derive(clap::Args)]
pub struct Options {
    /// The size of all values together; the index adds 32 bytes a key
    #[arg(long, default_value = "128MiB", value_parser = options::size)]
    size: usize,
    /// The size of one value
    #[arg(long = "value", default_value = "512B", value_name = "SIZE", value_parser = options::words)]
    value_words: usize,
    /// The share of keys that are loaded and never asked for
    #[arg(long, default_value = "70%", value_name = "PERCENT", value_parser = options::share)]
    cold: f64,
    /// The Zipf exponent of the other keys; 0 is uniform
    #[arg(long, default_value = "0.99", value_parser = options::skew)]
    skew: f64,
    /// The share of requests that read
    #[arg(long, default_value = "99.8%", value_name = "PERCENT", value_parser = options::share)]
    reads: f64,
    /// Threads that serve requests
    #[arg(long, default_value = "1", value_parser = options::threads)]
    threads: usize,
    /// Requests offered a second, in an open loop; several rates share the duration in turn
    #[arg(long, value_name = "RATE,...", value_delimiter = ',', value_parser = options::count)]
    #[arg(action = clap::ArgAction::Set)]
    load: Vec<usize>,
    /// Search for the highest load whose 99th percentile of latency is under this
    #[arg(long, value_name = "TIME", value_parser = options::period, conflicts_with = "load")]
    capacity: Option<Duration>,
    /// CPU time that each request takes beside its lookup, as for a network stack
    #[arg(long, default_value = "0s", value_name = "TIME", value_parser = options::duration)]
    service: Duration,
    /// How long to serve before measuring
    #[arg(long, default_value = "1s", value_parser = options::duration)]
    warmup: Duration,
    /// How long to measure
    #[arg(long, default_value = "8s", value_parser = options::period)]
    duration: Duration,
    /// Read every key at the end, the cold ones too
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    shape: Compressibility,
}

impl Options {
    pub fn headline(&self) -> &'static str {
        if self.capacity.is_some() {
            "capacity_per_second"
        } else if self.load.is_empty() {
            "ops_per_second"
        } else {
            "p99_us"
        }
    }

    pub fn keys(&self) -> Result<usize, Error> {
        let keys = self.size / 8 / self.value_words;
        if keys == 0 || self.cold == 1.0 {
            let remedy = "no key is left to ask for; raise --size, or lower --value or --cold";
            return Err(Error::Usage(remedy.into()));
        }
        Ok(keys)
    }

    fn steps(&self) -> Vec<Step> {
        if self.load.is_empty() {
            return vec![Step {
                length: self.duration,
                rate: None,
            }];
        }
        let length = self.duration.div_f64(self.load.len() as f64);
        let step = |&load| Step {
            length,
            rate: Some(load as f64 / self.threads as f64),
        };
        self.load.iter().map(step).collect()
    }
}

pub fn run(options: &Options, seed: u64, metrics: &Metrics) -> Result<(), Error> {
    let keys = options.keys()?;
    let live = part(keys, 1.0 - options.cold);
    let store = Store::load(keys, options.value_words, Content::new(options.shape, seed))?;
    let ranks = Zipf::new(live, options.skew)?;
    let client = |thread| Client {
        store: &store,
        ranks,
        scatter: Scatter::new(live),
        reads: options.reads,
        service: options.service,
        random: SmallRng::seed_from_u64(mix(seed) ^ thread),
    };
    let mut clients = Vec::from_iter((0..options.threads as u64).map(client));
    match options.capacity {
        Some(limit) => find_capacity(options, limit, &mut clients, metrics)?,
        None => serve_loads(options, &mut clients, metrics)?,
    }
    if options.verify {
        (0..keys).try_for_each(|key| store.get(key))?;
    }
    Ok(())
}

/// Each trial warms up in a closed loop, so that none lives on free memory that a lighter one left.
fn find_capacity(
    options: &Options,
    limit: Duration,
    clients: &mut [Client],
    metrics: &Metrics,
) -> Result<(), Error> {
    let closed = |length| Step { length, rate: None };
    let (warmup, first) = (closed(options.warmup), [closed(options.duration)]);
    let most = serve(warmup, &first, clients, || metrics.warm())?[0].throughput();
    let mut trial = 0;
    let capacity = capacity::search(most, |load| {
        let step = Step {
            length: options.duration,
            rate: Some(load / options.threads as f64),
        };
        let served = &serve(warmup, &[step], clients, || Ok(()))?[0];
        let p99 = served.latency.value_at_quantile(0.99);
        trial += 1;
        metrics.report(&format!("trial{trial}_load"), load.round())?;
        metrics.report(&format!("trial{trial}_p99_us"), p99 as f64 / 1e3)?;
        Ok(Duration::from_nanos(p99) < limit)
    })?;
    metrics.report("capacity_per_second", capacity.round())?;
    metrics.report("ops_per_second", most.round())
}

fn serve_loads(options: &Options, clients: &mut [Client], metrics: &Metrics) -> Result<(), Error> {
    let steps = options.steps();
    let warmup = Step {
        length: options.warmup,
        ..steps[0]
    };
    let served = serve(warmup, &steps, clients, || metrics.warm())?;
    let mut whole = Served::new();
    for (index, step) in served.iter().enumerate() {
        if options.load.len() > 1 {
            let prefix = format!("step{}_", index + 1);
            metrics.report(&format!("{prefix}load"), options.load[index] as f64)?;
            report(step, &prefix, metrics)?;
        }
        whole.add(step);
        whole.elapsed += step.elapsed;
    }
    report(&whole, "", metrics)
}

/// Warms up, then runs every step on every thread from one common start.
fn serve(
    warmup: Step,
    steps: &[Step],
    clients: &mut [Client],
    mark_warm: impl Fn() -> Result<(), Error> + Sync,
) -> Result<Vec<Served>, Error> {
    let (warm, start) = (Barrier::new(clients.len()), OnceLock::new());
    let work = |client: &mut Client| {
        let warmed = client.serve(warmup, Instant::now());
        let marked = if warm.wait().is_leader() {
            mark_warm()
        } else {
            Ok(())
        };
        warm.wait();
        warmed.and(marked)?;
        let mut start = *start.get_or_init(Instant::now);
        let serve = |&step: &Step| {
            let served = client.serve(step, start);
            start += step.length;
            served
        };
        steps.iter().map(serve).collect()
    };
    let by_thread: Vec<Vec<Served>> = crate::threads::each(clients.iter_mut(), work)?;
    let of_step = |index: usize| {
        let mut step = Served::new();
        for steps in &by_thread {
            step.add(&steps[index]);
            step.elapsed = step.elapsed.max(steps[index].elapsed);
        }
        step
    };
    Ok((0..steps.len()).map(of_step).collect())
}

fn report(served: &Served, prefix: &str, metrics: &Metrics) -> Result<(), Error> {
    metrics.report(
        &format!("{prefix}ops_per_second"),
        served.throughput().round(),
    )?;
    if !served.latency.is_empty() {
        for (name, quantile) in [("p50_us", 0.5), ("p99_us", 0.99), ("p999_us", 0.999)] {
            let nanos = served.latency.value_at_quantile(quantile);
            metrics.report(&format!("{prefix}{name}"), nanos as f64 / 1e3)?;
        }
    }
    Ok(())
}
