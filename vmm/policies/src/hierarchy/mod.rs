//! `hierarchy`: every tier at once, under one pressure target. Google's and Meta's papers both
//! leave this as future work, so the design is our own, from a part of each.
//!
//! As at Google, the histograms predict what cold pages would cost on each page tier. As at Meta,
//! the target is time lost. Pages too warm for any page tier go to the byte-addressable ones, and
//! come back from there when those cost more than is left for them.

mod plan;
mod reuse;

use std::any::Any;
use std::mem;
use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::Age;

use crate::context::{share, whole};
use crate::{Action, Context, Demotion, Place, Policy, Reclaim, Scan, Status, TierInfo, TierSet};
use plan::Plan;
use reuse::Reuse;

/// The weight of the latest scan in the pressure that is steered by.
const SMOOTHING: f64 = 0.3;
/// Nothing predicts what pages of the working set will cost, so they move this much slower.
const WORKING_SET_PACE: f64 = 0.25;

/// Stall totals, or their shares of a period.
#[derive(Clone, Copy, Default)]
struct Pressure {
    faults: f64,
    misses: f64,
}

struct Hierarchy {
    byte_tiers: Option<TierSet>,
    page_tiers: Vec<TierInfo>,
    target: f64,
    step: f64,
    direct_reclaim: Reclaim,

    reuse: Reuse,
    totals: Pressure,
    busy: Duration,
    latest: Pressure,
    smoothed: Pressure,
    expected_faults: f64,
}

impl Hierarchy {
    /// Pressure stall information does not see slow loads, so their delay is added to it.
    fn totals(&self, status: &Status) -> Pressure {
        let tiers = self.byte_tiers.unwrap_or_default().iter();
        let delay: Duration = tiers.map(|tier| status.tiers[tier.index()].injected).sum();
        Pressure {
            faults: status.some_stall.as_secs_f64(),
            misses: delay.as_secs_f64(),
        }
    }

    /// Returns the time of all CPUs in the period, of which pressure is a share.
    fn measure(&mut self, scan: &Scan, status: &Status) -> Duration {
        let totals = self.totals(status);
        let before = mem::replace(&mut self.totals, totals);
        let busy = status
            .busy_time
            .saturating_sub(mem::replace(&mut self.busy, status.busy_time));
        let cpu_time = busy.max(scan.covers);
        self.latest = Pressure {
            faults: (totals.faults - before.faults) / scan.covers.as_secs_f64(),
            misses: (totals.misses - before.misses) / cpu_time.as_secs_f64(),
        };
        self.smoothed.faults += SMOOTHING * (self.latest.faults - self.smoothed.faults);
        self.smoothed.misses += SMOOTHING * (self.latest.misses - self.smoothed.misses);
        cpu_time
    }

    /// The part of the target that is kept for the byte-addressable tiers together.
    fn share_of_misses(&self) -> f64 {
        self.byte_tiers
            .map_or(0.0, |_| self.target / (self.page_tiers.len() + 1) as f64)
    }

    fn move_cold(&mut self, step_pages: u64, scan: &Scan, cpu_time: Duration) -> Vec<Action> {
        let mut plan = Plan::new(&self.page_tiers, step_pages, scan, &self.reuse, cpu_time);
        if self.smoothed.faults < self.target {
            plan.spend(self.target - self.share_of_misses());
        }
        self.expected_faults = plan.pressure();
        plan.into_demotions()
            .into_iter()
            .map(Action::Demote)
            .collect()
    }

    fn move_warm(&self, to: TierSet, step_pages: u64) -> Vec<Action> {
        let allowed = (self.target - self.smoothed.faults.max(self.expected_faults))
            .max(self.share_of_misses());
        let slack = (1.0 - self.smoothed.misses / allowed).max(-4.0);
        let pages = whole((step_pages as f64 * WORKING_SET_PACE * slack.abs()).ceil());
        if slack < 0.0 {
            let promote = |from| Action::Promote {
                from,
                min_accesses: 2,
                pages,
                cost_per_page: Duration::ZERO,
            };
            return to.iter().map(promote).collect();
        }
        let cold = Demotion {
            min_age: Age::COLD,
            ..Demotion::coldest(step_pages, to)
        };
        vec![
            Action::Demote(cold),
            Action::Demote(Demotion::coldest(pages, to)),
        ]
    }
}

impl Policy for Hierarchy {
    fn take_over(&mut self, replaced: &mut dyn Any, status: &Status) {
        (self.totals, self.busy) = (self.totals(status), status.busy_time);
        if let Some(replaced) = replaced.downcast_mut::<Self>() {
            (self.totals, self.busy) = (replaced.totals, replaced.busy);
            (self.reuse, self.smoothed) = (mem::take(&mut replaced.reuse), replaced.smoothed);
        }
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        let cpu_time = self.measure(scan, status);
        self.reuse.observe(scan);
        let step_pages = whole((scan.ages.total() as f64 * self.step).ceil());
        let mut actions = self.move_cold(step_pages, scan, cpu_time);
        if let Some(tiers) = self.byte_tiers {
            actions.extend(self.move_warm(tiers, step_pages));
        }
        actions.push(Action::Compact);
        actions
    }

    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room(self.byte_tiers.unwrap_or_default().after_dram())
    }

    fn at_limit(&mut self, _status: &Status) -> Option<Reclaim> {
        Some(self.direct_reclaim.clone())
    }

    fn state(&self) -> serde_json::Value {
        json!({
            "pressure": self.latest.faults + self.latest.misses,
            "pressure_target": self.target,
            "expected_fault_pressure": self.expected_faults,
        })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let all = context.all_tiers()?;
    Ok(Box::new(Hierarchy {
        byte_tiers: context.byte_tiers().ok(),
        page_tiers: context
            .tiers
            .iter()
            .filter(|tier| !tier.byte_addressable)
            .cloned()
            .collect(),
        target: share(
            keys,
            "pressure_target",
            0.01,
            "The share of time that may be lost to all tiers together",
        )?,
        step: share(
            keys,
            "step",
            0.1,
            "The share of the VM's pages that may move between two places in a scan",
        )?,
        direct_reclaim: context.direct_reclaim(keys, all)?,
        reuse: Reuse::default(),
        totals: Pressure::default(),
        busy: Duration::ZERO,
        latest: Pressure::default(),
        smoothed: Pressure::default(),
        expected_faults: 0.0,
    }))
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;
    use crate::testing::{demotions, histogram, policy, status};
    use crate::{Contents, Group};

    const ZSWAP: Place = Place::Tier(TierId(1));

    /// Decides on the second of two like scans, in which one in 100 of the cold pages was touched.
    fn decide(groups: &[(Place, Contents, u64)], status: &Status) -> Vec<Action> {
        let mut hierarchy = policy(
            "hierarchy",
            &["cxl", "compressed", "ssd"],
            &[("pressure_target", "3%"), ("step", "100%")],
        );
        let cold: u64 = groups.iter().map(|(.., pages)| pages).sum();
        let group = |&(place, contents, pages)| Group {
            place,
            contents,
            ages: histogram(&[(1, pages)]),
        };
        let scan = Scan {
            covers: Duration::from_secs(1),
            ages: histogram(&[(1, cold)]),
            promotions: histogram(&[(1, cold / 100)]),
            groups: groups.iter().map(group).collect(),
            ..Scan::default()
        };
        hierarchy.on_scan(&scan, &crate::testing::status(0.0));
        hierarchy.on_scan(&scan, status)
    }

    /// Thousands of pages moved from one place to a tier.
    fn moved(actions: &[Action], from: Place, to: u8) -> u64 {
        let between =
            |demotion: &Demotion| demotion.from == from && demotion.to.contains(TierId(to));
        (demotions(actions)
            .into_iter()
            .filter(between)
            .map(|demotion| demotion.pages)
            .sum::<u64>()
            + 500)
            / 1000
    }

    #[test]
    fn each_page_tier_takes_what_its_share_of_the_target_pays_for() {
        // 1% pays for 100 faults a second on the SSD, and for 1,000 compressed.
        let actions = decide(&[(Place::Dram, Contents::Anon, 1_000_000)], &status(1.0));
        assert_eq!([2, 1].map(|to| moved(&actions, Place::Dram, to)), [10, 100]);
    }

    #[test]
    fn four_busy_threads_afford_four_times_the_faults() {
        let status = Status {
            busy_time: Duration::from_secs(4),
            ..status(1.0)
        };
        let actions = decide(&[(Place::Dram, Contents::Anon, 1_000_000)], &status);
        assert_eq!(moved(&actions, Place::Dram, 2), 40);
    }

    #[test]
    fn the_ssd_gets_what_is_left_and_takes_incompressible_pages_first() {
        let groups = [
            (ZSWAP, Contents::Anon, 50_000),
            (Place::Dram, Contents::Incompressible, 1_000_000),
        ];
        let actions = decide(&groups, &status(1.0));
        assert_eq!(
            [
                moved(&actions, Place::Dram, 2),
                moved(&actions, Place::Dram, 1),
                moved(&actions, ZSWAP, 2)
            ],
            [15, 0, 0]
        );
    }

    #[test]
    fn pressure_over_the_target_stops_demotion_and_brings_warm_pages_back() {
        let mut status = Status {
            some_stall: Duration::from_millis(200),
            ..status(1.0)
        };
        status.tiers[0].injected = Duration::from_millis(200);
        let actions = decide(&[(Place::Dram, Contents::Anon, 1000)], &status);
        assert!(matches!(
            actions[..],
            [Action::Promote { .. }, Action::Compact]
        ));
    }
}
