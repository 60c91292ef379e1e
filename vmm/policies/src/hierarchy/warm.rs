//! Which pages of the working set the byte-addressable tiers can afford to take.

use std::time::Duration;

use super::SMOOTHING;
use crate::heat::{BINS, Heat};
use crate::moves::MovePlan;
use crate::{Access, Action, Context, MoveCost, Place, Status, TierSet};

/// Counts halve after this many scans.
const SCANS_A_COOLING: u64 = 4;

pub struct Warm {
    pub tiers: TierSet,
    pub heat: Heat,
    /// What the nearest of the tiers adds to a stall in DRAM, as a multiple of it.
    latency_gap: f64,
    /// What the misses would lose with every page there: in seconds since the last scan, and as a
    /// smoothed pressure.
    delay_if_far: f64,
    pressure_if_far: f64,
    scans: u64,
}

impl Warm {
    pub fn new(context: &Context, tiers: TierSet) -> Option<Self> {
        let nearest = context.tiers.iter().find(|tier| tiers.contains(tier.id))?;
        Some(Self {
            tiers,
            heat: Heat::uncooled(),
            latency_gap: nearest.read_latency.div_duration_f64(context.dram_latency) - 1.0,
            delay_if_far: 0.0,
            pressure_if_far: 0.0,
            scans: 0,
        })
    }

    pub fn count(&mut self, accesses: &[Access]) {
        for access in accesses {
            self.heat.count(access);
            self.delay_if_far += match access.place {
                Place::Dram => access.stall.as_secs_f64() * self.latency_gap,
                Place::Tier(_) => access.tier_delay.as_secs_f64(),
            };
        }
    }

    pub fn begin_census(&mut self) {
        self.scans += 1;
        self.heat.begin_census();
        self.heat.is_cooling = self.scans.is_multiple_of(SCANS_A_COOLING);
    }

    /// Uses up part of the `slack` in pressure, or gives back part of a lack, in at most `pages`.
    pub fn moves(
        &mut self,
        slack: f64,
        mut pages: f64,
        cpu_time: Duration,
        status: &Status,
    ) -> Vec<Action> {
        let latest = std::mem::take(&mut self.delay_if_far) / cpu_time.as_secs_f64();
        self.pressure_if_far += SMOOTHING * (latest - self.pressure_if_far);
        let mut ranking = std::mem::take(&mut self.heat.ranking);
        let (mut plan, cost) = (MovePlan::new(self.tiers, status), MoveCost::USUAL);
        let of_a_move = cost.stall.div_duration_f64(cpu_time);
        // The measured pressure is smoothed, and shows a move only over the next few scans.
        let mut left = slack.abs() / 2.0;
        while left > 0.0 && pages > 0.0 {
            let moved = match slack > 0.0 {
                true => (ranking.near.take_coldest(BINS)).filter(|it| plan.demote(it.pages)),
                false => (ranking.far.take_hottest(1)).filter(|it| plan.promote(it.pages)),
            };
            let Some(moved) = moved else { break };
            left -= ranking.share_of(moved) * self.pressure_if_far + of_a_move;
            pages -= f64::from(moved.pages.count);
        }
        plan.into_actions(cost)
    }
}
