//! Serving page faults, and working out what each costs the thread that took it.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use hdrhistogram::Histogram;
use tiervm_devices::{Direction, StoreError};
use tiervm_policies::{Fault, Found, Place, SwapIn};
use tiervm_units::{
    EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange, TierId, nanos,
};

use crate::book::{Book, Locked};
use crate::clock::HostThread;
use crate::error::{Error, Result};
use crate::memory::Memory;
use crate::table::{Entry, State, flag};
use crate::userfault::PageFault;

/// The pages of this many latest faults are never evicted, so that every instruction completes.
const RECENT_FAULTS: usize = 32;

/// A page's way back from a page tier.
#[derive(Clone, Copy)]
struct Read {
    tier: TierId,
    began: EmulatedInstant,
    arrives: EmulatedInstant,
}

struct Recent {
    page: Page,
    thread: HostThread,
    read: Option<Read>,
}

/// Reads that are over on the host but perhaps not on the emulated clock.
#[derive(Default)]
pub(crate) struct Reads {
    recent: VecDeque<Recent>,
    ahead: HashMap<Page, EmulatedInstant>,
}

impl Reads {
    pub fn is_recent(&self, page: Page) -> bool {
        self.recent.iter().any(|recent| recent.page == page)
    }

    pub fn forget(&mut self, page: Page) {
        self.ahead.remove(&page);
    }

    fn record(&mut self, fault: PageFault, read: Option<Read>) {
        let PageFault { page, thread, .. } = fault;
        self.recent.truncate(RECENT_FAULTS - 1);
        self.recent.push_front(Recent { page, thread, read });
    }

    /// The read of the same page that another thread is still waiting for.
    fn conflict(&self, fault: PageFault, now: EmulatedInstant) -> Option<Read> {
        let recent = self
            .recent
            .iter()
            .find(|recent| recent.page == fault.page)?;
        (recent.read).filter(|read| recent.thread != fault.thread && read.arrives > now)
    }
}

/// Told when the faulting thread goes on, before the page can be seen.
type Resume<'a> = &'a mut dyn FnMut(EmulatedInstant);

impl Memory {
    pub(crate) fn handle_faults(&self) -> Result<()> {
        self.clock.handles_faults(HostThread::current());
        loop {
            let fault = {
                let _turn = self.listening.lock();
                self.ram.userfault.next_fault()?
            };
            if self.is_halted() {
                return Ok(());
            }
            let began = self.clock.fault_begins(fault.thread);
            self.serve(fault, began, &mut |resume| {
                self.clock.fault_ends(fault.thread, began, resume);
            })?;
            self.ram.userfault.wake(fault.page)?;
        }
    }

    /// The page that a thread last waited for, if that was among the latest faults.
    pub fn last_fault(&self, thread: HostThread) -> Option<Page> {
        let book = self.book.lock();
        let last = book
            .reads
            .recent
            .iter()
            .find(|recent| recent.thread == thread);
        last.map(|recent| recent.page)
    }

    /// Faults pages in on the calling thread, which is cheaper than touching them one by one.
    /// The storage is asked for all file pages at once, as a read of that length would.
    pub fn prefault(&self, range: PageRange, write: bool) {
        let range = self.ram.clip(range);
        if range.pages().all(|page| self.is_resident(page)) {
            return;
        }
        let thread = HostThread::current();
        let began = self.clock.fault_begins(thread);
        let mut latest = began;
        let served = range.pages().try_for_each(|page| {
            let state = self.book.lock().table.get(page).state;
            if state.is_resident() || self.is_halted() {
                return Ok(());
            }
            let now = if state == State::Dropped {
                began
            } else {
                latest
            };
            let fault = PageFault {
                page,
                write,
                thread,
            };
            self.serve(fault, now, &mut |resume| latest = latest.max(resume))
        });
        self.clock.fault_ends(thread, began, latest);
        self.or_fail(served);
    }

    fn serve(&self, fault: PageFault, now: EmulatedInstant, resume: Resume) -> Result<()> {
        let page = fault.page;
        let book = &mut self.book.lock();
        self.wait_until_settled(book, page.into());
        if self.is_halted() {
            return Ok(());
        }
        let state = book.table.get(page).state;
        if state.is_resident() {
            let done = self.touch_resident(book, fault, now)?;
            Locked::unlocked(book, || resume(done));
            return Ok(());
        }
        book.table.get_mut(page).flags |= flag::BUSY;
        let served = match state.store() {
            Some(tier) => self.bring_back(book, fault, tier, now, resume),
            None if book.bindings.find(page).is_some() => {
                book.reads.record(fault, None);
                self.read_file_page(book, fault, now, resume)
            }
            None => {
                book.reads.record(fault, None);
                let touched = self.first_touch(book, page, now);
                touched.map(|done| Locked::unlocked(book, || resume(done)))
            }
        };
        if served.is_err() {
            // The page was not filled, and its hole must not be taken for data and written back.
            book.update(page, |entry| entry.state = state);
        }
        self.settle(book, [page]);
        served
    }

    /// A write to a protected page, or a fault that another has served since.
    fn touch_resident(
        &self,
        book: &mut Book,
        fault: PageFault,
        now: EmulatedInstant,
    ) -> Result<EmulatedInstant> {
        let page = fault.page;
        book.note_touch(page);
        if fault.write {
            book.drop_copy(page);
            let turns_anonymous = if book.bindings.is_private(page) {
                flag::FILE
            } else {
                0
            };
            book.update(page, |entry| {
                entry.flags &= !(flag::CLEAN | flag::INCOMPRESSIBLE | turns_anonymous);
            });
            // With the books locked, or this could undo the protection of an eviction.
            self.ram.userfault.unprotect(page.into())?;
        }
        let Some(Read {
            tier,
            began,
            arrives,
        }) = book.reads.conflict(fault, now)
        else {
            if !book.reads.is_recent(page) {
                book.reads.record(fault, None);
            }
            return Ok(now);
        };
        let stages = book.swap_in_stages(page, tier, Found::InFlight, 0, now);
        let issued = now + stages.before_io;
        let done = if stages.eager {
            let read = self.read_page(book, tier, issued);
            read.max(issued + stages.during_io) + stages.after_io
        } else {
            // A thread whose clock is behind the reader's waits for no longer than the read took.
            arrives.min(now + (arrives - began)).max(issued)
        };
        book.tier(tier).0.injected += done - now;
        Ok(done)
    }

    fn bring_back(
        &self,
        book: &mut Locked,
        fault: PageFault,
        tier: TierId,
        now: EmulatedInstant,
        resume: Resume,
    ) -> Result<()> {
        let page = fault.page;
        let done = self.model_swap_in(book, page, tier, now)?;
        book.reads.record(
            fault,
            Some(Read {
                tier,
                began: now,
                arrives: done,
            }),
        );
        let entry = book.table.get(page);
        let keeps_copy = !fault.write && self.has_room_for_copies(tier);
        let protected = keeps_copy || !fault.write && entry.has(flag::INCOMPRESSIBLE);
        book.update(page, |entry| {
            entry.state = if keeps_copy {
                State::DramWithCopy(tier)
            } else {
                State::Dram
            };
            entry.flags |= flag::REFERENCED;
            if !protected {
                entry.flags &= !flag::INCOMPRESSIBLE;
            }
        });
        self.run_reclaim_cores(book, now)?;
        Locked::unlocked(book, || {
            let mut data = [0; PAGE_SIZE];
            self.load(tier, entry, &mut data)?;
            resume(done);
            self.ram.userfault.fill(page, &data, protected)
        })?;
        if !keeps_copy {
            book.free_slot(tier, entry.slot());
        }
        Ok(())
    }

    /// Finds the page a frame and returns when its thread goes on.
    fn model_swap_in(
        &self,
        book: &mut Locked,
        page: Page,
        tier: TierId,
        now: EmulatedInstant,
    ) -> Result<EmulatedInstant> {
        self.run_reclaim_cores(book, now)?;
        let read_ahead = book.reads.ahead.remove(&page);
        let (found, distance) = match read_ahead {
            Some(_) => (Found::ReadAhead, 0),
            None => {
                let distance = book.evictions.wrapping_sub(book.table.get(page).stamp);
                (Found::OnDevice, distance.into())
            }
        };
        let stages = book.swap_in_stages(page, tier, found, distance, now);
        let mut issued = now + stages.before_io;
        let mut reclaim = Duration::ZERO;
        let arrives = match read_ahead {
            Some(arrives) => arrives,
            None => {
                if stages.discards_read {
                    self.read_page(book, tier, issued);
                }
                reclaim = self.make_room(book, issued)? - issued;
                issued += reclaim;
                book.tier(tier).0.promotions += 1;
                let arrives = self.read_page(book, tier, issued);
                if self.pool.compresses(tier) {
                    self.read_ahead(book, page, tier, stages.cluster_pages, arrives)
                } else {
                    self.read_ahead(book, page, tier, stages.cluster_pages, issued);
                    arrives
                }
            }
        };
        let done = arrives.max(issued + stages.during_io) + stages.after_io;
        book.status.anon.refaults += 1;
        book.tier(tier).0.injected += (done - now).saturating_sub(reclaim);
        book.record_fault_latency(tier, done - now);
        Ok(done)
    }

    /// Reads the rest of the aligned cluster, into frames that are free beside the fault's own.
    /// Returns when the thread is free again: it must decompress each page itself.
    fn read_ahead(
        &self,
        book: &mut Book,
        page: Page,
        tier: TierId,
        size: u32,
        mut at: EmulatedInstant,
    ) -> EmulatedInstant {
        let size = size.max(1);
        for neighbour in PageRange::new(Page(page.0 - page.0 % size), size).pages() {
            let entry = book.table.get(neighbour);
            let waits_there = entry.state == State::Stored(tier) && !entry.has(flag::BUSY);
            if waits_there && book.free_pages(Place::Dram) > 1 {
                let arrives = self.read_page(book, tier, at);
                book.reads.ahead.insert(neighbour, arrives);
                book.tier(tier).0.promotions += 1;
                book.update(neighbour, |entry| entry.state = State::ReadAhead(tier));
                if self.pool.compresses(tier) {
                    at = arrives;
                }
            }
        }
        at
    }

    pub(crate) fn read_page(
        &self,
        book: &mut Book,
        tier: TierId,
        at: EmulatedInstant,
    ) -> EmulatedInstant {
        book.count_bytes(tier, Direction::Read, PAGE_BYTES);
        (self.pool.tier(tier).timing).request(Direction::Read, at, PAGE_BYTES)
    }

    /// A copy saves a write, but not at the price of DRAM or of a tier's last eighth.
    fn has_room_for_copies(&self, tier: TierId) -> bool {
        let free = self.pool.free_pages(Place::Tier(tier)) * PAGE_BYTES;
        !self.pool.compresses(tier) && free > self.pool.tier(tier).capacity / 8
    }

    pub(crate) fn load(&self, tier: TierId, entry: Entry, into: &mut PageData) -> Result<()> {
        let store = self.pool.store(tier).expect("only page tiers have slots");
        (store.load(entry.slot(), into)).map_err(|source| self.store_failed(tier, source))
    }

    pub(crate) fn store_failed(&self, tier: TierId, source: StoreError) -> Error {
        let tier = self.pool.tier(tier).name.clone();
        Error::Store { tier, source }
    }
}

impl Book {
    fn swap_in_stages(
        &mut self,
        page: Page,
        tier: TierId,
        found: Found,
        refault_distance: u64,
        now: EmulatedInstant,
    ) -> SwapIn {
        let fault = Fault {
            page,
            tier,
            found,
            refault_distance,
        };
        self.ask(now, |policy, status| policy.on_fault(&fault, status))
    }

    pub(crate) fn record_fault_latency(&mut self, tier: TierId, latency: Duration) {
        let histogram = (self.tier(tier).1.fault_nanos)
            .get_or_insert_with(|| Histogram::new(3).expect("three digits are a valid precision"));
        // The histogram grows to hold any latency under 146 years.
        let _ = histogram.record(nanos(latency));
    }

    /// Frees the tier's copy of a page in DRAM, if it has one.
    pub(crate) fn drop_copy(&mut self, page: Page) {
        let entry = self.table.get(page);
        if let State::DramWithCopy(tier) = entry.state {
            self.free_slot(tier, entry.slot());
            self.update(page, |entry| entry.state = State::Dram);
        }
    }
}
