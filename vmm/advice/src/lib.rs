//! What a run with all its pages in DRAM would have done on other memory, and where its stall is.
//!
//! - `machines` makes the profiles that are asked about, and `recording` follows the one run.
//! - `replay` runs a policy over the recorded pages and misses, to find which would have been far.
//! - `far` prices those on a byte-addressable tier, and `paging` has the pager rehearse on a page tier.
//! - `threads` weighs a delay by how many threads ran at the time.
//! - `curve` asks those for less and less DRAM, against the memory that `in_use` finds in use.
//! - `blame` adds the delay up by function and by allocation site.

mod blame;
mod curve;
mod far;
mod in_use;
pub mod machines;
mod paging;
mod recording;
mod replay;
#[cfg(test)]
mod testing;
mod threads;

use std::time::Duration;

use tiervm_devices::{Direction, DramSpec, Storage, TierSpec};
use tiervm_policies::{Context, TierInfo};
use tiervm_results::advice::{Advice, Device, FORMAT, Peaks};
use tiervm_run::Finished;
use tiervm_units::TierId;

use crate::recording::{LATENCY_FACTORS, Recording};
use blame::Blame;
use curve::{Prediction, Sweep};
use far::{FarMisses, Scale};
use paging::Paging;
pub use recording::Recorder;
use replay::Replay;
use threads::Weights;

/// What a run leaves for advice.
pub struct Recorded {
    pub recording: Recording,
    pub peak_bytes: u64,
    pub peak_anon_bytes: u64,
    pub peak_page_cache_bytes: u64,
    /// What one second of delay, summed over threads, adds to the measured span's slowdown.
    pub slowdown_a_second: f64,
}

impl Recorded {
    pub fn of(recorder: &Recorder, finished: &Finished) -> Option<Self> {
        let vm = finished.summary.vms.first()?;
        Some(Self {
            recording: recorder.finish()?,
            peak_bytes: vm.peak_held_bytes,
            peak_anon_bytes: vm.anon?.peak_held_bytes,
            peak_page_cache_bytes: vm.page_cache?.peak_held_bytes,
            slowdown_a_second: finished.slowdown_a_second?,
        })
    }
}

/// The machines to give advice for.
pub struct Question<'a> {
    pub dram: &'a DramSpec,
    pub storage: &'a Storage,
    pub huge_pages: bool,
    pub byte_tier: &'a TierSpec,
    /// Those that compress were weighed for in this order.
    pub page_tiers: &'a [TierSpec],
    pub presets: &'a [TierSpec],
    /// The slowdown that is acceptable.
    pub target: f64,
}

impl Question<'_> {
    /// For a policy on a machine with this tier alone.
    fn context(&self, tier: &TierSpec, dram_pages: u64) -> Context {
        Context {
            time_scale: 1.0,
            dram_pages,
            dram_latency: self.dram.latency(),
            huge_pages: self.huge_pages,
            tiers: vec![TierInfo {
                id: TierId(0),
                name: tier.name().into(),
                kind: tier.kind(),
                byte_addressable: tier.is_byte_addressable(),
                read_latency: tier.latency(Direction::Read),
                cost_per_byte: tier.cost_per_byte(),
            }],
            ..Context::default()
        }
    }
}

pub struct Answer {
    pub advice: Advice,
    /// For flame-graph tools.
    pub folded_stacks: String,
    /// The value of `soar`'s key.
    pub ranking: Vec<String>,
}

pub fn advise(recorded: &Recorded, question: &Question) -> Answer {
    let (recording, tier) = (&recorded.recording, question.byte_tier);
    let scale = Scale(question.dram.latency());
    let weights = Weights::of(recording);
    let slowdown = |misses: &FarMisses, tier: &TierSpec, latency| {
        misses.delay(scale, tier, latency, &weights) * recorded.slowdown_a_second
    };
    let (all_far, own_latency) = (FarMisses::all(recording), tier.latency(Direction::Read));
    let at = |tier: &TierSpec, latency: Duration| Device {
        name: tier.name().into(),
        latency_ns: latency.as_secs_f64() * 1e9,
        slowdown: slowdown(&all_far, tier, latency),
    };
    let as_it_is = |tier: &TierSpec| at(tier, tier.latency(Direction::Read));
    let blame = Blame::of(recording, |delays| scale.delay_at(delays, own_latency));
    let ranking = blame.ranking();

    let sweep = Sweep {
        peak_bytes: recorded.peak_bytes,
        in_use_bytes: in_use::peak_bytes(recorded),
        target: question.target,
    };
    let replayed = |policy: &'static str| {
        let replay = Replay::new(policy, &ranking, question);
        let predict = |pages| {
            Some(Prediction {
                slowdown: slowdown(&replay.run(recording, pages), tier, own_latency),
                compressed_bytes: None,
            })
        };
        sweep.curve(policy, tier, predict)
    };
    let mut by_dram = std::thread::scope(|scope| {
        let policies = ["static", "soar", "memtis"].into_iter();
        let policies = policies.filter(|policy| *policy != "soar" || !ranking.is_empty());
        let threads = Vec::from_iter(policies.map(|policy| scope.spawn(move || replayed(policy))));
        let join = |thread: std::thread::ScopedJoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        };
        Vec::from_iter(threads.into_iter().map(join))
    });
    let mut stores = 0..;
    by_dram.extend(question.page_tiers.iter().map(|tier| {
        let store = tier.compresses().then(|| stores.next()).flatten();
        let paging = Paging::new(recording, question, tier, store);
        sweep.curve("lru", tier, |pages| {
            paging.predict(pages, recorded.slowdown_a_second)
        })
    }));

    let factors = std::iter::once(1.0).chain(LATENCY_FACTORS);
    let advice = Advice {
        format: FORMAT,
        target: question.target,
        peak_bytes: recorded.peak_bytes,
        peaks: Some(Peaks {
            anon_bytes: recorded.peak_anon_bytes,
            page_cache_bytes: recorded.peak_page_cache_bytes,
            in_use_bytes: sweep.in_use_bytes,
        }),
        tier: as_it_is(tier),
        by_latency: (factors.map(|it| at(tier, question.dram.latency().mul_f64(it)))).collect(),
        presets: question.presets.iter().map(as_it_is).collect(),
        by_dram,
        functions: blame.functions(),
        sites: blame.sites(),
        check: None,
        warnings: Vec::new(),
    };
    Answer {
        advice,
        folded_stacks: blame.folded_stacks(),
        ranking,
    }
}
