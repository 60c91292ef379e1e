//! NUMA hint faults, without the faults.
//!
//! Arming a page clears its accessed bit, and its chunk is then polled. A touch is served when a
//! poll finds it: late by at most an eighth of the time since the arming, and at the guest's cost.

use std::collections::BTreeMap;
use std::time::Duration;

use tiervm_policies::{HintFault, Place};
use tiervm_units::{EmulatedInstant, Page, PageRange};

use crate::book::Book;
use crate::error::Result;
use crate::figures::activity::FaultKind;
use crate::locks::{Locked, Walk};
use crate::moves::migrate::migrate;
use crate::pages::{CHUNK_PAGES, State, chunk_around};
use crate::reclaim;
use crate::tracking::scan;
use crate::vm::Vm;

const SHORTEST_WAIT: Duration = Duration::from_millis(10);
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const LATENESS: u32 = 8;

struct Watched {
    armed_at: EmulatedInstant,
    due: EmulatedInstant,
}

#[derive(Default)]
pub(crate) struct HintScanner {
    /// Where the next arming begins.
    cursor: Page,
    /// By the first page of each chunk that has an armed one.
    watched: BTreeMap<Page, Watched>,
    polled_at: EmulatedInstant,
}

/// The far pages of a chunk that may move. A huge page stands in its first.
fn candidates(vm: &Vm, book: &Book, chunk: PageRange) -> Vec<Page> {
    let is_far = |page: &Page| matches!(book.pages.get(*page).state, State::Mapped(_));
    let step = vm.huge.unit_of(chunk.start).count as usize;
    let pages = chunk.pages().step_by(step).filter(is_far);
    pages.filter(|it| book.placement.may_move(*it)).collect()
}

impl HintScanner {
    pub fn due(&self) -> Option<EmulatedInstant> {
        let first = self.watched.values().map(|chunk| chunk.due).min()?;
        Some(first.max(self.polled_at + SHORTEST_WAIT))
    }

    pub fn arm(&mut self, vm: &Vm, book: &mut Locked, mut pages: u64) -> Result<()> {
        let Page(start) = self.cursor;
        let lap = [(start, u32::MAX - start), (0, start)];
        for mut walk in lap.map(|(start, count)| Walk::over(PageRange::new(Page(start), count))) {
            while pages > 0
                && let Some(chunk) = walk.next(book)
            {
                self.cursor = chunk.end();
                let far = candidates(vm, book, chunk);
                let size = u64::from(vm.huge.unit_of(chunk.start).count);
                pages = pages.saturating_sub(far.len() as u64 * size);
                if !far.iter().all(|page| book.pages.hints().is_armed(*page)) {
                    self.arm_chunk(vm, book, chunk)?;
                }
            }
        }
        Ok(())
    }

    fn arm_chunk(&mut self, vm: &Vm, book: &mut Locked, chunk: PageRange) -> Result<()> {
        let armed_at = book.unlocked(|| vm.clock.now());
        scan::take_bits(vm, book, chunk)?;
        for page in candidates(vm, book, chunk) {
            if !book.pages.hints().is_armed(page) {
                book.pages.activity.armed += u64::from(vm.huge.unit_of(page).count);
            }
            book.pages.hints().arm(page, armed_at);
        }
        let due = armed_at + SHORTEST_WAIT;
        self.watched.insert(chunk.start, Watched { armed_at, due });
        Ok(())
    }

    /// Looks for touches where that is due, and serves them with those that others have found.
    pub fn poll(&mut self, vm: &Vm, book: &mut Locked, now: EmulatedInstant) -> Result<()> {
        self.polled_at = now;
        let due = self.watched.iter().filter(|(_, chunk)| chunk.due <= now);
        for chunk in Vec::from_iter(due.map(|(first, _)| chunk_around(*first))) {
            let epoch = book.pages.epoch();
            let mut bits = book.unlocked(|| vm.tracker.peek(vm.ram.clip(chunk)))?;
            let (hints, is_huge) = (book.pages.hints(), vm.huge.is_held(chunk.start));
            for (page, bit) in chunk.pages().zip(&mut bits) {
                *bit &= is_huge || hints.is_armed(page);
            }
            book.pages.note_bits(chunk, &bits, epoch);
            let is_armed = chunk.pages().any(|page| book.pages.hints().is_armed(page));
            match self.watched.get_mut(&chunk.start).filter(|_| is_armed) {
                Some(watched) => {
                    let wait = (now - watched.armed_at) / LATENESS;
                    watched.due = now + wait.clamp(SHORTEST_WAIT, LONGEST_WAIT);
                }
                None => drop(self.watched.remove(&chunk.start)),
            }
        }
        serve(vm, book, now)
    }
}

/// One after another, so that demotion can make room meanwhile.
fn serve(vm: &Vm, book: &mut Locked, found: EmulatedInstant) -> Result<()> {
    let mut now = found;
    for (nth, sprung) in (1_u32..).zip(book.pages.hints().take_sprung()) {
        let State::Mapped(tier) = book.pages.get(sprung.page).state else {
            continue;
        };
        let fault = HintFault {
            pages: vm.huge.unit_of(sprung.page),
            tier,
            latency: found - sprung.armed_at,
            count: sprung.count,
        };
        let answer = book.ask(now, |policy, status| policy.on_hint_fault(&fault, status));
        book.pages.activity.hint_faults += 1;
        book.pages.activity.faults[FaultKind::Minor as usize] += 1;
        let mut done = now + answer.cost;
        if let Some(cost) = answer.promotion {
            reclaim::step_cores(vm, book, done)?;
            let moved = migrate(vm, book, sprung.page, Place::Dram, done + cost);
            let pages = moved.as_ref().map_or(0, |_| fault.pages.count);
            book.pages.activity.promoted_by_hints += u64::from(pages);
            done = moved.map_or(done, |it| it.ends);
        }
        book.ledgers.add_delay(tier, done - now);
        now = done;
        if nth.is_multiple_of(CHUNK_PAGES) || fault.pages.count > 1 {
            book.give_way();
        }
    }
    if now > found {
        book.unlocked(|| vm.clock.steal(now - found));
    }
    Ok(())
}
