//! How seldom a thread may be traced: one whose traces all say the same needs few.

use crate::Span;
use crate::sampler::{Basis, Cost};

/// Traces agree if their stalls in DRAM and on tiers differ by under this share of their time.
/// The mean of the many that it takes to back off is then good to about a percent.
const AGREEMENT: f64 = 0.1;
/// Stalls under this share of the time do not count as waiting for memory.
const NEGLIGIBLE: f64 = 0.02;
/// After twice this much work with traces that agree, they come half as often, and so on. When the
/// thread then changes, about 1% of that work is mistaken for what follows.
const STEADY_WORK: Span = Span::ms(128.0);
/// The limits, for a thread that stalls and for one that does not. A stall is shown only after the
/// trace that finds it, so the first one's clock lags by a window.
const RAREST_WITH_STALLS: f64 = 4.0;
const RAREST: f64 = 16.0;
/// What is left of the steady work after a trace that disagrees.
const KEPT: f64 = 0.5;

#[derive(Default)]
pub(super) struct Steadiness {
    work: Span,
    /// The shares of the last trace's time that were stalls in DRAM and on tiers.
    stalls: [f64; 2],
    is_counted: bool,
}

impl Steadiness {
    /// Takes in a trace that stood for `work`.
    pub fn note(&mut self, work: Span, cost: Cost, basis: Basis) {
        self.is_counted = basis == Basis::Counter;
        let stalls = [cost.dram_stall, cost.tier_delay].map(|it| it.share_of(cost.total()));
        let before = std::mem::replace(&mut self.stalls, stalls);
        self.work = match (0..2).all(|it| (stalls[it] - before[it]).abs() < AGREEMENT) {
            true => self.work + work,
            false => self.work.min(STEADY_WORK * RAREST_WITH_STALLS) * KEPT,
        };
    }

    /// The factor on the time to the next trace. A guest that reads its clock would see stalls lag,
    /// and with no counter each sample is also needed to time a miss.
    pub fn rarer(&self, reads_its_clock: bool) -> f64 {
        let most = match self.stalls.iter().all(|share| share.abs() < NEGLIGIBLE) {
            true => RAREST,
            false if reads_its_clock || !self.is_counted => 1.0,
            false => RAREST_WITH_STALLS,
        };
        (self.work / STEADY_WORK).clamp(1.0, most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(steadiness: &mut Steadiness, traces: u32, tier_delay: f64) -> [f64; 2] {
        let work = Span::ms(2.0);
        let cost = Cost {
            tier_delay: work * tier_delay,
            ..Cost::of_work(work)
        };
        (0..traces).for_each(|_| steadiness.note(work, cost, Basis::Counter));
        [false, true].map(|reads| steadiness.rarer(reads))
    }

    #[test]
    fn traces_grow_rare_while_they_agree_and_frequent_again_at_a_change() {
        let steadiness = &mut Steadiness::default();
        assert_eq!(after(steadiness, 60, 0.0), [1.0, 1.0]);
        assert_eq!(after(steadiness, 2000, 0.0), [RAREST, RAREST]);
        assert_eq!(after(steadiness, 1, 1.0), [2.0, 1.0]);
        assert_eq!(after(steadiness, 1, 2.0), [1.0, 1.0]);
        assert_eq!(after(steadiness, 2000, 2.0), [RAREST_WITH_STALLS, 1.0]);
        steadiness.is_counted = false;
        assert_eq!(steadiness.rarer(false), 1.0);
    }
}
