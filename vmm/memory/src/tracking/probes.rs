//! A policy's probes of single accessed bits, and its sweeps through ranges of addresses.
//!
//! As in Linux, a bit that is cleared here still counts for ages and for reclaim, and one that they
//! clear still counts here: the first is entered in the book, and the second ends a page's idle mark.

use std::time::Duration;

use tiervm_policies::{
    Destination, Moves, PageKind, Probe, ProbeResults, Space, Span, Sweep, Swept,
};
use tiervm_units::{EmulatedInstant, Page, PageRange};

use crate::book::Book;
use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::locks::{Locked, Walk};
use crate::moves::evict::{self, BATCH_PAGES};
use crate::pages::{CHUNK_PAGES, EVERY_PAGE, Kind, chunk_around};
use crate::tracking::scan;
use crate::vm::Vm;

#[derive(Default)]
pub(crate) struct Prober {
    /// Since the last tick, and the generation of the policy that made them.
    probes: Vec<Probe>,
    generation: u64,
    /// When the policy's thread ends its last sweep.
    busy_until: EmulatedInstant,
}

/// Numbers the frames if the policy probes, and stops that if it does not.
pub(crate) fn follow_policy(book: &mut Locked) {
    let probes = book.advisor.policy().probes();
    if book.pages.keep_nodes(probes) {
        let mut walk = Walk::over(EVERY_PAGE);
        while let Some(part) = walk.next(book) {
            part.pages().for_each(|page| book.pages.reseat(page));
        }
    }
}

impl Prober {
    pub fn probe(&mut self, vm: &Vm, book: &mut Locked, probes: Vec<Probe>) -> Result<()> {
        self.forget_other_policies(book);
        for probe in &probes {
            if let Some(page) = page_at(book, probe.space, probe.address) {
                take_marks(vm, book, vm.huge.unit_of(page))?;
            }
            book.give_way();
        }
        self.probes.extend(probes);
        Ok(())
    }

    /// Before a tick.
    pub fn report(&mut self, vm: &Vm, book: &mut Locked) -> Result<()> {
        if book.pages.nodes().is_none() {
            return Ok(());
        }
        self.forget_other_policies(book);
        let probes = std::mem::take(&mut self.probes).into_iter();
        let accessed = probes.map(|probe| is_accessed(vm, book, probe));
        let findings = ProbeResults {
            accessed: accessed.collect::<Result<_>>()?,
            used: used(book),
        };
        if self.generation == book.advisor.generation() {
            book.advisor.policy().on_findings(&findings);
        }
        Ok(())
    }

    fn forget_other_policies(&mut self, book: &Book) {
        if self.generation != book.advisor.generation() {
            (self.probes, self.generation) = (Vec::new(), book.advisor.generation());
        }
    }

    pub fn sweep(
        &mut self,
        vm: &Vm,
        book: &mut Locked,
        sweep: &Sweep,
        now: EmulatedInstant,
    ) -> Result<()> {
        let (asked, began) = (book.advisor.generation(), self.busy_until.max(now));
        self.busy_until = began;
        let mut pages = 0;
        let mut units = units_in(vm, book, sweep).into_iter().peekable();
        while units.peek().is_some() && book.advisor.generation() == asked && !vm.is_halted() {
            let batch = Vec::from_iter(units.by_ref().take(BATCH_PAGES.try_into().unwrap_or(1)));
            let batch = self.filter(vm, book, sweep, batch)?;
            pages += self.send(vm, book, sweep, &batch)?;
            book.give_way();
        }
        if book.advisor.generation() == asked {
            let time = self.busy_until - began;
            book.advisor.policy().on_swept(Swept { pages, time });
        }
        Ok(())
    }

    fn filter(
        &mut self,
        vm: &Vm,
        book: &mut Locked,
        sweep: &Sweep,
        mut units: Vec<PageRange>,
    ) -> Result<Vec<PageRange>> {
        let Some(filter) = sweep.filter else {
            return Ok(units);
        };
        self.busy_until += times(filter.cost, units.len() as u64);
        units.sort_unstable_by_key(|unit| unit.start);
        let is_in_one_run = |a: &PageRange, b: &PageRange| {
            a.end() == b.start && chunk_around(a.start) == chunk_around(b.start)
        };
        let mut passed = Vec::new();
        for run in units.chunk_by(is_in_one_run) {
            let pages = PageRange::new(run[0].start, run.iter().map(|unit| unit.count).sum());
            let accessed = take_marks(vm, book, pages)?;
            let passes = |unit: &&PageRange| {
                accessed[unit.start.index() - pages.start.index()] == filter.takes_accessed
            };
            passed.extend(run.iter().filter(passes));
        }
        Ok(passed)
    }

    /// Returns how many pages went, or are to go.
    fn send(
        &mut self,
        vm: &Vm,
        book: &mut Locked,
        sweep: &Sweep,
        units: &[PageRange],
    ) -> Result<u64> {
        let (to, cost) = match sweep.to {
            Destination::Evicted(to, cost) => (to, cost),
            Destination::Moved(to, cost) => {
                let pages = units.iter().map(|unit| unit.start).collect();
                book.queue_moves(Moves { pages, to, cost }, self.busy_until);
                return Ok(units.iter().map(|unit| u64::from(unit.count)).sum());
            }
        };
        let (pages, mut evicted) = (Vec::from_iter(units.iter().flat_map(|it| it.pages())), 0);
        for batch in pages.chunks(BATCH_PAGES.try_into().unwrap_or(1)) {
            let may_go =
                |page: &Page| is_swept(book, sweep, *page) && !book.pages.get(*page).is_busy();
            let mut victims = Vec::from_iter(batch.iter().copied().filter(may_go));
            victims.sort_unstable();
            victims.dedup();
            let moved = evict::evict_named(vm, book, victims, to)?;
            (book.pages.activity).count_reclaim(Reclaimer::Background, moved.pages(), 0);
            self.busy_until = moved.issue(&vm.pool, self.busy_until, times(cost, moved.handled()));
            evicted += moved.pages();
        }
        Ok(evicted)
    }
}

fn times(cost: Duration, count: u64) -> Duration {
    cost.saturating_mul(count.try_into().unwrap_or(u32::MAX))
}

/// A virtual address has a page only while that is mapped, which one that was read ahead is not.
fn page_at(book: &Book, space: Space, address: u32) -> Option<Page> {
    let nodes = book.pages.nodes()?;
    match space {
        Space::Physical(place) => nodes.page_in(place, address),
        Space::Virtual => {
            let state = book.pages.get(Page(address)).state;
            (state.is_resident() && state.place().is_some()).then_some(Page(address))
        }
    }
}

fn is_swept(book: &Book, sweep: &Sweep, page: Page) -> bool {
    let entry = book.pages.get(page);
    let is_of_kind = match sweep.kind {
        PageKind::Any => true,
        PageKind::Anon => entry.kind() == Kind::Anon,
        PageKind::File => entry.kind() == Kind::File,
    };
    let place = entry
        .state
        .place()
        .filter(|_| entry.state.frame().is_some());
    let is_there = match sweep.span.space {
        Space::Physical(swept) => place == Some(swept),
        Space::Virtual => place.is_some(),
    };
    is_of_kind && is_there && book.placement.may_move(page)
}

/// The small and huge pages of a sweep's span that may go.
fn units_in(vm: &Vm, book: &mut Locked, sweep: &Sweep) -> Vec<PageRange> {
    let Span { space, addresses } = &sweep.span;
    let mut units = Vec::new();
    for used in used(book).into_iter().filter(|used| used.space == *space) {
        let end = used.addresses.end.min(addresses.end);
        for address in used.addresses.start.max(addresses.start)..end {
            let page = page_at(book, *space, address).filter(|page| is_swept(book, sweep, *page));
            let unit = page.map(|page| vm.huge.unit_of(page));
            units.extend(unit.filter(|unit| units.last() != Some(unit)));
            if address.is_multiple_of(CHUNK_PAGES) {
                book.give_way();
            }
        }
    }
    units
}

fn used(book: &Book) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for chunk in book.pages.known_chunks() {
        match spans.last_mut() {
            Some(last) if last.addresses.end == chunk.start.0 => last.addresses.end = chunk.end().0,
            _ => spans.push(Span {
                space: Space::Virtual,
                addresses: chunk.start.0..chunk.end().0,
            }),
        }
    }
    spans.extend(book.pages.nodes().into_iter().flat_map(|it| it.used()));
    spans
}

/// Marks pages of one chunk idle, and returns which were not. A huge page's mark is its first page's.
fn take_marks(vm: &Vm, book: &mut Locked, pages: PageRange) -> Result<Vec<bool>> {
    scan::take_bits(vm, book, pages)?;
    let take = |page| {
        book.pages.nodes_mut().is_some_and(|nodes| {
            let was_idle = nodes.is_idle(page);
            nodes.set_idle(page, true);
            !was_idle
        })
    };
    Ok(pages.pages().map(take).collect())
}

fn is_accessed(vm: &Vm, book: &mut Locked, probe: Probe) -> Result<bool> {
    let Some(page) = page_at(book, probe.space, probe.address) else {
        return Ok(false);
    };
    let unit = vm.huge.unit_of(page);
    if !book.pages.nodes().is_some_and(|it| it.is_idle(unit.start)) {
        return Ok(true);
    }
    let bits = book.unlocked(|| vm.tracker.peek(vm.ram.clip(unit)))?;
    Ok(bits.contains(&true))
}
