//! Page tiers that the guest drives itself, as swap devices. Nothing here stalls: each call
//! takes the instant at which its request arrived, and returns how long from then the device takes.

use std::time::Duration;

use tiervm_devices::{Direction, Slot, StoreError};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PageData, TierId};

use crate::memory::Memory;

impl Memory {
    pub fn swap_out(
        &self,
        tier: TierId,
        page: &PageData,
        now: EmulatedInstant,
    ) -> Result<(Slot, Duration), StoreError> {
        let slot = self.pool.store(tier).ok_or(StoreError::Full)?.store(page)?;
        let written = (self.pool.tier(tier).timing).request(Direction::Write, now, PAGE_BYTES);
        let mut book = self.book.lock();
        book.adopt_slot(tier, slot);
        book.count_bytes(tier, Direction::Write, PAGE_BYTES);
        book.swapped += 1;
        book.peak_held = book.peak_held.max(book.held + book.swapped);
        let (status, ledger) = book.tier(tier);
        status.demotions += 1;
        status.pages += 1;
        ledger.peak_pages = ledger.peak_pages.max(status.pages);
        Ok((slot, written - now))
    }

    pub fn swap_in(
        &self,
        tier: TierId,
        slot: Slot,
        page: &mut PageData,
        now: EmulatedInstant,
    ) -> Result<Duration, StoreError> {
        (self.pool.store(tier).ok_or(StoreError::Full)?).load(slot, page)?;
        let mut book = self.book.lock();
        let latency = self.read_page(&mut book, tier, now) - now;
        book.record_fault_latency(tier, latency);
        let (status, _) = book.tier(tier);
        status.promotions += 1;
        status.injected += latency;
        Ok(latency)
    }

    pub fn swap_free(&self, tier: TierId, slot: Slot) {
        let mut book = self.book.lock();
        book.free_slot(tier, slot);
        book.swapped -= 1;
        book.tier(tier).0.pages -= 1;
    }
}
