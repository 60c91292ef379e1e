//! Where an external policy's new pages go. The pager cannot wait for it, so it leaves rules.

use std::collections::BTreeMap;

use serde::Deserialize;
use tiervm_policies::{Context, Place, Status};
use tiervm_units::Site;

use super::Error;
use super::words::{self, wrong};

const MOST_RULES: usize = 4096;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WrittenRule {
    site: Option<String>,
    to: Option<Vec<String>>,
    weights: BTreeMap<String, u8>,
    pages: Option<u64>,
    reserve: bool,
}

struct Rule {
    site: Option<Site>,
    to: Vec<Place>,
    /// One round of interleaving, and how many turns have been taken.
    round: Vec<Place>,
    placed: usize,
    pages_left: u64,
    reserves: bool,
}

impl Rule {
    fn read(context: &Context, written: WrittenRule) -> Result<Self, Error> {
        let node = |name: &String| words::node(context, name);
        let weights = (written.weights.iter()).map(|(name, weight)| Ok((node(name)?, *weight)));
        let weights = weights.collect::<Result<BTreeMap<_, _>, Error>>()?;
        let turns = |(place, weight): (Place, u8)| std::iter::repeat_n(place, weight.into());
        let to = match &written.to {
            Some(names) => names.iter().map(node).collect::<Result<_, _>>()?,
            None => Vec::from_iter(words::nodes(context)),
        };
        if to.is_empty() {
            return wrong("a rule of `place` has no place in `to`");
        } else if written.reserve && written.pages.is_none() {
            return wrong("a rule of `place` reserves DRAM, and does not say how many `pages`");
        }
        Ok(Self {
            site: written.site.as_deref().map(words::site).transpose()?,
            to,
            round: weights.into_iter().flat_map(turns).collect(),
            placed: 0,
            pages_left: written.pages.unwrap_or(u64::MAX),
            reserves: written.reserve,
        })
    }
}

pub struct Placement {
    /// The last takes any page.
    rules: Vec<Rule>,
    /// The frames of DRAM that are kept for the rules that reserve them.
    reserved: u128,
}

impl Placement {
    pub fn read(context: &Context, written: Vec<WrittenRule>) -> Result<Self, Error> {
        if written.len() > MOST_RULES {
            return wrong(format!("`place` has over {MOST_RULES} rules"));
        }
        let written = written.into_iter().chain([WrittenRule::default()]);
        let rules = (written.map(|it| Rule::read(context, it))).collect::<Result<Vec<_>, _>>()?;
        let reserving = rules.iter().filter(|rule| rule.reserves);
        Ok(Self {
            reserved: reserving.map(|rule| u128::from(rule.pages_left)).sum(),
            rules,
        })
    }

    pub fn names_sites(&self) -> bool {
        self.rules.iter().any(|rule| rule.site.is_some())
    }

    pub fn place(&mut self, site: Site, pages: u32, status: &Status) -> Place {
        let applies = |it: &&mut Rule| it.pages_left > 0 && it.site.is_none_or(|own| own == site);
        let Some(rule) = self.rules.iter_mut().find(applies) else {
            return Place::Dram;
        };
        let used = rule.pages_left.min(pages.into());
        rule.pages_left -= used;
        self.reserved -= u128::from(used) * u128::from(rule.reserves);
        let turn = (rule.placed.checked_rem(rule.round.len())).map(|index| rule.round[index]);
        rule.placed = rule.placed.wrapping_add(1);
        let has_room = |place: &Place| {
            let is_kept_from_it = *place == Place::Dram && !rule.reserves;
            let kept = self.reserved * u128::from(is_kept_from_it);
            u128::from(status.free_at(*place)) >= kept + u128::from(pages)
        };
        // The pager makes room in DRAM, and tells the policy if it goes there unasked.
        let if_full = rule.to.iter().copied().min().unwrap_or(Place::Dram);
        let mut choices = turn.into_iter().chain(rule.to.iter().copied());
        choices.find(has_room).unwrap_or(if_full)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tiervm_policies::TierStatus;

    use super::super::testing::context;
    use super::*;

    #[test]
    fn dram_is_kept_for_a_site_that_comes_later_and_other_pages_take_turns() {
        let rules = json!([
            { "site": "a", "pages": 6, "reserve": true },
            { "weights": { "near": 1, "dram": 2 } },
        ]);
        let rules = serde_json::from_value(rules).unwrap();
        let mut placement = Placement::read(&context(), rules).unwrap();
        let mut status = Status {
            free_pages: 10,
            tiers: vec![TierStatus::default()],
            ..Status::default()
        };
        status.tiers[0].free_pages = 100;
        let mut place = |site| {
            let is_near = placement.place(Site(site), 1, &status) == Place::Dram;
            status.free_pages -= u64::from(is_near);
            if is_near { 'D' } else { '-' }
        };
        let sites = [0xb; 8].into_iter().chain([0xa; 8]);
        assert_eq!(String::from_iter(sites.map(&mut place)), "DD-DD---DDDDDD--");
    }
}
