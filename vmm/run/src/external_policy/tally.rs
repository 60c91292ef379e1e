//! Whatever makes a run less the work of its external policy than it seems.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::{Value, json};
use tiervm_policies::Intervention;

/// Missed scans get a warning beyond this number and this share.
const FEW_MISSED: u64 = 2;
const NOTABLE_MISSED: f64 = 0.25;

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counted by the pager's threads.
#[derive(Default)]
pub struct Tally {
    /// A greeting of version 3 is one, since it places pages.
    pub decisions: Count,
    pub scans: Count,
    pub missed_scans: Count,
    /// Batches that `lru` has evicted for a policy of version 1 or 2, which had set no limit.
    pub stand_ins: Count,
    placed_elsewhere: Count,
    skipped_moves: Count,
    file_drops: Count,
    lifted_limits: Count,
}

impl Tally {
    pub fn count(&self, intervention: Intervention) {
        match intervention {
            Intervention::PlacedElsewhere => &self.placed_elsewhere,
            Intervention::SkippedMove => &self.skipped_moves,
            Intervention::DroppedFilePages => &self.file_drops,
            Intervention::LiftedLimit => &self.lifted_limits,
        }
        .add_one();
    }

    pub fn interventions(&self) -> Value {
        json!({
            "placed_elsewhere": self.placed_elsewhere.get(),
            "skipped_moves": self.skipped_moves.get(),
            "file_drops": self.file_drops.get(),
            "lifted_limits": self.lifted_limits.get(),
        })
    }

    pub fn caveat(&self) -> Option<String> {
        let (all, missed) = (self.scans.get(), self.missed_scans.get());
        let is_slow = missed > FEW_MISSED && missed as f64 > all as f64 * NOTABLE_MISSED;
        let slow = is_slow.then(|| {
            format!(
                "answered too slowly to be sent {missed} of {all} scans; make it faster, lower \
                 time.scale or raise tracker.period"
            )
        });
        let others = [
            (
                &self.stand_ins,
                "let DRAM fill, and `lru` evicted for it at no cost",
                "use the protocol's version 3, in which it places new pages and reclaims itself",
            ),
            (
                &self.placed_elsewhere,
                "sent a new page where there was no room, and that went elsewhere",
                "name more places in its rule's `to`",
            ),
            (
                &self.file_drops,
                "freed nothing of a full DRAM, and file pages were dropped for it at no cost",
                "give it an order `at_limit`, or raise dram.capacity",
            ),
            (
                &self.lifted_limits,
                "set a limit on DRAM that could not be kept, and that was lifted",
                "give it an order `at_limit` that can free enough",
            ),
        ];
        let others = others.into_iter().filter(|(count, ..)| count.get() > 0);
        let others = others.map(|(count, what, cure)| format!("{what} ({}×); {cure}", count.get()));
        let all = Vec::from_iter(slow.into_iter().chain(others));
        (!all.is_empty()).then(|| format!("the external policy {}", all.join(". It also ")))
    }
}
