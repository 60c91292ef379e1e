//! Byte-addressable tiers: pages stay mapped, so the sampler reports what faults would have shown.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tiervm_devices::Direction;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange, TierId};

use crate::book::Locked;
use crate::error::Result;
use crate::memory::Memory;
use crate::table::{Entry, State, flag};

/// What a thread did with a byte-addressable tier in a stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// What its misses would have waited, beyond what they wait in DRAM.
    pub latency: Duration,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

impl Memory {
    /// Whether any VM has pages on a byte-addressable tier.
    pub fn uses_byte_tiers(&self) -> bool {
        (self.pool.tier_ids()).any(|tier| self.pool.frames(Place::Tier(tier)).load(Relaxed) > 0)
    }

    /// Where a page is, if the guest has touched it and can do so again without the pager.
    pub fn place_of(&self, page: Page) -> Option<Place> {
        let entry = self.book.lock().table.get(page);
        let prepared = entry.state.prepared_for().filter(|_| self.is_touched(page));
        let reachable = entry.state.is_resident() && !entry.has(flag::BUSY);
        entry.state.place().or(prepared).filter(|_| reachable)
    }

    /// Whether the page's accessed bit is set.
    pub fn is_touched(&self, page: Page) -> bool {
        let bits = self.tracker.peek(self.ram.clip(page.into()));
        bits.is_ok_and(|bits| bits == [true])
    }

    /// Reads resident memory, within one page, without touching it.
    pub fn peek(&self, address: u64, into: &mut [u8]) -> bool {
        Page::containing(address).is_some_and(|page| self.is_resident(page))
            && self.ram.read(address, into).is_ok()
    }

    /// Charges the traffic of a thread that worked from `start` for `work`, and returns its delay:
    /// that of latency or that of bandwidth, whichever is longer, since the two overlap.
    pub fn charge_traffic(
        &self,
        tier: TierId,
        traffic: Traffic,
        start: EmulatedInstant,
        work: Duration,
    ) -> Duration {
        let mut book = self.book.lock();
        let mut delay = traffic.latency;
        for (direction, bytes) in [
            (Direction::Read, traffic.bytes_read),
            (Direction::Write, traffic.bytes_written),
        ] {
            if bytes > 0 {
                let crossed = (self.pool.tier(tier).timing).transfer(direction, start, bytes);
                delay = delay.max(crossed - (start + work));
                book.count_bytes(tier, direction, bytes);
            }
        }
        book.tier(tier).0.injected += delay;
        delay
    }

    /// Puts a range that the guest sees as a node of its own on a byte-addressable tier for good.
    pub fn bind_tier(&self, range: PageRange, tier: TierId) {
        self.book.lock().fixed.push((range, tier));
    }

    /// Brings the most used pages of a byte-addressable tier into free frames.
    pub(crate) fn promote(
        &self,
        book: &mut Locked,
        from: TierId,
        min_accesses: u32,
        most: u64,
        cost_per_page: Duration,
    ) -> Result<()> {
        let is_due = |entry: Entry| {
            entry.state == State::Mapped(from)
                && entry.word >= min_accesses
                && !entry.has(flag::BUSY)
        };
        let mut pages = book.table.select(is_due);
        pages.retain(|page| book.fixed_tier(*page).is_none());
        pages.sort_by_key(|page| Reverse(book.table.get(*page).word));
        let start = self.clock.now();
        let mut now = start;
        for page in pages
            .into_iter()
            .take(most.try_into().unwrap_or(usize::MAX))
        {
            self.run_reclaim_cores(book, now)?;
            if book.free_pages(Place::Dram) == 0 {
                break;
            }
            if is_due(book.table.get(page)) {
                book.update(page, |entry| entry.state = State::Dram);
                book.tier(from).0.promotions += 1;
                book.count_bytes(from, Direction::Read, PAGE_BYTES);
                let timing = &self.pool.tier(from).timing;
                now = timing.transfer(Direction::Read, now + cost_per_page, PAGE_BYTES);
            }
        }
        book.tier(from).0.injected += now - start;
        self.clock.steal(now - start);
        Ok(())
    }
}
