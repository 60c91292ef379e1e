//! Linux's lists of the pages in DRAM: an active and an inactive one for each kind.
//!
//! A page joins the inactive list. One that comes back soon after its eviction joins the active
//! list instead, and is a *working-set refault* if it had been active before. `victims::by_lists`
//! moves pages between the lists. All this follows mm/vmscan.c and mm/workingset.c of Linux 6.12.

use tiervm_policies::{ListRules, Place, Status};
use tiervm_units::{Page, PageRange};

use super::table::Table;
use super::{Entry, Kind, State};

/// In the balance of the kinds, a page of I/O weighs as much as this many pages scanned in vain.
const COST_OF_IO: u64 = 32;
const PAGES_A_GIB: u64 = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct List {
    pub kind: Kind,
    pub is_active: bool,
}

impl List {
    pub fn inactive(kind: Kind) -> Self {
        let is_active = false;
        Self { kind, is_active }
    }

    pub fn active(kind: Kind) -> Self {
        let is_active = true;
        Self { kind, is_active }
    }

    fn index(self) -> usize {
        self.kind as usize * 2 + usize::from(self.is_active)
    }
}

/// Where the guest has a page: in which of its mappings, and how far from its frame's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Label {
    pub mapping: u32,
    pub shift: u32,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// None outside DRAM, and while reclaim is looking at the page.
    list: Option<List>,
    /// Its neighbours in a ring, in which the youngest page comes before the oldest.
    older: u32,
    younger: u32,
    /// The lists' `age` when it was evicted.
    evicted_at: u32,
    /// Reclaim found it in use the last time that it looked (`PG_referenced`).
    is_referenced: bool,
    /// It has been active since it was last new to DRAM (`PG_workingset`).
    is_working_set: bool,
    label: Label,
}

#[derive(Clone, Copy, Default)]
struct Ring {
    oldest: u32,
    pages: u64,
}

/// What has happened to one kind of page.
#[derive(Clone, Copy, Default)]
pub(crate) struct History {
    pub evictions: u64,
    pub working_set_refaults: u64,
    /// What reclaiming this kind has cost lately.
    pub cost: u64,
    /// A refault has gone to the active list; and reclaim has heard of one since it last ended.
    has_activated: bool,
    has_new_rivals: bool,
}

pub(crate) struct Lists {
    pub rules: ListRules,
    nodes: Table<Node>,
    rings: [Ring; 4],
    /// The lists' lengths at the last [`publish`](Self::publish).
    published: [u64; 4],
    evictions_unpublished: u64,
    kinds: [History; 2],
    /// Counts evictions and activations. Its growth while a page is away is the room that the page
    /// would have needed to stay.
    age: u32,
}

impl Lists {
    pub fn new(rules: ListRules) -> Self {
        Self {
            rules,
            nodes: Table::default(),
            rings: Default::default(),
            published: [0; 4],
            evictions_unpublished: 0,
            kinds: Default::default(),
            age: 0,
        }
    }

    pub fn pages(&self, list: List) -> u64 {
        self.rings[list.index()].pages
    }

    fn all(&self) -> u64 {
        self.rings.iter().map(|ring| ring.pages).sum()
    }

    pub fn published_pages(&self, list: List) -> u64 {
        self.published[list.index()]
    }

    pub fn history(&self, kind: Kind) -> History {
        self.kinds[kind as usize]
    }

    pub fn is_working_set(&self, page: Page) -> bool {
        self.nodes.get(page).is_working_set
    }

    pub fn label(&self, page: Page) -> Label {
        self.nodes.get(page).label
    }

    pub fn set_label(&mut self, range: PageRange, label: Label) {
        (range.pages()).for_each(|page| self.nodes.get_mut(page).label = label);
    }

    /// Follows a change of a page's entry.
    pub(super) fn follow(&mut self, page: Page, old: Entry, new: Entry) {
        let in_dram = |it: Entry| (it.state.place() == Some(Place::Dram)).then(|| it.kind());
        if in_dram(old) == in_dram(new) {
            return;
        }
        self.unlink(page);
        let is_evicted = |state| matches!(state, State::Stored(_) | State::Dropped);
        if let Some(kind) = in_dram(new) {
            self.admit(page, kind, is_evicted(old.state));
        } else if is_evicted(new.state) {
            self.kinds[old.kind() as usize].evictions += 1;
            self.nodes.get_mut(page).evicted_at = self.age;
            self.age = self.age.wrapping_add(1);
            self.evictions_unpublished += 1;
            if self.evictions_unpublished as f64 > self.rules.counter_lag * self.all() as f64 {
                self.publish();
            }
        } else if self.rules.counter_lag == 0.0 {
            self.publish();
        }
    }

    fn admit(&mut self, page: Page, kind: Kind, is_refault: bool) {
        let all: u64 = self.published.iter().sum();
        let rivals = all - self.published_pages(List::inactive(kind));
        let node = self.nodes.get_mut(page);
        let distance = self.age.wrapping_sub(node.evicted_at);
        let is_active = is_refault && u64::from(distance) <= rivals;
        node.is_referenced = false;
        node.is_working_set &= is_active;
        if node.is_working_set {
            self.kinds[kind as usize].working_set_refaults += 1;
            self.note_cost(kind, 1, 0);
        }
        self.kinds[kind as usize].has_activated |= is_active;
        self.put(page, List { kind, is_active });
    }

    /// Takes the oldest page off a list. It must be put on one again, unless it leaves DRAM.
    pub fn take_oldest(&mut self, list: List) -> Option<Page> {
        let Ring { oldest, pages } = self.rings[list.index()];
        (pages > 0).then(|| {
            self.unlink(Page(oldest));
            Page(oldest)
        })
    }

    pub fn is_listed(&self, page: Page) -> bool {
        self.nodes.get(page).list.is_some()
    }

    /// Makes a page that is on no list the youngest of one.
    pub fn put(&mut self, page: Page, list: List) {
        debug_assert!(!self.is_listed(page));
        let ring = &mut self.rings[list.index()];
        let (oldest, youngest) = match ring.pages {
            0 => (page.0, page.0),
            _ => (ring.oldest, self.nodes.get(Page(ring.oldest)).older),
        };
        (ring.oldest, ring.pages) = (oldest, ring.pages + 1);
        let node = self.nodes.get_mut(page);
        (node.list, node.older, node.younger) = (Some(list), youngest, oldest);
        self.nodes.get_mut(Page(youngest)).younger = page.0;
        self.nodes.get_mut(Page(oldest)).older = page.0;
        self.age = self.age.wrapping_add(list.is_active.into());
    }

    pub fn deactivate(&mut self, page: Page, kind: Kind) {
        self.nodes.get_mut(page).is_working_set = true;
        self.put(page, List::inactive(kind));
    }

    /// Makes a listed page the next of its kind to be looked at, with no use to its name.
    pub fn make_oldest(&mut self, page: Page) {
        if let Some(List { kind, .. }) = self.nodes.get(page).list {
            self.unlink(page);
            self.swap_referenced(page, false);
            self.put(page, List::inactive(kind));
            self.rings[List::inactive(kind).index()].oldest = page.0;
        }
    }

    pub fn swap_referenced(&mut self, page: Page, is_referenced: bool) -> bool {
        std::mem::replace(&mut self.nodes.get_mut(page).is_referenced, is_referenced)
    }

    fn unlink(&mut self, page: Page) {
        let node = self.nodes.get(page);
        let Some(list) = node.list else {
            return;
        };
        self.nodes.get_mut(page).list = None;
        self.nodes.get_mut(Page(node.older)).younger = node.younger;
        self.nodes.get_mut(Page(node.younger)).older = node.older;
        let ring = &mut self.rings[list.index()];
        ring.pages -= 1;
        if ring.oldest == page.0 {
            ring.oldest = node.younger;
        }
    }

    /// The inactive list may be a smaller part of a larger memory.
    pub fn is_inactive_low(&self, kind: Kind) -> bool {
        let [inactive, active] =
            [List::inactive, List::active].map(|it| self.published_pages(it(kind)));
        inactive * (10 * ((inactive + active) / PAGES_A_GIB)).isqrt().max(1) < active
    }

    /// Whether the active list's pages must prove again that they are in use.
    pub fn should_deactivate(&self, kind: Kind) -> bool {
        self.history(kind).has_new_rivals || self.is_inactive_low(kind)
    }

    /// Linux decides by a cgroup's counters, which are brought up to date only every two seconds.
    pub fn publish(&mut self) {
        self.evictions_unpublished = 0;
        self.published = self.rings.map(|ring| ring.pages);
        for kind in &mut self.kinds {
            kind.has_new_rivals |= std::mem::take(&mut kind.has_activated);
        }
    }

    pub fn end_reclaim(&mut self) {
        (self.kinds.iter_mut()).for_each(|kind| kind.has_new_rivals = false);
    }

    pub fn note_cost(&mut self, kind: Kind, pages_of_io: u64, pages_kept: u64) {
        self.kinds[kind as usize].cost += pages_of_io * COST_OF_IO + pages_kept;
        if self.kinds.iter().map(|kind| kind.cost).sum::<u64>() > self.all() / 4 {
            self.kinds.iter_mut().for_each(|kind| kind.cost /= 2);
        }
    }

    pub(super) fn report(&self, status: &mut Status) {
        status.anon.evictions = self.history(Kind::Anon).evictions;
        status.file.evictions = self.history(Kind::File).evictions;
    }
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;

    const STORED: State = State::Stored(TierId(0));

    fn change(lists: &mut Lists, page: u32, old: State, new: State) {
        let [old, new] = [old, new].map(|state| Entry {
            state,
            ..Entry::default()
        });
        lists.follow(Page(page), old, new);
    }

    /// Pages 0 to 9 are active, and 10 to 29 inactive.
    fn filled() -> Lists {
        let mut lists = Lists::new(ListRules {
            swappiness: 60.0,
            counter_lag: 1.0,
            every_refault_is_pressure: false,
        });
        (0..30).for_each(|page| change(&mut lists, page, State::Untouched, State::Dram));
        for _ in 0..10 {
            let page = lists.take_oldest(List::inactive(Kind::Anon)).unwrap();
            lists.put(page, List::active(Kind::Anon));
        }
        lists
    }

    #[test]
    fn a_list_keeps_its_order_when_pages_leave_its_middle() {
        let mut lists = filled();
        (11..28).for_each(|page| change(&mut lists, page, State::Dram, State::Untouched));
        lists.make_oldest(Page(3));
        let rest = std::iter::from_fn(|| lists.take_oldest(List::inactive(Kind::Anon)));
        assert_eq!(Vec::from_iter(rest), [3, 10, 28, 29].map(Page));
    }

    #[test]
    fn only_an_active_page_that_is_back_soon_is_a_working_set_refault() {
        for (page, evictions_between, is_activated, refaults) in
            [(0, 8, true, 1), (0, 9, false, 0), (29, 8, true, 0)]
        {
            let mut lists = filled();
            let was_active = lists.take_oldest(List::active(Kind::Anon)).unwrap();
            lists.deactivate(was_active, Kind::Anon);
            lists.publish();
            for evicted in [page].into_iter().chain((10..).take(evictions_between)) {
                change(&mut lists, evicted, State::Dram, STORED);
            }
            change(&mut lists, page, STORED, State::Dram);
            let active = lists.pages(List::active(Kind::Anon));
            assert_eq!(active, 9 + u64::from(is_activated));
            assert_eq!(lists.history(Kind::Anon).working_set_refaults, refaults);
        }
    }
}
