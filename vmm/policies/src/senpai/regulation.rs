//! Holds swap-out to what an SSD's endurance allows.

use std::mem;
use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::PAGE_BYTES;

use crate::context::{refuse_all, whole};
use crate::{Context, Status, TierSet};

pub struct WriteRegulation {
    pub ssds: TierSet,
    pages_per_period: f64,
    allowed: f64,
    written: u64,
}

impl WriteRegulation {
    pub fn read(
        keys: &mut Settings,
        context: &Context,
        period: Duration,
    ) -> Result<Option<Self>, SettingError> {
        let ssds = context.tiers_where(|tier| tier.kind == "ssd");
        if ssds == TierSet::default() {
            return refuse_all(
                keys,
                &["write_regulation", "write_limit"],
                "there is no ssd tier",
            )
            .map(|()| None);
        }
        if !keys.flag("write_regulation", true, "Hold swap-out to write_limit")? {
            return keys
                .refuse("write_limit", "write_regulation is off")
                .map(|()| None);
        }
        let limit = keys.bandwidth(
            "write_limit",
            1_000_000,
            "The most that is written to SSD; time.scale multiplies it",
        )?;
        let pages_per_period =
            limit as f64 * period.as_secs_f64() * context.time_scale / PAGE_BYTES as f64;
        Ok(Some(Self {
            ssds,
            pages_per_period,
            allowed: 0.0,
            written: 0,
        }))
    }

    /// The pages written since the last call.
    pub fn spent(&mut self, status: &Status) -> u64 {
        let written = self
            .ssds
            .iter()
            .map(|ssd| status.tiers[ssd.index()].pages_written)
            .sum();
        written - mem::replace(&mut self.written, written)
    }

    /// The pages that may be swapped out now. Writes over the limit are owed to later periods.
    pub fn allowance(&mut self, status: &Status) -> u64 {
        let spent = self.spent(status);
        self.allowed = (self.allowed - spent as f64 + self.pages_per_period)
            .min(self.pages_per_period.max(1.0));
        whole(self.allowed)
    }
}
