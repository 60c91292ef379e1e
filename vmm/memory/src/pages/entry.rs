//! What is known about one page, in twelve bytes.

use tiervm_devices::Slot;
use tiervm_policies::{Contents, Place};
use tiervm_units::{Age, TierId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Untouched,
    /// Read and never written. The memfd has its zeros, write-protected, but the guest holds nothing.
    Zeros,
    /// Allocated ahead of a first touch that has not been seen yet; on a tier, if one is named.
    Prepared,
    PreparedOn(TierId),
    Dram,
    /// Unwritten since it was read from this tier, which still has it.
    DramWithCopy(TierId),
    Mapped(TierId),
    Stored(TierId),
    /// Has a DRAM frame in the model. The data stays in the tier so that the touch is seen.
    ReadAhead(TierId),
    /// A file page that was evicted.
    Dropped,
}

impl State {
    pub fn at(place: Place) -> Self {
        match place {
            Place::Dram => Self::Dram,
            Place::Tier(tier) => Self::Mapped(tier),
        }
    }

    pub fn prepared_at(place: Place) -> Self {
        match place {
            Place::Dram => Self::Prepared,
            Place::Tier(tier) => Self::PreparedOn(tier),
        }
    }

    /// A write would be its first touch.
    pub fn is_unwritten(self) -> bool {
        matches!(self, Self::Untouched | Self::Zeros)
    }

    pub fn is_resident(self) -> bool {
        use State::{Dram, DramWithCopy, Mapped};
        self.prepared_for().is_some() || matches!(self, Dram | DramWithCopy(_) | Mapped(_))
    }

    pub fn prepared_for(self) -> Option<Place> {
        match self {
            Self::Prepared => Some(Place::Dram),
            Self::PreparedOn(tier) => Some(Place::Tier(tier)),
            _ => None,
        }
    }

    /// Where the page counts, if the guest holds it.
    pub fn place(self) -> Option<Place> {
        match self {
            Self::Dram | Self::DramWithCopy(_) | Self::ReadAhead(_) => Some(Place::Dram),
            Self::Mapped(tier) | Self::Stored(tier) => Some(Place::Tier(tier)),
            Self::Untouched | Self::Zeros | Self::Dropped => None,
            Self::Prepared | Self::PreparedOn(_) => None,
        }
    }

    /// Where the page takes a frame: in DRAM, or on a byte-addressable tier.
    pub fn frame(self) -> Option<Place> {
        match self {
            Self::Stored(_) => None,
            _ => self.place().or(self.prepared_for()),
        }
    }

    /// The tier in which the page has a slot.
    pub fn store(self) -> Option<TierId> {
        match self {
            Self::DramWithCopy(tier) | Self::Stored(tier) | Self::ReadAhead(tier) => Some(tier),
            _ => None,
        }
    }
}

pub(crate) mod flag {
    /// Claimed by a thread that works on it with the book unlocked.
    pub const BUSY: u8 = 1;
    /// Touched since the last scan, though the tracker may no longer say so.
    pub const REFERENCED: u8 = 1 << 1;
    /// Touched since second-chance reclaim last passed, likewise.
    pub const YOUNG: u8 = 1 << 2;
    pub const FILE: u8 = 1 << 3;
    /// A file page that equals its file.
    pub const CLEAN: u8 = 1 << 4;
    /// Refused by a compressed tier, and unwritten since.
    pub const INCOMPRESSIBLE: u8 = 1 << 5;
    /// A clean file page that the memfd lacks: it has only been prefetched, or read by `read`
    /// straight from the host's file.
    pub const NO_DATA: u8 = 1 << 6;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Anon,
    File,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    pub state: State,
    pub age: Age,
    pub flags: u8,
    /// What these two hold follows from the state, and each meaning has its own methods.
    pub(super) slot_streak_or_epoch: u32,
    pub(super) turn_or_mapping: u32,
}

impl Entry {
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub fn is_busy(self) -> bool {
        self.has(flag::BUSY)
    }

    pub fn is_prepared(self) -> bool {
        self.state.prepared_for().is_some()
    }

    pub fn lacks_data(self) -> bool {
        self.state.is_resident() && self.has(flag::NO_DATA)
    }

    /// Its accessed bit says nothing.
    pub fn is_mapped_ahead(self) -> bool {
        self.is_prepared() && self.turn_or_mapping != 0
    }

    pub fn kind(self) -> Kind {
        if self.has(flag::FILE) {
            Kind::File
        } else {
            Kind::Anon
        }
    }

    pub fn contents(self) -> Contents {
        match (self.kind(), self.has(flag::INCOMPRESSIBLE)) {
            (Kind::File, _) => Contents::File,
            (Kind::Anon, true) => Contents::Incompressible,
            (Kind::Anon, false) => Contents::Anon,
        }
    }

    pub fn is_far_and_cold(self) -> bool {
        self.age >= Age::COLD && matches!(self.state.place(), Some(Place::Tier(_)))
    }

    /// For a state that has no slot.
    pub fn enter(&mut self, state: State) {
        self.enter_with(state, Slot(0));
    }

    pub fn enter_with(&mut self, state: State, slot: Slot) {
        (self.state, self.slot_streak_or_epoch) = (state, slot.0);
    }

    /// In [`State::store`].
    pub fn slot(self) -> Slot {
        Slot(self.slot_streak_or_epoch)
    }

    /// For a `Mapped` page, the scans in a row that saw it touched.
    pub fn streak(self) -> u32 {
        self.slot_streak_or_epoch
    }

    pub fn count_scan(&mut self, is_touched: bool) {
        self.slot_streak_or_epoch = self.streak().saturating_add(1) * u32::from(is_touched);
    }

    pub(super) fn prepared_in_epoch(self) -> u32 {
        self.slot_streak_or_epoch
    }

    pub(super) fn set_preparation(&mut self, epoch: u32, is_mapped: bool) {
        (self.slot_streak_or_epoch, self.turn_or_mapping) = (epoch, is_mapped.into());
    }

    /// How many pages had joined its queue in DRAM before it; or, once evicted, had been evicted.
    pub(super) fn turn(self) -> u32 {
        self.turn_or_mapping
    }

    pub(super) fn set_turn(&mut self, turn: u32) {
        self.turn_or_mapping = turn;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_takes_twelve_bytes() {
        assert_eq!(size_of::<Entry>(), 12);
    }
}
