//! A sample of the pages, whose uses and compressed sizes are kept for advice.
//!
//! Most uses are accesses that the processor's model has counted. Polls find the rest by the members'
//! accessed bits: those of code, of the stack, and of a warm-up that is fast-forwarded.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tiervm_devices::arena_bytes;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageRange, SMALLEST_DRAM};

use crate::error::Result;
use crate::locks::{Locked, Walk};
use crate::pages::{CHUNK_PAGES, EVERY_PAGE, Kind, PageEvent, chunk_around};
use crate::prepared;
use crate::vm::Vm;

/// The sample is halved when it holds more members than this.
const MOST_HELD: u64 = 1 << 14;
/// And when more uses are kept than the first of these; with few members left, than the second.
const MOST_USES: [u64; 2] = [1 << 22, 1 << 25];
const FEW_HELD: u64 = 1 << 11;
/// A member's use is kept once a round. That ends after this long, or once as many pages have been used
/// as the smallest DRAM has, so a pager would have had no cause to evict the member in between.
const LONGEST_ROUND: Duration = Duration::from_millis(1);
const SHORTEST_PERIOD: Duration = Duration::from_millis(2);
/// The guest is left this long for each page that a poll has weighed or unmapped, and for each read of
/// bits. One takes the host about as long.
const PATIENCE: Duration = Duration::from_micros(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Reads,
    /// The kernel reads it from the page cache, in one request with the page before it.
    ReadsOn,
    /// In the journal, only the first write since the page was last weighed.
    Writes,
}

/// One page of every `2^level` in a row. Its members are among those of every lower level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageSample {
    pub level: u32,
}

impl PageSample {
    /// By lot, so that no stride of the program's keeps step with them.
    pub fn member(self, block: u32) -> Page {
        let halve = |block: u32, level: u32| {
            let lot =
                (u64::from(block) << 5 | u64::from(level)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let lot = (lot ^ lot >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            block * 2 + u32::from(lot >> 63 == 1)
        };
        Page((0..self.level).rev().fold(block, halve))
    }

    pub fn members(self, range: PageRange) -> impl Iterator<Item = Page> {
        let blocks = self.block_of(range.start)..=self.block_of(range.end());
        (blocks.map(move |block| self.member(block))).filter(move |page| range.contains(*page))
    }

    pub fn block_of(self, page: Page) -> u32 {
        page.0 >> self.level
    }

    pub fn has(self, page: Page) -> bool {
        self.member(self.block_of(page)) == page
    }
}

#[derive(Clone, Copy, Default)]
struct Mark {
    /// The last in which its use was kept, from one on.
    round: u64,
    /// It has not been written since.
    is_weighed: bool,
    /// The model has counted a use since the last poll.
    is_counted: bool,
    /// And since its accessed bit was cleared, which therefore says nothing.
    is_bit_stale: bool,
}

#[derive(Default)]
pub(crate) struct Following {
    sample: PageSample,
    marks: FxHashMap<Page, Mark>,
    rounds: u64,
    round_began: EmulatedInstant,
    in_round: u64,
    /// Of the present members.
    kept_uses: u64,
    next_weighing: EmulatedInstant,
}

impl Following {
    fn thin_out(&mut self, held: u64) {
        while let members = held >> self.sample.level
            && (members > MOST_HELD
                || members > 1 && self.kept_uses > MOST_USES[usize::from(members < FEW_HELD)])
        {
            self.sample.level += 1;
            self.kept_uses /= 2;
            self.marks.retain(|page, _| self.sample.has(*page));
        }
    }

    /// What the journal is to keep of a member's use.
    fn keep(
        &mut self,
        page: Page,
        used: Use,
        now: EmulatedInstant,
        is_counted: bool,
    ) -> Option<(Page, Use)> {
        if self.in_round << self.sample.level >= SMALLEST_DRAM / PAGE_BYTES
            || now - self.round_began > LONGEST_ROUND
        {
            self.rounds += 1;
            (self.round_began, self.in_round) = (now.max(self.round_began), 0);
        }
        let mark = self.marks.entry(page).or_default();
        mark.is_counted |= is_counted;
        let changes = used == Use::Writes && std::mem::take(&mut mark.is_weighed);
        let is_first = std::mem::replace(&mut mark.round, self.rounds + 1) <= self.rounds;
        self.in_round += u64::from(is_first);
        self.kept_uses += u64::from(is_first || changes);
        match used {
            Use::Writes if !changes => is_first.then_some((page, Use::Reads)),
            _ => (is_first || changes).then_some((page, used)),
        }
    }
}

pub(crate) fn note_uses(book: &mut Locked, uses: &[(Page, Use)], now: EmulatedInstant) {
    for part in uses.chunks(CHUNK_PAGES as usize) {
        // The order of first touches decides placement, and a file's are otherwise seen only at polls.
        for &(page, _) in part {
            let entry = book.pages.get(page);
            if entry.is_prepared() && entry.kind() == Kind::File {
                book.pages.note_touch(page);
            }
        }
        record(book, part, now, true);
        book.give_way();
    }
}

fn record(book: &mut Locked, uses: &[(Page, Use)], at: EmulatedInstant, is_counted: bool) {
    let held = book.pages.counts().held;
    book.following.thin_out(held);
    let (sample, mut pages) = (book.following.sample, Vec::new());
    for &(page, used) in uses {
        if sample.has(page) && book.pages.is_held(page) {
            pages.extend(book.following.keep(page, used, at, is_counted));
        }
    }
    if !pages.is_empty() {
        book.pages.record(PageEvent::Used { at, sample, pages });
    }
}

/// Finds the uses that were not counted, weighs the members that have changed, and says when to go on.
pub(crate) fn poll(vm: &Vm, book: &mut Locked, now: EmulatedInstant) -> Result<EmulatedInstant> {
    prepared::count_touched(vm, book)?;
    let (members, mut work) = (held_members(book, EVERY_PAGE), 0);
    for part in members.chunk_by(|a, b| chunk_around(*a) == chunk_around(*b)) {
        work += find_uncounted(vm, book, part, now)?;
    }
    if now >= book.following.next_weighing {
        let weighed = weigh(vm, book, &members)?;
        book.following.next_weighing = now + PATIENCE.mul_f64(weighed as f64);
    }
    Ok(now + PATIENCE.mul_f64(work as f64).max(SHORTEST_PERIOD))
}

/// `members` lie in one chunk. Returns how often the tracker was asked.
fn find_uncounted(
    vm: &Vm,
    book: &mut Locked,
    members: &[Page],
    now: EmulatedInstant,
) -> Result<usize> {
    // One that is in counted use stays mapped, which saves it a fault at each poll.
    let is_quiet = |page: &Page| {
        let mark = book.following.marks.entry(*page).or_default();
        mark.is_bit_stale |= mark.is_counted;
        !std::mem::take(&mut mark.is_counted)
    };
    let mut quiet = Vec::from_iter(members.iter().copied().filter(is_quiet));
    let (Some(&first), Some(&last)) = (quiet.first(), quiet.last()) else {
        book.give_way();
        return Ok(0);
    };
    let (range, epoch) = (
        PageRange::new(first, last.0 + 1 - first.0),
        book.pages.epoch(),
    );
    let bits = book.unlocked(|| {
        let bits = vm.tracker.peek(range)?;
        quiet.retain(|page| bits[page.index() - first.index()]);
        let mut runs = PageRange::runs(quiet.iter().copied()).into_iter();
        runs.try_for_each(|run| vm.tracker.take(run).map(drop))
            .map(|()| bits)
    })?;
    book.pages.note_bits(range, &bits, epoch);
    let used = |page: &Page| {
        let used = match book.pages.get(*page).kind() {
            Kind::Anon => Use::Writes,
            Kind::File => Use::Reads,
        };
        let mark = book.following.marks.entry(*page).or_default();
        (!std::mem::take(&mut mark.is_bit_stale)).then_some((*page, used))
    };
    let uses = Vec::from_iter(quiet.iter().filter_map(used));
    record(book, &uses, now, false);
    Ok(1 + quiet.len())
}

/// A last look at the pages of `range`, which are about to be freed or whose run ends.
pub(crate) fn see_off(
    vm: &Vm,
    book: &mut Locked,
    range: PageRange,
    now: EmulatedInstant,
) -> Result<()> {
    let members = held_members(book, range);
    for part in members.chunk_by(|a, b| chunk_around(*a) == chunk_around(*b)) {
        find_uncounted(vm, book, part, now)?;
    }
    weigh(vm, book, &members)?;
    (members.iter()).for_each(|page| _ = book.following.marks.remove(page));
    Ok(())
}

fn held_members(book: &mut Locked, range: PageRange) -> Vec<Page> {
    let (mut walk, mut members) = (Walk::over(range), Vec::new());
    while let Some(part) = walk.next(book) {
        let all = book.following.sample.members(part);
        members.extend(all.filter(|page| book.pages.is_held(*page)));
    }
    members
}

/// Returns how many of them had to be weighed.
fn weigh(vm: &Vm, book: &mut Locked, members: &[Page]) -> Result<usize> {
    let Some(stores) = vm.watching.scales.get().filter(|it| !it.is_empty()) else {
        return Ok(0);
    };
    let mut count = 0;
    for part in members.chunks(CHUNK_PAGES as usize) {
        let is_due = |page: &Page| {
            book.pages.get(*page).kind() == Kind::Anon && {
                let mark = book.following.marks.entry(*page).or_default();
                !std::mem::replace(&mut mark.is_weighed, true)
            }
        };
        let due = Vec::from_iter(part.iter().copied().filter(is_due));
        if due.is_empty() {
            book.give_way();
            continue;
        }
        count += due.len();
        let mut sizes = vec![Vec::new(); stores.len()];
        book.unlocked(|| {
            let mut data = [0; PAGE_SIZE];
            due.iter().try_for_each(|&page| {
                vm.ram.read(page.address(), &mut data)?;
                for (store, sizes) in stores.iter().zip(&mut sizes) {
                    let bytes = store.store(&data).ok().and_then(|slot| {
                        let bytes = arena_bytes(store.payload_bytes(slot));
                        store.free(slot);
                        u16::try_from(bytes).ok()
                    });
                    sizes.push((page, bytes));
                }
                Ok(())
            })
        })?;
        for (store, pages) in sizes.into_iter().enumerate() {
            book.pages.record(PageEvent::Weighed { store, pages });
        }
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_lies_anywhere_in_its_block_and_is_one_of_the_level_below() {
        let (sample, below) = (PageSample { level: 4 }, PageSample { level: 3 });
        let mut at_offset = [0; 16];
        for (block, page) in (0..1600).map(|block| (block, sample.member(block))) {
            assert_eq!(sample.block_of(page), block);
            assert_eq!(below.member(below.block_of(page)), page);
            at_offset[page.index() % 16] += 1;
        }
        assert!(at_offset.iter().all(|count| (65..135).contains(count)));
    }

    #[test]
    fn repeats_are_left_out_only_within_a_loop_that_fits_in_the_smallest_dram() {
        for (looped, kept) in [(200, 200), (300, 3000)] {
            let mut following = Following::default();
            let laps = (0..10).flat_map(|_| (0..looped).map(Page));
            let keep = |page| following.keep(page, Use::Reads, EmulatedInstant::START, true);
            assert_eq!(laps.filter_map(keep).count(), kept);
        }
    }

    #[test]
    fn a_long_run_keeps_fewer_members() {
        let mut following = Following::default();
        following.thin_out(MOST_HELD * 4);
        assert_eq!(following.sample.level, 2);
        following.kept_uses = MOST_USES[0] * 64;
        following.thin_out(MOST_HELD * 4);
        assert_eq!((MOST_HELD * 4) >> following.sample.level, FEW_HELD / 2);
    }
}
