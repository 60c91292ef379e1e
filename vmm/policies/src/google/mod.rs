//! `google`: software-defined far memory (Lagar-Cavilla et al., ASPLOS '19).
//!
//! The tracker is the paper's kstaled. After each period the node agent sets the cold age
//! threshold, and kreclaimd moves every page that has reached it, in spare cycles.

mod agent;

use std::any::Any;
use std::mem;
use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, AgeHistogram, EmulatedInstant};

use crate::context::whole;
use crate::{Action, Context, Demotion, Policy, Reclaim, Scan, Status, TierSet};
pub use agent::{Agent, Parameters};

/// What a job does when the machine has no free DRAM.
enum DramFull {
    /// Reclaims down to its working set, then fails.
    SoftLimit(Reclaim),
    Reclaim(Reclaim),
    Fail,
}

/// The scans since the agent last ran.
#[derive(Default)]
struct Period {
    scans: u64,
    covers: Duration,
    working_set_sum: u64,
    promotions: AgeHistogram,
}

struct Google {
    far_memory: TierSet,
    time_scale: f64,
    scans_per_period: u64,
    promotion_target: f64,
    compacts: bool,
    dram_full: DramFull,

    agent: Agent,
    period: Period,
    threshold: Option<Age>,
    working_set_pages: u64,
    promoted_so_far: u64,
    /// What really came back in the last period, as a share of the working set a minute.
    promotion_rate: f64,
}

impl Google {
    fn newly_promoted(&mut self, status: &Status) -> u64 {
        let from_tiers = self
            .far_memory
            .iter()
            .map(|tier| status.tiers[tier.index()].promotions);
        let promoted = from_tiers.sum::<u64>() + status.file.refaults;
        promoted - mem::replace(&mut self.promoted_so_far, promoted)
    }

    fn run_agent(&mut self, status: &Status) {
        let period = mem::take(&mut self.period);
        let covers = period.covers.mul_f64(self.time_scale);
        let working_set = period.working_set_sum / period.scans;
        self.threshold = self.agent.observe(covers, working_set, &period.promotions);

        let promoted = self.newly_promoted(status);
        self.promotion_rate =
            promoted as f64 / working_set.max(1) as f64 / (covers.as_secs_f64() / 60.0);
    }
}

impl Policy for Google {
    fn take_over(&mut self, replaced: &mut dyn Any, status: &Status) {
        self.newly_promoted(status);
        self.agent.job_age = (status.now - EmulatedInstant::START).mul_f64(self.time_scale);
        if let Some(replaced) = replaced.downcast_mut::<Self>() {
            self.agent.inherit(&replaced.agent);
            self.period = mem::take(&mut replaced.period);
            self.threshold = replaced.threshold;
            self.working_set_pages = replaced.working_set_pages;
            self.promoted_so_far = replaced.promoted_so_far;
        }
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.working_set_pages = scan.working_set_pages;
        self.period.scans += 1;
        self.period.covers += scan.covers;
        self.period.working_set_sum += scan.working_set_pages;
        self.period.promotions.merge(&scan.promotions);
        if self.period.scans >= self.scans_per_period {
            self.run_agent(status);
        }
        let kreclaimd = self.threshold.map(|min_age| {
            Action::Demote(Demotion {
                min_age,
                ..Demotion::coldest(u64::MAX, self.far_memory)
            })
        });
        kreclaimd
            .into_iter()
            .chain(self.compacts.then_some(Action::Compact))
            .collect()
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        match &self.dram_full {
            DramFull::Fail => None,
            DramFull::Reclaim(batch) => Some(batch.clone()),
            DramFull::SoftLimit(batch) => {
                let spare = status.dram_pages().saturating_sub(self.working_set_pages);
                let mut batch = batch.clone();
                batch.demotion.pages = batch.demotion.pages.min(spare);
                (spare > 0).then_some(batch)
            }
        }
    }

    fn state(&self) -> serde_json::Value {
        json!({
            "threshold": self.threshold,
            "best_threshold": self.agent.best_threshold(),
            "promotion_rate": self.promotion_rate,
            "promotion_target": self.promotion_target,
        })
    }
}

pub(crate) fn build(
    keys: &mut Settings,
    context: &Context,
) -> Result<Box<dyn Policy>, SettingError> {
    let far_memory = context.page_tiers()?;
    let parameters = Parameters::read(keys)?;
    let doc = "How often the agent runs, rounded up to whole scans";
    let period = context.scaled(keys.duration("period", Duration::from_secs(60), doc)?);
    // Scaling rounds both periods to nanoseconds, which must not add a scan.
    let scans = period.div_duration_f64(context.scan_period) - 1e-3;
    Ok(Box::new(Google {
        far_memory,
        time_scale: context.time_scale,
        scans_per_period: whole(scans.ceil()).max(1),
        promotion_target: parameters.promotion_target,
        compacts: keys.flag("compaction", true, "Compact the far tiers after each scan")?,
        dram_full: dram_full(keys, context, far_memory)?,
        agent: Agent::new(parameters),
        period: Period::default(),
        threshold: None,
        working_set_pages: 0,
        promoted_so_far: 0,
        promotion_rate: 0.0,
    }))
}

fn dram_full(
    keys: &mut Settings,
    context: &Context,
    to: TierSet,
) -> Result<DramFull, SettingError> {
    let doc = "With no free DRAM: reclaim down to the working set, reclaim anything, or fail";
    Ok(
        match keys.choice(
            "when_full",
            "soft-limit",
            &["soft-limit", "reclaim", "fail"],
            doc,
        )? {
            "soft-limit" => DramFull::SoftLimit(context.direct_reclaim(keys, to)?),
            "reclaim" => DramFull::Reclaim(context.direct_reclaim(keys, to)?),
            _ => {
                keys.refuse(
                    "reclaim_cost",
                    "with when_full = \"fail\" there is no direct reclaim",
                )?;
                DramFull::Fail
            }
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{context, demotions, histogram, policy, status, try_build};

    fn scan(seconds: u64, working_set_pages: u64, promotions: &[(u8, u64)]) -> Scan {
        Scan {
            covers: Duration::from_secs(seconds),
            working_set_pages,
            promotions: histogram(promotions),
            ..Scan::default()
        }
    }

    fn threshold(google: &mut dyn Policy, scan: &Scan) -> Option<u8> {
        demotions(&google.on_scan(scan, &status(0.0)))
            .first()
            .map(|demotion| demotion.min_age.0)
    }

    #[test]
    fn the_time_scale_applies_to_the_warm_up_and_to_the_rate() {
        let context = Context {
            time_scale: 120.0,
            scan_period: Duration::from_secs(1),
            ..context(&["compressed"])
        };
        let mut google = try_build("google", &context, &[("warmup", "6min")]).unwrap();
        // Two scaled minutes allow 0.4% of 1,000 pages.
        let thresholds =
            [4, 4, 4, 5].map(|pages| threshold(&mut *google, &scan(1, 1000, &[(2, pages)])));
        assert_eq!(thresholds, [None, None, Some(1), Some(3)]);
    }

    #[test]
    fn taking_over_a_running_vm_repeats_neither_its_warm_up_nor_its_promotions() {
        let mut google = policy("google", &["compressed"], &[]);
        let mut status = status(3600.0);
        status.tiers[0].promotions = 5000;
        google.take_over(&mut (), &status);
        assert_eq!(
            demotions(&google.on_scan(&scan(120, 1000, &[]), &status)).len(),
            1
        );
        assert_eq!(google.state()["promotion_rate"], 0.0);
    }

    #[test]
    fn a_new_percentile_is_taken_of_the_old_periods_and_a_new_target_starts_afresh() {
        for (key, value, expected) in [("percentile", "100", 10), ("promotion_target", "1%", 1)] {
            let mut replaced = policy("google", &["compressed"], &[]);
            replaced.on_scan(&scan(120, 1000, &[(9, 500)]), &status(0.0));
            let mut google = policy("google", &["compressed"], &[(key, value)]);
            google.take_over(replaced.as_mut(), &status(3600.0));
            assert_eq!(
                threshold(&mut *google, &scan(120, 1000, &[])),
                Some(expected)
            );
        }
    }

    #[test]
    fn a_long_period_pools_several_scans() {
        let mut google = policy(
            "google",
            &["compressed"],
            &[("warmup", "0"), ("period", "4min")],
        );
        assert_eq!(threshold(&mut *google, &scan(120, 1000, &[(2, 8)])), None);
        assert_eq!(threshold(&mut *google, &scan(120, 1000, &[])), Some(1));
    }

    #[test]
    fn direct_reclaim_stops_at_the_working_set() {
        let reclaimed = |when_full, working_set| {
            let mut google = policy("google", &["compressed"], &[("when_full", when_full)]);
            google.on_scan(&scan(120, working_set, &[]), &status(0.0));
            google
                .at_limit(&status(0.0))
                .map(|batch| batch.demotion.pages)
        };
        assert_eq!(reclaimed("soft-limit", 999_990), Some(10));
        assert_eq!(reclaimed("soft-limit", 1_000_000), None);
        assert_eq!(reclaimed("reclaim", 1_000_000), Some(32));
        assert_eq!(reclaimed("fail", 0), None);
    }
}
