//! The slowdown with less and less DRAM, and the least DRAM that keeps to a target.

use tiervm_devices::TierSpec;
use tiervm_results::advice::{Curve, Point};
use tiervm_units::{PAGE_BYTES, SMALLEST_DRAM};

/// In percent of the memory in use. The least DRAM is then found to one percent.
const SHARE_STEP: usize = 10;
/// From there up to the peak.
const MOST_FURTHER_STEPS: u64 = 5;

#[derive(Clone, Copy)]
pub struct Prediction {
    pub slowdown: f64,
    /// The most that a compressed tier holds.
    pub compressed_bytes: Option<u64>,
}

pub struct Sweep {
    pub peak_bytes: u64,
    pub in_use_bytes: u64,
    pub target: f64,
}

impl Sweep {
    /// A policy that fills DRAM with page cache that was read once needs more than is in use.
    fn percentages(&self) -> Vec<u64> {
        let beyond = (self.peak_bytes * 100)
            .div_ceil(self.in_use_bytes.max(1))
            .saturating_sub(100);
        let steps = beyond.div_ceil(SHARE_STEP as u64).min(MOST_FURTHER_STEPS);
        let further = (1..=steps).map(|step| 100 + beyond * step / steps);
        (0..=100).step_by(SHARE_STEP).chain(further).collect()
    }

    /// `predict` is for so many pages of DRAM. Where it has no figure, it is not asked about less.
    pub fn curve(
        &self,
        policy: &str,
        tier: &TierSpec,
        predict: impl Fn(u64) -> Option<Prediction>,
    ) -> Curve {
        let point = |percent: u64, is_asked: bool| {
            // In whole MiB, as a profile will have it.
            let bytes = (self.in_use_bytes * percent / 100)
                .min(self.peak_bytes)
                .max(1);
            let dram_bytes = bytes.next_multiple_of(SMALLEST_DRAM);
            let predicted = is_asked.then(|| predict(dram_bytes / PAGE_BYTES)).flatten();
            let compressed_bytes = predicted.and_then(|it| it.compressed_bytes);
            let [of_peak, of_in_use] = [self.peak_bytes, self.in_use_bytes].map(|whole| {
                let share_of = |bytes: u64| bytes as f64 / whole.max(1) as f64;
                let share = share_of(dram_bytes.min(self.peak_bytes));
                let rest = match tier.compresses() {
                    true => compressed_bytes.map(share_of),
                    false => Some((1.0 - share).max(0.0) * tier.cost_per_byte()),
                };
                (share, rest.map(|it| share + it))
            });
            Point {
                dram_share: of_peak.0,
                dram_bytes,
                slowdown: predicted.map(|it| it.slowdown),
                cost: of_peak.1,
                dram_share_of_in_use: Some(of_in_use.0),
                cost_of_in_use: of_in_use.1,
                compressed_bytes,
            }
        };
        let holds = |point: &Point| point.slowdown.is_some_and(|it| it <= self.target);
        let percentages = self.percentages();
        let mut points = Vec::<Point>::new();
        for &percent in percentages.iter().rev() {
            let is_asked = points.last().is_none_or(|it| it.slowdown.is_some());
            points.push(point(percent, is_asked));
        }
        points.reverse();
        let failing = points.len() - points.iter().rev().take_while(|it| holds(it)).count();
        let mut least = points.get(failing).copied();
        if (1..points.len()).contains(&failing) {
            let mut between = percentages[failing - 1]..percentages[failing];
            while between.end - between.start > 1 {
                let middle = between.start.midpoint(between.end);
                match Some(point(middle, true)).filter(holds) {
                    Some(point) => (least, between.end) = (Some(point), middle),
                    None => between.start = middle,
                }
            }
        }
        Curve {
            policy: policy.into(),
            tier: tier.name().into(),
            byte_addressable: tier.is_byte_addressable(),
            points,
            least,
            profile: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::cxl;

    #[test]
    fn the_least_dram_is_found_to_a_percent_of_what_is_in_use_however_much_was_read_once() {
        let sweep = Sweep {
            peak_bytes: 10_000 << 20,
            in_use_bytes: 100 << 20,
            target: 0.05,
        };
        let tier = cxl(&[("cost_per_byte", "0.5")]);
        for (needed, share, cost) in [
            (75, 0.75, 0.875),
            (100, 1.0, 1.0),
            (250, 2.5, 2.5),
            (10_000, 100.0, 100.0),
        ] {
            let predict = |pages| {
                Some(Prediction {
                    slowdown: f64::from(pages * PAGE_BYTES < needed << 20),
                    compressed_bytes: None,
                })
            };
            let least = sweep.curve("any", &tier, predict).least.unwrap();
            assert_eq!(least.dram_bytes >> 20, needed);
            assert_eq!(
                (least.share_of_base(), least.cost_of_base()),
                (share, Some(cost))
            );
            assert_eq!(least.dram_share, needed as f64 / 10_000.0);
        }
    }
}
