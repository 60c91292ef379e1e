//! Runs the sampler on a loop whose true costs are known.

use std::collections::HashSet;

use iced_x86::IcedError;
use iced_x86::code_asm::*;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_timing::Span;
use tiervm_timing::clock::Sampled;
use tiervm_timing::sampler::{
    Basis, LATENCY_FACTORS, Latencies, Latency, Registers, Sampler, Study, Wanted,
};
use tiervm_units::EmulatedInstant;

use crate::host::Machine;
use crate::memory::{CODE, DATA, FAR, Memory, STACK};

pub const DRAM: f64 = 110.0;
pub const WALK: f64 = 20.0;
pub const EXTRA: f64 = 300.0;
/// The first samples are spent learning the host and the loop.
const LEARNING: usize = 30;
const SAMPLES: usize = 300;
/// In iterations.
pub const SECOND_LOOK: u64 = 20_000;

pub type Body = fn(&mut CodeAssembler) -> Result<(), IcedError>;

/// RAX, RBX, RDX and RDI point at random lines. RSI points into a stream, and RCX counts.
#[derive(Clone, Copy)]
pub struct Loop {
    pub body: Body,
    /// What an iteration really takes on the host, from what a miss does.
    pub on_host: fn(f64) -> f64,
    pub is_counted: bool,
    /// Its counter starts again after so many iterations.
    pub length: u64,
    /// It starts somewhere else even before a second look.
    pub is_in_blocks: bool,
    /// The interpreter cannot work out its addresses.
    pub is_blind: bool,
    /// Samples fall on its first instructions: their length in bytes, and their number.
    pub stops: (u64, u64),
    /// How far the body moves RSI.
    pub stride: u64,
    pub lines: u64,
    pub in_dram: u64,
    pub hot: u64,
    /// One in this many of the hot lines is lost from the caches while the thread is stopped.
    pub lost: Option<u64>,
    /// The share of its true work that the clock has counted, among faults.
    pub counted_work: f64,
    pub is_huge: bool,
    pub wanted: Wanted,
}

pub const CHASE: Loop = Loop {
    body: |code| code.mov(rax, qword_ptr(rax)),
    on_host: |miss| miss,
    is_counted: true,
    length: u64::MAX,
    is_in_blocks: false,
    is_blind: false,
    stops: (0, 1),
    stride: 0,
    lines: 1 << 26,
    in_dram: 0,
    hot: 0,
    lost: None,
    counted_work: 1.0,
    is_huge: false,
    wanted: Wanted {
        sample_period: None,
        transcript: false,
    },
};

/// For one iteration, in nanoseconds and lines.
#[derive(Debug, Default)]
pub struct Found {
    pub in_dram: f64,
    pub tier_delay: f64,
    pub far_reads: f64,
    pub far_writes: f64,
    pub stall: f64,
    /// A policy's samples, and the misses that they stand for.
    pub accesses: f64,
    pub sampled_misses: f64,
    pub studied: [f64; LATENCY_FACTORS.len()],
}

pub fn latencies() -> Latencies {
    let both = |nanoseconds| Latency {
        read: Span::ns(nanoseconds),
        write: Span::ns(nanoseconds),
    };
    Latencies {
        page_walk: Span::ns(WALK),
        huge_page_walk: Span::ZERO,
        dram: both(DRAM),
        tiers: vec![both(DRAM + EXTRA)],
    }
}

fn assemble(case: Loop) -> Result<Vec<u8>, IcedError> {
    let mut code = CodeAssembler::new(64)?;
    (case.body)(&mut code)?;
    if case.is_counted {
        code.inc(rcx)?;
    }
    code.jmp(CODE)?;
    code.assemble(CODE)
}

pub fn sample(machine: Machine, case: Loop) -> Found {
    let mut memory = Memory {
        code: assemble(case).unwrap(),
        lines: case.lines,
        in_dram: case.in_dram,
        hot: case.hot,
        lost: HashSet::new(),
        miss: machine.miss,
        is_huge: case.is_huge,
        cached: HashSet::new(),
    };
    let (mut sampler, mut random) = (
        Sampler::new(machine.as_measured()),
        SmallRng::seed_from_u64(2),
    );
    sampler.wanted = case.wanted;
    let mut study = Study::new(&machine.as_measured(), Span::ns(DRAM));
    let each = (case.on_host)(machine.miss.as_ns());
    let (mut done, mut counted, mut sums) = (0, 0.0, Found::default());
    for sample in 0..LEARNING + SAMPLES {
        #[expect(clippy::cast_possible_truncation, reason = "whole iterations")]
        let iterations = (random.random_range(1e6..3e6) / each) as u64;
        done += iterations;
        if case.is_in_blocks {
            done = random.random_range(0..case.lines);
        }
        let mut registers = Registers {
            general: std::array::from_fn(|_| memory.next(random.random())),
            rip: CODE + case.stops.0 * random.random_range(0..case.stops.1),
            ..Registers::default()
        };
        let stream = DATA + done * case.stride % (case.lines * 64);
        for (number, value) in [(1, done % case.length), (4, STACK), (6, stream)] {
            registers.general[number] = value;
        }
        let (work, had_faults) = (Span::ns(each * iterations as f64), case.counted_work != 1.0);
        let sampled = Sampled {
            start: EmulatedInstant::START,
            work: work * case.counted_work,
            in_guest: work * if had_faults { 10.0 } else { 1.0 },
            had_faults,
        };
        memory.cached.clear();
        let lost = 0..case.lost.map_or(0, |one_in| case.hot / one_in);
        memory.lost =
            HashSet::from_iter(lost.map(|_| DATA / 64 + random.random_range(0..case.hot)));
        let found = sampler.sample(&mut memory, &registers, sampled, latencies());
        if sampler.take_probe().is_some() {
            sampler.note_guest_probe(machine.miss);
        }
        let found = found.unwrap_or_else(|| {
            registers.general[1] = (done + SECOND_LOOK) % case.length;
            registers.general[6] += SECOND_LOOK * case.stride;
            let work = (!case.is_in_blocks).then(|| Span::ns(each * SECOND_LOOK as f64));
            let found = sampler.second_look(&mut memory, &registers, work);
            found.unwrap()
        });
        assert_eq!(found.basis == Basis::Unattributed, case.is_blind);
        if sample >= LEARNING {
            counted += iterations as f64;
            sums.in_dram += (found.cost.work + found.cost.dram_stall).as_ns();
            sums.tier_delay += found.cost.tier_delay.as_ns();
            let period = case.wanted.sample_period.unwrap_or(1);
            for access in sampler.thin(&found.accesses, period) {
                sums.accesses += 1.0;
                sums.sampled_misses += access.misses;
            }
            if let Some((transcript, scale)) = &found.transcript {
                for (sum, delay) in sums.studied.iter_mut().zip(study.of(transcript).delays) {
                    *sum += delay.as_ns() * scale;
                }
            }
            for sample in found.samples {
                assert!((CODE..CODE + memory.code.len() as u64).contains(&sample.instruction));
                let misses = if sample.place == FAR {
                    sample.misses
                } else {
                    0.0
                };
                *[&mut sums.far_reads, &mut sums.far_writes][usize::from(sample.writes)] += misses;
                sums.stall += sample.stall.as_ns();
            }
        }
    }
    Found {
        in_dram: sums.in_dram / counted,
        tier_delay: sums.tier_delay / counted,
        far_reads: sums.far_reads / counted,
        far_writes: sums.far_writes / counted,
        stall: sums.stall / counted,
        accesses: sums.accesses / counted,
        sampled_misses: sums.sampled_misses / counted,
        studied: sums.studied.map(|sum| sum / counted),
    }
}
