//! Where a new page goes, and which pages must stay where they are.

use rustc_hash::FxHashMap;
use tiervm_devices::Expose;
use tiervm_policies::{Intervention, Place};
use tiervm_units::{EmulatedInstant, Page, PageRange, TierId};

use crate::book::Book;
use crate::error::{Error, Result};
use crate::locks::Locked;
use crate::pages::{CHUNK_PAGES, chunk_around};
use crate::vm::Vm;
use crate::{prepared, reclaim};

/// What a guest's kernel asks for one page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wish {
    /// Where it goes when it comes into memory, in place of the policy's choice.
    pub place: Option<Place>,
    /// It is not to go to another node when that one is full.
    pub is_strict: bool,
    /// The place is its turn among several.
    pub is_interleaved: bool,
    /// No policy moves it.
    pub is_locked: bool,
}

#[derive(Default)]
pub(crate) struct Placement {
    /// Ranges that the guest itself sees as a tier.
    fixed: Vec<(PageRange, TierId)>,
    /// By chunk, for those with any.
    wishes: FxHashMap<Page, Vec<Wish>>,
    /// When one node is full, new pages go to the next.
    spills: bool,
}

impl Placement {
    pub fn fix(&mut self, range: PageRange, tier: TierId) {
        self.fixed.push((range, tier));
    }

    pub fn may_move(&self, page: Page) -> bool {
        self.fixed_tier(page).is_none() && !self.wish(page).is_locked
    }

    pub fn spill_to_nodes(&mut self) {
        self.spills = true;
    }

    pub fn has_wishes(&self) -> bool {
        !self.wishes.is_empty()
    }

    pub fn wish(&self, page: Page) -> Wish {
        let chunk = chunk_around(page).start;
        (self.wishes.get(&chunk)).map_or_else(Wish::default, |it| it[page.index() - chunk.index()])
    }

    /// Returns whether that changes anything.
    pub fn set_wish(&mut self, page: Page, wish: Wish) -> bool {
        let (chunk, is_new) = (chunk_around(page).start, self.wish(page) != wish);
        if is_new {
            let none = || vec![Wish::default(); CHUNK_PAGES as usize];
            self.wishes.entry(chunk).or_insert_with(none)[page.index() - chunk.index()] = wish;
        }
        is_new
    }

    fn fixed_tier(&self, page: Page) -> Option<TierId> {
        let fixed = self.fixed.iter().find(|(range, _)| range.contains(page));
        fixed.map(|(_, tier)| *tier)
    }
}

/// Finds a place with room for one more page of the guest's, reclaiming if it must. Says when the
/// thread goes on. The room is the caller's for as long as it keeps the book locked.
pub(crate) fn admit(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    mut now: EmulatedInstant,
) -> Result<(Place, EmulatedInstant)> {
    loop {
        reclaim::stay_under_limit(vm, book)?;
        reclaim::step_cores(vm, book, now)?;
        let frames = book.pages.frames();
        if frames.free(Place::Dram) == 0 && frames.taken() > book.pages.counts().in_dram() {
            prepared::give_back_all(vm, book)?;
        }
        let (place, wish) = (
            choose(vm, book, page.into(), now),
            book.placement.wish(page),
        );
        if let Some(Place::Tier(tier)) = wish.place.filter(|it| wish.is_strict && *it != place) {
            return Err(Error::NodeFull(vm.pool.tier(tier).name.clone()));
        }
        if place == Place::Dram {
            now = reclaim::make_room(vm, book, now)?;
        }
        // Another thread may have taken the last page under the limit meanwhile.
        if book.pages.room_under_limit() > 0 {
            return Ok((place, now));
        }
    }
}

/// Of the policy's choices, a tier that has no room or holds no mapped pages is never taken.
pub(crate) fn choose(vm: &Vm, book: &mut Book, pages: PageRange, now: EmulatedInstant) -> Place {
    let (page, frames) = (pages.start, u64::from(pages.count));
    if let Some(tier) = book.placement.fixed_tier(page) {
        return Place::Tier(tier);
    }
    let wish = book.placement.wish(page);
    let site = book.pages.site(page);
    let first = wish.place.unwrap_or_else(|| {
        book.ask(now, |policy, status| {
            status.hide_room_under(frames);
            policy.place_from(site, pages.count, status)
        })
    });
    let has_room = |place: &Place| match place {
        Place::Tier(tier) if vm.pool.store(*tier).is_some() => false,
        _ => book.pages.frames().free(*place) >= frames,
    };
    let spills = book.placement.spills && !wish.is_strict;
    let nodes =
        (vm.pool.tier_ids()).filter(|tier| spills && vm.pool.tier(*tier).expose == Expose::Numa);
    let mut choices = [first, Place::Dram]
        .into_iter()
        .chain(nodes.map(Place::Tier));
    let place = choices.find(has_room).unwrap_or(Place::Dram);
    // A huge page that finds no room anywhere is placed again as small ones.
    if place != first && wish.place.is_none() && (frames == 1 || has_room(&place)) {
        book.advisor.tell(Intervention::PlacedElsewhere);
    }
    place
}
