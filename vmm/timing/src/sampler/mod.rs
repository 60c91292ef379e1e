//! What a thread was doing when its timer interrupted it, with no performance counters.
//!
//! The program runs on the host's memory, and its time must be that on the profile's. So at each
//! sample the next few thousand instructions are interpreted, which gives a *trace*, and a model of
//! a core times the trace on both. The work since the last sample is scaled by the ratio.
//!
//! - `activity` tells work from faults, which is what the clock needs.
//! - `trace` follows the program as far as `effort` allows, `lines` and `hot` find which of its
//!   accesses miss, and `model` times it.
//! - `host_miss` measures what a miss takes on the host, and `progress` how far loops really get.
//! - `cost` scales a trace up, and `accesses` makes a policy's samples of it.
//! - `study` times it on other memory too, and `calls` tells where in the program its misses are.

mod accesses;
mod activity;
mod calls;
mod cost;
mod effort;
mod host_miss;
mod hot;
mod lines;
mod model;
mod program;
mod progress;
mod study;
mod trace;

use std::ops::Range;
use std::sync::Arc;

use rand::{Rng, SeedableRng, rngs::SmallRng};
pub use tiervm_lookahead::{Registers, Vectors};
use tiervm_units::{PAGE_BYTES, Place};

pub use self::accesses::by_page;
pub use self::activity::Activity;
use self::activity::FaultSites;
pub use self::calls::CallPath;
use self::cost::Traced;
pub use self::cost::{Basis, Cost, Sample};
pub use self::host_miss::GuestProbe;
use self::host_miss::HostMiss;
use self::model::{Case, HostNow, PREFETCH_DISTANCE};
pub use self::model::{Latencies, Latency};
pub use self::program::{LINE, Program};
use self::progress::{Covered, Marks, Progress};
pub use self::study::{LATENCY_FACTORS, Studied, Study, Transcript};
use self::trace::Tracer;
use crate::clock::{RecentFaults, Sampled};
use crate::{Host, Span};

/// The last trace stands in for this many in a row that could not be made. After that the program
/// may be doing anything, and its time is left as the host ran it.
const MOST_STAND_INS: u32 = 4;
/// A program may get less done in a cycle than the model would: the host's core may be shared, or
/// narrower. So the model's cycle follows what counters show, by this share of the way at each
/// sample, and stays within these multiples of the host's.
const CYCLE_GAIN: f64 = 0.25;
const CYCLES: Range<f64> = 0.5..4.0;
/// A trace fetches lines for a few percent of the work up to the next one, and never for this much.
const MOST_SPARED: f64 = 0.1;
/// The most pages that a harvest looks for, which takes the host a fifth of the time between traces.
const MOST_HARVESTED: f64 = 256.0;

/// What a thread's traces are wanted for, beside its time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wanted {
    /// [`Findings::accesses`], as far as possible one for this many misses.
    pub sample_period: Option<u32>,
    pub transcript: bool,
}

/// What a stretch of a thread's work costs.
pub struct Findings {
    pub sampled: Sampled,
    pub cost: Cost,
    pub samples: Vec<Sample>,
    /// The same misses, told by more samples.
    pub accesses: Vec<Sample>,
    /// With how many times over its measured part ran.
    pub transcript: Option<(Arc<Transcript>, f64)>,
    pub basis: Basis,
}

pub struct Sampler {
    host: Host,
    pub wanted: Wanted,
    fault_sites: FaultSites,
    /// Made at the first sample that needs it, which a short program never takes.
    tracer: Option<Box<Tracer>>,
    host_miss: HostMiss,
    cycle: Span,
    progress: Progress,
    /// The last trace that could be made, and how many could not since.
    last: Option<Traced>,
    lost_in_a_row: u32,
    /// The stalls that the trace before it spared the program, by fetching its lines for it.
    spared: Span,
    /// The work that it stands for, while that awaits a second look.
    pending: Option<(Sampled, Marks)>,
    probe: Option<GuestProbe>,
    random: SmallRng,
}

impl Sampler {
    pub fn new(host: Host) -> Self {
        Self {
            host,
            wanted: Wanted::default(),
            fault_sites: FaultSites::default(),
            tracer: None,
            host_miss: HostMiss::new(host),
            cycle: host.cycle,
            progress: Progress::default(),
            last: None,
            lost_in_a_row: 0,
            spared: Span::ZERO,
            pending: None,
            probe: None,
            random: SmallRng::seed_from_u64(0),
        }
    }

    pub fn activity(
        &mut self,
        program: &mut impl Program,
        registers: &Registers,
        recent: RecentFaults,
    ) -> Activity {
        (self.fault_sites).classify(program, registers, recent, &mut self.random)
    }

    /// A load for the guest to time as it goes on after a trace.
    pub fn take_probe(&mut self) -> Option<GuestProbe> {
        self.probe.take()
    }

    /// Takes in what the last [`GuestProbe`] took.
    pub fn note_guest_probe(&mut self, time: Span) {
        self.host_miss.note_probe(time);
    }

    /// Finds what the sampled work costs, as if all of it had been like what comes next.
    ///
    /// None if that should wait for [`Self::second_look`], which must come before the next call.
    pub fn sample(
        &mut self,
        program: &mut impl Program,
        registers: &Registers,
        sampled: Sampled,
        latencies: Latencies,
    ) -> Option<Findings> {
        let tracer = (self.tracer).get_or_insert_with(|| Box::new(Tracer::new(self.host)));
        let host = HostNow {
            cycle: self.cycle,
            streamed_line: self.host_miss.streamed_line(),
            misses: self.host_miss.times(),
        };
        self.spared = tracer.stalls_on_host();
        tracer.transcript = (self.wanted.transcript).then(|| Transcript::new(&latencies, host));
        let took = tracer.run(program, registers, &latencies, host, &mut self.random);
        self.probe = self.host_miss.next_probe(program, tracer.scattered_miss());
        if tracer.transfers.iter().any(|transfer| transfer.in_stream) {
            self.host_miss
                .note_streamed_line(program.time_streamed_line());
        }
        let Some(took) = took else {
            self.lost_in_a_row += 1;
            self.last.take_if(|_| self.lost_in_a_row > MOST_STAND_INS);
            return Some(self.findings(sampled, None));
        };
        self.lost_in_a_row = 0;
        let (transfers, on_host) = (std::mem::take(&mut tracer.transfers), took.of(Case::Host));
        let seen = transfers.iter().filter(|transfer| !transfer.writes).count() as f64;
        let missing = self.wanted.sample_period.map_or(0.0, |period| {
            seen * (sampled.work / on_host / f64::from(period) - 1.0)
        });
        #[expect(clippy::cast_possible_truncation, reason = "whole pages")]
        let harvest = match missing >= 1.0 {
            true => tracer.harvest(program, missing.min(MOST_HARVESTED) as usize),
            false => Vec::new(),
        };
        let transcript = (tracer.transcript.take())
            .map(|it| Arc::new(it.ended(&transfers, tracer.calls.take_paths())));
        self.last = Some(Traced {
            took,
            is_blind: tracer.is_blind,
            transfers,
            harvest,
            latencies,
            transcript,
        });
        let covered = self.progress.covered(&tracer.counters, on_host, &sampled);
        // Where memory makes no difference, neither does the number of iterations.
        let matters = took.0.iter().any(|time| *time != took[Case::Host]);
        if covered.is_none()
            && matters
            && !sampled.had_faults
            && let Some(marks) = self.progress.marks(&tracer.counters, on_host)
        {
            self.pending = Some((sampled, marks));
            return None;
        }
        Some(self.findings(sampled, covered))
    }

    /// One for each page's loads and one for its stores, and of those one for `period` misses.
    pub fn thin(&mut self, accesses: &[Sample], period: u32) -> Vec<Sample> {
        accesses::thin(by_page(accesses), period.into(), &mut self.random)
    }

    pub fn awaits_second_look(&self) -> bool {
        self.pending.is_some()
    }

    /// Gives the findings that [`Self::sample`] held back, if any. `work` is what the thread has run
    /// since then, if that is known well.
    pub fn second_look(
        &mut self,
        program: &mut impl Program,
        registers: &Registers,
        work: Option<Span>,
    ) -> Option<Findings> {
        let (sampled, marks) = self.pending.take()?;
        let ratio = work.zip(self.tracer.as_mut()).and_then(|(work, tracer)| {
            tracer.glance(program, registers, |address, value| {
                marks.read(address, value, work)
            })
        });
        let covered = ratio.map(|ratio| Covered {
            modelled: sampled.work * ratio,
            work: sampled.work,
        });
        Some(self.findings(sampled, covered))
    }

    /// With no counter to go by, the model's time on the host is taken to be right.
    fn findings(&mut self, sampled: Sampled, counted: Option<Covered>) -> Findings {
        let mut found = Findings {
            sampled,
            cost: Cost::of_work(sampled.work),
            samples: Vec::new(),
            accesses: Vec::new(),
            transcript: None,
            basis: Basis::Unattributed,
        };
        let Some(traced) = &self.last else {
            return found;
        };
        // Among faults, addresses are unknown for want of the pages that they are read from.
        if self.lost_in_a_row == 0 && (!traced.is_blind || sampled.had_faults) {
            found.basis = counted.map_or(Basis::Model, |_| Basis::Counter);
        }
        let work = sampled.work + self.spared.min(sampled.work * MOST_SPARED);
        let covered = counted.unwrap_or(Covered {
            modelled: work,
            work,
        });
        (found.cost, found.samples) = (traced.cost(covered), traced.samples(covered));
        if self.wanted.sample_period.is_some() {
            found.accesses = traced.accesses(covered);
        }
        found.transcript = (traced.transcript.clone()).map(|it| (it, traced.scale(covered)));
        // Beside scattered misses a slow core cannot be told from misses that overlap less.
        let is_telling = traced.transfers.iter().all(|transfer| transfer.in_stream);
        let goal = match is_telling && !sampled.had_faults {
            true => self.cycle * (covered.work / covered.modelled).powf(traced.core_blame()),
            false if is_telling => self.cycle,
            false => self.host.cycle,
        };
        let (least, most) = (self.host.cycle * CYCLES.start, self.host.cycle * CYCLES.end);
        self.cycle += (goal.clamp(least, most) - self.cycle) * CYCLE_GAIN;
        found
    }

    /// What tiers add to a copy that the VMM is about to make. Each page's part of it is taken to be
    /// as cached as one of its lines.
    pub fn copy(
        &mut self,
        program: &mut impl Program,
        range: Range<u64>,
        writes: bool,
        latencies: &Latencies,
    ) -> (Cost, Vec<Sample>) {
        Self::copy_missing(range, writes, latencies, |part| {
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
        latencies: &Latencies,
        mut missed_in: impl FnMut(Range<u64>) -> Option<Place>,
    ) -> (Cost, Vec<Sample>) {
        let (mut cost, mut samples, mut address) = (Cost::default(), Vec::new(), range.start);
        while address < range.end {
            let end = range.end.min((address / PAGE_BYTES + 1) * PAGE_BYTES);
            if let Some(place @ Place::Tier(_)) = missed_in(address..end) {
                let misses = (end - address).div_ceil(LINE) as f64;
                let in_a_row = 1.0 + (misses - 1.0) / f64::from(PREFETCH_DISTANCE);
                let extra = latencies.of(place).one_way(writes) - latencies.dram.one_way(writes);
                let tier_delay = extra.positive() * in_a_row;
                cost.tier_delay += tier_delay;
                samples.push(Sample {
                    instruction: 0,
                    address,
                    place,
                    writes,
                    is_store: writes,
                    call_path: 0,
                    weight: 0.0,
                    misses,
                    stall: Span::ZERO,
                    tier_delay,
                });
            }
            address = end;
        }
        (cost, samples)
    }
}
