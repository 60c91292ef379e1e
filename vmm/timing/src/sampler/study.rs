//! What a trace would have taken on slower memory, for advice.
//!
//! Further modelled cores run the same instructions. Each has two cases to spare, so one core
//! tries two latencies. The last has every other page far: where misses overlap, the slowest sets
//! the pace, and half the pages cost more than half the delay.

use std::ops::Range;

use tiervm_lookahead::Step;
use tiervm_units::{PAGE_BYTES, Place, TierId};

use super::calls::CallPath;
use super::lines::Source;
use super::model::{Case, Core, HostNow, Latencies, Latency, Times, Touch};
use super::trace::{Transfer, between};
use crate::{Host, Span};

/// The latencies that are tried, over DRAM's. They lie closest where a prefetcher stops hiding them.
pub const LATENCY_FACTORS: [f64; 8] = [1.35, 1.75, 2.25, 3.0, 4.0, 5.5, 7.5, 10.0];
/// The one that is tried with every other page.
const HALF_FAR: usize = 2;
const CORES: usize = LATENCY_FACTORS.len() / 2 + 1;
/// With less on either side, a trace does not tell what sharing its misses out does.
const MIXED: Range<f64> = 0.15..0.85;

#[derive(Clone, Debug, Default)]
pub struct Studied {
    /// What each of [`LATENCY_FACTORS`] adds with every page far.
    pub delays: [Span; LATENCY_FACTORS.len()],
    /// With a share `x` of the misses far, the share of that delay is `x + 4 × bend × x × (1 − x)`.
    pub bend: f64,
    pub call_paths: Vec<CallPath>,
}

impl Studied {
    pub(super) fn scaled(mut self, factor: f64) -> Self {
        self.delays = self.delays.map(|delay| delay * factor);
        self
    }
}

pub struct Study {
    dram: Span,
    cores: [Core; CORES],
    /// When each instruction retired on each core, after a first entry for the start.
    retired: Vec<[Times; CORES]>,
    took: [Times; CORES],
    touches: Vec<Touch>,
}

/// At random, but the same for all of a page.
fn is_in_far_half(address: u64) -> bool {
    (address / PAGE_BYTES).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 63 == 1
}

impl Study {
    pub fn new(host: &Host, dram: Span) -> Self {
        Self {
            dram,
            cores: std::array::from_fn(|_| Core::new(host)),
            retired: Vec::new(),
            took: [Times::ZERO; CORES],
            touches: Vec::new(),
        }
    }

    pub fn start(&mut self, latencies: &Latencies, host: HostNow) {
        let slower = |index: usize| Latency {
            read: self.dram * LATENCY_FACTORS[index],
            write: self.dram * LATENCY_FACTORS[index],
        };
        for (index, core) in self.cores.iter_mut().enumerate() {
            let (dram, tier) = match index + 1 == CORES {
                true => (latencies.dram, slower(HALF_FAR)),
                false => (slower(2 * index), slower(2 * index + 1)),
            };
            let tried = Latencies {
                dram,
                tiers: vec![tier],
                ..*latencies
            };
            core.start(&tried, host);
        }
        self.retired.clear();
        self.retired.push([Times::ZERO; CORES]);
    }

    pub fn run(&mut self, step: &Step, touches: &[Touch]) {
        let (cores, placed) = (&mut self.cores, &mut self.touches);
        placed.clear();
        placed.extend_from_slice(touches);
        self.retired.push(std::array::from_fn(|index| {
            for touch in placed.iter_mut() {
                if let Source::Memory(miss) = &mut touch.source {
                    miss.place = match index + 1 < CORES || is_in_far_half(touch.address) {
                        true => Place::Tier(TierId(0)),
                        false => Place::Dram,
                    };
                }
            }
            cores[index].run(step, placed)
        }));
    }

    /// The measured part lies between these times of the host's, which are the same on every core.
    pub fn measure(&mut self, part: Range<f32>) {
        let at = |mark: f32, core: usize| {
            let later = &self.retired[1..];
            let index = later.partition_point(|it| it[0][Case::Host] <= mark);
            let after = later.get(index).unwrap_or(&self.retired[index]);
            between(self.retired[index][core], after[core], mark)
        };
        self.took = std::array::from_fn(|core| at(part.end, core) - at(part.start, core));
    }

    pub fn result(&self, transfers: &[Transfer], call_paths: &[CallPath]) -> Studied {
        let halved = self.took[CORES - 1];
        let added = |took: Times, case| took.of(case) - halved.of(Case::AllDram);
        let delays = std::array::from_fn(|index| {
            added(
                self.took[index / 2],
                [Case::AllDram, Case::Profile][index % 2],
            )
        });
        let weight = |transfer: &Transfer| transfer.at_once().recip();
        let far = transfers.iter().filter(|it| is_in_far_half(it.address));
        let share = far.map(weight).sum::<f64>() / transfers.iter().map(weight).sum::<f64>();
        let delayed = added(halved, Case::Profile).share_of(delays[HALF_FAR]);
        let bend = match MIXED.contains(&share) && delays[HALF_FAR] > Span::ZERO {
            true => (delayed.clamp(0.0, 1.0) - share) / (4.0 * share * (1.0 - share)),
            false => 0.0,
        };
        Studied {
            delays,
            bend,
            call_paths: call_paths.to_vec(),
        }
    }
}
