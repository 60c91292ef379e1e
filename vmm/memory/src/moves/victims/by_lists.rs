//! Choosing pages as Linux does, from its [lists](crate::pages::Lists).
//!
//! Reclaim goes in rounds, each over twice as large a share of every list as the one before, until
//! it has enough. So it often takes more than it was asked for. The tracker's scans play no part.

use tiervm_policies::Place;
use tiervm_units::{Page, PageRange};

use super::Choice;
use crate::book::Book;
use crate::error::Result;
use crate::locks::Locked;
use crate::pages::{Kind, List, Lists, State, flag};

/// The first round looks at a list's length shifted right by this (`DEF_PRIORITY`).
const FIRST_SHIFT: u32 = 12;
/// Pages that are taken off a list at a time (`SWAP_CLUSTER_MAX`).
const STEP: u64 = 32;
const KINDS: [Kind; 2] = [Kind::Anon, Kind::File];

/// Each is tried only if those before it found nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effort {
    Usual,
    /// Active pages are deactivated, however few they are.
    Deactivating,
    /// Anonymous pages go too, whatever the swappiness.
    Swapping,
    /// Running threads may touch every page again before it is next looked at; something must go.
    Blind,
}

/// The share of each kind's lists that a round scans.
fn weights(lists: &Lists, shift: u32, effort: Effort) -> [f64; 2] {
    let swappiness = lists.rules.swappiness;
    let has_idle_cache = effort == Effort::Usual
        && lists.published_pages(List::inactive(Kind::File)) >> shift > 0
        && !lists.should_deactivate(Kind::File);
    if effort >= Effort::Swapping || shift == 0 && swappiness > 0.0 {
        return [1.0; 2];
    } else if has_idle_cache {
        return [0.0, 1.0];
    }
    let [anon, file] = KINDS.map(|kind| lists.history(kind).cost as f64);
    let weights = [
        swappiness / (2.0 * anon + file + 1.0),
        (200.0 - swappiness) / (anon + 2.0 * file + 1.0),
    ];
    weights.map(|weight| weight / (weights[0] + weights[1]))
}

/// How many pages of each kind are scanned in a turn. Where a turn finishes neither share, Linux
/// scans on in the larger until they are in proportion; here the smaller takes smaller steps.
fn steps(shares: [u64; 2]) -> [u64; 2] {
    match shares.iter().all(|share| *share > STEP) {
        true => shares.map(|share| (STEP * share).div_ceil(shares[0].max(shares[1]))),
        false => [STEP; 2],
    }
}

impl Choice<'_> {
    pub(super) fn take_by_lists(&mut self, book: &mut Locked) -> Result<()> {
        use Effort::{Blind, Deactivating, Swapping, Usual};
        for effort in [Usual, Deactivating, Swapping, Blind] {
            for shift in (0..=FIRST_SHIFT).rev() {
                if self.missing() > 0 {
                    self.round(book, shift, effort)?;
                }
            }
            book.pages.lists_mut().map(Lists::end_reclaim);
            if !self.victims.is_empty() {
                break;
            }
        }
        Ok(())
    }

    #[expect(clippy::cast_possible_truncation, reason = "whole pages are scanned")]
    fn round(&mut self, book: &mut Locked, shift: u32, effort: Effort) -> Result<()> {
        // Another policy may take over whenever the book is unlocked.
        let Some(lists) = book.pages.lists() else {
            return Ok(());
        };
        let weights = match (self.anon, self.file) {
            (true, true) => weights(lists, shift, effort),
            (anon, file) => [anon, file].map(f64::from),
        };
        let mut work = Vec::new();
        for (kind, weight) in KINDS.into_iter().zip(weights) {
            let deactivates = effort > Effort::Usual || lists.should_deactivate(kind);
            let active = deactivates.then_some(List::active(kind));
            let share = |list| (list, ((lists.pages(list) >> shift) as f64 * weight) as u64);
            work.extend([List::inactive(kind)].into_iter().chain(active).map(share));
        }
        let counts = |(list, left): &(List, u64)| *left > 0 && *list != List::active(Kind::Anon);
        let steps = steps(KINDS.map(|kind| {
            let of_kind = work.iter().filter(|(list, _)| list.kind == kind);
            of_kind.map(|(_, share)| share).sum()
        }));
        while self.missing() > 0 && work.iter().any(counts) {
            for (list, left) in &mut work {
                let step = steps[list.kind as usize];
                self.scan(book, *list, step.min(*left), effort)?;
                *left = left.saturating_sub(step);
            }
        }
        if self.anon && (book.pages.lists()).is_some_and(|it| it.is_inactive_low(Kind::Anon)) {
            self.scan(book, List::active(Kind::Anon), STEP, effort)?;
        }
        Ok(())
    }

    /// Takes the oldest pages off a list, and claims each or puts it on a list again.
    fn scan(&mut self, book: &mut Locked, list: List, count: u64, effort: Effort) -> Result<()> {
        let oldest = (0..count).map_while(|_| book.pages.lists_mut()?.take_oldest(list));
        let pages = Vec::from_iter(oldest);
        if pages.is_empty() {
            return Ok(());
        }
        let mut may_go = pages.clone();
        may_go.retain(|page| self.can_ever_go(book, *page));
        may_go.sort_unstable();
        for (page, touched) in self.clear_bits(book, PageRange::runs(may_go))? {
            // The bit says nothing of a page that was released and prepared meanwhile.
            if touched && !book.pages.get(page).is_prepared() {
                book.pages.note_touch(page);
            }
        }
        let (mut written, mut kept) = (0, 0);
        // A demotion to another node is no write.
        let is_swap = (self.demotion.to.iter()).all(|tier| self.vm.pool().store(tier).is_some());
        for page in pages {
            let entry = book.pages.get(page);
            let is_listed = book.pages.lists().is_none_or(|it| it.is_listed(page));
            if is_listed || entry.state.place() != Some(Place::Dram) {
                continue;
            }
            book.pages.clear_flags(page, flag::YOUNG);
            let is_young = entry.has(flag::YOUNG) && effort < Effort::Blind;
            // The pager is not told which pages are code, but most that are mapped privately are.
            let is_running = is_young && list.kind == Kind::File && book.bindings.may_be_code(page);
            let (can_ever_go, can_go) = (self.can_ever_go(book, page), self.may_evict(book, page));
            let Some(lists) = book.pages.lists_mut() else {
                break;
            };
            if list.is_active && !is_running {
                lists.deactivate(page, list.kind);
                continue;
            }
            let is_used_twice =
                !list.is_active && lists.swap_referenced(page, is_young) && is_young;
            if can_go && !is_young {
                written +=
                    u64::from(is_swap && entry.state == State::Dram && !entry.has(flag::CLEAN));
                self.take(book, page);
            } else {
                let is_active = is_running || is_used_twice || !can_ever_go;
                lists.put(page, List { is_active, ..list });
                kept += 1;
            }
        }
        if let Some(lists) = book.pages.lists_mut() {
            lists.note_cost(list.kind, written, kept);
        }
        Ok(())
    }

    fn can_ever_go(&self, book: &Book, page: Page) -> bool {
        self.contents_may_go(book.pages.get(page)) && book.placement.may_move(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_lists_are_scanned_in_proportion_to_their_shares() {
        assert_eq!(steps([77, 179]), [14, STEP]);
        assert_eq!([steps([20, 179]), steps([0, 179])], [[STEP; 2]; 2]);
    }
}
