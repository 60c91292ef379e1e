//! Every page's state, and the counts, frames and queues that follow from it.
//!
//! ```text
//!               first touch                      demote                 demote
//! Untouched ──> [Prepared ──>] Dram <─────────> Mapped(byte tier) ───> Stored(page tier)
//!   │ read        ^             │ ^    promote                          │  │ ^ demote
//!   └──> Zeros ───┘ write       │ ├─────────────── fault ───────────────┘  └─┘
//!                               │ ├── write ── DramWithCopy <── read fault ── Stored
//!                               │ └── fault ── ReadAhead <── a neighbour's fault ── Stored
//!                               ├── evict ──> Stored
//!                               └── evict a file page ──> Dropped ── fault ──> Dram
//! ```
//!
//! Releasing a page makes it `Untouched` from any state.
//!
//! A thread *claims* a page by making it `BUSY`, works on it with the book unlocked, and then
//! *settles* it. The invariants:
//!
//! - Unless a page is `BUSY`, the memfd holds it exactly when it is `Zeros`, or
//!   [`State::is_resident`] and not `NO_DATA`.
//! - Nobody but its claimant changes the state of a `BUSY` page. Others may note that it was
//!   touched, and age it.
//! - Only its claimant fills, allocates, punches, protects or unprotects a page. So nothing lifts
//!   the protection that an eviction relies on, and no late call hits a page's next contents.
//! - A page that is `Zeros`, `DramWithCopy`, `CLEAN` or `INCOMPRESSIBLE` is write-protected, so the
//!   pager hears of the first write. Other pages may be too, which costs a fault and nothing else.
//! - Reading accessed bits and dropping mappings need no claim, since they lose no data. But the
//!   bits may be out of date by the time that the book is locked again.

mod counts;
mod entry;
mod frames;
mod hints;
mod journal;
mod lists;
mod nodes;
pub(crate) mod places;
mod queues;
mod table;

use std::sync::Arc;

use tiervm_policies::{ListRules, Place, Status};
use tiervm_units::{PAGE_BYTES, Page, PageRange, Site, TierId};

use crate::figures::activity::{Activity, frame_of};
use crate::new_pages::huge::HugePages;
use crate::new_pages::zeros::Writes;
use crate::pages::places::Places;
use crate::pool::Pool;
use crate::vm::VmConfig;
pub(crate) use counts::Counts;
pub(crate) use entry::{Entry, Kind, State, flag};
pub(crate) use frames::Frames;
use hints::Hints;
use journal::Journal;
pub use journal::PageEvent;
pub(crate) use lists::{Label, List, Lists};
use nodes::Nodes;
use queues::Queues;
use table::Table;
pub(crate) use table::{CHUNK_PAGES, EVERY_PAGE, chunk_around};

/// The flags that no count or queue depends on.
const PLAIN_FLAGS: u8 =
    flag::REFERENCED | flag::YOUNG | flag::CLEAN | flag::INCOMPRESSIBLE | flag::NO_DATA;

/// The moment before accessed bits were read. See [`Pages::begin_epoch`].
#[derive(Clone, Copy)]
pub(crate) struct Epoch(u32);

pub(crate) struct Pages {
    table: Table,
    counts: Counts,
    pub activity: Activity,
    frames: Frames,
    queues: Queues,
    /// Kept only for a policy that asks for them.
    lists: Option<Lists>,
    /// Likewise.
    nodes: Option<Nodes>,
    huge: Arc<HugePages>,
    places: Arc<Places>,
    hints: Hints,
    writes: Writes,
    sites: Table<Site>,
    journal: Option<Journal>,
    /// The most pages that the guest may hold, all tiers together.
    limit: u64,
    evictions: u32,
    epoch: u32,
    /// Anonymous pages whose first touch has been seen and not yet counted.
    first_touches: Vec<Page>,
}

impl Pages {
    pub fn new(
        pool: Arc<Pool>,
        config: &VmConfig,
        huge: Arc<HugePages>,
        places: Arc<Places>,
        lists: Option<ListRules>,
    ) -> Self {
        Self {
            table: Table::default(),
            counts: Counts::new(pool.tiers().len()),
            activity: Activity::default(),
            frames: Frames::new(pool, config.dram_limit / PAGE_BYTES),
            queues: Queues::default(),
            lists: lists.map(Lists::new),
            nodes: None,
            huge,
            places,
            hints: Hints::default(),
            writes: Writes::default(),
            sites: Table::default(),
            journal: config.keeps_journal.then(Journal::default),
            limit: config.limit / PAGE_BYTES,
            evictions: 0,
            epoch: 0,
            first_touches: Vec::new(),
        }
    }

    pub fn get(&self, page: Page) -> Entry {
        self.table.get(page)
    }

    pub fn any(&self, range: PageRange, test: impl Fn(Entry) -> bool) -> bool {
        range.pages().any(|page| test(self.get(page)))
    }

    /// The first part of `range` that has entries. It lies in one chunk.
    pub fn first_known(&self, range: PageRange) -> Option<PageRange> {
        self.table.first_known(range)
    }

    /// In ascending order.
    pub fn known_chunks(&self) -> impl Iterator<Item = PageRange> {
        self.table.known_chunks()
    }

    /// No page from here on has an entry.
    pub fn end(&self) -> Page {
        self.table.end()
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn frames(&self) -> &Frames {
        &self.frames
    }

    pub fn frames_mut(&mut self) -> &mut Frames {
        &mut self.frames
    }

    pub fn room_in(&self, place: Place) -> u64 {
        self.frames.free(place).min(self.room_under_limit())
    }

    /// Whether so many more pages can be prepared there, and leave most of the room.
    pub fn can_spare(&self, pages: u32, place: Place) -> bool {
        self.counts().prepared + u64::from(pages) <= self.room_in(place) / 4
    }

    pub fn room_under_limit(&self) -> u64 {
        (self.limit).saturating_sub(self.counts.held + self.counts.prepared)
    }

    /// Pages that have left DRAM since this one did.
    pub fn refault_distance(&self, page: Page) -> u64 {
        self.evictions.wrapping_sub(self.get(page).turn()).into()
    }

    /// Changes a page's entry, and with it every count that the page is in.
    pub fn update(&mut self, page: Page, change: impl FnOnce(&mut Entry)) {
        let entry = self.table.get_mut(page);
        let old = *entry;
        change(entry);
        debug_assert_eq!(old.is_busy(), entry.is_busy());
        self.counts.replace(old, *entry);
        self.places.follow(page, old, *entry);
        (self.activity).follow(page, old, *entry, self.huge.unit_of(page).start != page);
        self.frames.exchange(old.state.frame(), entry.state.frame());
        let in_dram = |state: State| state.place() == Some(Place::Dram);
        if in_dram(old.state) && !in_dram(entry.state) && entry.state != State::Untouched {
            entry.set_turn(self.evictions);
            self.evictions = self.evictions.wrapping_add(1);
        }
        self.queues.join(page, entry);
        if let Some(lists) = &mut self.lists {
            lists.follow(page, old, *entry);
        }
        if let Some(nodes) = &mut self.nodes {
            nodes.seat(page, frame_of(entry.state));
        }
        if matches!(old.state, State::Mapped(_)) && entry.state != old.state {
            self.hints.forget(page);
        }
        match (&mut self.journal, old.state.place(), entry.state.place()) {
            (Some(journal), None, Some(_)) => {
                let is_file = entry.kind() == Kind::File;
                journal.taken(page, self.sites.get(page), self.huge.is_held(page), is_file);
            }
            (Some(journal), Some(_), None) => journal.freed(page),
            _ => {}
        }
    }

    pub fn writes(&self) -> &Writes {
        &self.writes
    }

    pub fn hints(&mut self) -> &mut Hints {
        &mut self.hints
    }

    pub fn site(&self, page: Page) -> Site {
        self.sites.get(page)
    }

    pub fn set_site(&mut self, page: Page, site: Site) {
        *self.sites.get_mut(page) = site;
    }

    pub fn take_events(&mut self) -> Vec<PageEvent> {
        self.journal.as_mut().map(Journal::take).unwrap_or_default()
    }

    pub fn record(&mut self, event: PageEvent) {
        if let Some(journal) = &mut self.journal {
            journal.add(event);
        }
    }

    pub fn lists(&self) -> Option<&Lists> {
        self.lists.as_ref()
    }

    pub fn lists_mut(&mut self) -> Option<&mut Lists> {
        self.lists.as_mut()
    }

    /// Lists that are new lack the pages so far, which must each be [relisted](Self::relist).
    pub fn set_list_rules(&mut self, rules: Option<ListRules>) {
        match (&mut self.lists, rules) {
            (Some(lists), Some(rules)) => lists.rules = rules,
            (lists, _) => *lists = rules.map(Lists::new),
        }
    }

    /// Puts a page on a list if it is in DRAM, settled, and on none.
    pub fn relist(&mut self, page: Page, list: fn(Kind) -> List) {
        let entry = self.get(page);
        if let Some(lists) = &mut self.lists
            && entry.state.place() == Some(Place::Dram)
            && !entry.is_busy()
            && !lists.is_listed(page)
        {
            lists.put(page, list(entry.kind()));
        }
    }

    pub fn nodes(&self) -> Option<&Nodes> {
        self.nodes.as_ref()
    }

    pub fn nodes_mut(&mut self) -> Option<&mut Nodes> {
        self.nodes.as_mut()
    }

    /// Returns whether they are new, and so lack the pages so far, which must each be [reseated](Self::reseat).
    pub fn keep_nodes(&mut self, keeps: bool) -> bool {
        let are_new = keeps && self.nodes.is_none();
        self.nodes = keeps.then(|| self.nodes.take().unwrap_or_default());
        are_new
    }

    pub fn reseat(&mut self, page: Page) {
        let place = frame_of(self.get(page).state);
        (self.nodes.iter_mut()).for_each(|nodes| nodes.seat(page, place));
    }

    /// For whoever has found a page's accessed bit set.
    pub fn end_idleness(&mut self, page: Page) {
        if let Some(nodes) = &mut self.nodes {
            nodes.set_idle(self.huge.unit_of(page).start, false);
        }
    }

    /// Whether the wait for a page that has just been read back is memory pressure.
    pub fn is_pressure(&self, page: Page) -> bool {
        (self.lists())
            .is_none_or(|it| it.rules.every_refault_is_pressure || it.is_working_set(page))
    }

    pub fn label(&self, page: Page) -> Label {
        self.lists().map_or(Label::default(), |it| it.label(page))
    }

    pub fn set_flags(&mut self, page: Page, flags: u8) {
        debug_assert_eq!(flags & !PLAIN_FLAGS, 0);
        self.table.get_mut(page).flags |= flags;
    }

    pub fn clear_flags(&mut self, page: Page, flags: u8) {
        debug_assert_eq!(flags & !PLAIN_FLAGS, 0);
        self.table.get_mut(page).flags &= !flags;
    }

    /// Lets `change` at the ages and plain flags of a whole chunk, more cheaply than `update`.
    pub fn age_chunk(&mut self, chunk: PageRange, mut change: impl FnMut(Page, &mut Entry)) {
        for (page, entry) in chunk.pages().zip(self.table.chunk_mut(chunk.start)) {
            let old = *entry;
            change(page, entry);
            debug_assert!(
                old.state == entry.state && (old.flags ^ entry.flags) & !PLAIN_FLAGS == 0
            );
            self.counts.far_cold += u64::from(entry.is_far_and_cold());
            self.counts.far_cold -= u64::from(old.is_far_and_cold());
        }
    }

    pub fn claim(&mut self, page: Page) {
        let entry = self.table.get_mut(page);
        debug_assert!(!entry.is_busy(), "{page:?} is claimed twice");
        entry.flags |= flag::BUSY;
    }

    /// For `Locked::settle`, which also wakes the threads that wait for the page.
    pub fn end_claim(&mut self, page: Page) {
        let entry = self.table.get_mut(page);
        debug_assert!(entry.is_busy(), "{page:?} is not claimed");
        entry.flags &= !flag::BUSY;
        self.queues.join(page, entry);
        // If it was a victim, no tier would take it.
        self.relist(page, List::active);
    }

    /// Gives an untouched page a frame ahead of its first touch.
    pub fn prepare(&mut self, page: Page, place: Place, is_mapped: bool) {
        let epoch = self.epoch;
        self.writes.watch(page, !is_mapped);
        self.update(page, |entry| {
            entry.state = State::prepared_at(place);
            entry.set_preparation(epoch, is_mapped);
        });
    }

    /// Whether a page of `range` is prepared and `BUSY`, which never lasts long.
    pub fn has_claim_on_prepared(&self, range: PageRange) -> bool {
        self.counts.prepared > 0 && self.any(range, |entry| entry.is_prepared() && entry.is_busy())
    }

    /// Takes a page out of every count. Its slot, if it has one, is the caller's to free.
    pub fn reset(&mut self, page: Page) {
        self.update(page, |entry| {
            *entry = Entry {
                flags: entry.flags & flag::BUSY,
                ..Entry::default()
            };
        });
    }

    /// A prepared page's mapping has gone, so from now on its bit shows a touch.
    pub fn forget_mapping_ahead(&mut self, page: Page) {
        let epoch = self.epoch;
        self.update(page, |entry| entry.set_preparation(epoch, false));
    }

    /// Pages have left the memfd, or lost a mapping that was made ahead. Bits that were read before
    /// say nothing of them.
    pub fn begin_epoch(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
    }

    /// Whether the guest has touched the page, and not freed it since.
    pub fn is_held(&self, page: Page) -> bool {
        self.get(page).state.place().is_some()
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch)
    }

    /// Records a touch that the tracker has shown, or will not show.
    pub fn note_touch(&mut self, page: Page) {
        let entry = self.get(page);
        if entry.state.is_unwritten() || entry.is_prepared() && entry.is_busy() {
            return;
        }
        if let Some(place) = entry.state.prepared_for() {
            self.touch_first(page, place);
        }
        self.set_flags(page, flag::REFERENCED | flag::YOUNG);
        self.end_idleness(page);
        if let State::Mapped(_) = entry.state {
            self.hints.note_touch(self.huge.unit_of(page).start);
        }
    }

    /// Makes an untouched anonymous page, or any prepared one, a page that the guest holds.
    pub fn touch_first(&mut self, page: Page, place: Place) {
        self.update(page, |entry| {
            entry.enter(State::at(place));
            entry.set_turn(0);
            entry.flags |= flag::REFERENCED;
        });
        if !self.get(page).has(flag::FILE) {
            self.first_touches.push(page);
        }
    }

    pub fn take_first_touches(&mut self) -> Vec<Page> {
        std::mem::take(&mut self.first_touches)
    }

    /// Records accessed bits that were read after `epoch` with no claim. If a page may have been
    /// released and prepared again since, its bit does not prove a first touch.
    pub fn note_bits(&mut self, range: PageRange, bits: &[bool], epoch: Epoch) {
        for (page, _) in range.pages().zip(bits).filter(|(_, bit)| **bit) {
            let entry = self.get(page);
            let is_newer = entry.is_prepared()
                && entry
                    .prepared_in_epoch()
                    .wrapping_sub(epoch.0)
                    .cast_signed()
                    > 0;
            let was_only_read = entry.is_prepared() && self.writes.have_missed(page);
            if !is_newer && !entry.is_mapped_ahead() && !was_only_read {
                self.note_touch(page);
            }
        }
    }

    /// Counts pages that the guest has written to a swap tier itself. They have no entry.
    pub fn count_swapped(&mut self, tier: TierId, pages: i64) {
        self.counts.add_swapped(tier, pages);
    }

    /// Stale entries are counted too.
    pub fn queued(&self, kind: Kind) -> usize {
        self.queues.len(kind)
    }

    /// Takes the page that has waited longest off the queues of `kinds`, and names its queue.
    pub fn dequeue(&mut self, kinds: &[Kind]) -> Option<(Page, Kind)> {
        self.queues.leave(&self.table, kinds)
    }

    /// A page that is `BUSY` joins its queue when it is settled instead.
    pub fn requeue(&mut self, page: Page) {
        self.queues.join(page, self.table.get_mut(page));
    }

    pub fn report(&self, status: &mut Status) {
        self.counts.report(status);
        self.frames.report(status);
        self.lists.iter().for_each(|lists| lists.report(status));
    }
}
