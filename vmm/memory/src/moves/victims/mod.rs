//! Choosing the coldest pages.
//!
//! Pages that scans have aged go first, oldest first. Among the rest of DRAM the order is that of
//! arrival, with a second chance for each page that the tracker saw touched since it was last up.
//!
//! A policy may ask for Linux's order instead (`by_lists`).
//!
//! Candidates are not claimed while their accessed bits are read, since many are in use and stay.
//! So each is checked again afterwards, in the same hold of the lock that claims it.

mod by_lists;

use std::cmp::Reverse;

use rustc_hash::FxHashMap;
use tiervm_policies::{Contents, Demotion, PageKind, Place, TierSet};
use tiervm_units::{Age, Page, PageRange};

use crate::book::Book;
use crate::error::Result;
use crate::locks::Locked;
use crate::new_pages::huge;
use crate::pages::{CHUNK_PAGES, Entry, Kind, flag};
use crate::pool::Pool;
use crate::vm::Vm;

/// Demotions of the same sort draw on the same list of aged pages.
type Sort = (Place, TierSet, PageKind);

#[derive(Default)]
pub(crate) struct Victims {
    /// For each sort of demotion asked for since the last scan, its pages with the oldest last.
    aged: FxHashMap<Sort, Vec<Page>>,
    /// Counts the scans, to tell whether one ended while a list was being made.
    scans: u64,
    /// For each thread that is clearing accessed bits, the pages whose bits it has yet to enter.
    clearing: Vec<Vec<PageRange>>,
}

impl Victims {
    pub fn ages_changed(&mut self) {
        self.aged.clear();
        self.scans += 1;
    }

    /// Whether a touch in `range` may for now show neither in the tracker nor in the book.
    pub fn is_clearing_bits(&self, range: PageRange) -> bool {
        let mut runs = self.clearing.iter().flatten();
        runs.any(|run| run.start < range.end() && range.start < run.end())
    }
}

/// All that the choice needs beside the book. A rehearsal has it too, with no RAM.
pub(crate) trait Sight {
    fn pool(&self) -> &Pool;

    /// The accessed bits, one a page.
    fn bits(&self, range: PageRange, clears: bool) -> Result<Vec<bool>>;
}

impl Sight for Vm {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    fn bits(&self, range: PageRange, clears: bool) -> Result<Vec<bool>> {
        huge::bits(self, range, clears)
    }
}

/// Claims up to `want` pages for `demotion`, or from Linux's lists a few more, and returns them in ascending order.
pub(crate) fn claim(
    vm: &dyn Sight,
    book: &mut Locked,
    demotion: &Demotion,
    want: usize,
) -> Result<Vec<Page>> {
    let anon = demotion.kind != PageKind::File && demotion.to != TierSet::default();
    let mut choice = Choice {
        vm,
        demotion,
        anon,
        incompressible: anon && demotion.to.iter().any(|tier| !vm.pool().compresses(tier)),
        file: demotion.kind != PageKind::Anon,
        want,
        victims: Vec::with_capacity(want),
    };
    let chosen = if demotion.from != Place::Dram || demotion.min_age != Age::HOT {
        choice.take_aged(book)
    } else if book.pages.lists().is_some() {
        choice.take_by_lists(book)
    } else {
        (choice.take_aged(book)).and_then(|()| choice.take_second_chance(book))
    };
    if let Err(error) = chosen {
        book.settle(choice.victims);
        return Err(error);
    }
    choice.victims.sort_unstable();
    Ok(choice.victims)
}

/// The search for one batch of victims.
struct Choice<'a> {
    vm: &'a dyn Sight,
    demotion: &'a Demotion,
    /// Which contents may go.
    anon: bool,
    incompressible: bool,
    file: bool,
    want: usize,
    victims: Vec<Page>,
}

fn may_be_in_use(entry: Entry) -> bool {
    entry.has(flag::REFERENCED) || entry.age == Age::HOT
}

/// Puts one of the tracker's questions for each run, and pairs each page with its answer.
fn bits_of(
    runs: &[PageRange],
    question: impl Fn(PageRange) -> Result<Vec<bool>>,
) -> Result<Vec<(Page, bool)>> {
    let mut bits = Vec::new();
    for &run in runs {
        bits.extend(run.pages().zip(question(run)?));
    }
    Ok(bits)
}

impl Choice<'_> {
    fn missing(&self) -> usize {
        self.want.saturating_sub(self.victims.len())
    }

    fn contents_may_go(&self, entry: Entry) -> bool {
        match entry.contents() {
            Contents::Anon => self.anon,
            Contents::Incompressible => self.incompressible,
            Contents::File => self.file,
        }
    }

    fn fits(&self, entry: Entry) -> bool {
        self.contents_may_go(entry)
            && entry.state.place() == Some(self.demotion.from)
            && !entry.is_busy()
    }

    fn may_evict(&self, book: &Book, page: Page) -> bool {
        let entry = book.pages.get(page);
        self.fits(entry)
            && !(may_be_in_use(entry) && entry.state.is_resident() && book.reads.is_recent(page))
            && book.placement.may_move(page)
    }

    fn take(&mut self, book: &mut Book, page: Page) {
        book.pages.claim(page);
        self.victims.push(page);
    }

    fn sort(&self) -> Sort {
        (self.demotion.from, self.demotion.to, self.demotion.kind)
    }

    /// Outside DRAM there is no second-chance order to fall back on.
    fn takes_hot(&self) -> bool {
        self.demotion.from != Place::Dram && self.demotion.min_age == Age::HOT
    }

    fn is_too_hot(&self, entry: Entry) -> bool {
        !self.takes_hot() && may_be_in_use(entry)
    }

    fn take_aged(&mut self, book: &mut Locked) -> Result<()> {
        let aged = &mut book.victims.aged;
        if self.takes_hot() && aged.get(&self.sort()).is_some_and(Vec::is_empty) {
            aged.remove(&self.sort());
        }
        while self.missing() > 0 {
            let candidates = self.oldest(book);
            if candidates.is_empty() {
                break;
            }
            let runs = PageRange::runs(candidates);
            let bits = book.unlocked(|| bits_of(&runs, |run| self.vm.bits(run, false)))?;
            for (page, touched) in bits {
                let entry = book.pages.get(page);
                if touched && !self.takes_hot() {
                    // The bit says nothing of a page that was released and prepared meanwhile.
                    if !entry.is_prepared() {
                        book.pages.note_touch(page);
                    }
                } else if !self.is_too_hot(entry) && self.may_evict(book, page) {
                    self.take(book, page);
                }
            }
        }
        Ok(())
    }

    /// Takes as many candidates as are missing off the list of aged pages.
    fn oldest(&self, book: &mut Locked) -> Vec<Page> {
        let min_age = (self.demotion.min_age).max(Age(u8::from(!self.takes_hot())));
        let mut candidates = Vec::new();
        loop {
            let Some(mut list) = book.victims.aged.remove(&self.sort()) else {
                self.list_aged(book);
                continue;
            };
            let mut looks = 0..CHUNK_PAGES;
            while candidates.len() < self.missing()
                && let Some(&page) = list.last()
                && let entry = book.pages.get(page)
                && (self.is_too_hot(entry) || entry.age >= min_age)
                && looks.next().is_some()
            {
                list.pop();
                if !self.is_too_hot(entry) && self.may_evict(book, page) {
                    candidates.push(page);
                }
            }
            book.victims.aged.insert(self.sort(), list);
            if !looks.is_empty() {
                return candidates;
            }
            // Any number of pages may have been touched since they were listed.
            book.give_way();
        }
    }

    /// Leaves no list if a scan has ended meanwhile, since it would be out of date.
    fn list_aged(&self, book: &mut Locked) {
        let scans = book.victims.scans;
        let is_aged = |entry: Entry| self.takes_hot() || entry.age >= Age::COLD;
        let mut found = book.select(|_, _, entry| self.fits(entry) && is_aged(entry));
        let list = book.unlocked(move || {
            found.sort_unstable_by_key(|(page, entry)| (entry.age, Reverse(*page)));
            found.iter().map(|(page, _)| *page).collect()
        });
        if book.victims.scans == scans {
            book.victims.aged.insert(self.sort(), list);
        }
    }

    fn take_second_chance(&mut self, book: &mut Locked) -> Result<()> {
        let kinds: &[Kind] = match (self.anon, self.file) {
            (true, true) => &[Kind::Anon, Kind::File],
            (true, false) => &[Kind::Anon],
            (false, true) => &[Kind::File],
            (false, false) => &[],
        };
        let lap: usize = kinds.iter().map(|kind| book.pages.queued(*kind)).sum();
        let mut seen = 0;
        while self.missing() > 0 && seen < 3 * lap {
            // Running threads may touch every page again within a lap; something must go.
            let last_lap = seen >= 2 * lap;
            let mut candidates = Vec::new();
            for _ in 0..self.missing() {
                seen += 1;
                match book.pages.dequeue(kinds) {
                    Some((page, queue)) if queue != book.pages.get(page).kind() => {}
                    Some((page, _)) if self.may_evict(book, page) => candidates.push(page),
                    Some((page, _)) => book.pages.requeue(page),
                    None => break,
                }
            }
            if candidates.is_empty() {
                book.give_way();
                continue;
            }
            candidates.sort_unstable();
            for (page, touched) in self.clear_bits(book, PageRange::runs(candidates))? {
                let (entry, may_go) = (book.pages.get(page), self.may_evict(book, page));
                let young = touched || entry.has(flag::YOUNG);
                book.pages.clear_flags(page, flag::YOUNG);
                if touched && !entry.state.is_unwritten() && !entry.is_prepared() {
                    book.pages.set_flags(page, flag::REFERENCED);
                    book.pages.end_idleness(page);
                }
                if may_go && (last_lap || !young) {
                    self.take(book, page);
                } else {
                    book.pages.requeue(page);
                }
            }
        }
        Ok(())
    }

    /// Returns the bits, which the caller must enter before it next unlocks the book.
    fn clear_bits(&self, book: &mut Locked, runs: Vec<PageRange>) -> Result<Vec<(Page, bool)>> {
        book.victims.clearing.push(runs.clone());
        let bits = book.unlocked(|| bits_of(&runs, |run| self.vm.bits(run, true)));
        let clearing = &mut book.victims.clearing;
        if let Some(own) = clearing.iter().position(|other| *other == runs) {
            clearing.swap_remove(own);
        }
        book.wake_waiters();
        bits
    }
}
