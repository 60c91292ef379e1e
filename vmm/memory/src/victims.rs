//! Choosing the coldest pages.
//!
//! Pages that scans have aged go first, oldest first. Among the rest of DRAM the order is that of
//! arrival, with a second chance for each page that the tracker saw touched since it was last up.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use tiervm_policies::{Demotion, PageKind, Place, TierSet};
use tiervm_units::{Age, Page, PageRange};

use crate::book::Book;
use crate::error::Result;
use crate::memory::Memory;
use crate::table::{Entry, flag};

const ANON: usize = 0;
const FILE: usize = 1;
const IN_QUEUE: [u8; 2] = [flag::IN_ANON_QUEUE, flag::IN_FILE_QUEUE];

#[derive(Default)]
pub(crate) struct Victims {
    /// Anonymous and file pages in DRAM, by arrival. Entries go stale rather than being removed.
    queues: [VecDeque<Page>; 2],
    arrivals: u32,
    /// For each sort of demotion asked for since the last scan, its pages with the oldest last.
    aged: HashMap<(Place, TierSet, PageKind), Vec<Page>>,
}

fn queue_of(entry: Entry) -> usize {
    if entry.has(flag::FILE) { FILE } else { ANON }
}

impl Victims {
    /// Queues a page that is in DRAM and not queued yet.
    pub fn enqueue(&mut self, page: Page, entry: &mut Entry) {
        let queue = queue_of(*entry);
        if entry.state.place() == Some(Place::Dram) && !entry.has(flag::BUSY | IN_QUEUE[queue]) {
            entry.flags |= IN_QUEUE[queue];
            entry.stamp = self.arrivals;
            self.arrivals = self.arrivals.wrapping_add(1);
            self.queues[queue].push_back(page);
        }
    }

    pub fn ages_changed(&mut self) {
        self.aged.clear();
    }
}

/// Which pages one demotion may take.
#[derive(Clone, Copy)]
struct Filter {
    from: Place,
    anon: bool,
    incompressible: bool,
    file: bool,
}

impl Filter {
    fn passes(self, entry: Entry) -> bool {
        let kind_may_go = match (entry.has(flag::FILE), entry.has(flag::INCOMPRESSIBLE)) {
            (true, _) => self.file,
            (false, true) => self.incompressible,
            (false, false) => self.anon,
        };
        kind_may_go && entry.state.place() == Some(self.from) && !entry.has(flag::BUSY)
    }
}

impl Book {
    fn may_evict(&self, page: Page, filter: Filter) -> bool {
        let entry = self.table.get(page);
        let may_be_in_use = entry.has(flag::REFERENCED) || entry.age == Age::HOT;
        filter.passes(entry)
            && !(may_be_in_use && entry.state.is_resident() && self.reads.is_recent(page))
            && self.fixed_tier(page).is_none()
    }

    /// Takes the page that has waited longest off the queues that `filter` allows.
    fn dequeue(&mut self, filter: Filter) -> Option<(Page, usize)> {
        let waited = |queue: usize| {
            let head = self.table.get(*self.victims.queues[queue].front()?);
            let stale = head.state.place() != Some(Place::Dram);
            Some((stale, self.victims.arrivals.wrapping_sub(head.stamp), queue))
        };
        let queues = [(ANON, filter.anon), (FILE, filter.file)].into_iter();
        let allowed = queues.filter(|(_, allowed)| *allowed);
        let (.., queue) = allowed.filter_map(|(queue, _)| waited(queue)).max()?;
        let page = self.victims.queues[queue].pop_front()?;
        self.table.get_mut(page).flags &= !IN_QUEUE[queue];
        Some((page, queue))
    }

    fn requeue(&mut self, page: Page) {
        self.victims.enqueue(page, self.table.get_mut(page));
    }
}

impl Memory {
    /// Up to `want` pages for `demotion`, in ascending order and made `BUSY`.
    pub(crate) fn choose_victims(
        &self,
        book: &mut Book,
        demotion: &Demotion,
        want: usize,
    ) -> Result<Vec<Page>> {
        let anon = demotion.kind != PageKind::File && demotion.to != TierSet::default();
        let filter = Filter {
            from: demotion.from,
            anon,
            incompressible: anon && demotion.to.iter().any(|tier| !self.pool.compresses(tier)),
            file: demotion.kind != PageKind::Anon,
        };
        let mut victims = Vec::with_capacity(want);
        self.take_aged(book, demotion, filter, want, &mut victims)?;
        if demotion.from == Place::Dram && demotion.min_age == Age::HOT {
            self.take_second_chance(book, filter, want, &mut victims)?;
        }
        victims.sort_unstable();
        Ok(victims)
    }

    fn take_aged(
        &self,
        book: &mut Book,
        demotion: &Demotion,
        filter: Filter,
        want: usize,
        victims: &mut Vec<Page>,
    ) -> Result<()> {
        // Outside DRAM there is no second-chance order to fall back on.
        let takes_hot = demotion.from != Place::Dram && demotion.min_age == Age::HOT;
        let min_age = demotion.min_age.max(Age(u8::from(!takes_hot)));
        let key = (demotion.from, demotion.to, demotion.kind);
        let listed = book.victims.aged.remove(&key);
        let mut list = listed
            .filter(|list| !(takes_hot && list.is_empty()))
            .unwrap_or_else(|| {
                let listed = |entry: Entry| takes_hot || entry.age >= Age::COLD;
                let mut list = (book.table).select(|entry| filter.passes(entry) && listed(entry));
                list.sort_unstable_by_key(|page| (book.table.get(*page).age, Reverse(*page)));
                list
            });
        while victims.len() < want {
            let mut batch = Vec::new();
            while victims.len() + batch.len() < want
                && let Some(&page) = list.last()
            {
                let entry = book.table.get(page);
                let stale = !takes_hot && (entry.has(flag::REFERENCED) || entry.age == Age::HOT);
                if !stale && entry.age < min_age {
                    break;
                }
                list.pop();
                if !stale && book.may_evict(page, filter) {
                    batch.push(page);
                }
            }
            if batch.is_empty() {
                break;
            }
            for run in PageRange::runs(batch) {
                for (page, touched) in run.pages().zip(self.tracker.peek(run)?) {
                    if touched && !takes_hot {
                        book.note_touch(page);
                    } else {
                        book.table.get_mut(page).flags |= flag::BUSY;
                        victims.push(page);
                    }
                }
            }
        }
        book.victims.aged.insert(key, list);
        Ok(())
    }

    fn take_second_chance(
        &self,
        book: &mut Book,
        filter: Filter,
        want: usize,
        victims: &mut Vec<Page>,
    ) -> Result<()> {
        let length =
            |queue: usize, allowed| book.victims.queues[queue].len() * usize::from(allowed);
        let lap = length(ANON, filter.anon) + length(FILE, filter.file);
        let mut seen = 0;
        while victims.len() < want && seen < 3 * lap {
            // Running threads may touch every page again within a lap; something must go.
            let last_lap = seen >= 2 * lap;
            let mut batch = Vec::new();
            for _ in victims.len()..want {
                seen += 1;
                match book.dequeue(filter) {
                    Some((page, queue)) if queue != queue_of(book.table.get(page)) => {}
                    Some((page, _)) if book.may_evict(page, filter) => batch.push(page),
                    Some((page, _)) => book.requeue(page),
                    None => break,
                }
            }
            batch.sort_unstable();
            for run in PageRange::runs(batch) {
                for (page, touched) in run.pages().zip(self.tracker.take(run)?) {
                    let entry = book.table.get_mut(page);
                    let young = touched || entry.has(flag::YOUNG);
                    entry.flags &= !flag::YOUNG;
                    if touched {
                        entry.flags |= flag::REFERENCED;
                    }
                    if young && !last_lap {
                        book.requeue(page);
                    } else {
                        entry.flags |= flag::BUSY;
                        victims.push(page);
                    }
                }
            }
        }
        Ok(())
    }
}
