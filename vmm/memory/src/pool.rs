//! The DRAM and the tiers that the VMs of one run share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_devices::{Direction, DramSpec, PageStore, Slot, StoreError, Tier, Timing};
use tiervm_policies::{DramCache, Place};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PageData, TierId};

use crate::clock::Wait;
use crate::error::{Error, Result};
use crate::locks::assert_unlocked;
use crate::new_pages::machine_frames::MachineFrames;
use crate::vm::Vm;

pub struct PoolConfig {
    pub dram_capacity: u64,
    pub dram: DramSpec,
    /// Whether compressed tiers take their footprint out of `dram_capacity`.
    pub holds_compressed: bool,
    /// The device that dropped file pages are read back from.
    pub storage: Timing,
}

/// What all VMs together keep in one tier.
#[derive(Default)]
struct TierUse {
    /// Pages mapped on a byte-addressable tier.
    frames: AtomicU64,
    slots: AtomicU64,
    payload_bytes: AtomicU64,
}

/// A slot that its store has freed, and that the ledgers still count.
#[must_use]
pub(crate) struct Freed {
    pub tier: TierId,
    pub payload_bytes: u32,
}

pub struct Pool {
    config: PoolConfig,
    dram_timing: Timing,
    tiers: Vec<Tier>,
    used: Vec<TierUse>,
    dram_frames: AtomicU64,
    members: Mutex<Vec<Weak<Vm>>>,
    dram_cache: OnceLock<(DramCache, Arc<Mutex<MachineFrames>>)>,
}

impl Pool {
    pub fn new(config: PoolConfig, tiers: Vec<Tier>) -> Arc<Self> {
        Arc::new(Self {
            dram_timing: config.dram.open(),
            config,
            used: tiers.iter().map(|_| TierUse::default()).collect(),
            tiers,
            dram_frames: AtomicU64::new(0),
            members: Mutex::default(),
            dram_cache: OnceLock::new(),
        })
    }

    /// Before any VM joins.
    pub fn make_dram_a_cache(&self, cache: DramCache, seed: u64) {
        let in_dram = self.config.dram_capacity * u64::from(cache.is_flat);
        let count = self.tier(cache.tier).capacity.saturating_add(in_dram) / PAGE_BYTES;
        let frames = MachineFrames::new(count, cache.has_random_frames.then_some(seed));
        (self.dram_cache).get_or_init(|| (cache, Arc::new(Mutex::new(frames))));
    }

    pub(crate) fn machine_frames(&self) -> Option<Arc<Mutex<MachineFrames>>> {
        self.dram_cache.get().map(|it| it.1.clone())
    }

    /// The tier of whose lines DRAM holds copies. It then has no frames of its own.
    pub(crate) fn cached_tier(&self) -> Option<TierId> {
        let (cache, _) = self.dram_cache.get()?;
        (!cache.is_flat).then_some(cache.tier)
    }

    /// The DRAM that such copies take for each byte on that tier.
    pub(crate) fn cached_share(&self, tier: TierId) -> f64 {
        let bytes = self.frames_taken(Place::Tier(tier)) * PAGE_BYTES;
        (self.config.dram_capacity as f64 / bytes as f64).min(1.0)
    }

    pub fn tiers(&self) -> &[Tier] {
        &self.tiers
    }

    pub fn tier(&self, tier: TierId) -> &Tier {
        &self.tiers[tier.index()]
    }

    pub fn idle_latency(&self, place: Place, direction: Direction) -> Duration {
        self.timing(place).latency(direction)
    }

    /// Under the traffic that all VMs have reported with `Memory::move_bytes`.
    pub fn loaded_latency(
        &self,
        place: Place,
        direction: Direction,
        at: EmulatedInstant,
    ) -> Duration {
        self.timing(place).loaded_latency(direction, at)
    }

    /// Bytes a second; none for DRAM that is not emulated.
    pub fn bandwidth(&self, place: Place, direction: Direction) -> Option<u64> {
        self.timing(place).bandwidth(direction)
    }

    pub fn timing(&self, place: Place) -> &Timing {
        match place {
            Place::Dram => &self.dram_timing,
            Place::Tier(tier) => &self.tier(tier).timing,
        }
    }

    pub(crate) fn dram_capacity(&self) -> u64 {
        self.config.dram_capacity
    }

    /// The device under the guest's files.
    pub(crate) fn storage(&self) -> &Timing {
        &self.config.storage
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

    pub(crate) fn wait_on(&self, tier: TierId) -> Wait {
        match self.tier(tier) {
            _ if self.compresses(tier) => Wait::Decompresses,
            tier if tier.is_block_device() => Wait::Sleeps,
            _ => Wait::Polls,
        }
    }

    pub(crate) fn load(&self, tier: TierId, slot: Slot, into: &mut PageData) -> Result<()> {
        assert_unlocked();
        let loaded = self.store_with_slots(tier).load(slot, into);
        loaded.map_err(|source| self.store_failed(tier, source))
    }

    pub(crate) fn payload_bytes(&self, tier: TierId, slot: Slot) -> u32 {
        self.store_with_slots(tier).payload_bytes(slot)
    }

    pub(crate) fn free_slot(&self, tier: TierId, slot: Slot) -> Freed {
        // Only a compressed store may give memory back to the host here.
        if self.compresses(tier) {
            assert_unlocked();
        }
        let payload_bytes = self.payload_bytes(tier, slot);
        self.store_with_slots(tier).free(slot);
        Freed {
            tier,
            payload_bytes,
        }
    }

    pub(crate) fn compact(&self) {
        assert_unlocked();
        let stores = self.tier_ids().filter_map(|tier| self.store(tier));
        stores.for_each(PageStore::compact);
    }

    pub(crate) fn store_failed(&self, tier: TierId, source: StoreError) -> Error {
        let tier = self.tier(tier).name.clone();
        Error::Store { tier, source }
    }

    fn store_with_slots(&self, tier: TierId) -> &dyn PageStore {
        self.store(tier).expect("only page tiers have slots")
    }

    pub(crate) fn count_slots(&self, tier: TierId, slots: i64, payload_bytes: i64) {
        let used = &self.used[tier.index()];
        used.slots.fetch_add(slots.cast_unsigned(), Relaxed);
        (used.payload_bytes).fetch_add(payload_bytes.cast_unsigned(), Relaxed);
    }

    /// The part of a page tier's real footprint that falls to these slots, by their payloads.
    pub(crate) fn share_of_footprint(&self, tier: TierId, slots: u64, payload_bytes: u64) -> u64 {
        // A word a slot, so that same-filled pages have a share too.
        let weight = |slots: u64, payload_bytes: u64| u128::from(payload_bytes + 8 * slots);
        let all = &self.used[tier.index()];
        let total = weight(all.slots.load(Relaxed), all.payload_bytes.load(Relaxed));
        let footprint = u128::from(self.store_with_slots(tier).footprint());
        u64::try_from(footprint * weight(slots, payload_bytes) / total.max(1)).unwrap_or(u64::MAX)
    }

    /// Takes frames, or gives them back.
    pub(crate) fn count_frames(&self, place: Place, frames: i64) {
        (self.frames(place)).fetch_add(frames.cast_unsigned(), Relaxed);
    }

    pub(crate) fn frames_taken(&self, place: Place) -> u64 {
        self.frames(place).load(Relaxed)
    }

    fn frames(&self, place: Place) -> &AtomicU64 {
        match place {
            Place::Dram => &self.dram_frames,
            Place::Tier(tier) => &self.used[tier.index()].frames,
        }
    }

    /// Whole pages that still fit.
    pub(crate) fn free_pages(&self, place: Place) -> u64 {
        let (capacity, stored) = match place {
            Place::Dram if self.cached_tier().is_some() => (0, 0),
            Place::Dram => (self.config.dram_capacity, self.compressed_bytes_in_dram()),
            Place::Tier(tier) => (
                self.tier(tier).capacity,
                self.store(tier).map_or(0, PageStore::footprint),
            ),
        };
        (capacity.saturating_sub(stored) / PAGE_BYTES).saturating_sub(self.frames_taken(place))
    }

    fn compressed_bytes_in_dram(&self) -> u64 {
        self.tier_ids()
            .filter(|tier| self.config.holds_compressed && self.compresses(*tier))
            .filter_map(|tier| self.store(tier))
            .map(PageStore::footprint)
            .sum()
    }

    pub(crate) fn join(&self, vm: &Arc<Vm>) {
        self.members.lock().push(Arc::downgrade(vm));
    }

    pub(crate) fn is_getting_frames_back(&self) -> bool {
        let members = self.members.lock();
        members
            .iter()
            .filter_map(Weak::upgrade)
            .any(|vm| vm.is_winding_up())
    }

    pub(crate) fn running_vms(&self) -> Vec<Arc<Vm>> {
        let members = self.members.lock();
        let alive = members.iter().filter_map(Weak::upgrade);
        alive.filter(|vm| !vm.is_halted()).collect()
    }
}
