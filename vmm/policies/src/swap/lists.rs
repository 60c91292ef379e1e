//! The keys that steer Linux's lists.

use tiervm_settings::{SettingError, Settings};

use crate::ListRules;

/// Linux's default `vm.swappiness`.
pub const USUAL_SWAPPINESS: f64 = 60.0;

impl ListRules {
    pub(crate) fn read(keys: &mut Settings, swappiness: f64) -> Result<Self, SettingError> {
        let doc = "Anonymous pages' weight out of 200, before refaults count";
        let swappiness = keys.number("swappiness", swappiness, 0.0..=200.0, doc)?;
        Self::with_swappiness(keys, swappiness)
    }

    pub(crate) fn with_swappiness(
        keys: &mut Settings,
        swappiness: f64,
    ) -> Result<Self, SettingError> {
        let doc = "The refaults that count as pressure: the working set's as in Linux, or all";
        let counted = keys.choice(
            "pressure_counts",
            "working-set",
            &["working-set", "all"],
            doc,
        )?;
        let doc =
            "Reclaim's counters are refreshed every 2 s, or after evicting this many times DRAM";
        Ok(Self {
            swappiness,
            counter_lag: keys.number("counter_lag", 0.25, 0.0..=1e6, doc)?,
            every_refault_is_pressure: counted == "all",
        })
    }
}
