//! `tpp`: transparent page placement (Maruf et al., ASPLOS '23), for byte-addressable tiers.
//!
//! A background thread demotes inactive pages to keep some DRAM free, for new pages and for
//! promotions. A far page is promoted on its second observed access, so one-off touches stay put.

use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, PAGE_BYTES};

use crate::context::{KERNEL_BATCH, cost, share, whole};
use crate::{
    Action, Background, Context, Demotion, Place, Policy, Reclaim, Scan, Status, TierSet, Writes,
};

struct Tpp {
    tiers: TierSet,
    headroom_pages: u64,
    demotion: Reclaim,
    accesses_to_promote: u32,
    promotion_cost: Duration,
    promotions_per_scan: f64,
    /// The part of a page left over, which matters under a low limit.
    owed: f64,
}

impl Policy for Tpp {
    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room(self.tiers.after_dram())
    }

    fn background(&mut self, status: &Status) -> Option<Background> {
        (status.free_pages < self.headroom_pages).then(|| Background {
            threads: 1,
            batch: self.demotion.clone(),
            cores: None,
        })
    }

    fn on_scan(&mut self, _scan: &Scan, _status: &Status) -> Vec<Action> {
        let allowed = self.owed + self.promotions_per_scan;
        self.owed = allowed.fract();
        let promote = |from| Action::Promote {
            from,
            min_accesses: self.accesses_to_promote,
            pages: whole(allowed),
            cost_per_page: self.promotion_cost,
        };
        self.tiers.iter().map(promote).collect()
    }

    fn state(&self) -> serde_json::Value {
        json!({ "headroom_pages": self.headroom_pages })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let tiers = context.byte_tiers()?;
    let headroom = share(
        keys,
        "headroom",
        0.02,
        "The share of DRAM that demotion keeps free",
    )?;
    let doc = "Demote only pages that a scan found untouched, or the coldest whatever their age";
    let min_age = match keys.choice("demote", "inactive", &["inactive", "coldest"], doc)? {
        "inactive" => Age::COLD,
        _ => Age::HOT,
    };
    let doc = "A far page is promoted once this many scans in a row found it touched";
    let accesses = keys.integer("promote_after", 2, 1..=255, doc)?;
    let limit = keys.optional_bandwidth(
        "promotion_limit",
        "The most that is promoted from each tier",
    )?;
    let written_period = context.scan_period.as_secs_f64() * context.time_scale;
    Ok(Box::new(Tpp {
        tiers,
        headroom_pages: whole((context.dram_pages as f64 * headroom).ceil()),
        demotion: Reclaim {
            demotion: Demotion {
                min_age,
                ..Demotion::coldest(context.batch(KERNEL_BATCH), tiers)
            },
            cost_per_batch: Duration::ZERO,
            cost_per_page: cost(
                keys,
                "demotion_cost",
                2000,
                "CPU time of the background thread for each page",
            )?,
            writes: Writes::Awaited,
        },
        accesses_to_promote: accesses.try_into().unwrap_or(u32::MAX),
        promotion_cost: cost(
            keys,
            "promotion_cost",
            4000,
            "The guest's time for each promotion, apart from the copy",
        )?,
        promotions_per_scan: limit.map_or(f64::MAX, |limit| {
            limit as f64 * written_period / PAGE_BYTES as f64
        }),
        owed: 0.0,
    }))
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;
    use crate::testing::{DRAM_PAGES, policy, with_free};

    #[test]
    fn inactive_pages_are_demoted_until_two_percent_is_free() {
        let mut tpp = policy("tpp", &["cxl"], &[]);
        let demotion = tpp
            .background(&with_free(DRAM_PAGES / 50))
            .unwrap()
            .batch
            .demotion;
        assert_eq!(demotion.min_age, Age::COLD);
        assert_eq!(tpp.background(&with_free(DRAM_PAGES / 50 + 1)), None);
    }

    #[test]
    fn a_new_page_goes_far_rather_than_wait_for_dram() {
        let mut tpp = policy("tpp", &["cxl"], &[]);
        assert_eq!(
            [1, 0].map(|free| tpp.place(&with_free(free))),
            [Place::Dram, Place::Tier(TierId(0))]
        );
    }

    #[test]
    fn promotion_takes_two_accesses_and_keeps_to_its_limit() {
        let mut tpp = policy("tpp", &["cxl"], &[("promotion_limit", "4KiB/s")]);
        let actions = tpp.on_scan(&Scan::default(), &with_free(0));
        assert!(matches!(
            actions[..],
            [Action::Promote {
                min_accesses: 2,
                pages: 120,
                ..
            }]
        ));
    }

    #[test]
    fn a_limit_under_a_page_a_scan_adds_up() {
        let mut tpp = policy("tpp", &["cxl"], &[("promotion_limit", "20B/s")]);
        let pages = [(); 4].map(
            |()| match tpp.on_scan(&Scan::default(), &with_free(0))[..] {
                [Action::Promote { pages, .. }] => pages,
                _ => unreachable!(),
            },
        );
        assert_eq!(pages, [0, 1, 0, 1]);
    }
}
