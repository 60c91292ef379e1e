//! A Gaussian-process bandit over K and S: the most far memory within the promotion target.
//!
//! One process models far memory and another the share of periods over the target. Each trial goes
//! where the first's upper confidence bound, weighted by the chance of meeting the target, is best.

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::gaussian::{Point, Process};
use super::replay::{Outcome, Setting, TAIL};
use super::trace::Trace;

const RANDOM_TRIALS: usize = 6;
/// Standard deviations of optimism.
const OPTIMISM: f64 = 2.0;
/// With fewer traces, none can be spared to check the choice.
const FEWEST_TO_HOLD_OUT: usize = 8;

/// The values of K and S that may be chosen, each in rising order.
pub struct Grid {
    pub percentiles: Vec<f64>,
    pub warmups: Vec<Duration>,
}

impl Default for Grid {
    fn default() -> Self {
        let percentiles = [
            0.0, 25.0, 50.0, 60.0, 70.0, 80.0, 85.0, 88.0, 90.0, 92.0, 94.0, 95.0, 96.0, 97.0,
            98.0, 98.5, 99.0, 99.5, 99.8, 100.0,
        ];
        Self {
            percentiles: percentiles.into(),
            warmups: [0, 3, 5, 8, 11, 15, 20, 30, 45, 60, 90, 120]
                .map(Duration::from_mins)
                .into(),
        }
    }
}

impl Grid {
    pub fn size(&self) -> usize {
        self.percentiles.len() * self.warmups.len()
    }

    /// Neighbours on the grid lie equally far apart for the process, whatever their values.
    fn candidates(&self, base: Setting) -> Vec<(Point, Setting)> {
        let (columns, rows) = (self.percentiles.len(), self.warmups.len());
        let candidate = |index: usize| {
            let (column, row) = (index % columns, index / columns);
            let setting = Setting {
                percentile: Some(self.percentiles[column]),
                warmup: Some(self.warmups[row]),
                ..base
            };
            (
                [column as f64 / columns as f64, row as f64 / rows as f64],
                setting,
            )
        };
        (0..self.size()).map(candidate).collect()
    }
}

pub struct Tuning {
    /// In the order in which they were made.
    pub trials: Vec<(Setting, Outcome)>,
}

impl Tuning {
    /// The trial with the most far memory among those that are safe. Moving nothing always is.
    pub fn best(&self) -> Option<&(Setting, Outcome)> {
        let safe = self
            .trials
            .iter()
            .filter(|(_, outcome)| outcome.is_safe() && outcome.far_bytes > 0);
        // Of equals, the most cautious.
        let rank = |(setting, outcome): &&(Setting, Outcome)| {
            (outcome.far_bytes, setting.percentile, setting.warmup)
        };
        safe.reduce(|best, trial| {
            if rank(&trial) > rank(&best) {
                trial
            } else {
                best
            }
        })
    }
}

impl Outcome {
    /// Whether it meets the target with enough to spare that other jobs like these should too.
    /// A setting on the very edge would miss it on half of all new fleets.
    pub fn is_safe(&self) -> bool {
        self.over_target_bound <= TAIL
    }
}

/// Sets a quarter of the traces aside, unless there are too few, and returns those.
pub fn hold_out(traces: &mut Vec<Trace>) -> Vec<Trace> {
    if traces.len() < FEWEST_TO_HOLD_OUT {
        return Vec::new();
    }
    // Every fourth run of a suite could be the same value of an axis.
    traces.shuffle(&mut SmallRng::seed_from_u64(0));
    traces.split_off(traces.len() - traces.len() / 4)
}

/// Makes at most `evaluations` trials. `base` gives what is not tuned.
pub fn tune(traces: &[Trace], base: Setting, grid: &Grid, evaluations: usize, seed: u64) -> Tuning {
    search(grid.candidates(base), evaluations, seed, |setting| {
        setting.evaluate(traces)
    })
}

fn search(
    mut untried: Vec<(Point, Setting)>,
    evaluations: usize,
    seed: u64,
    evaluate: impl Fn(&Setting) -> Outcome,
) -> Tuning {
    untried.shuffle(&mut SmallRng::seed_from_u64(seed));
    let (mut points, mut tuning) = (Vec::new(), Tuning { trials: Vec::new() });
    let exhaustive = evaluations >= untried.len();
    for trial in 0..evaluations.min(untried.len()) {
        let next = if exhaustive || trial < RANDOM_TRIALS {
            0
        } else {
            most_promising(&untried, &points, &tuning)
        };
        let (point, setting) = untried.swap_remove(next);
        points.push(point);
        tuning.trials.push((setting, evaluate(&setting)));
    }
    tuning
}

fn most_promising(untried: &[(Point, Setting)], points: &[Point], tuning: &Tuning) -> usize {
    let fit = |figure: fn(&Outcome) -> f64| {
        Process::fit(
            points,
            &tuning
                .trials
                .iter()
                .map(|(_, outcome)| figure(outcome))
                .collect::<Vec<_>>(),
        )
    };
    // The excess is zero at the limit, and its logarithm keeps the far side from drowning the near.
    let (coverage, excess) = (
        fit(|outcome| outcome.coverage),
        fit(|outcome| ((outcome.over_target_bound / TAIL + 1.0) / 2.0).ln()),
    );
    let best = tuning.best().map(|(_, outcome)| outcome.coverage);
    let promise = |point: Point| {
        let ((mean, spread), (excess, doubt)) = (coverage.predict(point), excess.predict(point));
        // The logistic curve that is nearest the normal distribution's.
        let chance_safe = 1.0 / (1.0 + (1.702 * excess / doubt).exp());
        chance_safe
            * best.map_or(1.0, |best| {
                (mean + OPTIMISM * spread - best).max(1e-6 * spread)
            })
    };
    let promises = untried.iter().map(|(point, _)| promise(*point)).enumerate();
    promises
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(0, |(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::synthetic::{DAY, job};

    #[test]
    fn a_fifth_of_the_grid_finds_its_best_and_the_choice_holds_for_other_jobs() {
        let grid = Grid::default();
        for (fleet, records) in [(1000, 2 * DAY)] {
            let jobs = |seeds: std::ops::Range<u64>| {
                seeds
                    .map(|seed| job(fleet + seed, records))
                    .collect::<Vec<_>>()
            };
            let (seen, unseen) = (jobs(0..16), jobs(100..140));
            let full = tune(&seen, Setting::default(), &grid, grid.size(), 0);
            let most = full.best().unwrap().1.coverage;
            let rivals = full
                .trials
                .iter()
                .filter(|(_, outcome)| outcome.is_safe() && outcome.coverage >= 0.98 * most)
                .count();
            assert!(
                full.trials
                    .iter()
                    .any(|(_, outcome)| outcome.coverage > 1.05 * most),
                "the target must bind"
            );
            let look_up = |setting: &Setting| {
                full.trials
                    .iter()
                    .find(|(tried, _)| tried == setting)
                    .unwrap()
                    .1
                    .clone()
            };
            for seed in 1..=5 {
                let tuning = search(
                    grid.candidates(Setting::default()),
                    grid.size() / 5,
                    seed,
                    look_up,
                );
                let (choice, outcome) = tuning.best().unwrap();
                let elsewhere = choice.evaluate(&unseen);
                println!(
                    "seed {seed}: {:.4} of the best, which {rivals} settings are near; {:.4} over the target elsewhere",
                    outcome.coverage / most,
                    elsewhere.over_target
                );
                assert!(
                    outcome.coverage >= 0.98 * most && elsewhere.meets_target,
                    "{choice:?}"
                );
            }
        }
    }

    #[test]
    fn no_choice_is_made_when_none_is_safe() {
        let grid = Grid {
            percentiles: vec![0.0, 10.0],
            warmups: vec![Duration::ZERO, Duration::from_hours(48)],
        };
        assert!(
            tune(&[job(1, DAY)], Setting::default(), &grid, 9, 1)
                .best()
                .is_none()
        );
    }
}
