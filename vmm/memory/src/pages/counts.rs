//! How many pages are in each state. Only [`super::Pages`] can change a count.

use tiervm_policies::{Place, Status};
use tiervm_units::{PAGE_BYTES, TierId};

use super::{Entry, Kind, State};
use crate::figures::snapshot::KindSnapshot;

#[derive(Clone, Copy, Default)]
pub(crate) struct TierCounts {
    pub pages: u64,
    pub peak_pages: u64,
    /// Slots whose pages are in DRAM as well.
    pub copies: u64,
}

#[derive(Clone, Copy, Default)]
struct Peaks {
    held: u64,
    in_dram: u64,
}

#[derive(Default)]
pub(crate) struct Counts {
    /// Pages of the guest's in any place.
    pub held: u64,
    /// Pages that the guest has written to an exposed swap tier. `held` leaves them out.
    pub swapped: u64,
    /// Pages of DAX devices that no VM had used before this one. `held` leaves them out too.
    pub dax: u64,
    /// Of all three together.
    pub peak_held: u64,
    pub anon_in_dram: u64,
    pub files_in_dram: u64,
    pub peak_dram: u64,
    pub prepared: u64,
    /// Pages in a tier that the last scan found cold.
    pub far_cold: u64,
    /// File pages that are dropped now.
    pub dropped: u64,
    /// The part of `held` that is page cache.
    files_held: u64,
    /// By [`Kind`].
    peaks: [Peaks; 2],
    tiers: Vec<TierCounts>,
}

impl Counts {
    pub(super) fn new(tiers: usize) -> Self {
        Self {
            tiers: vec![TierCounts::default(); tiers],
            ..Self::default()
        }
    }

    pub fn in_dram(&self) -> u64 {
        self.anon_in_dram + self.files_in_dram
    }

    pub fn tier(&self, tier: TierId) -> TierCounts {
        self.tiers[tier.index()]
    }

    pub fn snapshot(&self, kind: Kind) -> KindSnapshot {
        let ((held, in_dram), peaks) = (self.held_and_in_dram(kind), self.peaks[kind as usize]);
        KindSnapshot {
            held_bytes: held * PAGE_BYTES,
            peak_held_bytes: peaks.held * PAGE_BYTES,
            dram_bytes: in_dram * PAGE_BYTES,
            peak_dram_bytes: peaks.in_dram * PAGE_BYTES,
        }
    }

    fn held_and_in_dram(&self, kind: Kind) -> (u64, u64) {
        match kind {
            Kind::Anon => (
                self.held + self.swapped - self.files_held,
                self.anon_in_dram,
            ),
            Kind::File => (self.files_held, self.files_in_dram),
        }
    }

    pub(super) fn replace(&mut self, old: Entry, new: Entry) {
        self.add(old, -1);
        self.add(new, 1);
        self.raise_peaks();
    }

    pub(super) fn add_swapped(&mut self, tier: TierId, pages: i64) {
        self.swapped = self.swapped.wrapping_add_signed(pages);
        self.add_to_tier(tier, pages);
        self.raise_peaks();
    }

    pub(super) fn report(&self, status: &mut Status) {
        status.anon.dram_pages = self.anon_in_dram;
        status.file.dram_pages = self.files_in_dram;
        for (status, counts) in status.tiers.iter_mut().zip(&self.tiers) {
            status.pages = counts.pages;
        }
    }

    fn add(&mut self, entry: Entry, step: i64) {
        let add = |count: &mut u64| *count = count.wrapping_add_signed(step);
        match entry.state {
            State::Prepared | State::PreparedOn(_) => add(&mut self.prepared),
            State::Dropped => add(&mut self.dropped),
            State::DramWithCopy(tier) => add(&mut self.tiers[tier.index()].copies),
            _ => {}
        }
        if entry.is_far_and_cold() {
            add(&mut self.far_cold);
        }
        if let Some(place) = entry.state.place() {
            add(&mut self.held);
            if entry.kind() == Kind::File {
                add(&mut self.files_held);
            }
            match (place, entry.kind()) {
                (Place::Dram, Kind::Anon) => add(&mut self.anon_in_dram),
                (Place::Dram, Kind::File) => add(&mut self.files_in_dram),
                (Place::Tier(tier), _) => self.add_to_tier(tier, step),
            }
        }
    }

    fn add_to_tier(&mut self, tier: TierId, pages: i64) {
        let tier = &mut self.tiers[tier.index()];
        tier.pages = tier.pages.wrapping_add_signed(pages);
        tier.peak_pages = tier.peak_pages.max(tier.pages);
    }

    fn raise_peaks(&mut self) {
        self.peak_held = self.peak_held.max(self.held + self.swapped + self.dax);
        self.peak_dram = self.peak_dram.max(self.in_dram());
        for kind in [Kind::Anon, Kind::File] {
            let (held, in_dram) = self.held_and_in_dram(kind);
            let peaks = &mut self.peaks[kind as usize];
            (peaks.held, peaks.in_dram) = (peaks.held.max(held), peaks.in_dram.max(in_dram));
        }
    }
}

impl super::Pages {
    /// They have no entries, since they are no part of guest RAM.
    pub fn count_dax(&mut self, tier: TierId, pages: u32) {
        self.counts.dax += u64::from(pages);
        self.counts.add_to_tier(tier, pages.into());
        self.counts.raise_peaks();
    }
}

#[cfg(test)]
mod tests {
    use super::super::flag;
    use super::*;

    #[test]
    fn each_kind_has_its_own_pages_and_its_own_peaks() {
        let entry = |state, flags| Entry {
            state,
            flags,
            ..Entry::default()
        };
        let (none, far) = (Entry::default(), State::Mapped(TierId(0)));
        let (anon, file) = (entry(State::Dram, 0), entry(State::Dram, flag::FILE));
        let mut counts = Counts::new(1);
        for (pages, old, new) in [
            (9, none, file),
            (2, file, entry(far, flag::FILE)),
            (3, file, entry(State::Dropped, flag::FILE)),
            (1, file, anon),
            (4, none, anon),
            (2, anon, entry(State::Stored(TierId(0)), 0)),
            (1, anon, none),
        ] {
            (0..pages).for_each(|_| counts.replace(old, new));
        }
        let pages = |kind| {
            let it = counts.snapshot(kind);
            [
                it.held_bytes,
                it.peak_held_bytes,
                it.dram_bytes,
                it.peak_dram_bytes,
            ]
            .map(|bytes| bytes / PAGE_BYTES)
        };
        assert_eq!(pages(Kind::Anon), [4, 5, 2, 5]);
        assert_eq!(pages(Kind::File), [5, 9, 3, 9]);
        assert_eq!((counts.held, counts.peak_held), (9, 10));
    }
}
