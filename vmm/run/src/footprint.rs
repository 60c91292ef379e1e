//! Where a guest's memory is, and what that saves against keeping it all in DRAM.

use tiervm_devices::TierSpec;
use tiervm_memory::Snapshot;
use tiervm_results::{KindUsage, Usage, ratio};
use tiervm_units::PAGE_BYTES;

/// What a byte of a tier's footprint costs.
#[derive(Clone, Copy, Debug)]
pub struct Price {
    pub per_byte: f64,
    pub is_compressed: bool,
}

impl From<&TierSpec> for Price {
    fn from(tier: &TierSpec) -> Self {
        Self {
            per_byte: tier.cost_per_byte(),
            is_compressed: tier.kind() == "compressed",
        }
    }
}

/// Bytes at an instant, or byte-seconds over a span.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    held: f64,
    /// File pages that the guest would hold too, had they not been dropped.
    dropped: f64,
    dram: f64,
    /// The parts of `held` and `dram` that are page cache.
    cache_held: f64,
    cache_dram: f64,
    /// The part of `held` that is on DAX devices.
    dax: f64,
    /// Compressed tiers, which take DRAM too.
    arena: f64,
    far: f64,
    /// In bytes of DRAM that would cost as much.
    cost: f64,
}

impl Footprint {
    pub fn of(snapshot: &Snapshot, prices: &[Price]) -> Self {
        // Where DRAM is a cache, it has no pages and is in use all the same.
        let (anon, cache) = (&snapshot.anon, &snapshot.page_cache);
        let copied = |bytes: u64| bytes as f64 * snapshot.cached_share;
        let dram = snapshot.dram_bytes as f64 + copied(anon.held_bytes + cache.held_bytes);
        let mut footprint = Self {
            held: snapshot.held_bytes as f64,
            dropped: snapshot.file.dropped_bytes as f64,
            dram,
            cache_held: cache.held_bytes as f64,
            cache_dram: cache.dram_bytes as f64 + copied(cache.held_bytes),
            dax: snapshot.dax_bytes as f64,
            cost: dram,
            ..Self::default()
        };
        for (tier, price) in snapshot.tiers.iter().zip(prices) {
            let stored = tier.stored_bytes as f64;
            footprint.far += (tier.pages * PAGE_BYTES) as f64;
            footprint.cost += stored * price.per_byte;
            if price.is_compressed {
                footprint.arena += stored;
            }
        }
        footprint
    }

    pub fn add(&mut self, other: Self, weight: f64) {
        self.held += other.held * weight;
        self.dropped += other.dropped * weight;
        self.dram += other.dram * weight;
        self.cache_held += other.cache_held * weight;
        self.cache_dram += other.cache_dram * weight;
        self.dax += other.dax * weight;
        self.arena += other.arena * weight;
        self.far += other.far * weight;
        self.cost += other.cost * weight;
    }

    /// The mean, given the sum of the weights; none if the guest held nothing.
    pub fn usage(self, weights: f64, knows_kinds: bool) -> Option<Usage> {
        let kind = |held: f64, dram: f64, untiered: f64, taken: f64| {
            knows_kinds.then(|| KindUsage {
                held_bytes: whole(held / weights),
                dram_bytes: whole(dram / weights),
                saved_bytes: whole((untiered - taken) / weights),
                saved_share: ratio(untiered - taken, untiered),
            })
        };
        let anon_held = self.held - self.cache_held - self.dax;
        let anon_dram = self.dram - self.cache_dram;
        let cache_untiered = self.cache_held + self.dropped;
        let untiered = self.held + self.dropped;
        let saved = untiered - self.dram - self.arena;
        Some(Usage {
            saved_share: ratio(saved, untiered)?,
            cost_saved_share: ratio(untiered - self.cost, untiered)?,
            held_bytes: whole(self.held / weights),
            dram_bytes: whole(self.dram / weights),
            far_bytes: whole(self.far / weights),
            dropped_file_bytes: whole(self.dropped / weights),
            saved_bytes: whole(saved / weights),
            // Page cache is never compressed.
            anon: kind(anon_held, anon_dram, anon_held, anon_dram + self.arena),
            page_cache: kind(
                self.cache_held,
                self.cache_dram,
                cache_untiered,
                self.cache_dram,
            ),
        })
    }
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "sizes are far below the limit"
)]
pub fn whole(bytes: f64) -> i64 {
    bytes.round() as i64
}
