//! What several policies work out from their [`Context`] and keys.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings, format_duration};

use crate::swap::Backend;
use crate::{Context, Demotion, Reclaim, TierInfo, TierSet, Writes};

/// Pages that Linux reclaims at a time (`SWAP_CLUSTER_MAX`).
pub const KERNEL_BATCH: u64 = 32;
const SHORTEST_TICK: Duration = Duration::from_millis(1);
const LONGEST_COST: Duration = Duration::from_secs(1);

impl Context {
    /// A period as written in the profile, as it passes on the run's clock.
    pub(crate) fn scaled(&self, period: Duration) -> Duration {
        Duration::try_from_secs_f64(period.as_secs_f64() / self.time_scale).unwrap_or(Duration::MAX)
    }

    /// Reads the `period` key, and applies the time scale to it.
    pub(crate) fn tick_period(
        &self,
        keys: &mut Settings,
        default: Duration,
        doc: &'static str,
    ) -> Result<Duration, SettingError> {
        self.period(keys, "period", default, doc)
    }

    /// The same under another key.
    pub fn period(
        &self,
        keys: &mut Settings,
        key: &'static str,
        default: Duration,
        doc: &'static str,
    ) -> Result<Duration, SettingError> {
        let period = self.scaled(keys.duration(key, default, doc)?);
        if period < SHORTEST_TICK {
            let problem = format!(
                "with time.scale it comes to {}, which is under 1ms",
                format_duration(period)
            );
            return Err(SettingError::new(
                key,
                problem,
                "raise it, or lower time.scale",
            ));
        }
        Ok(period)
    }

    pub(crate) fn tiers_where(&self, wanted: impl Fn(&TierInfo) -> bool) -> TierSet {
        self.tiers
            .iter()
            .filter(|tier| wanted(tier))
            .map(|tier| tier.id)
            .collect()
    }

    /// The tiers that pages fault back from; there must be one.
    pub(crate) fn page_tiers(&self) -> Result<TierSet, SettingError> {
        some(
            self.tiers_where(|tier| !tier.byte_addressable),
            "compressed, rdma or ssd",
        )
    }

    /// The tiers where pages stay mapped; there must be one.
    pub(crate) fn byte_tiers(&self) -> Result<TierSet, SettingError> {
        some(self.tiers_where(|tier| tier.byte_addressable), "cxl or nvm")
    }

    pub fn all_tiers(&self) -> Result<TierSet, SettingError> {
        some(self.tiers_where(|_| true), "any")
    }

    /// Reads the `headroom` key, in pages.
    pub(crate) fn headroom(&self, keys: &mut Settings, default: f64) -> Result<u64, SettingError> {
        let doc = "The share of DRAM that demotion keeps free";
        let headroom = share(keys, "headroom", default, doc)?;
        Ok(whole((self.dram_pages as f64 * headroom).ceil()))
    }

    /// A batch of reclaim, made smaller where it would take much of a tiny DRAM.
    pub(crate) fn batch(&self, pages: u64) -> u64 {
        pages.min(self.dram_pages / 16).max(1)
    }

    /// Direct reclaim as Linux does it, for the policies that have no model of their own.
    pub(crate) fn direct_reclaim(
        &self,
        keys: &mut Settings,
        to: TierSet,
    ) -> Result<Reclaim, SettingError> {
        // Hermit (NSDI '23) measured 13 µs a page in Linux, half of it spent on the write to RDMA.
        let nearest = self.tiers.iter().find(|tier| to.contains(tier.id));
        let nanos = 6500 + (nearest.and_then(Backend::of)).map_or(0, Backend::write_nanos);
        let doc = "CPU time for each page of a direct reclaim, apart from compressing it";
        Ok(Reclaim {
            demotion: Demotion::coldest(self.batch(KERNEL_BATCH), to),
            cost_per_batch: Duration::ZERO,
            cost_per_page: cost(keys, "reclaim_cost", nanos, doc)?,
            locked_per_page: Duration::ZERO,
            writes: Writes::Awaited,
        })
    }
}

fn some(tiers: TierSet, kinds: &str) -> Result<TierSet, SettingError> {
    if tiers == TierSet::default() {
        let remedy = format!("add a hidden [[tier]] (kind: {kinds}), or choose another policy");
        return Err(SettingError::new(
            "kind",
            "this policy has no tier that it can use",
            remedy,
        ));
    }
    Ok(tiers)
}

/// Reads the CPU time of one step of software.
pub fn cost(
    keys: &mut Settings,
    key: &'static str,
    default_nanos: u64,
    doc: &'static str,
) -> Result<Duration, SettingError> {
    let cost = keys.duration(key, Duration::from_nanos(default_nanos), doc)?;
    within_reason(key, cost)
}

pub fn within_reason(key: &str, cost: Duration) -> Result<Duration, SettingError> {
    if cost > LONGEST_COST {
        let problem = format!("{} is too long for work on one page", format_duration(cost));
        return Err(SettingError::new(
            key,
            problem,
            "give at most 1s; such costs are usually in us",
        ));
    }
    Ok(cost)
}

/// Reads a percentage that is above zero and at most 100.
pub fn share(
    keys: &mut Settings,
    key: &'static str,
    default: f64,
    doc: &'static str,
) -> Result<f64, SettingError> {
    let share = keys.percent(key, default, doc)?;
    if share <= 0.0 || share > 1.0 {
        return Err(SettingError::new(
            key,
            "it is out of range",
            "give more than 0% and at most 100%",
        ));
    }
    Ok(share)
}

/// Refuses keys that the other settings have left without effect.
pub fn refuse_all(keys: &Settings, idle: &[&str], why: &str) -> Result<(), SettingError> {
    idle.iter().try_for_each(|key| keys.refuse(key, why))
}

/// The whole part of a count that was worked out in floating point.
#[expect(
    clippy::cast_possible_truncation,
    reason = "the cast rounds down and saturates"
)]
pub fn whole(count: f64) -> u64 {
    count as u64
}
