//! The first Senpai, which moved the cgroup's limit.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::PAGE_BYTES;

use crate::context::{share, whole};

/// Ticks that must pass under the target before the limit shrinks.
pub const TICKS_PER_PROBE: u32 = 6;
/// How far the stall must be from its target for a step of full size.
const FULL_BACKOFF_AT: f64 = 20.0;
const FULL_PROBE_AT: f64 = 10.0;

pub struct MovingLimit {
    /// The stall allowed in [`TICKS_PER_PROBE`] ticks.
    target: Duration,
    max_probe: f64,
    max_backoff: f64,
    floor: f64,
    ceiling: f64,
    stall: Duration,
    ticks: u32,
    /// In pages; none before the first tick.
    limit: Option<f64>,
}

impl MovingLimit {
    pub const KEYS: &[&str] = &["max_probe", "max_backoff"];

    pub fn read(
        keys: &mut Settings,
        target: Duration,
        dram_pages: u64,
    ) -> Result<Self, SettingError> {
        Ok(Self {
            target,
            max_probe: share(
                keys,
                "max_probe",
                0.01,
                "The most that the limit shrinks in one step",
            )?,
            max_backoff: share(
                keys,
                "max_backoff",
                1.0,
                "The most that the limit grows in one step",
            )?,
            floor: (keys.size("floor", 100 << 20, "The limit never goes below this")? / PAGE_BYTES)
                as f64,
            ceiling: dram_pages as f64,
            stall: Duration::ZERO,
            ticks: 0,
            limit: None,
        })
    }

    pub fn inherit(&mut self, other: &Self) {
        self.limit = other.limit;
    }

    /// Takes one tick's stall and returns the limit. That starts at what the VM holds.
    pub fn tick(&mut self, stall: Duration, dram_pages: u64) -> u64 {
        self.stall += stall;
        self.ticks += 1;
        let over = self.stall.div_duration_f64(self.target);
        let step = if over > 1.0 {
            Some(self.max_backoff * (over / FULL_BACKOFF_AT).powi(2).min(1.0))
        } else {
            (self.ticks >= TICKS_PER_PROBE)
                .then(|| -self.max_probe * (over * FULL_PROBE_AT).powi(-2).min(1.0))
        };
        if step.is_some() {
            (self.stall, self.ticks) = (Duration::ZERO, 0);
        }
        let limit = self.limit.unwrap_or(dram_pages as f64) * (1.0 + step.unwrap_or(0.0));
        whole(
            self.limit
                .insert(limit.max(self.floor).min(self.ceiling))
                .round(),
        )
    }

    pub fn pages(&self) -> Option<u64> {
        self.limit.map(|limit| whole(limit.round()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits(stalls_ms: &[u64], held: u64) -> Vec<u64> {
        let mut limit =
            MovingLimit::read(&mut Settings::of(&[]), Duration::from_millis(10), 1 << 20).unwrap();
        stalls_ms
            .iter()
            .map(|&stall| limit.tick(Duration::from_millis(stall), held))
            .collect()
    }

    #[test]
    fn six_quiet_ticks_shrink_the_limit_by_up_to_one_percent() {
        assert_eq!(limits(&[0; 6], 100_000)[4..], [100_000, 99_000]);
        assert_eq!(limits(&[0, 0, 5, 0, 0, 0], 100_000)[5], 99_960);
        assert_eq!(limits(&[0; 6], 100)[5], 25_600);
    }

    #[test]
    fn stall_over_the_target_raises_it_at_once() {
        assert_eq!(
            limits(&[10, 10, 100, 900], 100_000),
            [100_000, 101_000, 126_250, 252_500]
        );
    }
}
