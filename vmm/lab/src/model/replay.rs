//! Runs the `google` policy's agent over recorded histograms.

use std::convert::Infallible;
use std::mem;
use std::time::{Duration, Instant};

use serde::Serialize;
use tiervm_policies::google::{Agent, Parameters};
use tiervm_units::{Age, AgeHistogram, PAGE_BYTES};

use super::far_memory::FarMemory;
use super::source::{Source, in_parallel, no_records};
use super::trace::{Record, Trace};
use crate::Error;
use crate::statistics::floor;

/// The share of job-periods that may pass the target: the constraint is on the 98th percentile.
pub const TAIL: f64 = 0.02;
/// Promotion rates are counted in buckets 1% wide, from this rate up; bucket 0 holds the rest.
const LOWEST_RATE: f64 = 1e-8;
const BUCKET_WIDTH: f64 = 0.01;
const BUCKETS: usize = 3000;

/// What to change from the run that recorded each trace.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Setting {
    pub percentile: Option<f64>,
    pub warmup: Option<Duration>,
    pub promotion_target: Option<f64>,
    pub incompressible: Option<f64>,
}

/// A fleet's figures under one setting. Sizes are each job's mean over time, summed over the jobs.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub jobs: usize,
    pub records: usize,
    /// Memory idle for a scan period or more.
    pub cold_bytes: u64,
    pub far_bytes: u64,
    /// What the recording runs really held in their tiers.
    pub recorded_far_bytes: u64,
    pub coverage: f64,
    /// A share of the working set a minute, over all jobs and periods.
    pub promotion_rate_p98: f64,
    /// The share of job-periods above the target.
    pub over_target: f64,
    pub meets_target: bool,
    /// Time in the model, summed over cores; reading the traces is not in it.
    pub model_seconds: f64,
    /// `over_target` plus two standard errors from the spread between jobs.
    #[serde(skip)]
    pub(super) over_target_bound: f64,
}

#[derive(Default)]
struct Job {
    records: usize,
    over_target: usize,
    cold_pages: f64,
    far_pages: f64,
    recorded_far_pages: f64,
}

/// The records since the agent last ran.
#[derive(Default)]
struct Period {
    covers: Duration,
    working_sets: u64,
    records: u64,
    promotions: AgeHistogram,
}

impl Period {
    fn add(&mut self, record: &Record, promotions: &[u64]) {
        self.covers = self.covers.saturating_add(record.covers);
        self.working_sets += record.working_set_pages;
        self.records += 1;
        // Oldest first, so that the histogram grows once.
        for (age, &pages) in (0..=u8::MAX).zip(promotions).rev() {
            self.promotions.add(Age(age), pages);
        }
    }
}

struct Tally {
    /// With their places in the fleet, so that sums do not depend on which core took which.
    jobs: Vec<(usize, Job)>,
    rates: Vec<u64>,
    time: Duration,
}

/// Replays every source under every setting, holding only the traces in hand in memory.
pub fn replay(sources: &[Source], settings: &[Setting]) -> Result<Vec<Outcome>, Error> {
    let start = || settings.iter().map(|_| Tally::new()).collect::<Vec<_>>();
    let mut parts = in_parallel(sources, start, |tallies, index, source| {
        for trace in source.read()? {
            tallies
                .iter_mut()
                .zip(settings)
                .for_each(|(tally, setting)| tally.add(index, &trace, setting));
        }
        Ok::<_, Error>(())
    })?;
    let mut outcomes: Vec<_> = settings
        .iter()
        .map(|_| Tally::outcome(parts.iter_mut().filter_map(Vec::pop)))
        .collect();
    outcomes.reverse();
    if outcomes.iter().any(|outcome| outcome.records == 0) {
        Err(no_records())
    } else {
        Ok(outcomes)
    }
}

impl Setting {
    /// Replays traces that are in memory.
    pub fn evaluate(&self, traces: &[Trace]) -> Outcome {
        let Ok(tallies) = in_parallel(traces, Tally::new, |tally, index, trace| {
            tally.add(index, trace, self);
            Ok::<_, Infallible>(())
        });
        Tally::outcome(tallies.into_iter())
    }
}

impl Tally {
    fn new() -> Self {
        Self {
            jobs: Vec::new(),
            rates: vec![0; BUCKETS],
            time: Duration::ZERO,
        }
    }

    fn add(&mut self, place: usize, trace: &Trace, setting: &Setting) {
        let start = Instant::now();
        let parameters = Parameters {
            percentile: setting.percentile.unwrap_or(trace.parameters.percentile),
            warmup: setting.warmup.unwrap_or(trace.parameters.warmup),
            promotion_target: setting
                .promotion_target
                .unwrap_or(trace.parameters.promotion_target),
            ..trace.parameters
        };
        let movable = 1.0 - setting.incompressible.unwrap_or(trace.incompressible);
        let records = trace.records.len();
        let mut job = Job {
            records,
            recorded_far_pages: trace.recorded_far_pages as f64,
            ..Job::default()
        };
        let (mut agent, mut threshold) = (Agent::new(parameters), None);
        let (mut period, mut far) = (Period::default(), FarMemory::EMPTY);
        let mut promotions = Vec::new();
        for record in &trace.records {
            promotions.clear();
            promotions.extend(trace.promotions(record));
            let promoted = far.promote(&promotions) * movable;
            let minutes = record.covers.as_secs_f64() / 60.0;
            let rate = promoted / record.working_set_pages.max(1) as f64 / minutes;
            job.over_target += usize::from(rate > parameters.promotion_target);
            self.rates[floor((rate / LOWEST_RATE).ln() / BUCKET_WIDTH + 1.0).min(BUCKETS - 1)] += 1;

            period.add(record, &promotions);
            // Scans come a little early or late, which must not add one to the agent's period.
            if period.covers.saturating_add(record.covers / 20) >= trace.agent_period {
                let Period {
                    covers,
                    working_sets,
                    records,
                    promotions,
                } = mem::take(&mut period);
                threshold = agent.observe(covers, working_sets / records, &promotions);
            }
            far.demote(trace, record, threshold);
            job.far_pages += far.pages * movable;
            job.cold_pages += record.cold_pages as f64;
        }
        self.jobs.push((place, job));
        self.time += start.elapsed();
    }

    fn outcome(parts: impl Iterator<Item = Self>) -> Outcome {
        let mut all = Self::new();
        for part in parts {
            all.jobs.extend(part.jobs);
            all.rates
                .iter_mut()
                .zip(part.rates)
                .for_each(|(sum, count)| *sum += count);
            all.time += part.time;
        }
        all.jobs.sort_by_key(|(place, _)| *place);
        let jobs = || all.jobs.iter().map(|(_, job)| job);
        let bytes = |pages: fn(&Job) -> f64| {
            jobs()
                .map(|job| pages(job) / job.records as f64)
                .sum::<f64>()
                * PAGE_BYTES as f64
        };
        let (cold_bytes, far_bytes) = (bytes(|job| job.cold_pages), bytes(|job| job.far_pages));
        let records: usize = jobs().map(|job| job.records).sum();
        let over_target = jobs().map(|job| job.over_target).sum::<usize>() as f64 / records as f64;
        let spread: f64 = jobs()
            .map(|job| (job.over_target as f64 - over_target * job.records as f64).powi(2))
            .sum();
        let mut above = 0;
        let bucket = all.rates.iter().rposition(|count| {
            above += count;
            above as f64 > TAIL * records as f64
        });
        Outcome {
            jobs: all.jobs.len(),
            records,
            cold_bytes: floor(cold_bytes) as u64,
            far_bytes: floor(far_bytes) as u64,
            recorded_far_bytes: floor(bytes(|job| job.recorded_far_pages)) as u64,
            coverage: if cold_bytes > 0.0 {
                far_bytes / cold_bytes
            } else {
                0.0
            },
            promotion_rate_p98: bucket.filter(|&bucket| bucket > 0).map_or(0.0, |bucket| {
                LOWEST_RATE * ((bucket as f64 - 0.5) * BUCKET_WIDTH).exp()
            }),
            over_target,
            meets_target: over_target <= TAIL,
            model_seconds: all.time.as_secs_f64(),
            over_target_bound: over_target + 2.0 * spread.sqrt() / records as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn setting(warmup: Duration) -> Setting {
        Setting {
            percentile: Some(50.0),
            warmup: Some(warmup),
            ..Setting::default()
        }
    }

    /// 1,000 hot pages and 600 cold ones; in the third minute 100 of those are touched.
    fn trace() -> Trace {
        let mut trace = Trace::default();
        trace.push(MINUTE, 1, 1000, &[1000, 600], &[]);
        trace.push(MINUTE, 1, 1000, &[1000, 0, 600], &[]);
        trace.push(MINUTE, 1, 1000, &[1000, 100, 0, 500], &[0, 0, 100]);
        trace
    }

    #[test]
    fn a_raised_threshold_stops_demotions_and_brings_nothing_back() {
        let outcome = setting(Duration::ZERO).evaluate(&[trace()]);
        assert_eq!(outcome.far_bytes, (600 + 600 + 500) * 4096 / 3);
        assert_eq!(outcome.cold_bytes, 600 * 4096);
        assert!((outcome.promotion_rate_p98 / 0.1 - 1.0).abs() < 0.01);
        assert_eq!(
            (outcome.over_target, outcome.meets_target),
            (1.0 / 3.0, false)
        );
    }

    #[test]
    fn a_longer_warm_up_avoids_the_promotions_and_refusals_shrink_far_memory() {
        let setting = Setting {
            incompressible: Some(0.5),
            ..setting(3 * MINUTE)
        };
        let outcome = setting.evaluate(&[trace()]);
        assert_eq!(outcome.far_bytes, 250 * 4096 / 3);
        assert_eq!(
            (outcome.promotion_rate_p98, outcome.meets_target),
            (0.0, true)
        );
    }

    #[test]
    fn outcomes_come_in_the_order_of_their_settings() {
        let settings = [Duration::ZERO, Duration::MAX].map(setting);
        let outcomes = replay(&[1, 2, 3].map(Source::Synthetic), &settings).unwrap();
        assert!(outcomes[0].far_bytes > 0 && outcomes[1].far_bytes == 0);
        assert_eq!((outcomes[0].jobs, outcomes[0].records), (3, 3 * 2016));
    }
}
