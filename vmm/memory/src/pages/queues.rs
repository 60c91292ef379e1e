//! The pages in DRAM by arrival, one queue for each kind.
//!
//! Entries go stale rather than being removed. A bit says whether a page has one.

use std::collections::VecDeque;

use tiervm_policies::Place;
use tiervm_units::Page;

use super::table::Table;
use super::{Entry, Kind};

#[derive(Default)]
pub(super) struct Queues {
    by_kind: [VecDeque<Page>; 2],
    /// For each page, a bit for each queue in which it has an entry.
    members: Table<u8>,
    arrivals: u32,
}

fn in_queue(kind: Kind) -> u8 {
    1 << kind as u8
}

impl Queues {
    pub fn len(&self, kind: Kind) -> usize {
        self.by_kind[kind as usize].len()
    }

    /// Queues a page that is in DRAM, settled, and not queued yet.
    pub fn join(&mut self, page: Page, entry: &mut Entry) {
        let kind = entry.kind();
        if entry.state.place() == Some(Place::Dram)
            && !entry.is_busy()
            && self.members.get(page) & in_queue(kind) == 0
        {
            *self.members.get_mut(page) |= in_queue(kind);
            entry.set_turn(self.arrivals);
            self.arrivals = self.arrivals.wrapping_add(1);
            self.by_kind[kind as usize].push_back(page);
        }
    }

    /// Takes the head that is stale, or else the one that has waited longest.
    pub fn leave(&mut self, table: &Table, kinds: &[Kind]) -> Option<(Page, Kind)> {
        let waited = |&kind: &Kind| {
            let head = table.get(*self.by_kind[kind as usize].front()?);
            // A page that has changed its kind has the other queue's turn, which may never grow old.
            let stale = head.state.place() != Some(Place::Dram) || head.kind() != kind;
            Some((stale, self.arrivals.wrapping_sub(head.turn()), kind))
        };
        let (.., kind) = kinds.iter().filter_map(waited).max()?;
        let page = self.by_kind[kind as usize].pop_front()?;
        *self.members.get_mut(page) &= !in_queue(kind);
        Some((page, kind))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pages::{State, flag};

    #[test]
    fn a_page_that_has_changed_its_kind_does_not_block_its_old_queue() {
        for (before, after) in [(0, flag::FILE), (flag::FILE, 0)] {
            let (mut queues, mut table) = (Queues::default(), Table::<Entry>::default());
            for (page, kind) in [(Page(0), before), (Page(1), before), (Page(0), after)] {
                let entry = table.get_mut(page);
                (entry.state, entry.flags) = (State::Dram, entry.flags & !flag::FILE | kind);
                queues.join(page, entry);
            }
            // Both pages are in use, so each goes to the back again.
            let turns = [(); 3].map(|()| {
                let (page, _) = queues.leave(&table, &[Kind::Anon, Kind::File]).unwrap();
                queues.join(page, table.get_mut(page));
                page.0
            });
            assert_eq!(turns, [0, 1, 0]);
        }
    }
}
