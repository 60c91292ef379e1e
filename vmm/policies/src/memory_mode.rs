//! `memory-mode`: the hardware keeps DRAM as a cache of lines in front of a tier, and no page moves.

use serde_json::{Value, json};
use tiervm_settings::{SettingError, Settings};
use tiervm_units::TierId;

use crate::{Context, Place, Policy, Status};

/// What the processor's model and the pager must make of DRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DramCache {
    pub tier: TierId,
    /// DRAM then adds to the capacity, and a miss swaps two lines.
    pub is_flat: bool,
    pub has_random_frames: bool,
}

struct MemoryMode {
    cache: DramCache,
    hits: u64,
    misses: u64,
}

impl Policy for MemoryMode {
    fn reads_ages(&self) -> bool {
        false
    }

    fn dram_cache(&self) -> Option<DramCache> {
        Some(self.cache)
    }

    fn on_dram_lookups(&mut self, hits: u64, misses: u64) {
        self.hits += hits;
        self.misses += misses;
    }

    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room([Place::Dram, Place::Tier(self.cache.tier)].into_iter())
    }

    fn state(&self) -> Value {
        let reads = self.hits + self.misses;
        json!({
            "hits": self.hits,
            "misses": self.misses,
            "hit_rate": (reads > 0).then(|| self.hits as f64 / reads as f64),
        })
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let tiers = Vec::from_iter(context.byte_tiers()?.after_dram());
    let [Place::Dram, Place::Tier(tier)] = tiers[..] else {
        let problem = "DRAM can be the cache of only one tier";
        return Err(SettingError::new(
            "kind",
            problem,
            "keep one hidden cxl or nvm tier",
        ));
    };
    let doc = "Whether DRAM holds copies of the tier's lines, or swaps lines with it and adds to its capacity";
    let form = keys.choice("form", "cache", &["cache", "flat"], doc)?;
    let doc =
        "Which frames new pages get: one after another as on a fresh machine, or any free one";
    let frames = keys.choice("frames", "in-order", &["in-order", "random"], doc)?;
    Ok(Box::new(MemoryMode {
        cache: DramCache {
            tier,
            is_flat: form == "flat",
            has_random_frames: frames == "random",
        },
        hits: 0,
        misses: 0,
    }))
}
