//! Byte-addressable tiers: pages stay mapped, so the clock reports their misses.

use std::ops::Range;
use std::time::Duration;

use tiervm_devices::Direction;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, Page, PageRange, TierId};

use crate::book::Book;
use crate::memory::Memory;
use crate::vm::Vm;

pub(crate) const LINE_BYTES: u64 = 64;

impl Memory {
    /// Whether any VM has pages on a byte-addressable tier.
    pub fn uses_byte_tiers(&self) -> bool {
        let pool = self.pool();
        (pool.tier_ids()).any(|tier| pool.frames_taken(Place::Tier(tier)) > 0)
    }

    /// Where a page is, if the guest has touched it and can do so again without the pager.
    pub fn place_of(&self, page: Page) -> Option<Place> {
        let state = self.vm.book.lock().resident_state(page)?;
        // Only its accessed bit says whether a prepared page has been touched.
        (state.place()).or_else(|| state.prepared_for().filter(|_| self.is_touched(page)))
    }

    /// Whether the page's accessed bit is set.
    pub fn is_touched(&self, page: Page) -> bool {
        let bits = self.vm.tracker.peek(self.vm.ram.clip(page.into()));
        bits.is_ok_and(|bits| bits == [true])
    }

    /// Reads resident memory, within one page, without touching it.
    pub fn peek(&self, address: u64, into: &mut [u8]) -> bool {
        Page::containing(address).is_some_and(|page| self.is_resident(page))
            && self.vm.ram.read(address, into).is_ok()
    }

    /// Counts a thread's traffic and the load that it makes, and queues it on the link. Returns
    /// how far past the end of `during` the last byte has crossed, but for the last `uncertain` ones.
    /// Those stay queued, and are waited for only if more follow.
    pub fn move_bytes(
        &self,
        place: Place,
        [read, written]: [u64; 2],
        uncertain: f64,
        during: Range<EmulatedInstant>,
    ) -> Duration {
        let ways = [(Direction::Read, read), (Direction::Write, written)];
        let used = ways.into_iter().filter(|(_, bytes)| *bytes > 0);
        let slowest = used
            .filter_map(|(way, _)| self.pool().timing(place).bandwidth(way))
            .min();
        let grace = slowest.and_then(|it| Duration::try_from_secs_f64(uncertain / it as f64).ok());
        let latency = (self.pool()).loaded_latency(place, Direction::Read, during.start);
        let (book, length) = (&mut self.vm.book.lock(), during.end - during.start);
        let late = carry(&self.vm, book, place, [read, written], during)
            .saturating_sub(grace.unwrap_or_default());
        // The thread has as many misses in flight as it would without the wait, so by Little's law
        // each takes as much longer as the thread does.
        let queueing = late.div_duration_f64(length.max(Duration::from_nanos(1)));
        (book.traffic).count(place, read / LINE_BYTES, latency.mul_f64(1.0 + queueing));
        late
    }

    /// Adds to the time that a tier has cost the guest's threads.
    pub fn count_delay(&self, tier: TierId, delay: Duration) {
        self.vm.book.lock().ledgers.add_delay(tier, delay);
    }

    /// This VM is the first to use so many pages of a DAX device.
    pub fn count_dax(&self, tier: TierId, pages: u32) {
        self.vm.book.lock().pages.count_dax(tier, pages);
    }

    /// Puts a range that the guest sees as a node of its own on a byte-addressable tier for good.
    pub fn bind_tier(&self, range: PageRange, tier: TierId) {
        self.vm.book.lock().placement.fix(range, tier);
    }
}

pub(crate) fn carry(
    vm: &Vm,
    book: &mut Book,
    place: Place,
    [read, written]: [u64; 2],
    during: Range<EmulatedInstant>,
) -> Duration {
    if let Place::Tier(tier) = place {
        book.ledgers.count_bytes(tier, Direction::Read, read);
        book.ledgers.count_bytes(tier, Direction::Write, written);
    }
    vm.pool.timing(place).carry(read, written, during)
}
