//! Made-up jobs, for trying the model and the tuner at a fleet's scale.
//!
//! A page's chance of a touch falls with its age, and follows a job's activity: high while the job
//! starts up, then daily, with noise and rare bursts.

use std::f64::consts::TAU;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::trace::Trace;
use crate::statistics::floor;

const RECORD: Duration = Duration::from_secs(300);
pub const DAY: usize = 288;
pub const WEEK: usize = 7 * DAY;

pub fn job(seed: u64, records: usize) -> Trace {
    let mut random = SmallRng::seed_from_u64(seed);
    let pages = 10_f64.powf(random.random_range(5.0..6.0));
    let hot = floor(pages * random.random_range(0.2..0.6)) as u64;
    let (level, decay) = (random.random_range(0.8..1.4), random.random_range(1.0..1.1));
    let (start_up, hour_of_day) = (random.random_range(1.0..8.0), random.random_range(0.0..TAU));
    let chances: [f64; 256] = std::array::from_fn(|age| {
        level * (age.max(1) as f64).powf(-decay) * (-(age as f64) / 300.0).exp()
    });

    let mut trace = Trace::default();
    let mut ages = [0_u64; 256];
    ages[0] = floor(pages) as u64;
    for record in 0..records {
        let daily = 1.0 + 0.2 * (hour_of_day + TAU * record as f64 / DAY as f64).sin();
        let burst = if random.random_ratio(1, 200) {
            4.0
        } else {
            1.0
        };
        let starting = if (record as f64) < start_up {
            random.random_range(0.0..5.0)
        } else {
            1.0
        };
        let activity = daily * burst * starting * random.random_range(0.7..1.3);
        let (mut next, mut promotions) = ([0; 256], [0; 256]);
        next[1] = ages[0] - hot;
        next[0] = hot;
        let rounding: f64 = random.random();
        for age in 1..256 {
            promotions[age] =
                floor(ages[age] as f64 * (chances[age] * activity).min(1.0) + rounding) as u64;
            next[0] += promotions[age];
            next[(age + 1).min(255)] += ages[age] - promotions[age];
        }
        ages = next;
        trace.push(RECORD, 1, ages[0], &ages, &promotions);
    }
    trace
}
