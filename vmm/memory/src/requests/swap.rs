//! Page tiers that the guest drives itself, as swap devices.

use std::time::Duration;

use tiervm_devices::{Direction, Slot, StoreError};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PageData, TierId};

use crate::vm::Vm;

pub(crate) fn write(
    vm: &Vm,
    tier: TierId,
    page: &PageData,
    now: EmulatedInstant,
) -> Result<(Slot, Duration), StoreError> {
    let slot = vm.pool.store(tier).ok_or(StoreError::Full)?.store(page)?;
    let written = (vm.pool.tier(tier).timing).request(Direction::Write, now, PAGE_BYTES);
    let mut book = vm.book.lock();
    book.ledgers.adopt_slot(tier, slot);
    book.ledgers.count_bytes(tier, Direction::Write, PAGE_BYTES);
    book.ledgers.count_demotion(tier);
    book.pages.count_swapped(tier, 1);
    Ok((slot, written - now))
}

pub(crate) fn read(
    vm: &Vm,
    tier: TierId,
    slot: Slot,
    page: &mut PageData,
    now: EmulatedInstant,
) -> Result<Duration, StoreError> {
    (vm.pool.store(tier).ok_or(StoreError::Full)?).load(slot, page)?;
    let ledgers = &mut vm.book.lock().ledgers;
    let latency = ledgers.read_page(tier, now) - now;
    ledgers.record_fault_latency(tier, latency);
    ledgers.count_promotion(tier);
    ledgers.add_delay(tier, latency);
    Ok(latency)
}

pub(crate) fn free(vm: &Vm, tier: TierId, slot: Slot) {
    let freed = vm.pool.free_slot(tier, slot);
    let mut book = vm.book.lock();
    book.ledgers.forget_slot(freed);
    book.pages.count_swapped(tier, -1);
}
