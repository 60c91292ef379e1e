//! Naming the pages that are to move, within the room that there is.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Page, PageRange, nanos};

use crate::context::cost;
use crate::{Action, MoveCost, Moves, Place, Status, TierSet};

impl MoveCost {
    /// Our own round figures, for Linux's `migrate_pages` in batches.
    pub const USUAL: Self = Self {
        work: Duration::from_micros(2),
        stall: Duration::from_micros(1),
    };

    pub fn read(keys: &mut Settings) -> Result<Self, SettingError> {
        let doc = "The moving thread's time for each page, apart from the copy";
        let work = cost(keys, "move_cost", nanos(Self::USUAL.work), doc)?;
        let doc = "The time that the guest loses to each page that moves";
        let stall = cost(keys, "move_stall", nanos(Self::USUAL.stall), doc)?;
        Ok(Self { work, stall })
    }
}

/// The moves of one round. Demotions go first, to make room for the promotions.
pub struct MovePlan {
    /// DRAM and then each tier: the frames that will be free, and the pages that go there.
    places: Vec<(Place, u64, Vec<Page>)>,
}

impl MovePlan {
    pub fn new(tiers: TierSet, status: &Status) -> Self {
        let empty = |place| (place, status.free_at(place), Vec::new());
        Self {
            places: tiers.after_dram().map(empty).collect(),
        }
    }

    pub fn free_in_dram(&self) -> u64 {
        self.places[0].1
    }

    /// To the nearest tier with room. Returns whether there is one.
    pub fn demote(&mut self, pages: PageRange) -> bool {
        let count = u64::from(pages.count);
        let Some((_, free, going)) = self.places[1..].iter_mut().find(|it| it.1 >= count) else {
            return false;
        };
        *free -= count;
        going.push(pages.start);
        self.places[0].1 += count;
        true
    }

    /// Returns whether DRAM has room.
    pub fn promote(&mut self, pages: PageRange) -> bool {
        let (_, free, going) = &mut self.places[0];
        let Some(left) = free.checked_sub(pages.count.into()) else {
            return false;
        };
        *free = left;
        going.push(pages.start);
        true
    }

    /// Demotes from `victims` until so many frames are free. Returns whether they are.
    pub fn free_up(&mut self, frames: u64, mut victims: impl FnMut() -> Option<PageRange>) -> bool {
        while self.free_in_dram() < frames {
            if !victims().is_some_and(|victim| self.demote(victim)) {
                return false;
            }
        }
        true
    }

    pub fn into_actions(self, cost: MoveCost) -> Vec<Action> {
        let places = self.places.into_iter().rev();
        (places.filter(|(.., pages)| !pages.is_empty()))
            .map(|(to, _, pages)| Action::Move(Moves { pages, to, cost }))
            .collect()
    }
}
