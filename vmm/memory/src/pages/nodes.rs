//! What a kernel knows of its page frames: which page each holds, and whether that is marked idle.
//!
//! A guest's page keeps its number wherever it goes, so frames are numbered here, afresh in each place.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use tiervm_policies::{Space, Span};
use tiervm_units::{Page, Place};

use super::table::Table;

#[derive(Clone, Copy, Default)]
struct Seat {
    frame: Option<(Place, u32)>,
    /// No touch has been seen since its accessed bit was cleared for a probe or a sweep.
    is_idle: bool,
}

#[derive(Default)]
struct Node {
    /// By frame.
    pages: Vec<Option<Page>>,
    free: BinaryHeap<Reverse<u32>>,
}

#[derive(Default)]
pub(crate) struct Nodes {
    nodes: BTreeMap<Place, Node>,
    seats: Table<Seat>,
}

impl Nodes {
    /// The page has its frame there now, or has none.
    pub fn seat(&mut self, page: Page, place: Option<Place>) {
        let old = self.seats.get(page).frame;
        if old.map(|(place, _)| place) == place {
            return;
        }
        if let Some((place, frame)) = old {
            let node = self.nodes.entry(place).or_default();
            node.pages[frame as usize] = None;
            node.free.push(Reverse(frame));
        }
        let frame = place.map(|place| (place, self.nodes.entry(place).or_default().take(page)));
        *self.seats.get_mut(page) = Seat {
            frame,
            is_idle: false,
        };
    }

    pub fn page_in(&self, place: Place, frame: u32) -> Option<Page> {
        *self.nodes.get(&place)?.pages.get(frame as usize)?
    }

    pub fn is_idle(&self, page: Page) -> bool {
        self.seats.get(page).is_idle
    }

    pub fn set_idle(&mut self, page: Page, is_idle: bool) {
        self.seats.get_mut(page).is_idle = is_idle;
    }

    /// In each place, the frames that have ever been taken.
    pub fn used(&self) -> impl Iterator<Item = Span> {
        self.nodes.iter().map(|(place, node)| Span {
            space: Space::Physical(*place),
            addresses: 0..node.end(),
        })
    }
}

impl Node {
    fn end(&self) -> u32 {
        self.pages.len().try_into().unwrap_or(u32::MAX)
    }

    fn take(&mut self, page: Page) -> u32 {
        let frame = self.free.pop().map_or(self.end(), |Reverse(frame)| frame);
        match self.pages.get_mut(frame as usize) {
            Some(free) => *free = Some(page),
            None => self.pages.push(Some(page)),
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;

    #[test]
    fn a_page_takes_the_lowest_free_frame_and_is_not_idle_there() {
        let (mut nodes, far) = (Nodes::default(), Place::Tier(TierId(0)));
        (10..14).for_each(|page| nodes.seat(Page(page), Some(Place::Dram)));
        nodes.set_idle(Page(12), true);
        nodes.seat(Page(12), Some(far));
        nodes.seat(Page(11), None);
        nodes.seat(Page(7), Some(Place::Dram));
        let in_dram = [0, 1, 2, 3, 4].map(|frame| nodes.page_in(Place::Dram, frame));
        let expected = [Some(10), Some(7), None, Some(13), None];
        assert_eq!(in_dram, expected.map(|page| page.map(Page)));
        assert_eq!(nodes.page_in(far, 0), Some(Page(12)));
        assert!(!nodes.is_idle(Page(12)));
    }
}
