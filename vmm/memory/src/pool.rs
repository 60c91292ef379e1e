//! The DRAM and the tiers that the VMs of one run share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_devices::{PageStore, Tier, Timing};
use tiervm_policies::Place;
use tiervm_units::{PAGE_BYTES, TierId};

use crate::memory::Memory;

pub struct PoolConfig {
    pub dram_capacity: u64,
    pub dram_latency: Duration,
    /// Whether compressed tiers take their footprint out of `dram_capacity`.
    pub holds_compressed: bool,
    /// The device that dropped file pages are read back from.
    pub storage: Timing,
}

/// What all VMs together keep in one tier.
#[derive(Default)]
pub(crate) struct TierUse {
    /// Pages mapped on a byte-addressable tier.
    frames: AtomicU64,
    pub slots: AtomicU64,
    pub payload_bytes: AtomicU64,
}

pub struct Pool {
    pub(crate) config: PoolConfig,
    tiers: Vec<Tier>,
    pub(crate) used: Vec<TierUse>,
    dram_frames: AtomicU64,
    pub(crate) members: Mutex<Vec<Weak<Memory>>>,
}

impl Pool {
    pub fn new(config: PoolConfig, tiers: Vec<Tier>) -> Arc<Self> {
        Arc::new(Self {
            config,
            used: tiers.iter().map(|_| TierUse::default()).collect(),
            tiers,
            dram_frames: AtomicU64::new(0),
            members: Mutex::default(),
        })
    }

    pub fn tiers(&self) -> &[Tier] {
        &self.tiers
    }

    pub fn tier(&self, tier: TierId) -> &Tier {
        &self.tiers[tier.index()]
    }

    pub fn dram_latency(&self) -> Duration {
        self.config.dram_latency
    }

    pub(crate) fn tier_ids(&self) -> impl Iterator<Item = TierId> + use<> {
        (0..=u8::MAX).take(self.tiers.len()).map(TierId)
    }

    /// None for a byte-addressable tier.
    pub(crate) fn store(&self, tier: TierId) -> Option<&dyn PageStore> {
        self.tier(tier).store.as_deref()
    }

    pub(crate) fn compresses(&self, tier: TierId) -> bool {
        self.store(tier).is_some_and(PageStore::lives_in_dram)
    }

    pub(crate) fn frames(&self, place: Place) -> &AtomicU64 {
        match place {
            Place::Dram => &self.dram_frames,
            Place::Tier(tier) => &self.used[tier.index()].frames,
        }
    }

    /// Whole pages that still fit.
    pub(crate) fn free_pages(&self, place: Place) -> u64 {
        let (capacity, stored) = match place {
            Place::Dram => (self.config.dram_capacity, self.compressed_bytes_in_dram()),
            Place::Tier(tier) => (
                self.tier(tier).capacity,
                self.store(tier).map_or(0, PageStore::footprint),
            ),
        };
        (capacity.saturating_sub(stored) / PAGE_BYTES)
            .saturating_sub(self.frames(place).load(Relaxed))
    }

    fn compressed_bytes_in_dram(&self) -> u64 {
        self.tier_ids()
            .filter(|tier| self.config.holds_compressed && self.compresses(*tier))
            .filter_map(|tier| self.store(tier))
            .map(PageStore::footprint)
            .sum()
    }

    pub(crate) fn is_getting_frames_back(&self) -> bool {
        let members = self.members.lock();
        members
            .iter()
            .filter_map(Weak::upgrade)
            .any(|vm| vm.is_winding_up())
    }

    pub(crate) fn running_vms(&self) -> Vec<Arc<Memory>> {
        let members = self.members.lock();
        let alive = members.iter().filter_map(Weak::upgrade);
        alive.filter(|vm| !vm.is_halted()).collect()
    }
}
