//! Which cold pages the page tiers can afford to take.

use std::cmp::Reverse;
use std::time::Duration;

use tiervm_units::Age;

use super::prices::Prices;
use super::reuse::Reuse;
use crate::context::whole;
use crate::{Contents, Demotion, PageKind, Place, Scan, TierInfo};

/// Pages of one place and age.
struct Cohort {
    place: Place,
    /// Its place's position among the page tiers; none for DRAM and byte-addressable tiers.
    tier: Option<usize>,
    age: Age,
    compressible: bool,
    pages: u64,
    /// Faults for each second of CPU time that each page would cause on a page tier.
    fault_rate: f64,
}

pub struct Plan<'a> {
    tiers: &'a [TierInfo],
    prices: &'a Prices,
    /// The most pages that move between two places.
    step: u64,
    /// The oldest first, and among equals the nearest, which saves most by moving.
    cohorts: Vec<Cohort>,
    /// The pressure that each page tier is expected to cause.
    pressures: Vec<f64>,
    demotions: Vec<Demotion>,
}

impl<'a> Plan<'a> {
    pub fn new(
        tiers: &'a [TierInfo],
        prices: &'a Prices,
        step: u64,
        scan: &Scan,
        reuse: &Reuse,
        cpu_time: Duration,
    ) -> Self {
        let mut plan = Self {
            tiers,
            prices,
            step,
            cohorts: Vec::new(),
            pressures: vec![0.0; tiers.len()],
            demotions: Vec::new(),
        };
        for group in &scan.groups {
            let tier = tiers
                .iter()
                .position(|tier| group.place == Place::Tier(tier.id));
            for (age, pages) in group.ages.iter().filter(|(_, pages)| *pages > 0) {
                let fault_rate = reuse.chance(age) / cpu_time.as_secs_f64();
                if let Some(index) = tier {
                    plan.pressures[index] += pages as f64 * fault_rate * plan.latency(tier);
                }
                if age >= Age::COLD {
                    let (place, compressible) = (group.place, group.contents == Contents::Anon);
                    plan.cohorts.push(Cohort {
                        place,
                        tier,
                        age,
                        compressible,
                        pages,
                        fault_rate,
                    });
                }
            }
        }
        plan.cohorts
            .sort_by_key(|cohort| (Reverse(cohort.age), cohort.place));
        plan
    }

    /// Fills the tiers until their faults would add up to `pressure`. Each may have its share,
    /// the farthest first; what is then left goes to the nearest that can use it.
    pub fn spend(&mut self, pressure: f64) {
        let (tiers, prices) = (self.tiers, self.prices);
        let share = |tier: usize| pressure * prices.share_among_page_tiers(tiers[tier].id);
        let with_shares = (0..tiers.len()).rev().map(|tier| (tier, share(tier)));
        for (tier, most) in with_shares.chain((0..self.tiers.len()).map(|tier| (tier, pressure))) {
            self.fill(
                tier,
                (most - self.pressures[tier]).min(pressure - self.pressure()),
            );
        }
    }

    pub fn pressure(&self) -> f64 {
        self.pressures.iter().sum()
    }

    /// The farthest tier's come first, so that it is the one to get the oldest pages.
    pub fn into_demotions(mut self) -> Vec<Demotion> {
        self.demotions
            .sort_by_key(|demotion| Reverse(demotion.to.iter().next()));
        self.demotions
    }

    fn latency(&self, tier: Option<usize>) -> f64 {
        tier.map_or(0.0, |index| self.tiers[index].read_latency.as_secs_f64())
    }

    fn fill(&mut self, tier: usize, mut allowed: f64) {
        let compresses = self.tiers[tier].kind == "compressed";
        for index in 0..self.cohorts.len() {
            let Cohort {
                place,
                tier: from,
                age,
                compressible,
                pages,
                fault_rate,
            } = self.cohorts[index];
            let saves = self.prices.saves(place, self.tiers[tier].id);
            if from >= Some(tier) || !saves || compresses && !compressible {
                continue;
            }
            let (after, before) = (
                fault_rate * self.latency(Some(tier)),
                fault_rate * self.latency(from),
            );
            let affordable = whole(allowed / after);
            let step = self.step;
            let demotion = self.demotion(place, tier, compresses);
            let taken = pages.min(affordable).min(step - demotion.pages);
            if taken > 0 {
                demotion.pages += taken;
                demotion.min_age = demotion.min_age.min(age);
                self.cohorts[index].pages -= taken;
                self.pressures[tier] += taken as f64 * after;
                if let Some(from) = from {
                    self.pressures[from] -= taken as f64 * before;
                }
                allowed -= taken as f64 * after;
            }
            if affordable < pages {
                break;
            }
        }
        self.demotions.retain(|demotion| demotion.pages > 0);
    }

    fn demotion(&mut self, from: Place, tier: usize, compresses: bool) -> &mut Demotion {
        let to = [self.tiers[tier].id].into_iter().collect();
        let known = self
            .demotions
            .iter()
            .position(|known| (known.from, known.to) == (from, to));
        let index = known.unwrap_or_else(|| {
            // A dropped file page comes back from storage, which is no match for decompression.
            let kind = if compresses {
                PageKind::Anon
            } else {
                PageKind::Any
            };
            self.demotions.push(Demotion {
                from,
                to,
                kind,
                min_age: Age::MAX,
                pages: 0,
            });
            self.demotions.len() - 1
        });
        &mut self.demotions[index]
    }
}
