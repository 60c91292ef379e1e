//! `tpp`: transparent page placement (Maruf et al., ASPLOS '23), for byte-addressable tiers.
//!
//! A background thread demotes inactive pages to keep some DRAM free, for new pages and for
//! promotions. A far page's first hint fault only makes it active, so one-off touches stay put.

use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};
use tiervm_units::Age;

use crate::hints::Balancer;
use crate::{Action, Background, Context, HintAnswer, HintFault, Place, Policy, Status};

struct Tpp {
    balancer: Balancer,
    faults_to_promote: u64,
}

impl Policy for Tpp {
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
        let is_active = u64::from(fault.count) >= self.faults_to_promote;
        let promotes = is_active && self.balancer.may_promote(fault, status.now);
        self.balancer.answer(promotes)
    }

    fn state(&self) -> serde_json::Value {
        json!({
            "headroom_pages": self.balancer.headroom_pages,
            "hint_faults": self.balancer.faults,
        })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let doc = "Demote only pages that a scan found untouched, or the coldest whatever their age";
    let min_age = match keys.choice("demote", "inactive", &["inactive", "coldest"], doc)? {
        "inactive" => Age::COLD,
        _ => Age::HOT,
    };
    let limit = keys.optional_bandwidth("promotion_limit", "The most that is promoted")?;
    let doc = "A far page is promoted at this hint fault";
    Ok(Box::new(Tpp {
        faults_to_promote: keys.integer("promote_after", 2, 1..=255, doc)?,
        balancer: Balancer::read(keys, context, 0.02, min_age, limit)?,
    }))
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;
    use crate::testing::{DRAM_PAGES, hint_fault, policy, status, with_free};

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
    fn promotion_takes_two_hint_faults_however_late_and_each_costs() {
        let mut tpp = policy("tpp", &["cxl"], &[]);
        let [first, second] =
            [1, 2].map(|nth| tpp.on_hint_fault(&hint_fault(9000, nth), &status(0.0)));
        assert!(first.promotion.is_none() && second.promotion.is_some());
        assert!(!first.cost.is_zero());
    }

    #[test]
    fn a_limit_under_a_page_a_second_adds_up() {
        let mut tpp = policy("tpp", &["cxl"], &[("promotion_limit", "1KiB/s")]);
        let mut fault =
            |second: &u8| tpp.on_hint_fault(&hint_fault(1, 2), &status((*second).into()));
        let promoted = Vec::from_iter((0..10).filter(|second| fault(second).promotion.is_some()));
        assert_eq!(promoted, [0, 4, 8]);
    }
}
