//! How many bytes of regions a scheme may try in an interval, whether or not they hold pages.

use std::time::Duration;

use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::Status;
use crate::context::whole;

/// In bytes a second, until a sweep has been timed: 1,024 pages a millisecond.
const FIRST_SPEED: f64 = 1024e3 * PAGE_BYTES as f64;

#[derive(Clone, Copy, Default)]
pub struct QuotaRules {
    pub interval: Duration,
    pub bytes: Option<u64>,
    /// It is made a size by the speed of all sweeps so far.
    pub time: Option<Duration>,
    /// The `some` memory pressure in an interval that the size is steered towards.
    pub pressure: Option<Duration>,
}

#[derive(Default)]
pub struct Quota {
    rules: QuotaRules,
    /// When this interval began, and the pressure until then.
    began: Option<(EmulatedInstant, Duration)>,
    /// For this interval; `u64::MAX` for no limit.
    pub bytes: u64,
    pub charged: u64,
    charged_before: u64,
    pub time_spent: Duration,
    steered_bytes: f64,
    /// The intervals in which it was used up.
    pub exceeded: u64,
}

impl Quota {
    pub fn new(rules: QuotaRules) -> Self {
        Self {
            rules,
            steered_bytes: 1.0,
            ..Self::default()
        }
    }

    /// Begins the next interval, if that is due.
    pub fn renew(&mut self, status: &Status) {
        if let Some((began, pressure)) = self.began {
            if status.now - began < self.rules.interval {
                return;
            }
            self.exceeded += u64::from(self.charged >= self.bytes);
            if let Some(goal) = self.rules.pressure {
                // It doubles under no pressure, and starts again from a byte at twice the goal.
                let score = (status.some_stall - pressure).div_duration_f64(goal);
                self.steered_bytes = (self.steered_bytes * (2.0 - score)).clamp(1.0, 1e15);
            }
        }
        self.began = Some((status.now, status.some_stall));
        self.charged_before += std::mem::take(&mut self.charged);
        let speed = match self.time_spent.is_zero() {
            true => FIRST_SPEED,
            false => self.charged_before as f64 / self.time_spent.as_secs_f64(),
        };
        let steered = (self.rules.pressure).map_or(u64::MAX, |_| whole(self.steered_bytes));
        let in_time = |time: Duration| whole(speed * time.as_secs_f64()).min(steered);
        let bytes = (self.rules.time).map_or(steered, |time| in_time(time).max(PAGE_BYTES));
        self.bytes = bytes.min(self.rules.bytes.unwrap_or(u64::MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::status;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_time_becomes_a_size_by_the_speed_so_far_within_the_size_quota() {
        let mut quota = Quota::new(QuotaRules {
            interval: SECOND,
            bytes: Some(128 << 20),
            time: Some(SECOND / 100),
            pressure: None,
        });
        quota.renew(&status(0.0));
        assert_eq!(quota.bytes, 40 << 20);
        (quota.charged, quota.time_spent) = (40 << 20, SECOND / 10);
        quota.renew(&status(0.9));
        assert_eq!(quota.charged, 40 << 20);
        quota.renew(&status(1.0));
        assert_eq!((quota.bytes, quota.exceeded), (4 << 20, 1));
        quota.charged = 4 << 30;
        quota.renew(&status(2.0));
        assert_eq!(quota.bytes, 128 << 20);
    }

    #[test]
    fn a_goal_doubles_the_size_until_there_is_pressure() {
        let mut quota = Quota::new(QuotaRules {
            interval: SECOND,
            pressure: Some(SECOND / 100),
            ..QuotaRules::default()
        });
        (0..=20).for_each(|second| quota.renew(&status(second.into())));
        assert_eq!(quota.bytes, 1 << 20);
        quota.renew(&Status {
            some_stall: Duration::from_millis(15),
            ..status(21.0)
        });
        assert_eq!(quota.bytes, 1 << 19);
    }
}
