//! Scaling a trace up to all the work that it stands for.

use tiervm_units::Place;

use super::model::{Case, Latencies, PREFETCH_DISTANCE, Times};
use super::progress::Covered;
use super::trace::Transfer;
use crate::Span;

/// How much less exactly the model knows the host's core than its memory, which is measured.
const CORE_IS_ROUGHER: f64 = 2.0;

/// What some work takes on the profile's memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// If nothing missed the caches.
    pub work: Span,
    /// What misses add to that in DRAM, and what the tiers add to those.
    pub dram_stall: Span,
    pub tier_delay: Span,
}

impl Cost {
    pub fn total(&self) -> Span {
        self.work + self.dram_stall + self.tier_delay
    }

    /// Work that misses nothing, or whose misses stay as they were on the host.
    pub fn of_work(work: Span) -> Self {
        Self {
            work,
            ..Self::default()
        }
    }
}

/// What a [`Cost`] rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// A trace, and a counter that says how much of the program ran.
    Counter,
    /// A trace, and the model's time for it on the host.
    Model,
    /// The program could not be followed, or its loads could not.
    Unattributed,
}

/// One line that was seen to cross to or from memory, and all that it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub instruction: u64,
    pub address: u64,
    pub place: Place,
    pub writes: bool,
    /// Each moves a [`LINE`].
    pub misses: f64,
    /// Its share of the DRAM stall and of the tier delay, by its latency and how far it overlaps.
    pub stall: Span,
    pub tier_delay: Span,
}

/// The measured part of a trace.
pub struct Traced {
    pub took: Times,
    /// Most of the loads that may have missed had unknown addresses.
    pub is_blind: bool,
    pub transfers: Vec<Transfer>,
    pub latencies: Latencies,
}

impl Traced {
    /// Where the host took longer than the model says, either its core or its memory is slower than
    /// was thought. This much of that is put down to the core, as for two independent errors.
    pub fn core_blame(&self) -> f64 {
        let share = (self.took.of(Case::NoMisses) / self.took.of(Case::Host)).clamp(0.0, 1.0);
        let core = (share * CORE_IS_ROUGHER).powi(2);
        core / (core + (1.0 - share).powi(2))
    }

    pub fn cost(&self, covered: Covered) -> Cost {
        let scaled = |case| covered.modelled * (self.took.of(case) / self.took.of(Case::Host));
        // The host's core is the guest's, so its part stays in the result.
        let unexplained = (covered.work - covered.modelled) * self.core_blame();
        Cost {
            work: (scaled(Case::NoMisses) + unexplained).positive(),
            dram_stall: scaled(Case::AllDram) - scaled(Case::NoMisses),
            tier_delay: scaled(Case::Profile) - scaled(Case::AllDram),
        }
    }

    pub fn samples(&self, covered: Covered) -> Vec<Sample> {
        let cost = self.cost(covered);
        let weights = |transfer: &Transfer| {
            let overlaps = transfer.in_stream || transfer.writes;
            let at_once = if overlaps { PREFETCH_DISTANCE } else { 1 };
            let latency =
                |place| self.latencies.of(place).one_way(transfer.writes) / f64::from(at_once);
            (
                latency(Place::Dram),
                (latency(transfer.place) - latency(Place::Dram)).abs(),
            )
        };
        let in_dram: Span = self.transfers.iter().map(|it| weights(it).0).sum();
        let on_tiers: Span = self.transfers.iter().map(|it| weights(it).1).sum();
        let sample = |transfer: &Transfer| {
            let (dram, tier) = weights(transfer);
            let tier_delay = cost.tier_delay * tier.share_of(on_tiers);
            Sample {
                instruction: transfer.instruction,
                address: transfer.address,
                place: transfer.place,
                writes: transfer.writes,
                misses: covered.modelled / self.took.of(Case::Host),
                stall: cost.dram_stall * dram.share_of(in_dram) + tier_delay,
                tier_delay,
            }
        };
        self.transfers.iter().map(sample).collect()
    }
}
