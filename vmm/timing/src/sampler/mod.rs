//! What byte-addressable tiers cost a thread on the real clock, with no performance counters.
//!
//! The program runs untranslated on the host's memory. So at each sample the next few thousand
//! instructions are interpreted, which gives a *trace*, and a model of a core times that on the host's
//! memory and on the profile's. The work since the last sample is scaled by the ratio.
//!
//! - `activity` tells work from faults.
//! - `trace` follows the program as far as `effort` allows, `lines` and `hot` find which of its
//!   accesses miss, and `model` times it.
//! - `progress` finds how far loops really get.
//! - `cost` scales a trace up, and `accesses` makes a policy's samples of it.

mod accesses;
mod activity;
mod cost;
mod effort;
mod hot;
mod lines;
mod model;
mod program;
mod progress;
mod trace;

use std::ops::Range;

use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_cpu::{Device, LINE};
pub use tiervm_lookahead::{Registers, Vectors};
use tiervm_units::{PAGE_BYTES, Place};

pub use self::activity::is_faulting;
pub use self::cost::Sample;
use self::cost::{IN_FLIGHT, Traced};
pub use self::program::Program;
use self::progress::Progress;
use self::trace::Tracer;
use crate::{Host, Span};

/// The last trace stands in for this many in a row that could not be made. After that the program
/// may be doing anything, and its time is left as the host ran it.
const MOST_STAND_INS: u32 = 4;

/// The most pages that a search looks for, which takes the host a fifth of the time between traces.
const MOST_EXTRA_PAGES: f64 = 256.0;

/// The mean time between samples. It trades the sampler's overhead against its noise.
const INTERVAL: Span = Span::ms(2.0);

/// What a thread has run since its last sample.
#[derive(Clone, Copy, Debug)]
pub struct Sampled {
    /// Its time on a core, with the host's memory stalls and any faults.
    pub work: Span,
    pub had_faults: bool,
}

pub struct Estimate {
    pub samples: Vec<Sample>,
    /// The program could not be followed, or its loads could not.
    pub is_unattributed: bool,
}

pub struct Sampler {
    host: Host,
    /// Made at the first sample that needs it, which a short program never takes.
    tracer: Option<Box<Tracer>>,
    progress: Progress,
    /// The last trace that could be made, and how many could not since.
    last: Option<Traced>,
    lost_in_a_row: u32,
    random: SmallRng,
}

impl Sampler {
    pub fn new(host: Host) -> Self {
        Self {
            host,
            tracer: None,
            progress: Progress::default(),
            last: None,
            lost_in_a_row: 0,
            random: SmallRng::seed_from_u64(0),
        }
    }

    /// At random, so that no loop of the program's keeps step with the samples.
    pub fn next_interval(&mut self) -> Span {
        INTERVAL * self.random.random_range(0.5..1.5)
    }

    /// Finds the misses of the sampled work, as if all of it had been like what comes next. As far as
    /// possible there is a sample for each `period` of them.
    pub fn sample(
        &mut self,
        program: &mut impl Program,
        registers: &Registers,
        (sampled, period): (Sampled, Option<u32>),
        devices: Vec<Device>,
    ) -> Estimate {
        let tracer = (self.tracer).get_or_insert_with(|| Box::new(Tracer::new(self.host)));
        // With no counter to go by, the model's time on the host is taken to be right.
        let mut modelled = sampled.work;
        if let Some(took) = tracer.run(program, registers, &devices, &mut self.random) {
            let transfers = std::mem::take(&mut tracer.transfers);
            let seen = transfers.iter().filter(|transfer| !transfer.writes).count() as f64;
            let missing = period.map_or(0.0, |it| {
                seen * (sampled.work / took.on_host / f64::from(it) - 1.0)
            });
            #[expect(clippy::cast_possible_truncation, reason = "whole pages")]
            let extra_pages = match missing >= 1.0 {
                true => tracer.search_for_pages(program, missing.min(MOST_EXTRA_PAGES) as usize),
                false => Vec::new(),
            };
            let covered = self
                .progress
                .covered(&tracer.counters, took.on_host, &sampled);
            modelled = covered.unwrap_or(modelled);
            self.last = Some(Traced {
                took,
                is_blind: tracer.is_blind,
                transfers,
                extra_pages,
                devices,
            });
            self.lost_in_a_row = 0;
        } else {
            self.lost_in_a_row += 1;
            self.last.take_if(|_| self.lost_in_a_row > MOST_STAND_INS);
        }
        // Among faults, addresses are unknown for want of the pages that they are read from.
        let is_blind = self
            .last
            .as_ref()
            .is_none_or(|it| it.is_blind && !sampled.had_faults);
        Estimate {
            samples: (self.last.as_ref())
                .map_or_else(Vec::new, |it| it.samples(modelled / it.took.on_host)),
            is_unattributed: is_blind || self.lost_in_a_row > 0,
        }
    }

    /// One for each page's loads and one for its stores, and of those one for `period` misses.
    pub fn thin(&mut self, samples: &[Sample], period: u32) -> Vec<Sample> {
        accesses::thin(accesses::by_page(samples), period.into(), &mut self.random)
    }

    /// The misses on tiers of a copy that the VMM makes. Each page's part of it is taken to be as cached as
    /// one of its lines.
    pub fn copy(
        &mut self,
        program: &mut impl Program,
        range: Range<u64>,
        writes: bool,
        devices: &[Device],
    ) -> Vec<Sample> {
        Self::copy_missing(range, writes, devices, |part| {
            // Not the same line of each page, which a prefetcher would fetch ahead of the timed load.
            let timed = self.random.random_range(part.clone());
            let place = program.place(part.start).filter(|it| *it != Place::Dram)?;
            (program.time_load(timed)? > self.host.slowest_hit).then_some(place)
        })
    }

    /// The same where `missed_in` says for each page's part whether it misses, and where. Such a part
    /// streams after its first line.
    pub fn copy_missing(
        range: Range<u64>,
        writes: bool,
        devices: &[Device],
        mut missed_in: impl FnMut(Range<u64>) -> Option<Place>,
    ) -> Vec<Sample> {
        let (mut samples, mut address) = (Vec::new(), range.start);
        while address < range.end {
            let end = range.end.min((address / PAGE_BYTES + 1) * PAGE_BYTES);
            if let Some(place @ Place::Tier(_)) = missed_in(address..end) {
                let misses = (end - address).div_ceil(LINE) as f64;
                let [_, extra] = cost::latencies(devices, place, writes);
                let tier_delay = extra * (1.0 + (misses - 1.0) / IN_FLIGHT);
                samples.push(Sample {
                    address,
                    place,
                    writes,
                    is_store: writes,
                    misses,
                    stall: Span::ZERO,
                    tier_delay,
                });
            }
            address = end;
        }
        samples
    }
}
