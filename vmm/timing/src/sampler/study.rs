//! What a trace would have taken on slower memory, for advice.
//!
//! Further modelled cores run the same instructions. Each has two cases to spare, so one core
//! tries two latencies. The last has every other page far: where misses overlap, the slowest sets
//! the pace, and half the pages cost more than half the delay.

use std::ops::Range;

use tiervm_units::{PAGE_BYTES, Place, TierId};

use super::calls::CallPath;
use super::lines::Source;
use super::model::{Case, Core, HostNow, Instruction, Latencies, Latency, Times, Touch};
use super::trace::{Transfer, between};
use crate::{Host, Span};

/// The latencies that are tried, over DRAM's. They lie closest where a prefetcher stops hiding them.
pub const LATENCY_FACTORS: [f64; 8] = [1.35, 1.75, 2.25, 3.0, 4.0, 5.5, 7.5, 10.0];
/// The one that is tried with every other page.
const HALF_FAR: usize = 2;
const CORES: usize = LATENCY_FACTORS.len() / 2 + 1;
/// With less on either side, a trace does not tell what sharing its misses out does.
const MIXED: Range<f64> = 0.15..0.85;
const USUAL_LENGTH: usize = 1024;

/// A trace, kept so that another thread can study it. The traced one must not be held up: the longer
/// it takes, the more of its lines do others evict from the host's cache.
pub struct Transcript {
    /// Each with its number of touches.
    instructions: Vec<(Instruction, usize)>,
    touches: Vec<Touch>,
    latencies: Latencies,
    cycle: Span,
    host_misses: Vec<Span>,
    streamed_line: Span,
    /// The measured part lies between these times of the host's.
    pub(super) measured: Range<f32>,
    /// Of its misses, in [`is_in_far_half`].
    far_share: f64,
    pub call_paths: Vec<CallPath>,
}

impl Transcript {
    pub(super) fn new(latencies: &Latencies, host: HostNow) -> Self {
        Self {
            instructions: Vec::with_capacity(USUAL_LENGTH),
            touches: Vec::with_capacity(USUAL_LENGTH),
            latencies: latencies.clone(),
            cycle: host.cycle,
            host_misses: host.misses.to_vec(),
            streamed_line: host.streamed_line,
            measured: 0.0..0.0,
            far_share: 0.0,
            call_paths: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, instruction: Instruction, touches: &[Touch]) {
        self.instructions.push((instruction, touches.len()));
        self.touches.extend_from_slice(touches);
    }

    pub(super) fn ended(self, transfers: &[Transfer], call_paths: Vec<CallPath>) -> Self {
        let weight = |transfer: &Transfer| transfer.at_once().recip();
        let far = transfers.iter().filter(|it| is_in_far_half(it.address));
        Self {
            far_share: far.map(weight).sum::<f64>() / transfers.iter().map(weight).sum::<f64>(),
            call_paths,
            ..self
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Studied {
    /// What each of [`LATENCY_FACTORS`] adds to the measured part with every page far.
    pub delays: [Span; LATENCY_FACTORS.len()],
    /// With a share `x` of the misses far, the share of that delay is `x + 4 × bend × x × (1 − x)`.
    pub bend: f64,
}

pub struct Study {
    dram: Span,
    cores: [Core; CORES],
}

/// At random, but the same for all of a page.
fn is_in_far_half(address: u64) -> bool {
    (address / PAGE_BYTES).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 63 == 1
}

/// What the measured part takes on `core`.
fn time(
    core: &mut Core,
    trace: &Transcript,
    tried: [Latency; 2],
    is_far: fn(u64) -> bool,
) -> Times {
    let latencies = Latencies {
        dram: tried[0],
        tiers: vec![tried[1]],
        ..trace.latencies
    };
    let host = HostNow {
        cycle: trace.cycle,
        misses: &trace.host_misses,
        streamed_line: trace.streamed_line,
    };
    core.start(&latencies, host);
    let mut touches = trace.touches.clone();
    for touch in &mut touches {
        if let Source::Memory(miss) = &mut touch.source {
            miss.place = match is_far(touch.address) {
                true => Place::Tier(TierId(0)),
                false => Place::Dram,
            };
        }
    }
    let (mut rest, mut retired) = (&touches[..], vec![Times::ZERO]);
    for (instruction, count) in &trace.instructions {
        retired.push(core.run(instruction, &rest[..*count]));
        rest = &rest[*count..];
    }
    let at = |mark: f32| {
        let index = retired[1..].partition_point(|it| it[Case::Host] <= mark);
        between(
            retired[index],
            *retired.get(index + 1).unwrap_or(&retired[index]),
            mark,
        )
    };
    at(trace.measured.end) - at(trace.measured.start)
}

impl Study {
    /// For memory that is slower than DRAM of this idle latency.
    pub fn new(host: &Host, dram: Span) -> Self {
        Self {
            dram,
            cores: std::array::from_fn(|_| Core::new(host)),
        }
    }

    pub fn of(&mut self, trace: &Transcript) -> Studied {
        let slower = LATENCY_FACTORS.map(|factor| Latency {
            read: self.dram * factor,
            write: self.dram * factor,
        });
        let [cores @ .., last] = &mut self.cores;
        let halved = time(
            last,
            trace,
            [trace.latencies.dram, slower[HALF_FAR]],
            is_in_far_half,
        );
        let added = |took: Times, case| took.of(case) - halved.of(Case::AllDram);
        let mut delays = [Span::ZERO; LATENCY_FACTORS.len()];
        for (index, core) in (0..).step_by(2).zip(cores) {
            let took = time(core, trace, [slower[index], slower[index + 1]], |_| true);
            delays[index] = added(took, Case::AllDram);
            delays[index + 1] = added(took, Case::Profile);
        }
        let (share, delayed) = (
            trace.far_share,
            added(halved, Case::Profile).share_of(delays[HALF_FAR]),
        );
        let bend = match MIXED.contains(&share) && delays[HALF_FAR] > Span::ZERO {
            true => (delayed.clamp(0.0, 1.0) - share) / (4.0 * share * (1.0 - share)),
            false => 0.0,
        };
        Studied { delays, bend }
    }
}
