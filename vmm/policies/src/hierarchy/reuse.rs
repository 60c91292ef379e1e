//! How often pages come back after being idle for each age, and what that would cost on a tier.

use std::time::Duration;

use tiervm_units::Age;

use crate::Scan;

/// What is left of a scan's evidence one scan later.
const MEMORY: f64 = 0.9;
const AGES: usize = Age::MAX.0 as usize + 1;

pub struct Reuse {
    /// Decayed sums: pages touched again by the age that they had reached, and the time watched.
    pages: [f64; AGES],
    seconds: f64,
}

impl Reuse {
    pub fn new() -> Self {
        Self {
            pages: [0.0; AGES],
            seconds: 0.0,
        }
    }

    pub fn observe(&mut self, scan: &Scan) {
        self.seconds = self.seconds * MEMORY + scan.covers.as_secs_f64();
        for (age, pages) in (0..=Age::MAX.0).map(Age).zip(&mut self.pages) {
            *pages = *pages * MEMORY + scan.promotions.at(age) as f64;
        }
    }

    /// The age from which pages may go to each page tier, given their latencies, nearest first.
    ///
    /// The farthest tier chooses first: it takes ever younger pages until their faults would use
    /// up its equal share of `pressure`. What it leaves unspent passes to the nearer ones.
    pub fn thresholds(&self, latencies: &[Duration], mut pressure: f64) -> Vec<Option<Age>> {
        let mut thresholds = vec![None; latencies.len()];
        let mut youngest = AGES;
        for (index, latency) in latencies.iter().enumerate().rev() {
            let kept_for_nearer = pressure * index as f64 / (index + 1) as f64;
            while youngest > Age::COLD.0.into() {
                let stall = self.pages[youngest - 1] * latency.as_secs_f64() / self.seconds;
                if pressure - stall < kept_for_nearer {
                    break;
                }
                pressure -= stall;
                youngest -= 1;
            }
            thresholds[index] = u8::try_from(youngest).ok().map(Age);
        }
        thresholds
    }
}
