//! Sampling a large working set, so that a scan need not make each of its pages fault again.
//!
//! Of a chunk's touched pages a few *scouts*, drawn afresh at each scan, are unmapped. The others
//! *follow*: they stay mapped, and at the next scan as large a share of them counts as touched as of
//! the scouts. That is unbiased, and exact for pages that are used together. If the scouts disagree,
//! or have found no touch for some scans, the followers are unmapped and speak for themselves.

use std::collections::HashMap;

use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tiervm_units::{Page, PageRange};

use crate::error::Result;
use crate::locks::Locked;
use crate::pages::chunk_around;
use crate::tracker::Shortcuts;
use crate::vm::Vm;

const SCOUTS: usize = 8;
/// Fewer would save little.
const FEWEST_FOLLOWERS: usize = 4 * SCOUTS;
/// Until then, pages that a slow pass comes back to take no fault. Greater ages are always seen.
const MOST_IDLE_SCANS: u8 = 4;
/// A working set is tracked page by page up to this many for each second of the period, 64 MiB,
/// and always up to as many.
const EXACT_PAGES: f64 = 16_384.0;

#[derive(Default)]
struct Group {
    /// Places in the chunk.
    scouts: Vec<u16>,
    followers: Vec<u16>,
    idle_scans: u8,
}

/// By the chunks' first pages.
#[derive(Default)]
pub(crate) struct Scouts(HashMap<Page, Group>);

impl Scouts {
    /// The pages are being freed. They lie in one chunk.
    pub fn forget(&mut self, pages: PageRange) {
        let first = chunk_around(pages.start).start;
        let stays = |place: &u16| !pages.contains(Page(first.0 + u32::from(*place)));
        if let Some(group) = self.0.get_mut(&first) {
            group.scouts.retain(stays);
            group.followers.retain(stays);
        }
    }
}

/// The working set in pages above which it is sampled, if it may be.
pub(crate) fn threshold(vm: &Vm, book: &mut Locked) -> Option<f64> {
    let is_allowed = vm.config.shortcuts == Shortcuts::All
        && vm.tracker.refaults()
        && !vm.config.keeps_journal
        && !book.advisor.policy().reads_ages();
    is_allowed.then(|| EXACT_PAGES * vm.config.scan_period.as_secs_f64().max(1.0))
}

/// Takes a chunk's accessed bits as `scan::take_bits` does. Touched pages are left to follow if the
/// working set `is_large`. Returns how many bits were inferred.
pub(crate) fn take_bits(vm: &Vm, book: &mut Locked, chunk: PageRange, is_large: bool) -> Result<u64> {
    let Some(mut group) = (book.scouts.0.remove(&chunk.start)).or(is_large.then(Group::default))
    else {
        return crate::scan::take_bits(vm, book, chunk).map(|()| 0);
    };
    let is_held = |page| book.pages.get(page).state.place().is_some();
    let held = Vec::from_iter(chunk.pages().map(is_held));
    let seed = book.last_scan.count() << 32 | u64::from(chunk.start.0);
    let (epoch, mut inferred) = (book.pages.epoch(), 0);
    let bits = book.unlocked(|| -> Result<_> {
        vm.clock.mappings_dropped();
        let mut bits = vm.tracker.peek(vm.ram.clip(chunk))?;
        let is_mapped = |place: &u16| bits.get(usize::from(*place)) == Some(&true);
        let mapped = Vec::from_iter((0..).take(bits.len()).filter(is_mapped));
        group.followers.retain(is_mapped);
        inferred = group.followers.len() as u64;
        let is_trusted = group.infer(&mut bits);
        let pages = mapped.into_iter().filter(|it| held[usize::from(*it)]);
        // Where scouts found no touch, the chunk is no part of the working set that was measured.
        if is_trusted && (is_large || group.idle_scans > 0) && group.draw(pages, &bits, seed) {
            let scouts = group.scouts.iter().map(|it| Page(chunk.start.0 + u32::from(*it)));
            (PageRange::runs(scouts).into_iter()).try_for_each(|run| vm.ram.unmap(run))?;
        } else {
            group.followers.clear();
            vm.tracker.take(vm.ram.clip(chunk))?;
        }
        Ok(bits)
    })?;
    crate::scan::enter_bits(book, chunk, &bits, epoch);
    if !group.followers.is_empty() {
        book.scouts.0.insert(chunk.start, group);
    }
    Ok(inferred)
}

impl Group {
    /// Replaces the followers' bits. Returns whether they may go on following.
    fn infer(&mut self, bits: &mut [bool]) -> bool {
        let is_touched = |scout: &&u16| bits[usize::from(**scout)];
        let touched = self.scouts.iter().filter(is_touched).count();
        // With its scouts freed, nothing speaks against a page that is mapped.
        let share = (self.followers.len() * touched).checked_div(self.scouts.len());
        for follower in &self.followers[share.unwrap_or(self.followers.len())..] {
            bits[usize::from(*follower)] = false;
        }
        let is_idle = touched == 0 && !self.scouts.is_empty();
        self.idle_scans = if is_idle { self.idle_scans + 1 } else { 0 };
        touched == self.scouts.len() || is_idle && self.idle_scans < MOST_IDLE_SCANS
    }

    /// Chooses among the `mapped` pages, and returns false if they are too few or too unlike.
    fn draw(&mut self, mapped: impl Iterator<Item = u16>, bits: &[bool], seed: u64) -> bool {
        self.followers = Vec::from_iter(mapped);
        let touched = (self.followers.iter().filter(|it| bits[usize::from(**it)])).count();
        let is_mixed = (1..self.followers.len()).contains(&touched);
        if is_mixed || self.followers.len() < SCOUTS + FEWEST_FOLLOWERS {
            return false;
        }
        self.followers.shuffle(&mut SmallRng::seed_from_u64(seed));
        self.scouts = self.followers.split_off(self.followers.len() - SCOUTS);
        self.scouts.sort_unstable();
        true
    }
}
