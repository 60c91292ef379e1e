//! The node agent's control of the cold age threshold (§4.3), from histograms alone.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, AgeHistogram};

use crate::context::whole;

/// Thresholds are ages, or this: no age is old enough.
const NEVER: usize = Age::MAX.0 as usize + 1;

/// The agent's parameters. Times are as a profile writes them, before `time.scale`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parameters {
    /// P: the share of the working set that may be promoted in a minute.
    pub promotion_target: f64,
    /// K, from 0 to 100.
    pub percentile: f64,
    /// S.
    pub warmup: Duration,
    pub react_to_spikes: bool,
}

impl Default for Parameters {
    /// P is the paper's. It does not publish K and S, so those are our own.
    fn default() -> Self {
        Self {
            promotion_target: 0.002,
            percentile: 90.0,
            warmup: Duration::from_secs(300),
            react_to_spikes: true,
        }
    }
}

impl Parameters {
    pub fn read(keys: &mut Settings) -> Result<Self, SettingError> {
        let default = Self::default();
        Ok(Self {
            promotion_target: keys.percent(
                "promotion_target",
                default.promotion_target,
                "P: the share of the working set that may be promoted in a minute",
            )?,
            percentile: keys.number(
                "percentile",
                default.percentile,
                0.0..=100.0,
                "K: the percentile of past periods' best thresholds that is used",
            )?,
            warmup: keys.duration(
                "warmup",
                default.warmup,
                "S: no page is moved for this long",
            )?,
            react_to_spikes: keys.flag(
                "react_to_spikes",
                default.react_to_spikes,
                "Use the last period's best threshold when it is above the percentile",
            )?,
        })
    }
}

/// One job's controller.
#[derive(Clone, Debug)]
pub struct Agent {
    parameters: Parameters,
    /// For each threshold, the number of past periods in which it was the best.
    pool: [u64; NEVER + 1],
    periods: u64,
    last_best: usize,
    pub(super) job_age: Duration,
}

impl Agent {
    pub fn new(parameters: Parameters) -> Self {
        Self {
            parameters,
            pool: [0; _],
            periods: 0,
            last_best: NEVER,
            job_age: Duration::ZERO,
        }
    }

    /// Takes over another agent's past periods, if they were judged by the same target.
    pub(super) fn inherit(&mut self, other: &Self) {
        if self.parameters.promotion_target == other.parameters.promotion_target {
            (self.pool, self.periods, self.last_best) =
                (other.pool, other.periods, other.last_best);
        }
    }

    /// Takes in one period and returns the threshold for the next: pages of that age or older go
    /// to far memory. None while warming up, and when no age is old enough.
    ///
    /// `covers` is the time that the histogram covers, before `time.scale`.
    pub fn observe(
        &mut self,
        covers: Duration,
        working_set_pages: u64,
        promotions: &AgeHistogram,
    ) -> Option<Age> {
        let minutes = covers.as_secs_f64() / 60.0;
        let allowed = self.parameters.promotion_target * working_set_pages as f64 * minutes;
        self.last_best = lowest_threshold(promotions, whole(allowed));
        self.pool[self.last_best] += 1;
        self.periods += 1;
        self.job_age = self.job_age.saturating_add(covers);
        if self.job_age < self.parameters.warmup {
            return None;
        }
        let spike = if self.parameters.react_to_spikes {
            self.last_best
        } else {
            0
        };
        as_age(self.percentile_of_pool().max(spike))
    }

    /// The lowest threshold that would have met the target in the last period.
    pub(super) fn best_threshold(&self) -> Option<Age> {
        as_age(self.last_best)
    }

    fn percentile_of_pool(&self) -> usize {
        let rank = whole((self.parameters.percentile * self.periods as f64 / 100.0).ceil()).max(1);
        let mut periods = 0;
        let reaches_rank = |count: &u64| {
            periods += count;
            periods >= rank
        };
        self.pool.iter().position(reaches_rank).unwrap_or(NEVER)
    }
}

/// The lowest threshold under which at most `allowed` pages would have been promoted.
fn lowest_threshold(promotions: &AgeHistogram, allowed: u64) -> usize {
    let mut promoted = 0_u64;
    let too_young = promotions.iter().rev().find(|(_, pages)| {
        promoted = promoted.saturating_add(*pages);
        promoted > allowed
    });
    too_young.map_or(Age::COLD.0.into(), |(age, _)| usize::from(age.0) + 1)
}

fn as_age(threshold: usize) -> Option<Age> {
    u8::try_from(threshold).ok().map(Age)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::histogram;

    const MINUTE: Duration = Duration::from_secs(60);

    fn agent(percentile: f64, react_to_spikes: bool) -> Agent {
        Agent::new(Parameters {
            percentile,
            react_to_spikes,
            warmup: Duration::ZERO,
            ..Parameters::default()
        })
    }

    /// A period whose best threshold is `best`.
    fn period(agent: &mut Agent, best: u8) -> Option<Age> {
        agent.observe(MINUTE, 1000, &histogram(&[(best - 1, 100)]))
    }

    #[test]
    fn the_papers_two_pages_give_one_promotion_at_eight_minutes_and_two_at_two() {
        // Ages are minutes here. Last used 5 and 10 minutes ago, touched a minute ago.
        let promotions = histogram(&[(4, 1), (9, 1)]);
        assert_eq!(
            (promotions.at_least(Age(8)), promotions.at_least(Age(2))),
            (1, 2)
        );
        let best = |working_set| agent(100.0, true).observe(MINUTE, working_set, &promotions);
        assert_eq!(
            [best(1000), best(500), best(499)],
            [1, 5, 10].map(|age| Some(Age(age)))
        );
    }

    #[test]
    fn the_rate_is_taken_over_the_time_that_the_data_covers() {
        let best = |covers| agent(100.0, true).observe(covers, 1000, &histogram(&[(3, 4)]));
        assert_eq!(
            (best(MINUTE), best(2 * MINUTE)),
            (Some(Age(4)), Some(Age(1)))
        );
    }

    #[test]
    fn a_steady_load_misses_the_target_in_all_but_k_percent_of_periods() {
        for percentile in [50_u8, 80, 95] {
            let mut agent = agent(percentile.into(), false);
            let bests = (0..2000_u32).map(|n| u8::try_from(n * 37 % 100 + 1).unwrap());
            let mut threshold = None;
            let held = bests.filter(|&best| {
                let held = threshold >= Some(Age(best));
                threshold = period(&mut agent, best);
                held
            });
            assert!(held.count().abs_diff(20 * usize::from(percentile)) < 30);
        }
    }

    #[test]
    fn a_spike_raises_the_threshold_for_one_period() {
        for (reacts, during) in [(true, 40), (false, 2)] {
            let mut agent = agent(90.0, reacts);
            for _ in 0..20 {
                period(&mut agent, 2);
            }
            assert_eq!(period(&mut agent, 40), Some(Age(during)));
            assert_eq!(period(&mut agent, 2), Some(Age(2)));
        }
    }

    #[test]
    fn nothing_is_cold_enough_when_the_oldest_pages_come_back() {
        assert_eq!(
            agent(90.0, true).observe(MINUTE, 1000, &histogram(&[(255, 3)])),
            None
        );
    }
}
