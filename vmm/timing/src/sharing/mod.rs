//! What a VM's threads cannot do at once, though the host runs them one after another.
//!
//! Threads run ahead of each other, so they seldom meet where real ones would. Each *stretch* of a thread's
//! is therefore checked afterwards against what the others have done at the same emulated time.

pub mod dax;
mod lines;
mod locks;
mod pages;

use std::ops::Range;

use rustc_hash::FxHashMap;
use tiervm_units::{Calendar, EmulatedInstant};

pub use lines::{LineCosts, Lines};
pub use locks::{Holder, Locks};
pub use pages::Arrivals;

/// Time that is taken over a stretch is booked in pieces of this many nanoseconds.
const PIECE: u64 = 4_000;
const REMEMBERED: usize = 2048;
/// What takes less than one such part of a stretch keeps nobody waiting.
const NEGLIGIBLE: u64 = 100;
/// A table is cleared of what has not been used for so many nanoseconds, whenever it has doubled.
const STALE: u64 = 100_000_000;
const SMALL_TABLE: usize = 1024;

/// Entries that are dropped when they have long been unused.
struct Recent<T> {
    entries: FxHashMap<u64, (EmulatedInstant, T)>,
    kept: usize,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self {
            entries: FxHashMap::default(),
            kept: 0,
        }
    }
}

impl<T> Recent<T> {
    fn entry(&mut self, key: u64, now: EmulatedInstant, new: impl FnOnce() -> T) -> &mut T {
        if self.entries.len() > SMALL_TABLE.max(2 * self.kept) {
            self.entries
                .retain(|_, (used, _)| used.0.saturating_add(STALE) > now.0);
            self.kept = self.entries.len();
        }
        let (used, entry) = self.entries.entry(key).or_insert_with(|| (now, new()));
        *used = now.max(*used);
        entry
    }
}

/// Books so many nanoseconds of something that one thread has at a time, evenly over `during`. Returns when
/// the thread is through.
fn take_in_turn(
    table: &mut Recent<Calendar>,
    key: u64,
    time: u64,
    during: Range<EmulatedInstant>,
) -> EmulatedInstant {
    if time.saturating_mul(NEGLIGIBLE) < during.end.0.saturating_sub(during.start.0) {
        return during.end;
    }
    let calendar = table.entry(key, during.end, || Calendar::new(REMEMBERED));
    EmulatedInstant(calendar.spread(time, during.start.0..during.end.0, PIECE)).max(during.end)
}
