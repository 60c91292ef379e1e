//! Where a trace's misses go: to the policy as samples, and to the recorder for advice.

use std::collections::BTreeMap;

use tiervm_policies::Access;
use tiervm_symbols::{Frame, Stopped, unwind};
use tiervm_timing::sampler::{CallPath, Findings, Program, Registers, Sample, by_page};
use tiervm_units::Site;

use super::view::View;
use crate::recorder::{Look, Miss, Unstudied};

const DEEPEST_STACK: usize = 64;

pub fn stack(view: &mut View, registers: &Registers) -> Vec<Frame> {
    let ([_, _, _, _, rsp, rbp, ..], rip) = (registers.general, registers.rip);
    let space = view.space();
    let read_word = |address| {
        let mut word = [0; 8];
        (view.read(address, &mut word) == word.len()).then(|| u64::from_le_bytes(word))
    };
    let frame_at = |address| space.frame_at(address);
    unwind(
        Stopped { rip, rsp, rbp },
        DEEPEST_STACK,
        frame_at,
        read_word,
    )
}

pub fn accesses(view: &mut View, samples: &[Sample]) -> Vec<Access> {
    let access = |sample: &Sample| {
        Some(Access {
            page: view.frame_of(sample.address)?,
            place: sample.place,
            site: Site::default(),
            is_store: sample.is_store,
            misses: sample.misses,
            stall: sample.stall.duration(),
            tier_delay: sample.tier_delay.duration(),
        })
    };
    samples.iter().filter_map(access).collect()
}

/// `at_stop` is the stack that the trace began from.
#[expect(clippy::cast_possible_truncation, reason = "seven digits are enough")]
pub fn look(view: &mut View, found: &Findings, at_stop: &[Frame]) -> Unstudied {
    let seconds = |span: tiervm_timing::Span| (span.as_ns() / 1e9) as f32;
    let miss = |sample: &Sample| {
        Some(Miss {
            page: view.frame_of(sample.address)?,
            is_store: sample.is_store,
            lines: sample.misses as f32,
            weight: sample.weight as f32,
        })
    };
    let paths = found
        .transcript
        .as_ref()
        .map_or(&[][..], |it| &it.0.call_paths);
    let look = Look {
        start: found.sampled.start,
        seconds: seconds(found.cost.total()),
        stall: seconds(found.cost.dram_stall),
        misses: by_page(&found.accesses).iter().filter_map(miss).collect(),
        ..Look::default()
    };
    let mut shares = BTreeMap::new();
    for sample in &found.accesses {
        if let Some(CallPath { returns, calls }) = paths.get(sample.call_path) {
            *shares
                .entry((sample.instruction, *returns, calls))
                .or_default() += sample.weight as f32;
        }
    }
    let stack = |((instruction, returns, calls), share): ((u64, usize, &Vec<u64>), f32)| {
        let inner = std::iter::once(&instruction).chain(calls.iter().rev());
        let inner = inner.map(|address| view.space().frame_at(*address));
        let outer = at_stop.iter().skip(1 + returns).cloned();
        (inner.chain(outer).take(DEEPEST_STACK).collect(), share)
    };
    Unstudied {
        look,
        stacks: shares.into_iter().map(stack).collect(),
        transcript: found.transcript.clone(),
    }
}
