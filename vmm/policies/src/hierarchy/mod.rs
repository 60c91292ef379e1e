//! `hierarchy`: every tier at once, under one pressure target. Google's and Meta's papers both
//! leave this as future work, so the design is our own, from a part of each.
//!
//! As at Google, the promotion histogram predicts what an age threshold would cost, and each page
//! tier gets one. As at Meta, measured pressure sets the pace. Pages too warm for any page tier
//! go to the byte-addressable ones, and come back from there when pressure is over the target.

mod reuse;

use std::mem;
use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::Age;

use crate::context::{share, whole};
use crate::{
    Action, Context, Demotion, PageKind, Place, Policy, Reclaim, Scan, Status, TierInfo, TierSet,
};
use reuse::Reuse;

/// The weight of the latest scan in the pressure that is steered by.
const SMOOTHING: f64 = 0.3;
/// Nothing predicts what pages of the working set will cost, so they move this much slower.
const WORKING_SET_PACE: f64 = 0.25;
/// How fast trust in the prediction returns, and the least that there is.
const TRUST_REGAINED: f64 = 1.1;
const LEAST_TRUST: f64 = 0.01;

/// Stall totals, or their shares of a period.
#[derive(Clone, Copy, Default)]
struct Pressure {
    faults: f64,
    misses: f64,
}

struct Hierarchy {
    byte_tiers: TierSet,
    page_tiers: Vec<TierInfo>,
    target: f64,
    step: f64,
    spills: bool,
    direct_reclaim: Reclaim,

    reuse: Reuse,
    totals: Pressure,
    busy: Duration,
    latest: Pressure,
    smoothed: Pressure,
    /// The part of the target that thresholds are chosen for. It falls when faults cost more than
    /// was predicted, as those of incompressible pages do.
    trust: f64,
    thresholds: Vec<Option<Age>>,
}

impl Hierarchy {
    /// Pressure stall information does not see slow loads, so their delay is added to it.
    fn totals(&self, status: &Status) -> Pressure {
        let delay = self
            .byte_tiers
            .iter()
            .map(|tier| status.tiers[tier.index()].injected);
        Pressure {
            faults: status.some_stall.as_secs_f64(),
            misses: delay.sum::<Duration>().as_secs_f64(),
        }
    }

    fn measure(&mut self, scan: &Scan, status: &Status) {
        let totals = self.totals(status);
        let before = mem::replace(&mut self.totals, totals);
        let busy = status
            .busy_time
            .saturating_sub(mem::replace(&mut self.busy, status.busy_time));
        self.latest = Pressure {
            faults: (totals.faults - before.faults) / scan.covers.as_secs_f64(),
            misses: (totals.misses - before.misses) / busy.max(scan.covers).as_secs_f64(),
        };
        self.smoothed.faults += SMOOTHING * (self.latest.faults - self.smoothed.faults);
        self.smoothed.misses += SMOOTHING * (self.latest.misses - self.smoothed.misses);
        let change = (self.target / self.latest.faults).clamp(0.5, TRUST_REGAINED);
        self.trust = (self.trust * change).clamp(LEAST_TRUST, 1.0);
    }

    /// Moves pages that are old enough to each page tier, from every nearer place.
    fn demote_cold(&self, pages: u64, actions: &mut Vec<Action>) {
        let ids = || self.page_tiers.iter().map(|tier| tier.id);
        for (index, threshold) in self.thresholds.iter().enumerate().rev() {
            let Some(min_age) = *threshold else { continue };
            let to = ids()
                .skip(index)
                .take(if self.spills { usize::MAX } else { 1 })
                .collect();
            // A dropped file page comes back from storage, so it waits for the last threshold.
            let kind = if index + 1 == self.thresholds.len() {
                PageKind::Any
            } else {
                PageKind::Anon
            };
            for from in self
                .byte_tiers
                .after_dram()
                .chain(ids().take(index).map(Place::Tier))
            {
                actions.push(Action::Demote(Demotion {
                    from,
                    to,
                    kind,
                    min_age,
                    pages,
                }));
            }
        }
    }

    fn move_warm(&self, step_pages: f64, status: &Status, actions: &mut Vec<Action>) {
        if self.byte_tiers == TierSet::default() {
            return;
        }
        let slack = 1.0 - (self.smoothed.faults + self.smoothed.misses) / self.target;
        let excess =
            (self.latest.faults + self.latest.misses - self.target).min(self.latest.misses);
        if excess > 0.0 {
            let pages =
                whole((step_pages * WORKING_SET_PACE * (excess / self.target).min(4.0)).ceil());
            let promote = |from| Action::Promote {
                from,
                min_accesses: 2,
                pages,
                cost_per_page: Duration::ZERO,
            };
            actions.extend(self.byte_tiers.iter().map(promote));
        } else if slack > 0.0 {
            let pages = whole(status.dram_pages() as f64 * self.step * WORKING_SET_PACE * slack);
            actions.push(Action::Demote(Demotion::coldest(pages, self.byte_tiers)));
        }
    }
}

impl Policy for Hierarchy {
    fn take_over(&mut self, status: &Status) {
        (self.totals, self.busy) = (self.totals(status), status.busy_time);
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.measure(scan, status);
        self.reuse.observe(scan);
        let latencies: Vec<_> = self
            .page_tiers
            .iter()
            .map(|tier| tier.read_latency)
            .collect();
        self.thresholds = self.reuse.thresholds(&latencies, self.target * self.trust);

        let step_pages = scan.ages.total() as f64 * self.step;
        let mut actions = Vec::new();
        if self.smoothed.faults < self.target {
            self.demote_cold(whole(step_pages.ceil()), &mut actions);
        }
        if self.byte_tiers != TierSet::default() && self.smoothed.misses < self.target {
            let cold = Demotion::coldest(whole(step_pages.ceil()), self.byte_tiers);
            actions.push(Action::Demote(Demotion {
                min_age: Age::COLD,
                ..cold
            }));
        }
        self.move_warm(step_pages, status, &mut actions);
        actions.push(Action::Compact);
        actions
    }

    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room(self.byte_tiers.after_dram())
    }

    fn at_limit(&mut self, _status: &Status) -> Option<Reclaim> {
        Some(self.direct_reclaim.clone())
    }

    fn state(&self) -> serde_json::Value {
        let names = self.page_tiers.iter().map(|tier| tier.name.clone());
        let thresholds: serde_json::Map<_, _> = names
            .zip(self.thresholds.iter().map(|age| json!(age)))
            .collect();
        json!({
            "pressure": self.latest.faults + self.latest.misses,
            "pressure_target": self.target,
            "thresholds": thresholds,
        })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let all = context.all_tiers()?;
    let page_tiers: Vec<_> = context
        .tiers
        .iter()
        .filter(|tier| !tier.byte_addressable)
        .cloned()
        .collect();
    let spills = if page_tiers.len() > 1 {
        keys.flag(
            "spill",
            true,
            "A page that its tier refuses, as full or incompressible, goes to the next",
        )?
    } else {
        keys.refuse("spill", "there is no second page tier to spill to")?;
        false
    };
    Ok(Box::new(Hierarchy {
        byte_tiers: context.tiers_where(|tier| tier.byte_addressable),
        page_tiers,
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
        spills,
        direct_reclaim: context.direct_reclaim(keys, all)?,
        reuse: Reuse::new(),
        totals: Pressure::default(),
        busy: Duration::ZERO,
        latest: Pressure::default(),
        smoothed: Pressure::default(),
        trust: 1.0,
        thresholds: Vec::new(),
    }))
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;
    use crate::testing::{demotions, histogram, policy, status};

    fn first_scan(promotions: &[(u8, u64)], status: &Status) -> (Vec<Action>, serde_json::Value) {
        let mut hierarchy = policy("hierarchy", &["cxl", "compressed", "ssd"], &[]);
        let scan = Scan {
            covers: Duration::from_secs(1),
            ages: histogram(&[(0, 1_000_000)]),
            promotions: histogram(promotions),
            ..Scan::default()
        };
        (hierarchy.on_scan(&scan, status), hierarchy.state())
    }

    #[test]
    fn each_tier_takes_the_ages_whose_faults_it_can_afford() {
        // 10 ms are allowed. Age 9 costs 4 ms on the SSD, and age 5 costs 5 ms compressed.
        let (actions, state) = first_scan(&[(2, 200), (5, 500), (9, 40)], &status(1.0));
        assert_eq!(state["thresholds"], json!({ "compressed": 3, "ssd": 6 }));
        let onward = |demotion: &Demotion| {
            demotion.from == Place::Tier(TierId(1)) && demotion.min_age == Age(6)
        };
        assert!(demotions(&actions).iter().any(onward));
    }

    #[test]
    fn slow_loads_over_the_target_bring_pages_back() {
        let mut status = status(1.0);
        status.tiers[0].injected = Duration::from_millis(50);
        let (actions, state) = first_scan(&[], &status);
        assert_eq!(state["pressure"], 0.05);
        assert!(
            actions
                .iter()
                .any(|action| matches!(action, Action::Promote { .. }))
        );
        assert!(
            demotions(&actions)
                .iter()
                .all(|demotion| !demotion.to.contains(TierId(0)))
        );
    }

    #[test]
    fn faults_over_the_target_stop_demotion_to_page_tiers() {
        let status = Status {
            some_stall: Duration::from_millis(50),
            ..status(1.0)
        };
        let (actions, _) = first_scan(&[], &status);
        assert!(
            demotions(&actions)
                .iter()
                .all(|demotion| demotion.to.contains(TierId(0)))
        );
    }
}
