//! `numa-balancing`: Linux's memory tiering (`numa_balancing=2`, with demotion on).
//!
//! A far page that is touched soon after the scanner has armed it is taken to be hot, and promoted.
//! Reclaim demotes from Linux's lists.

use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, EmulatedInstant};

use crate::hints::Balancer;
use crate::swap::USUAL_SWAPPINESS;
use crate::{Action, Background, Context, HintAnswer, HintFault, ListRules, Place, Policy, Status};

/// From the lowest watermark to the one that kswapd reclaims to for promotions: three steps of 0.1%.
const HEADROOM: f64 = 0.003;
/// With this share of DRAM free beyond that, any page is promoted.
const PLENTY: u64 = 16;
/// The threshold moves once in this many seconds, by this share of its first value, up to twice that.
const ADJUSTMENT_SECONDS: u32 = 60;
const STEPS: u32 = 8;

struct NumaBalancing {
    balancer: Balancer,
    plenty_pages: u64,
    first_threshold: Duration,
    threshold: Duration,
    /// Pages within the threshold since it was last adjusted.
    candidates: u64,
    adjusted_at: EmulatedInstant,
}

impl NumaBalancing {
    /// Holds the candidates near the limit.
    fn adjust(&mut self, now: EmulatedInstant) {
        if now - self.adjusted_at < self.balancer.second.saturating_mul(ADJUSTMENT_SECONDS) {
            return;
        }
        let wanted = self.balancer.limit.unwrap_or(f64::MAX) * f64::from(ADJUSTMENT_SECONDS);
        let step = self.first_threshold / STEPS;
        self.threshold = match std::mem::take(&mut self.candidates) as f64 / wanted {
            1.1.. => self.threshold.saturating_sub(step).max(step),
            ..0.9 => (self.threshold.saturating_add(step)).min(step.saturating_mul(2 * STEPS)),
            _ => self.threshold,
        };
        self.adjusted_at = now;
    }

    fn is_hot(&mut self, fault: &HintFault, status: &Status) -> bool {
        if status.free_pages > self.plenty_pages {
            self.threshold = self.first_threshold;
            return true;
        }
        self.adjust(status.now);
        if fault.latency >= self.threshold {
            return false;
        }
        self.candidates += u64::from(fault.pages.count);
        self.balancer.may_promote(fault, status.now)
    }
}

impl Policy for NumaBalancing {
    fn lists(&self) -> Option<ListRules> {
        Some(ListRules {
            swappiness: USUAL_SWAPPINESS,
            counter_lag: 0.0,
            every_refault_is_pressure: false,
        })
    }

    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room(self.balancer.tiers.after_dram())
    }

    fn background(&mut self, status: &Status) -> Option<Background> {
        self.balancer.background(status)
    }

    fn tick_period(&self) -> Option<Duration> {
        Some(self.balancer.tick_period())
    }

    fn on_tick(&mut self, status: &Status) -> Vec<Action> {
        self.balancer.scan(status)
    }

    fn on_hint_fault(&mut self, fault: &HintFault, status: &Status) -> HintAnswer {
        let is_hot = self.is_hot(fault, status);
        self.balancer.answer(is_hot)
    }

    fn state(&self) -> serde_json::Value {
        json!({
            "hot_threshold_seconds": self.threshold.as_secs_f64(),
            "hint_faults": self.balancer.faults,
        })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let doc = "The most that is promoted, which the threshold is steered to";
    let limit = keys.bandwidth("promotion_limit", 64 << 30, doc)?;
    let balancer = Balancer::read(keys, context, HEADROOM, Age::HOT, Some(limit))?;
    let doc = "At first, a page is hot if it is touched this soon after it is armed";
    let threshold = context.period(keys, "hot_threshold", Duration::from_secs(1), doc)?;
    Ok(Box::new(NumaBalancing {
        plenty_pages: balancer.headroom_pages + context.dram_pages / PLENTY,
        balancer,
        first_threshold: threshold,
        threshold,
        candidates: 0,
        adjusted_at: EmulatedInstant::START,
    }))
}

#[cfg(test)]
mod tests {
    use crate::testing::{DRAM_PAGES, hint_fault, policy, status, with_free};

    #[test]
    fn a_page_is_promoted_if_it_faults_soon_or_if_dram_has_plenty_free() {
        let mut linux = policy("numa-balancing", &["cxl"], &[]);
        let promotes = [(999, 10), (1000, 10), (5000, DRAM_PAGES / 8)].map(|(after, free)| {
            let answer = linux.on_hint_fault(&hint_fault(after, 1), &with_free(free));
            answer.promotion.is_some()
        });
        assert_eq!(promotes, [true, false, true]);
    }

    #[test]
    fn the_threshold_follows_the_limit_by_an_eighth_a_minute() {
        let threshold_after = |limit| {
            let mut linux = policy("numa-balancing", &["cxl"], &[("promotion_limit", limit)]);
            for tenth in 0..=1200 {
                linux.on_hint_fault(&hint_fault(1, 1), &status(f64::from(tenth) / 10.0));
            }
            linux.state()["hot_threshold_seconds"].as_f64().unwrap()
        };
        let thresholds = ["4KiB/s", "40KiB/s", "1MiB/s"].map(threshold_after);
        assert_eq!(thresholds, [0.75, 1.0, 1.25]);
    }

    #[test]
    fn the_scanner_goes_round_once_a_second_in_at_most_ten_windows() {
        let windows_a_second = |mebibytes: u64| {
            let (mut linux, mut status) = (policy("numa-balancing", &["cxl"], &[]), status(0.0));
            status.tiers[0].pages = mebibytes * 256;
            (0..10).flat_map(|_| linux.on_tick(&status)).count()
        };
        assert_eq!([0, 1, 512, 9000].map(windows_a_second), [0, 1, 2, 10]);
    }
}
