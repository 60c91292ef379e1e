//! Sampling a large working set, so that a scan need not make each of its pages fault again.
//!
//! Pages that a scan finds touched are put in groups of neighbours, and one of each group is drawn
//! as its *leader*. That one is tracked as ever. The others *follow*: they stay mapped, and count as
//! touched whenever their leader is. So the histograms are those of a stratified random sample, and
//! exact for pages that are used together. Once the working set is small, all are tracked again.

use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustc_hash::FxHashMap;
use tiervm_units::{Page, PageRange, Shortcuts};

use crate::error::Result;
use crate::locks::Locked;
use crate::pages::{CHUNK_PAGES, chunk_around, flag};
use crate::vm::Vm;

const LARGEST_GROUP: usize = 64;
const SMALLEST_GROUP: usize = 8;
/// Sampling begins above a working set of so many pages for each second of the period, 64 MiB, and
/// never below as many. It ends below half of that.
const EXACT_PAGES: f64 = 16_384.0;

/// For each place in a chunk, that of its leader. A leader is its own.
struct Groups(Box<[Option<u16>; CHUNK_PAGES as usize]>);

impl Groups {
    fn followers(&self) -> impl Iterator<Item = (u16, u16)> {
        let places = (0..).zip(self.0.iter());
        places.filter_map(|(own, leader)| Some((own, leader.filter(|it| *it != own)?)))
    }

    fn hide_followers(&self, first: usize, bits: &mut [bool]) {
        for (own, _) in self.followers() {
            let bit = usize::from(own)
                .checked_sub(first)
                .and_then(|at| bits.get_mut(at));
            bit.into_iter().for_each(|bit| *bit = false);
        }
    }

    /// Groups the `touched` places that have no group yet.
    fn enlist(&mut self, touched: impl Iterator<Item = u16>, random: &mut SmallRng) {
        let new = Vec::from_iter(touched.filter(|place| self.0[usize::from(*place)].is_none()));
        for group in new
            .chunks(LARGEST_GROUP)
            .filter(|it| it.len() >= SMALLEST_GROUP)
        {
            let leader = group[random.random_range(..group.len())];
            (group.iter()).for_each(|place| self.0[usize::from(*place)] = Some(leader));
        }
    }
}

#[derive(Default)]
pub(crate) struct SampledScan {
    /// By the chunks' first pages.
    groups: FxHashMap<Page, Groups>,
    is_sampling: bool,
}

impl SampledScan {
    /// The pages are being freed. They lie in one chunk.
    pub fn forget(&mut self, pages: PageRange) {
        let first = chunk_around(pages.start).start;
        let Some(Groups(groups)) = self.groups.get_mut(&first) else {
            return;
        };
        let freed = pages.start.index() - first.index()..pages.end().index() - first.index();
        groups[freed.clone()].fill(None);
        // Another of a freed leader's group takes its place. It is still mapped, and so seems touched once.
        let mut heirs = FxHashMap::default();
        for (own, leader) in (0..).zip(groups.iter_mut()) {
            if let Some(leader) = leader
                .as_mut()
                .filter(|it| freed.contains(&usize::from(**it)))
            {
                *leader = *heirs.entry(*leader).or_insert(own);
            }
        }
    }

    /// Clears the `bits` of the followers in `range`, which lies in one chunk. They mean nothing.
    pub fn hide_followers(&self, range: PageRange, bits: &mut [bool]) {
        let first = chunk_around(range.start).start;
        if let Some(groups) = self.groups.get(&first) {
            groups.hide_followers(range.start.index() - first.index(), bits);
        }
    }
}

/// Starts or ends sampling by the size of the working set. Only a `whole` scan's can end it.
pub(crate) fn weigh(vm: &Vm, book: &mut Locked, working_set: u64, is_whole: bool) {
    let is_allowed = vm.config.shortcuts == Shortcuts::All
        && vm.tracker.refaults()
        && !vm.config.keeps_journal
        && !book.advisor.policy().reads_ages();
    let size = working_set as f64 / EXACT_PAGES / vm.config.scan_period.as_secs_f64().max(1.0);
    let goes_on = book.sampled_scan.is_sampling && (!is_whole || size > 0.5);
    book.sampled_scan.is_sampling = is_allowed && (goes_on || size > 1.0);
}

/// Takes a chunk's accessed bits as `scan::take_bits` does. Returns how many were a leader's.
pub(crate) fn take_bits(vm: &Vm, book: &mut Locked, chunk: PageRange) -> Result<u64> {
    let is_sampling = book.sampled_scan.is_sampling;
    if !is_sampling && !book.sampled_scan.groups.contains_key(&chunk.start) {
        return crate::tracking::scan::take_bits(vm, book, chunk).map(|()| 0);
    }
    let (epoch, range) = (book.pages.epoch(), vm.ram.clip(chunk));
    let mut bits = book.unlocked(|| {
        if is_sampling {
            vm.tracker.peek(range)
        } else {
            vm.tracker.take(range)
        }
    })?;
    book.sampled_scan.hide_followers(chunk, &mut bits);
    crate::tracking::scan::enter_bits(book, chunk, &bits, epoch);

    let page = |place: u16| Page(chunk.start.0 + u32::from(place));
    let groups = book.sampled_scan.groups.remove(&chunk.start);
    let mut groups = groups.unwrap_or_else(|| Groups(Box::new([None; _])));
    let followers = Vec::from_iter(groups.followers());
    for &(own, leader) in &followers {
        if book.pages.get(page(leader)).has(flag::REFERENCED) {
            book.pages.note_touch(page(own));
        }
    }
    if is_sampling {
        let touched = || {
            (0..)
                .zip(&bits)
                .filter(|(_, bit)| **bit)
                .map(|(place, _)| place)
        };
        let is_held = |place: &u16| book.pages.is_held(page(*place));
        let seed = book.last_scan.count() << 32 | u64::from(chunk.start.0);
        groups.enlist(
            touched().filter(is_held),
            &mut SmallRng::seed_from_u64(seed),
        );
        let is_tracked =
            |own: &u16| groups.0[usize::from(*own)].is_none_or(|leader| leader == *own);
        let runs = PageRange::runs(touched().filter(is_held).filter(is_tracked).map(page));
        book.sampled_scan.groups.insert(chunk.start, groups);
        book.unlocked(|| runs.into_iter().try_for_each(|run| vm.ram.unmap(run)))?;
    }
    Ok(followers.len() as u64)
}
