//! Scaling a trace up to all the work that it stands for.

use std::sync::Arc;

use tiervm_units::Place;

use super::model::{Case, Latencies, PREFETCH_DISTANCE, Times};
use super::progress::Covered;
use super::study::Transcript;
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
    /// It is written, or read only in order to be.
    pub is_store: bool,
    /// Its index in [`super::Transcript::call_paths`].
    pub call_path: usize,
    /// Its share of what far memory would add, by how far it overlaps.
    pub weight: f64,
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
    /// More of the same, from after the trace.
    pub harvest: Vec<Transfer>,
    pub latencies: Latencies,
    pub transcript: Option<Arc<Transcript>>,
}

impl Transfer {
    /// How many like it are on their way at once.
    pub fn at_once(&self) -> f64 {
        match self.in_stream || self.writes {
            true => PREFETCH_DISTANCE.into(),
            false => 1.0,
        }
    }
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

    /// How many times over the measured part ran.
    pub fn scale(&self, covered: Covered) -> f64 {
        covered.modelled / self.took.of(Case::Host)
    }

    /// The measured transfers, which are the traffic that the cost stands for.
    pub fn samples(&self, covered: Covered) -> Vec<Sample> {
        self.spread(covered, self.transfers.iter())
    }

    /// The same traffic and stall, over the harvest as well.
    pub fn accesses(&self, covered: Covered) -> Vec<Sample> {
        self.spread(covered, self.transfers.iter().chain(&self.harvest))
    }

    fn spread<'a>(
        &self,
        covered: Covered,
        transfers: impl Iterator<Item = &'a Transfer> + Clone,
    ) -> Vec<Sample> {
        let cost = self.cost(covered);
        let weights = |transfer: &Transfer| {
            let latency =
                |place| self.latencies.of(place).one_way(transfer.writes) / transfer.at_once();
            (
                latency(Place::Dram),
                (latency(transfer.place) - latency(Place::Dram)).abs(),
            )
        };
        let in_dram: Span = transfers.clone().map(|it| weights(it).0).sum();
        let on_tiers: Span = transfers.clone().map(|it| weights(it).1).sum();
        let measured = self.transfers.len() as f64 / transfers.clone().count() as f64;
        let sample = |transfer: &Transfer| {
            let (dram, tier) = weights(transfer);
            let (weight, tier_delay) = (
                dram.share_of(in_dram),
                cost.tier_delay * tier.share_of(on_tiers),
            );
            Sample {
                instruction: transfer.instruction,
                address: transfer.address,
                place: transfer.place,
                writes: transfer.writes,
                is_store: transfer.is_store,
                call_path: transfer.call_path,
                weight,
                misses: self.scale(covered) * measured,
                stall: cost.dram_stall * weight + tier_delay,
                tier_delay,
            }
        };
        transfers.map(sample).collect()
    }
}
