//! Mapping a batch's pages ahead of their first touch.
//!
//! Shadow paging enters eight pages at one fault if the host has them mapped, which makes a first
//! touch several times cheaper. But the mapping then says nothing of a touch. Where the clock follows
//! the guest's stores, it tells of each, and counts are exact.
//!
//! Elsewhere only contents do: a page that holds anything but zeros was written. So, if the user
//! allows for estimates, pages are mapped ahead where the touches before them left such proof. Programs also clear memory in bulk. So a stream's batch
//! keeps some *guards* unmapped, and in a stream that has skipped no page and has been seen to leave zeros,
//! a page of zeros between two touched guards counts as touched.

use std::collections::BTreeMap;
use std::time::Duration;

use tiervm_units::{EmulatedInstant, Page, PageRange, Shortcuts};

use super::batches::Batch;
use super::inspect::{Purpose, inspect};
use crate::error::Result;
use crate::locks::Locked;
use crate::pages::CHUNK_PAGES;
use crate::vm::Vm;

/// A prime, so that no usual stride meets only guards or none.
const GUARD_SPACING: u32 = 31;
/// So many touches must have shown what a stream does.
const SHORTEST_HISTORY: u32 = 64;
/// The zeros after a stream's last guard go uncounted until they are touched again. That is at most
/// 1.5% of this many pages.
const SHORTEST_STREAM_OF_ZEROS: u32 = 2048;
/// Reading pages of zeros at every look is not free, so a batch with no touch for this long is
/// unmapped.
const PATIENCE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mapping {
    None,
    /// For touches that are told, or come in no order.
    Whole,
    Guarded {
        infers: bool,
    },
}

/// What a row of batches has shown of the program.
#[derive(Clone, Copy, Default)]
pub(super) struct History {
    /// The pages since the last one that it skipped.
    unbroken: u32,
    /// In those, a page that was certainly touched held only zeros.
    leaves_zeros: bool,
    /// Its last batch was mostly touched, and each touch showed in its page.
    shows_touches: bool,
}

/// Whether pages may be mapped ahead with no loss to the counts.
pub(super) fn is_told(vm: &Vm) -> bool {
    vm.config.shortcuts >= Shortcuts::FirstTouch && vm.clock.follows_stores()
}

/// Whether they may be where only their contents show a touch.
fn may_infer(vm: &Vm) -> bool {
    match vm.config.shortcuts {
        Shortcuts::None => false,
        Shortcuts::FirstTouch => vm.clock.is_fast_forwarding(),
        Shortcuts::All => true,
    }
}

impl History {
    pub fn mapping(self, vm: &Vm) -> Mapping {
        if is_told(vm) {
            return Mapping::Whole;
        }
        let clears = self.leaves_zeros && self.unbroken >= SHORTEST_STREAM_OF_ZEROS;
        match self.shows_touches || clears {
            true => Mapping::Guarded {
                infers: self.unbroken >= SHORTEST_HISTORY,
            },
            false => Mapping::None,
        }
    }
}

fn is_guard(batch: PageRange, page: Page) -> bool {
    page.0.is_multiple_of(GUARD_SPACING) || page == batch.start || page.0 + 1 == batch.end().0
}

impl Batch {
    pub(super) fn maps(self, page: Page) -> bool {
        match self.mapping {
            Mapping::None => false,
            Mapping::Whole => true,
            Mapping::Guarded { .. } => !is_guard(self.pages, page),
        }
    }

    /// One for touches in no order, mapped ahead if those so far but `latest` all left proof.
    pub fn thick(vm: &Vm, book: &mut Locked, pages: PageRange, latest: Page) -> Result<Self> {
        let mut batch = Self::unmapped(pages);
        if is_told(vm)
            || may_infer(vm)
                && !any_left_zeros(vm, book, pages.pages().filter(|page| *page != latest))?
        {
            batch.mapping = Mapping::Whole;
        }
        Ok(batch)
    }
}

fn any_left_zeros(vm: &Vm, book: &mut Locked, pages: impl Iterator<Item = Page>) -> Result<bool> {
    let held = pages.filter(|page| book.pages.is_held(*page));
    let held = Vec::from_iter(held.filter(|page| book.pages.get(*page).state.is_resident()));
    book.unlocked(|| {
        (held.into_iter()).try_fold(false, |found, page| Ok(found || vm.ram.holds_zeros(page)?))
    })
}

/// Whether the guards at `index` and after it show that the program clears memory. The write to the
/// guard that was touched last may still be on its way, so its zeros alone prove nothing.
fn show_clearing(vm: &Vm, book: &mut Locked, guards: &[Page], index: usize) -> Result<bool> {
    let is_held = |at: Option<usize>| {
        (at.and_then(|at| guards.get(at))).is_some_and(|it| book.pages.is_held(*it))
    };
    let [has_one_before, has_one_after] = [index.checked_sub(1), Some(index + 2)].map(is_held);
    let mut left_zeros = |at: usize| any_left_zeros(vm, book, std::iter::once(guards[at]));
    let (first, second) = (left_zeros(index)?, left_zeros(index + 1)?);
    Ok(first && (second || has_one_before) || second && has_one_after)
}

/// The stream after it has `passed` that part of a batch, which is closed.
pub(super) fn judge(
    vm: &Vm,
    book: &mut Locked,
    batch: Batch,
    passed: PageRange,
    has_inferred: bool,
) -> Result<History> {
    if !may_infer(vm) || batch.pages.count < SHORTEST_HISTORY {
        return Ok(History::default());
    }
    // One that another batch has prepared since was skipped too.
    let is_skipped = |page: &Page| !book.pages.is_held(*page);
    let skipped = passed.pages().filter(is_skipped).count();
    let certain = passed.pages().filter(|page| !batch.maps(*page));
    let left_zeros = any_left_zeros(vm, book, certain)?;
    Ok(History {
        unbroken: match skipped {
            0 => batch.stream.unbroken.saturating_add(passed.count),
            _ => 0,
        },
        leaves_zeros: skipped == 0 && (left_zeros || batch.stream.leaves_zeros),
        shows_touches: !left_zeros && !has_inferred && skipped * 2 < passed.count as usize,
    })
}

/// The open batches that are mapped ahead, by their first pages.
#[derive(Default)]
pub(super) struct Mapped(BTreeMap<Page, Progress>);

struct Progress {
    pages: PageRange,
    infers: bool,
    leaves_zeros: bool,
    has_inferred: bool,
    /// How many of its pages showed no touch at the last look, and since when.
    waiting: (usize, EmulatedInstant),
}

impl Mapped {
    pub fn add(&mut self, batch: Batch) {
        if batch.mapping != Mapping::None {
            let progress = Progress {
                pages: batch.pages,
                infers: batch.mapping == Mapping::Guarded { infers: true },
                leaves_zeros: batch.stream.leaves_zeros,
                has_inferred: false,
                waiting: (usize::MAX, EmulatedInstant::START),
            };
            self.0.insert(batch.pages.start, progress);
        }
    }

    /// Returns whether any of its touches was inferred.
    pub fn remove(&mut self, batch: PageRange) -> bool {
        (self.0.remove(&batch.start)).is_some_and(|it| it.has_inferred)
    }

    pub fn infers_in(&mut self, range: PageRange) -> bool {
        self.inferring(range).next().is_some()
    }

    pub fn stop_inferring(&mut self, range: PageRange) {
        self.inferring(range).for_each(|it| it.infers = false);
    }

    fn inferring(&mut self, range: PageRange) -> impl Iterator<Item = &mut Progress> {
        let starts = Page(range.start.0.saturating_sub(CHUNK_PAGES))..range.end();
        let near = self.0.range_mut(starts).map(|(_, progress)| progress);
        near.filter(move |it| it.infers && it.pages.end() > range.start)
    }
}

/// Counts the pages of zeros between touched guards. `range` has just been inspected.
pub(super) fn infer(vm: &Vm, book: &mut Locked, range: PageRange) -> Result<()> {
    let batches = book.batches.mapped.inferring(range);
    for (batch, leaves_zeros) in Vec::from_iter(batches.map(|it| (it.pages, it.leaves_zeros))) {
        if batch != range {
            inspect(vm, book, batch, Purpose::Count)?;
        }
        let guards = Vec::from_iter(batch.pages().filter(|page| is_guard(batch, *page)));
        let mut has_inferred = false;
        for (index, pair) in guards.windows(2).enumerate() {
            let zeros = |book: &Locked| {
                let between = (pair[0].0..pair[1].0).map(Page);
                Vec::from_iter(between.filter(|page| book.pages.get(*page).is_mapped_ahead()))
            };
            let is_passed = pair.iter().all(|guard| book.pages.is_held(*guard));
            if is_passed
                && !zeros(book).is_empty()
                && (leaves_zeros || show_clearing(vm, book, &guards, index)?)
                && book.batches.mapped.infers_in(batch)
            {
                (zeros(book).into_iter()).for_each(|page| book.pages.note_touch(page));
                has_inferred = true;
            }
        }
        if let Some(progress) = book.batches.mapped.0.get_mut(&batch.start) {
            progress.has_inferred |= has_inferred;
        }
    }
    Ok(())
}

pub(super) fn unmap_if_abandoned(vm: &Vm, book: &mut Locked, batch: PageRange) -> Result<()> {
    if !book.batches.mapped.0.contains_key(&batch.start) {
        return Ok(());
    }
    let is_waiting = |page: &Page| book.pages.get(*page).is_mapped_ahead();
    let waiting = batch.pages().filter(is_waiting).count();
    let Some(progress) = book.batches.mapped.0.get_mut(&batch.start) else {
        return Ok(());
    };
    let now = vm.clock.now();
    if progress.waiting.0 != waiting {
        progress.waiting = (waiting, now);
    } else if now - progress.waiting.1 > PATIENCE {
        book.batches.mapped.remove(batch);
        inspect(vm, book, batch, Purpose::Unmap)?;
    }
    Ok(())
}
