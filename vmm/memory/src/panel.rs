//! The panel: a few hundred pages whose touches are looked for many times a second, for advice.
//!
//! They show how soon pages are used again, as scans that frequent would. Those would multiply the
//! wall time, and with it the lines that others evict from the host's cache.

use std::time::Duration;

use tiervm_policies::Contents;
use tiervm_units::{EmulatedInstant, Page, PageRange};

use crate::error::Result;
use crate::locks::Locked;
use crate::pages::{EVERY_PAGE, PageEvent};
use crate::vm::Vm;
use crate::windows;

const MOST_HELD: u64 = 512;
/// Where memory is sparse, most members are not held.
const MOST_MEMBERS: u32 = 1 << 14;
const SHORTEST_PERIOD: Duration = Duration::from_millis(10);
/// The guest is left this long for each member that it uses. The minor fault and the flush that a
/// look costs it take a few percent of that.
const PATIENCE_A_PAGE: Duration = Duration::from_micros(300);
/// Likewise for each page that is prepared, and must be looked at.
const PATIENCE_A_PREPARED_PAGE: Duration = Duration::from_micros(1);

/// One page of every `2^level` in a row. Its members are among those of every lower level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Panel {
    pub level: u32,
}

impl Panel {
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
}

/// Looks at every member, and says when to do so again.
pub(crate) fn poll(vm: &Vm, book: &mut Locked, now: EmulatedInstant) -> Result<EmulatedInstant> {
    // The order of first touches decides placement, and is otherwise seen only as windows close.
    windows::count_touched(vm, book)?;
    let (held, end) = (book.pages.counts().held, book.pages.end());
    while held >> book.panel.level > MOST_HELD || book.panel.block_of(end) > MOST_MEMBERS {
        book.panel.level += 1;
    }
    let used = look_within(vm, book, EVERY_PAGE, now)?;
    let period = PATIENCE_A_PAGE.mul_f64(used as f64)
        + PATIENCE_A_PREPARED_PAGE.mul_f64(book.pages.counts().prepared as f64);
    Ok(now + period.max(SHORTEST_PERIOD))
}

/// Enters the members that were used in the journal, and returns their number.
pub(crate) fn look_within(
    vm: &Vm,
    book: &mut Locked,
    range: PageRange,
    now: EmulatedInstant,
) -> Result<usize> {
    let (panel, mut used) = (book.panel, Vec::new());
    let end = range.end().min(book.pages.end());
    for page in panel.members(PageRange::new(
        range.start,
        end.0.saturating_sub(range.start.0),
    )) {
        let (entry, epoch) = (book.pages.get(page), book.pages.epoch());
        if entry.state.is_resident() {
            let bits = book.unlocked(|| vm.tracker.take(page.into()))?;
            book.pages.note_bits(page.into(), &bits, epoch);
            used.extend((bits == [true]).then_some((page, entry.contents() == Contents::File)));
        }
    }
    let count = used.len();
    if count > 0 || range == EVERY_PAGE {
        book.pages.record(PageEvent::Used {
            until: now,
            panel,
            is_poll: range == EVERY_PAGE,
            pages: used.into(),
        });
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_lies_anywhere_in_its_block_and_is_one_of_the_level_below() {
        let (panel, below) = (Panel { level: 4 }, Panel { level: 3 });
        let mut at_offset = [0; 16];
        for (block, page) in (0..1600).map(|block| (block, panel.member(block))) {
            assert_eq!(panel.block_of(page), block);
            assert_eq!(below.member(below.block_of(page)), page);
            at_offset[page.index() % 16] += 1;
        }
        assert!(at_offset.iter().all(|count| (65..135).contains(count)));
    }
}
