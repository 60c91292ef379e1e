//! The frames that one VM takes from the pool, and the limits on its DRAM.

use std::sync::Arc;

use tiervm_policies::{Place, Status};
use tiervm_units::{PAGE_BYTES, SMALLEST_DRAM};

use crate::pool::Pool;

/// The pool's count of frames is always the sum of its VMs'.
pub(crate) struct Frames {
    pool: Arc<Pool>,
    profile_limit: u64,
    policy_limit: Option<u64>,
    /// In DRAM: pages held, pages prepared, and frames still being reclaimed.
    taken: u64,
    /// Pages ever charged to the DRAM limit.
    charged_pages: u64,
}

impl Frames {
    pub(super) fn new(pool: Arc<Pool>, profile_limit: u64) -> Self {
        Self {
            pool,
            profile_limit,
            policy_limit: None,
            taken: 0,
            charged_pages: 0,
        }
    }

    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// Under the tightest limit.
    pub fn free(&self, place: Place) -> u64 {
        let shared = self.pool.free_pages(place);
        match place {
            Place::Dram => shared.min(self.under_own_limit()),
            Place::Tier(_) => shared,
        }
    }

    /// The DRAM frames that the VM could still take if the pool had them.
    pub fn under_own_limit(&self) -> u64 {
        let limit = (self.profile_limit).min(self.policy_limit.unwrap_or(u64::MAX));
        limit.saturating_sub(self.taken)
    }

    /// Returns the limit that the policy had set before.
    pub fn set_policy_limit(&mut self, pages: Option<u64>) -> Option<u64> {
        let pages = pages.map(|pages| pages.max(SMALLEST_DRAM / PAGE_BYTES));
        std::mem::replace(&mut self.policy_limit, pages)
    }

    /// Keeps DRAM frames taken that no page is in, until the model says that they are free.
    pub fn hold_back(&mut self, frames: u64) {
        self.add(Place::Dram, frames.cast_signed());
    }

    pub fn let_go(&mut self, frames: u64) {
        self.add(Place::Dram, -frames.cast_signed());
    }

    /// A page has left one frame for another.
    pub(super) fn exchange(&mut self, old: Option<Place>, new: Option<Place>) {
        if old == new {
            return;
        }
        if let Some(place) = old {
            self.add(place, -1);
        }
        if let Some(place) = new {
            self.add(place, 1);
            self.charged_pages += u64::from(place == Place::Dram);
        }
    }

    pub(super) fn report(&self, status: &mut Status) {
        status.charged_pages = self.charged_pages;
        status.free_pages = self.free(Place::Dram);
        for (status, tier) in status.tiers.iter_mut().zip(self.pool.tier_ids()) {
            status.free_pages = self.free(Place::Tier(tier));
        }
    }

    fn add(&mut self, place: Place, frames: i64) {
        if place == Place::Dram {
            self.taken = self.taken.wrapping_add_signed(frames);
        }
        self.pool.count_frames(place, frames);
    }
}
